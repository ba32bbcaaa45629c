"""A model in words, for the methods section of a paper. It says only what the model records."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from hqrf.methods.model import Model

Facts = Mapping[str, Any]


def methods_paragraph(model: Model) -> str:
    origin, names, described = model.origin, model.classes.names[1:], model.forest.describe()
    opening = (
        f"Images ({_series(model.channels)}) were segmented into {_some(len(names), 'class')} "
        f"({_series(names)}) with a model trained in hqrf {origin['version']} on {_scans(origin)}."
    )
    forest = _paper if model.method == "paper" else _cascade
    parts = (_labels(origin), _preparation(model), forest(origin["settings"], described))
    return " ".join([opening, *(sentence for part in (*parts, _end(model)) for sentence in part)])


def _scans(origin: Facts) -> str:
    scans = _some(len(origin["cases"]), "labelled scan")
    subjects = len(set(origin.get("subjects", origin["cases"])))
    return f"{scans} of {_some(subjects, 'subject')}" if subjects < len(origin["cases"]) else scans


def _labels(origin: Facts) -> Iterator[str]:
    if origin.get("drawn_slices", "all") != "all":
        yield "Labels were drawn on some slices only."
    if partly := origin.get("partly_labelled"):
        yield f"In {partly} of the scans, only some of the classes were labelled."
    if adopted := origin.get("adopted"):
        kinds = {"edited": "corrected", "accepted": "accepted unchanged"}
        counts = (f"{adopted[k]} {words}" for k, words in kinds.items() if adopted.get(k))
        yield f"Some labels were masks of an earlier model ({_series(counts)})."


def _preparation(model: Model) -> Iterator[str]:
    preparation = model.preparation
    size = " × ".join(f"{step:.3g}" for step in preparation.spacing_mm)
    yield f"The working voxel size was about {size} mm."
    joint = [model.channels[index] for index in preparation.joint]
    scaled = f"with one factor for {_series(joint)}" if len(joint) > 1 else "channel by channel"
    yield f"Intensities were {'bias-corrected (N4) and ' * preparation.n4}scaled {scaled}."


def _cascade(settings: Facts, described: Facts) -> Iterator[str]:
    layers = described["layers"]
    if atlases := described.get("atlases"):
        yield f"A spatial prior came from deformable registration of {_some(atlases, 'atlas')}."
    cells = _series(f"{layer['cell_mm']:.3g}" for layer in layers)
    trees = _some(sum(layer["trees"] for layer in layers), "tree")
    yield (
        f"Cells of {cells} mm were classified in turn by a cascade of boosted decision trees "
        f"({trees}, of depth up to {settings.get('depth')}) "
        "whose nodes are sparse discriminants of quadratic features, after Fallah "
        "(arXiv:2306.01893)."
    )
    if copies := settings.get("copies"):
        yield f"Training used {_some(copies, 'augmented copy')} of the scans."


def _paper(settings: Facts, described: Facts) -> Iterator[str]:
    layers = described["layers"]
    edges = _series(str(layer["patch_voxels"]) for layer in layers)
    yield (
        f"Patches {edges} voxels wide were classified by the hierarchical quadratic random forest "
        f"of Fallah (arXiv:2306.01893), with {_some(layers[-1]['trees'], 'tree')} of depth up to "
        f"{settings.get('depth')} in the finest layer, and hqrf's own features."
    )


def _end(model: Model) -> Iterator[str]:
    origin = model.origin
    if model.refine == "graph":
        yield "The result was refined on a graph of the voxels."
    if "seed" in origin["settings"]:
        yield f"The random seed was {origin['settings']['seed']}."
    if dice := list(origin["out_of_bag_dice"].values()):
        spread = f" (classes: {min(dice):.2f} to {max(dice):.2f})" * (len(dice) > 1)
        yield (
            f"Out of bag on the training scans, which is no independent test, the mean Dice "
            f"coefficient was {sum(dice) / len(dice):.2f}{spread}."
        )


def _some(number: int, noun: str) -> str:
    plural = f"{noun[:-1]}ies" if noun.endswith("y") else f"{noun}{'e' * noun.endswith('s')}s"
    return f"{number} {noun if number == 1 else plural}"


def _series(words: Iterable[str]) -> str:
    *first, last = [*words] or [""]
    return f"{', '.join(first)} and {last}" if first else last
