"""A folder of masks as a BIDS derivative, or as DICOM segmentations."""

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Protocol

from hqrf.core.batch import each_case
from hqrf.core.case import NO_FILE, Case
from hqrf.core.classes import Classes
from hqrf.core.errors import ConfigError
from hqrf.core.notices import Result, warn, with_notices
from hqrf.core.parallel import workers
from hqrf.core.words import some_of, suggestion
from hqrf.exporting.approved import read_approved
from hqrf.exporting.bids import BidsWriter, bids_entities
from hqrf.exporting.output_folder import check_output, start_output
from hqrf.io.scanner.index import export_path, indexing
from hqrf.study.cohort import Masks, open_masks
from hqrf.study.config.config_file import ClassCode, read_config
from hqrf.study.mask import Mask

_FORMATS = ("bids", "dicom-seg")


@dataclass(frozen=True)
class Conversion(Result):
    """The `files` written and the causes of `failures`, each by case.

    `left_out` names the cases that gave no file, as their masks were rejected or empty.
    """

    files: Mapping[str, tuple[Path, ...]]
    failures: Mapping[str, str]
    left_out: tuple[str, ...]


class _Writer(Protocol):
    def write(self, case: Case, mask: Mask) -> tuple[Path, ...]: ...

    def describe(self, cases: Sequence[str]) -> None: ...


@with_notices
def convert(
    folder: str | Path,
    cases: str | Path,
    output: str | Path,
    *,
    to: str,
    source: str | Path | None = None,
    split: str | None = None,
    config: str | Path | None = None,
    qc: str | Path | None = None,
    no_qc: bool = False,
    use_labels: bool = False,
    jobs: int | None = None,
) -> Conversion:
    """Write the masks into the folder `output`, `to` ``"bids"`` or ``"dicom-seg"``.

    DICOM segmentations refer to the series in the scanner's export `source`, and hold its patients'
    identifiers. An earlier `output` is set aside. With `use_labels`, a case's own complete labels
    take its mask's place.

    Rejected classes are left out. The verdicts of the file `qc` are recorded, and apply from then
    on. `no_qc` ignores all verdicts for this run.
    """
    _check_format(to, source)
    output = Path(os.path.realpath(output))
    source = None if source is None else export_path(source)
    with workers(jobs), ExitStack() as stack:
        masks = open_masks(folder, cases, split, config, with_labels=use_labels, qc=qc, no_qc=no_qc)
        images = [path for case in masks.cases for path in case.images if path != NO_FILE]
        images += (case.labels for case in masks.cases if case.labels)
        files = (path for paths in masks.folder.files.values() for path in paths)
        given = [Path(path) for path in (source, config, qc) if path]
        check_output(output, [*given, *images, *files, *filter(Path.is_file, [Path(cases)])])
        writer: _Writer
        if source is None:
            writer = BidsWriter(masks, output, bids_entities(masks.cases))
        else:
            from hqrf.exporting.dicom import DicomWriter, StudyFinder

            if not masks.channels:
                raise ConfigError(f"{cases} must name the images, by which their series are found.")
            codes = _class_codes(config, masks.classes)
            index = stack.enter_context(indexing(source))
            writer = DicomWriter(masks, output, StudyFinder.of(index, masks.cases), codes)
        start_output(output)
        task = partial(_convert_case, masks, writer, use_labels)
        results, failures = each_case(task, masks.cases, "convert")
    written = {case: paths for case, paths in results.items() if paths}
    writer.describe(list(written))
    if left_out := tuple(case for case in results if case not in written):
        warn(f"Left out, as they are rejected or empty: {some_of(left_out, 50)}.")
    return Conversion(written, failures, left_out)


def _check_format(to: str, source: str | Path | None) -> None:
    if to not in _FORMATS:
        raise ConfigError(f"there is no format '{to}'. {suggestion(to, _FORMATS)}")
    if to == "bids":
        if source is not None:
            raise ConfigError("--source applies to --to dicom-seg only.")
    elif source is None:
        raise ConfigError("--to dicom-seg needs --source, the scanner's export of these cases.")
    elif find_spec("highdicom") is None:
        raise ConfigError("--to dicom-seg needs highdicom. Install it: pip install highdicom")


def _class_codes(config: str | Path | None, classes: Classes) -> Mapping[str, ClassCode]:
    codes = (read_config(config).codes if config else None) or {}
    for name in codes:
        if classes.find(name, exact=True) is None:
            advice = suggestion(name, classes.names[1:])
            raise ConfigError(f"{config}: 'codes' lists '{name}', which is no class. {advice}")
    return codes


def _convert_case(masks: Masks, writer: _Writer, use_labels: bool, case: Case) -> tuple[Path, ...]:
    mask = read_approved(masks, case, use_labels)
    return writer.write(case, mask) if mask else ()
