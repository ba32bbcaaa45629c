"""Segment 3-D fat-water MR scans on a CPU.

Each command is a function of the same name here, and `load_model` applies a model to images in
memory. A function's module is imported when it is first used, so ``import hqrf`` is quick.
"""

import importlib
from typing import TYPE_CHECKING

from hqrf.errors import ConfigError, DataError, HqrfError
from hqrf.version import __version__

if TYPE_CHECKING:
    from hqrf.workflows.check import check
    from hqrf.workflows.crossval import crossval
    from hqrf.workflows.demo import demo
    from hqrf.workflows.evaluate import evaluate
    from hqrf.workflows.export import export
    from hqrf.workflows.init import init
    from hqrf.workflows.inspect import inspect
    from hqrf.workflows.measure import measure
    from hqrf.workflows.predict import predict
    from hqrf.workflows.report import report
    from hqrf.workflows.segmenter import Segmenter, load_model
    from hqrf.workflows.train import extract, pyramid, train
    from hqrf.workflows.tune import tune

__all__ = [
    "ConfigError",
    "DataError",
    "HqrfError",
    "Segmenter",
    "__version__",
    "check",
    "crossval",
    "demo",
    "evaluate",
    "export",
    "extract",
    "init",
    "inspect",
    "load_model",
    "measure",
    "predict",
    "pyramid",
    "report",
    "train",
    "tune",
]

# Every other name lives in the workflow that is named after it.
_WORKFLOWS = {
    "Segmenter": "segmenter",
    "load_model": "segmenter",
    "extract": "train",
    "pyramid": "train",
}

if not TYPE_CHECKING:  # or a type checker would accept any misspelt name

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'hqrf' has no attribute '{name}'")
        return getattr(
            importlib.import_module(f"hqrf.workflows.{_WORKFLOWS.get(name, name)}"), name
        )


def __dir__() -> list[str]:
    return __all__
