"""The published method's implementation of `Method`."""

from hqrf.core.words import counted, listed
from hqrf.methods.examples import TrainingSet
from hqrf.methods.method import Facts, Fitted, Method, Tuner
from hqrf.methods.paper import preparation, training, tuning
from hqrf.methods.paper.forest import PaperForest
from hqrf.methods.paper.settings import PaperSettings


def _fit(data: TrainingSet, settings: PaperSettings, seed: int, refine: bool | None) -> Fitted:
    return Fitted(training.fit(data, settings, seed), settings, bool(refine))


def _paragraph(settings: Facts, described: Facts) -> str:
    layers = described["layers"]
    edges = listed(str(layer["patch_voxels"]) for layer in layers)
    return (
        f"Patches {edges} voxels wide were classified by the hierarchical quadratic random forest "
        f"of Fallah (arXiv:2306.01893), with {counted(layers[-1]['trees'], 'tree')} of depth up to "
        f"{settings.get('depth')} in the finest layer, and hqrf's own features."
    )


METHOD = Method(
    fit=_fit,
    read=PaperForest.from_record,
    cache_version=preparation.CACHE_VERSION,
    cache_pyramids=preparation.build_pyramids,
    cache_features=preparation.extract_features,
    tuner=Tuner(tuning.tune, tuning.SEARCHED, tuning.fixed_settings),
    estimate_cost=training.estimate_cost,
    paragraph=_paragraph,
)
