"""Segment 3-D fat-water MR scans on a CPU.

Each command is a function of the same name here, and `load_model` applies a model to images in
memory. A function's module is imported when it is first used, so ``import hqrf`` is quick.
"""

import importlib
from typing import TYPE_CHECKING

from hqrf.core.errors import ConfigError, DataError, HqrfError, MachineError
from hqrf.core.version import __version__

if TYPE_CHECKING:
    from hqrf.analysis.agreement import Agreement
    from hqrf.core.flags import Flag
    from hqrf.demonstration import Demo, demo
    from hqrf.io.results.trials import Trial
    from hqrf.methods.method import Cost
    from hqrf.pipeline.predicting.batch import Predictions
    from hqrf.pipeline.predicting.segment import Segmentation
    from hqrf.pipeline.predicting.segmenter import Segmenter, load_model
    from hqrf.pipeline.tables.scoring import Evaluation
    from hqrf.workflows.adopt import Adopted, adopt
    from hqrf.workflows.check import Findings, check
    from hqrf.workflows.crossval import CrossValidation, Estimate, crossval
    from hqrf.workflows.evaluate import evaluate
    from hqrf.workflows.export import Exports, export
    from hqrf.workflows.extract import extract
    from hqrf.workflows.import_scans import Imports, import_scans
    from hqrf.workflows.init import init
    from hqrf.workflows.inspect import inspect
    from hqrf.workflows.measure import Measurements, measure
    from hqrf.workflows.measure_images import measure_images
    from hqrf.workflows.predict import predict
    from hqrf.workflows.pyramid import pyramid
    from hqrf.workflows.report import Report, report
    from hqrf.workflows.suggest import Suggestions, suggest
    from hqrf.workflows.train import train
    from hqrf.workflows.tune import Tuning, tune

__all__ = [
    "Adopted",
    "Agreement",
    "ConfigError",
    "Cost",
    "CrossValidation",
    "DataError",
    "Demo",
    "Estimate",
    "Evaluation",
    "Exports",
    "Findings",
    "Flag",
    "HqrfError",
    "Imports",
    "MachineError",
    "Measurements",
    "Predictions",
    "Report",
    "Segmentation",
    "Segmenter",
    "Suggestions",
    "Trial",
    "Tuning",
    "__version__",
    "adopt",
    "check",
    "crossval",
    "demo",
    "evaluate",
    "export",
    "extract",
    "import_scans",
    "init",
    "inspect",
    "load_model",
    "measure",
    "measure_images",
    "predict",
    "pyramid",
    "report",
    "suggest",
    "train",
    "tune",
]

# Every other name lives in the workflow that is named after it.
_HOMES = {
    "Agreement": "analysis.agreement",
    "Flag": "core.flags",
    "Demo": "demonstration",
    "demo": "demonstration",
    "Trial": "io.results.trials",
    "Cost": "methods.method",
    "Predictions": "pipeline.predicting.batch",
    "Evaluation": "pipeline.tables.scoring",
    "Segmentation": "pipeline.predicting.segment",
    "Segmenter": "pipeline.predicting.segmenter",
    "load_model": "pipeline.predicting.segmenter",
    "Adopted": "workflows.adopt",
    "Findings": "workflows.check",
    "CrossValidation": "workflows.crossval",
    "Estimate": "workflows.crossval",
    "Exports": "workflows.export",
    "Imports": "workflows.import_scans",
    "Measurements": "workflows.measure",
    "Report": "workflows.report",
    "Suggestions": "workflows.suggest",
    "Tuning": "workflows.tune",
}

if not TYPE_CHECKING:  # or a type checker would accept any misspelt name

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'hqrf' has no attribute '{name}'")
        home = _HOMES.get(name, f"workflows.{name}")
        return getattr(importlib.import_module(f"hqrf.{home}"), name)


def __dir__() -> list[str]:
    return __all__
