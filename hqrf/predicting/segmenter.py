"""Loading a model from its file, and segmenting images in memory with it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from nibabel.spatialimages import SpatialImage

from hqrf.core.channels import pick_channels
from hqrf.core.errors import InputError
from hqrf.core.notices import warn
from hqrf.core.parallel import workers
from hqrf.io.images.hashing import file_hash
from hqrf.io.images.volumes import scan_from_images
from hqrf.io.model_file import refuse_foreign
from hqrf.methods.model import Model, read_model
from hqrf.predicting.segment import Segmentation, checked_refine, segment
from hqrf.predicting.sources import ChannelSources


@dataclass(frozen=True)
class ModelFile:
    """A model's path and hash, which are cheaper to send to a worker than the model."""

    path: Path
    digest: str

    @classmethod
    def at(cls, path: str | Path) -> "ModelFile":
        path = Path(path).absolute()
        refuse_foreign(path)
        return cls(path, file_hash(path))

    def read(self) -> Model:
        return _read_once(self)


@lru_cache(maxsize=1)
def _read_once(file: ModelFile) -> Model:
    model = read_model(file.path)
    if file_hash(file.path) != file.digest:
        raise InputError(f"{file.path} was replaced while the job ran. Run it again.")
    return model


class Segmenter:
    """A trained model, as `load_model` returns it. It no longer needs its file."""

    def __init__(self, file: ModelFile) -> None:
        self._file, self._model = file, file.read()

    @property
    def channels(self) -> tuple[str, ...]:
        """The names of the images that `segment` needs."""
        return self._model.channels

    @property
    def classes(self) -> dict[int, str]:
        """The name of each label value in a result, apart from the background's 0."""
        return self._model.classes.foreground

    def segment(
        self,
        images: Mapping[str, SpatialImage],
        *,
        refine: str | None = None,
        jobs: int | None = None,
    ) -> Segmentation:
        """Segment one scan, given by channel name. Its flags are also logged as warnings."""
        sources = ChannelSources.choose(self.channels, list(images), {})
        scan = scan_from_images(pick_channels(images, sources.images(self.channels)))
        scan = sources.apply(scan, self.channels)
        with workers(jobs):
            found = segment(self._model, scan, checked_refine(refine))
        for flag in found.flags:
            warn(flag.message)
        return found

    def __repr__(self) -> str:
        return f"<Segmenter from {', '.join(self.channels)} to {self.classes}>"


def load_model(path: str | Path) -> Segmenter:
    """Read and check a model file. No code in it can run."""
    return Segmenter(ModelFile.at(path))


def open_model(model: str | Path | Segmenter) -> tuple[Model, ModelFile]:
    """A model, and the file that it came from."""
    loaded = model if isinstance(model, Segmenter) else load_model(model)
    return loaded._model, loaded._file
