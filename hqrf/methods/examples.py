"""The labelled scans that a method learns from. They stay on disk, and are loaded on demand."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hqrf.core.arrays import IGNORE, Labels, Shape, Spacing
from hqrf.imaging.image import Image
from hqrf.io.cache import Cache


@dataclass(frozen=True)
class Example:
    """One labelled scan on its working grid. `key` changes with its content and preparation."""

    name: str
    subject: str
    shape: Shape
    spacing_mm: Spacing
    cache: Cache
    key: str
    undrawn: frozenset[int] = frozenset()
    """The indices of the classes that were not drawn, and may lie in its background."""
    other_limb: str | None = None
    """If this is one limb of a scan, the `key` of the other."""
    confirmed: tuple[tuple[int, str], ...] = ()
    """The classes that a person confirmed in part, each with the cached mask of that part."""
    drawn: tuple[tuple[int, str], ...] = ()
    """The partly estimated classes, each with the cached mask of what a person drew."""
    is_model_labelled: bool = False
    """A model-labelled scan serves only as an atlas, as trees would learn the model's errors."""

    def image(self) -> Image:
        return Image(self.cache.load(f"{self.key}-image"), self.spacing_mm)

    def labels(self) -> Labels:
        """Class indices, with `IGNORE` where nobody labelled."""
        return self.cache.load(f"{self.key}-labels")

    def confirmed_labels(self) -> Iterator[tuple[int, Labels]]:
        """Each partly confirmed class, and the labels with `IGNORE` where it is not confirmed."""
        for index, name in self.confirmed:
            yield index, np.where(self.cache.load(name), self.labels(), IGNORE).astype(np.uint8)

    def without_undrawn(self, found: Labels) -> Labels:
        """Remove from a prediction the classes that were not drawn in this scan."""
        return found * ~np.isin(found, list(self.undrawn)) if self.undrawn else found


@dataclass(frozen=True)
class TrainingSet:
    """Examples with the names of their channels and classes, the background first.

    The `unlabelled` ones have only an image.
    """

    examples: tuple[Example, ...]
    channels: tuple[str, ...]
    classes: tuple[str, ...]
    cache: Cache
    unlabelled: tuple[Example, ...] = ()

    @property
    def labelled(self) -> list[Example]:
        """The examples that a person labelled, which come first. Trees learn from these alone."""
        return [example for example in self.examples if not example.is_model_labelled]
