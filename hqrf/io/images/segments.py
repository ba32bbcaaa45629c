"""The named structures that 3D Slicer and MITK list in the header of a NRRD file."""

import itertools
import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from xml.etree import ElementTree

from hqrf.core.errors import InputError
from hqrf.core.limits import MAX_CLASSES
from hqrf.io.images.stored import Segment

# The keys are those of MITK's mitkMultiLabelSegmentationIO.cpp and mitkLabelSetImageIO.cpp.
_MITK_GROUPS = "org.mitk.multilabel.segmentation.labelgroups"
_OLD_MITK_LABEL = re.compile(r"org\.mitk\.label_(\d+)_\d+")
_MITK_PLACEHOLDER = re.compile(r"((new )?label |object-)\d+", re.IGNORECASE)


def read_segments(header: Mapping[str, str], path: Path) -> tuple[Segment, ...]:
    """The segments of the file `path`; none if it is a plain image."""
    try:
        return (*_of_slicer(header), *_of_mitk(header))
    except (ValueError, LookupError, TypeError, RecursionError, ElementTree.ParseError) as error:
        raise InputError(f"{path} has a damaged list of segments: {error}.") from None


def _of_slicer(header: Mapping[str, str]) -> Iterator[Segment]:
    for index in itertools.takewhile(lambda i: f"Segment{i}_Name" in header, range(MAX_CLASSES)):
        key = f"Segment{index}_"
        # Before Slicer 4.11 each segment had a layer to itself, and neither key.
        layer, value = header.get(key + "Layer", index), header.get(key + "LabelValue", 1)
        yield Segment(header[key + "Name"], int(layer), int(value))


def _of_mitk(header: Mapping[str, str]) -> Iterator[Segment]:
    """MITK's labels. It stores them as JSON, and its older versions as XML, one key per label."""
    groups = enumerate(json.loads(header.get(_MITK_GROUPS, "[]")))
    labels = [(at, one["name"], one["value"]) for at, own in groups for one in own["labels"] or ()]
    for key, text in header.items():
        if match := _OLD_MITK_LABEL.fullmatch(key):
            properties = ElementTree.fromstring(text).iter("property")
            label = {one.get("key"): own.get("value") for one in properties for own in one}
            labels.append((int(match[1]), label["name"], label["value"]))
    for layer, name, value in labels:
        if int(value):  # 0 is the background
            is_made_up = _MITK_PLACEHOLDER.fullmatch(name)
            yield Segment(f"Segment_{value}" if is_made_up else name, layer, int(value))
