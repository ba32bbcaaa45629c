"""The cascade, as the rest of hqrf sees it."""

from hqrf.methods.cascade import cost, training, tuning
from hqrf.methods.cascade.forest import FEATURE_VERSION, CascadeForest
from hqrf.methods.cascade.settings import CascadeSettings
from hqrf.methods.method import Method


class _Cascade:
    feature_version = FEATURE_VERSION
    searched: tuple[str, ...] = tuning.SEARCHED
    reads_millimetres = True
    learns_classes_apart = True

    cache_pyramids = staticmethod(training.cache_atlases)
    cache_features = staticmethod(training.cache_priors)
    fit = staticmethod(training.fit)
    tune = staticmethod(tuning.tune)
    unsearched = staticmethod(tuning.unsearched)
    estimate_cost = staticmethod(cost.estimate_cost)
    read_forest = staticmethod(CascadeForest.from_record)


METHOD: Method[CascadeSettings] = _Cascade()
