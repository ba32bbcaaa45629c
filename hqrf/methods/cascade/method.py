"""The cascade's entry in the registry of methods."""

from hqrf.core.words import counted, listed
from hqrf.methods.cascade import cost, self_training, training, tuning
from hqrf.methods.cascade.forest import CascadeForest
from hqrf.methods.cascade.training_atlases import CACHE_VERSION
from hqrf.methods.method import Facts, Method, Tuner


def _paragraph(settings: Facts, described: Facts) -> str:
    layers, sentences = described["layers"], []
    if described.get("by_limb"):
        sentences.append("Each limb was segmented alone, the left as a mirror image of the right.")
    if atlases := described.get("atlases"):
        sentences.append(
            f"A spatial prior came from deformable registration of {counted(atlases, 'atlas')}."
        )
    cells = listed(f"{layer['cell_mm']:.3g}" for layer in layers)
    trees = counted(sum(layer["trees"] for layer in layers), "tree")
    sentences.append(
        f"Cells of {cells} mm were classified in turn by a cascade of boosted decision trees "
        f"({trees}, of depth up to {settings.get('depth')}) whose nodes are sparse discriminants "
        "of quadratic features, after Fallah (arXiv:2306.01893)."
    )
    if copies := settings.get("copies"):
        sentences.append(f"Training used {counted(copies, 'augmented copy')} of the scans.")
    return " ".join(sentences)


METHOD = Method(
    fit=training.fit,
    read=CascadeForest.from_record,
    cache_version=CACHE_VERSION,
    reads_millimetres=True,
    learns_classes_apart=True,
    count_unlabelled=self_training.count_unlabelled,
    cache_pyramids=training.cache_atlases,
    cache_features=training.cache_priors,
    tuner=Tuner(tuning.tune, tuning.SEARCHED, tuning.fixed_settings),
    estimate_cost=cost.estimate_cost,
    paragraph=_paragraph,
)
