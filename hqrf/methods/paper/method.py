"""The published method, as the rest of hqrf sees it."""

from collections.abc import Sequence

from hqrf.core.arrays import Shape, Spacing
from hqrf.core.records import Record
from hqrf.io.results.trials import Trial
from hqrf.methods.examples import TrainingSet
from hqrf.methods.method import Cost, Fitted, Method
from hqrf.methods.paper import preparation, training, tuning
from hqrf.methods.paper.features.patches import FEATURE_VERSION
from hqrf.methods.paper.forest import PaperForest
from hqrf.methods.paper.settings import PaperSettings
from hqrf.methods.search import Search


class _Paper:
    feature_version = FEATURE_VERSION
    searched: tuple[str, ...] = tuning.SEARCHED
    reads_millimetres = False
    learns_classes_apart = False

    cache_pyramids = staticmethod(preparation.build_pyramids)
    cache_features = staticmethod(preparation.extract_features)

    def fit(
        self, data: TrainingSet, settings: PaperSettings, seed: int, refine: bool | None
    ) -> Fitted:
        return Fitted(training.fit(data, settings, seed), settings, bool(refine))

    def tune(
        self,
        data: TrainingSet,
        held_out: frozenset[str],
        settings: PaperSettings,
        seed: int,
        refine: bool | None,
        search: Search,
    ) -> tuple[PaperSettings, list[Trial]]:
        return tuning.tune(data, held_out, settings, seed, search)

    def unsearched(self, settings: PaperSettings, refine: bool | None) -> object:
        return settings.layers, settings.prior_power

    def estimate_cost(
        self,
        grids: Sequence[tuple[Shape, Spacing]],
        n_channels: int,
        n_classes: int,
        settings: PaperSettings,
    ) -> Cost:
        shapes = [shape for shape, _ in grids]
        return Cost(*training.estimate_cost(shapes, n_channels, n_classes, settings))

    def read_forest(
        self, record: Record, channels: tuple[str, ...], classes: tuple[str, ...]
    ) -> PaperForest:
        return PaperForest.from_record(record, channels, len(classes))


METHOD: Method[PaperSettings] = _Paper()
