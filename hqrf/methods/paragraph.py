"""A model in words, for the methods section of a paper. It says only what the model records."""

from collections.abc import Iterator

from hqrf.core.words import counted, listed
from hqrf.methods.forecast import scored_classes, scored_scans
from hqrf.methods.method import Facts
from hqrf.methods.model import Model
from hqrf.methods.registry import find_method


def methods_paragraph(model: Model) -> str:
    """The sentences that all methods share, around those of the model's own method."""
    origin, names = model.origin, model.classes.names[1:]
    opening = (
        f"Images ({listed(model.channels)}) were segmented into {counted(len(names), 'class')} "
        f"({listed(names)}) with a model trained in hqrf {origin['version']} on {_scans(origin)}."
    )
    if write := find_method(model.method).paragraph:
        method = write(origin["settings"], model.forest.describe())
    else:
        method = f"The method was '{model.method}'."
    return " ".join([opening, *_labels(origin), *_preparation(model), method, *_results(model)])


def _scans(origin: Facts) -> str:
    scans, subjects = counted(origin["n_scans"], "labelled scan"), origin["n_subjects"]
    if 0 < subjects < origin["n_scans"]:
        return f"{scans} of {counted(subjects, 'subject')}"
    return scans


def _labels(origin: Facts) -> Iterator[str]:
    if origin["drawn_slices"] != "all":
        yield "Labels were drawn on some slices only."
    if partly := origin["partly_labelled"]:
        yield f"In {partly} of the scans, only some of the classes were labelled."
    if count := origin["model_labelled"]:
        yield f"A first model's masks of {counted(count, 'further scan')} also served as atlases."
    if adopted := origin["adopted"]:
        kinds = {"edited": "corrected", "accepted": "accepted unchanged"}
        if counts := [f"{adopted[k]} {words}" for k, words in kinds.items() if adopted.get(k)]:
            yield f"Some labels were masks of an earlier model ({listed(counts)})."
        if finished := adopted.get("finished"):
            yield f"In {finished} of the scans, hqrf completed the labels from some drawn slices."


def _preparation(model: Model) -> Iterator[str]:
    preparation = model.preparation
    size = " × ".join(f"{step:.3g}" for step in preparation.spacing_mm)
    yield f"The working voxel size was about {size} mm."
    joint = [model.channels[index] for index in preparation.joint]
    steps = "bias-corrected (N4) and scaled" if preparation.n4 else "scaled"
    how = f"with one factor for {listed(joint)}" if len(joint) > 1 else "channel by channel"
    yield f"Intensities were {steps} {how}."


def _results(model: Model) -> Iterator[str]:
    origin = model.origin
    if model.refine == "graph":
        yield "The result was refined on a graph of the voxels."
    if "seed" in origin["settings"]:
        yield f"The random seed was {origin['settings']['seed']}."
    if dice := list(scored_classes(origin).values()):
        spread = f" (classes: {min(dice):.2f} to {max(dice):.2f})" if len(dice) > 1 else ""
        scored = scored_scans(origin)
        some = f"{scored} of " if scored < origin["n_scans"] else ""
        yield (
            f"Out of bag on {some}the training scans, which is no independent test, the mean Dice "
            f"coefficient was {sum(dice) / len(dice):.2f}{spread}."
        )
