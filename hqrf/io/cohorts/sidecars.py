"""What the JSON file beside an image says of its role, as dcm2niix and BIDS write it."""

from contextlib import suppress
from pathlib import Path

from hqrf.core.channels import dixon_role
from hqrf.core.errors import DataError
from hqrf.io.images.formats import image_stem
from hqrf.io.tables import read_json


def sidecar_role(image: Path) -> str | None:
    """The Dixon role in the image's type, or else in its series' description."""
    path, content = image.with_name(f"{image_stem(image.name)}.json"), None
    with suppress(DataError):
        content = read_json(path) if path.is_file() else None
    if not isinstance(content, dict):
        return None
    kinds = content.get("ImageType")
    roles = {dixon_role(str(kind)) for kind in kinds} - {None} if isinstance(kinds, list) else set()
    if roles:
        return roles.pop() if len(roles) == 1 else None
    return dixon_role(str(content.get("SeriesDescription", "")))
