"""The model and the log in an output folder, and the earlier ones in ``previous/1``, ``2``, …"""

import itertools
import os
import shutil
from pathlib import Path

from hqrf.core.notices import inform
from hqrf.core.records import Record
from hqrf.io.atomic import Staging, changing, writing
from hqrf.io.guards import set_aside_if_foreign
from hqrf.io.images.hashing import file_hash
from hqrf.io.model_file import FORMAT, write_model_file

MODEL_FILE, LOG_FILE = "model.pkl", "train.log"
_LOG_TITLE = "hqrf train"


def replace_model(folder: Path, record: Record, log: str) -> None:
    """Write a new model and its log.

    The earlier model is copied to ``previous``, not moved, so the folder always has a model.
    """
    model, log_file = folder / MODEL_FILE, folder / LOG_FILE
    set_aside_if_foreign(model, FORMAT)
    set_aside_if_foreign(log_file, _LOG_TITLE)
    with Staging() as staging:
        write_model_file(model, record, into=staging.writing)
        with staging.writing(log_file) as file:
            file.write(f"{_LOG_TITLE}\n\n{log}\n".encode(errors="replace"))
        is_same = model.is_file() and file_hash(model) == file_hash(staging.hidden[model])
        if model.is_file() and not is_same:
            inform(f"The previous model is now in {_keep(folder)}.")
        staging.publish(model)
        if not (is_same and log_file.exists()):  # an unchanged model keeps its first log
            staging.publish(log_file)


def _keep(folder: Path) -> Path:
    places = (folder / "previous" / str(number) for number in itertools.count(1))
    target = next(place for place in places if not os.path.lexists(place / MODEL_FILE))
    for path in filter(Path.is_file, (folder / LOG_FILE, folder / MODEL_FILE)):
        with changing(path, "keep"), path.open("rb") as old, writing(target / path.name) as new:
            shutil.copyfileobj(old, new)
    return target
