"""What a segmentation method provides. Code outside its folder knows nothing else about it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar, runtime_checkable

from hqrf.core.arrays import Array, Shape, Spacing
from hqrf.core.flags import Flag
from hqrf.core.records import Record
from hqrf.imaging.image import Image
from hqrf.imaging.probabilities import Probabilities
from hqrf.methods.examples import TrainingSet
from hqrf.methods.quality import Scores
from hqrf.methods.search import Search
from hqrf.methods.trials import Trial

Settings = TypeVar("Settings")
"""A method's section of the config."""

Facts = Mapping[str, Any]


@dataclass(frozen=True)
class Prediction:
    """`agreement` is each foreground class's Dice with the atlas prior, if there is one.

    If the scan was segmented in `limbs`, it is that of the worse limb.
    """

    probabilities: Probabilities
    agreement: tuple[float, ...] = ()
    limbs: tuple[Scores, ...] = ()
    flags: tuple[Flag, ...] = ()


class Forest(ABC):
    """What a method has learned."""

    @abstractmethod
    def predict(self, image: Image, refine: bool = False) -> Prediction:
        """The class probabilities of a prepared scan; with `refine`, smoothed on a graph."""

    def describe(self) -> dict[str, Any]:
        """Facts for `inspect`, which prints ``layers`` and ``features`` as tables."""
        return {"layers": [], "features": []}


class StorableForest(Forest):
    """A forest that can be written in the current model format."""

    @abstractmethod
    def to_record(self) -> Record:
        """The record that the method's `read` turns back into this forest."""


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

    An error of volume is a share of the labelled volume. NaN marks a figure that a scan cannot
    give.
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
    n_model_labelled: int = 0
    """The number of unlabelled scans that were also used, with the labels of a first model."""


@dataclass(frozen=True)
class Cost:
    """What a training is expected to take. Memory is for two workers."""

    core_seconds: float
    memory_bytes: float
    disk_bytes: float


@dataclass(frozen=True)
class Tuner(Generic[Settings]):
    """A method's search for its best settings."""

    run: Callable[
        [TrainingSet, frozenset[str], Settings, int, bool | None, Search],
        tuple[Settings, list[Trial]],
    ]
    """Takes the data, the subjects that score the trials, the settings, the seed, `refine` and the
    search. Returns the best settings and the winning trials.
    """
    searched: tuple[str, ...]
    """The settings that vary, which are the columns of the table of trials."""
    fixed: Callable[[Settings, bool | None], object]
    """Takes the settings and `refine`. Returns everything else that affects a trial's score."""


@dataclass(frozen=True)
class Method(Generic[Settings]):
    """A way to learn a forest. It needs `fit` and `read`; the rest is optional."""

    fit: Callable[[TrainingSet, Settings, int, bool | None], Fitted]
    """Takes the data, the settings, the seed and `refine`, which is `None` to let it choose."""
    read: Callable[[Record, tuple[str, ...], tuple[str, ...]], StorableForest]
    """Takes a record, the channels and the classes. It must check all that a kernel relies on."""

    cache_version: int = 0
    """Raising it discards cached features and trials. No model stores it."""
    reads_millimetres: bool = False
    """Whether the features allow for the voxel size, so that a near size needs no resampling."""
    learns_classes_apart: bool = False
    """Whether a class can be learned from scans in which the others were not drawn."""
    count_unlabelled: Callable[[int, Settings], int] | None = None
    """How many unlabelled scans `fit` should get, given the number of labelled subjects."""
    cache_pyramids: Callable[[TrainingSet, Settings], None] | None = None
    """The work of ``hqrf pyramid``."""
    cache_features: Callable[[TrainingSet, Settings, slice], None] | None = None
    """The work of ``hqrf extract``, for a slice of the examples."""
    tuner: Tuner[Settings] | None = None
    estimate_cost: Callable[[Sequence[tuple[Shape, Spacing]], int, int, Settings], Cost] | None = (
        None
    )
    """Takes each scan's working grid, the numbers of channels and classes, and the settings."""
    paragraph: Callable[[Facts, Facts], str] | None = None
    """Takes the settings that were used and `Forest.describe`. Returns sentences for a paper."""
