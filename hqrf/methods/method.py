"""What a method must be able to do. Nothing outside its folder knows more of it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar, runtime_checkable

from hqrf.core.arrays import Array, Shape, Spacing
from hqrf.core.records import Record
from hqrf.imaging.belief import Belief
from hqrf.imaging.image import Image
from hqrf.io.results.trials import Trial
from hqrf.methods.examples import TrainingSet
from hqrf.methods.search import Search

Settings = TypeVar("Settings")
"""A method's section of the config."""


@dataclass(frozen=True)
class Prediction:
    """`agreement` is each foreground class's Dice with the prior, if the forest has one."""

    belief: Belief
    agreement: tuple[float, ...] = ()


class Forest(Protocol):
    """What a method has learned."""

    def predict(self, image: Image, refine: bool = False) -> Prediction: ...

    def describe(self) -> dict[str, Any]:
        """Facts for `inspect`, among them the tables ``layers`` and ``features``."""


class StorableForest(Forest, Protocol):
    """A forest in the current format."""

    def to_record(self) -> Record: ...


@dataclass(frozen=True)
class ExportedLayer:
    """Named arrays on blocks of `edge` voxels, each made when it is asked for."""

    number: int
    edge: int
    arrays: Iterator[tuple[str, Array]]


@runtime_checkable
class Exporter(Protocol):
    """A forest that has samples for `export`."""

    def export(self, image: Image, softmax: bool) -> Iterator[ExportedLayer]: ...


@dataclass(frozen=True)
class OutOfBag:
    """Tables ``[scan, foreground class]``, from the trees and atlases of other subjects.

    A volume's error is a share of the labelled one. NaN stands for what a scan cannot tell.
    """

    dice: Array
    volume_error: Array
    confidence: Array
    agreement: Array


@dataclass(frozen=True)
class Fitted:
    """A forest, the settings as they were used, and whether its result is refined on a graph."""

    forest: StorableForest
    settings: Any
    refine: bool
    out_of_bag: OutOfBag | None = None


@dataclass(frozen=True)
class Cost:
    """What a training is expected to take. Memory is for two workers."""

    core_seconds: float
    memory_bytes: float
    disk_bytes: float


class Method(Protocol[Settings]):
    """A way to learn a forest. Wherever `refine` is `None`, the method chooses."""

    feature_version: int
    """Results that are kept for resuming are of no use once this changes."""
    searched: tuple[str, ...]
    """The columns of `tune`'s table."""
    reads_millimetres: bool
    """Whether the features allow for a voxel's size, so that a near one needs no resampling."""
    learns_classes_apart: bool
    """Whether a class can be learned from scans in which the others were not drawn."""

    def cache_pyramids(self, data: TrainingSet, settings: Settings) -> None: ...

    def cache_features(self, data: TrainingSet, settings: Settings, part: slice) -> None:
        """Those of a `part` of the examples."""

    def fit(
        self, data: TrainingSet, settings: Settings, seed: int, refine: bool | None
    ) -> Fitted: ...

    def tune(
        self,
        data: TrainingSet,
        held_out: frozenset[str],
        settings: Settings,
        seed: int,
        refine: bool | None,
        search: Search,
    ) -> tuple[Settings, list[Trial]]:
        """The best settings, and the trials that won. The `held_out` subjects score them."""

    def unsearched(self, settings: Settings, refine: bool | None) -> object:
        """All else that shapes a trial's score."""

    def estimate_cost(
        self,
        grids: Sequence[tuple[Shape, Spacing]],
        n_channels: int,
        n_classes: int,
        settings: Settings,
    ) -> Cost: ...

    def read_forest(
        self, record: Record, channels: tuple[str, ...], classes: tuple[str, ...]
    ) -> StorableForest:
        """A stored forest, after a check of every index and shape that a kernel relies on."""
