"""A model for Python callers, which segments images in memory."""

from collections.abc import Mapping
from pathlib import Path

from nibabel.nifti1 import Nifti1Image
from nibabel.spatialimages import SpatialImage

from hqrf.io.dataset import pick_channels
from hqrf.io.volumes import scan_from_images, to_image
from hqrf.methods import model as models
from hqrf.parallel import workers
from hqrf.workflows.predict import checked_refine
from hqrf.workflows.segment import segment


class Segmenter:
    """A trained model, as `load_model` returns it."""

    def __init__(self, model: models.Model) -> None:
        self._model = model

    @property
    def channels(self) -> tuple[str, ...]:
        """The names of the images that `segment` needs."""
        return self._model.channels

    @property
    def classes(self) -> dict[int, str]:
        """The name of each label value in a result, apart from the background's 0."""
        classes = self._model.classes
        return dict(zip(classes.values[1:], classes.names[1:], strict=True))

    def segment(
        self,
        images: Mapping[str, SpatialImage],
        *,
        refine: str | None = None,
        jobs: int | None = None,
    ) -> Nifti1Image:
        """The labels of one scan, given by channel name, on the grid of its first channel."""
        scan = scan_from_images(pick_channels(images, self.channels))
        with workers(jobs):
            labels = segment(self._model, scan, checked_refine(refine)).labels
        return to_image(self._model.classes.to_values(labels), scan.geometry)

    def __repr__(self) -> str:
        return f"<Segmenter from {', '.join(self.channels)} to {self.classes}>"


def load_model(path: str | Path) -> Segmenter:
    """Read and check a model file. No code in it can run."""
    return Segmenter(models.load_model(Path(path)))
