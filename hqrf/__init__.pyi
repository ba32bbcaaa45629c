# The public names. `__init__.py` reads this list, and so do type checkers.

from .analysis.agreement import Agreement as Agreement
from .core.errors import (
    ConfigError as ConfigError,
    DataError as DataError,
    HqrfError as HqrfError,
    MachineError as MachineError,
)
from .core.flags import Flag as Flag
from .core.version import __version__ as __version__
from .demonstration import Demo as Demo, demo as demo
from .io.results.trials import Trial as Trial
from .methods.method import Cost as Cost
from .pipeline.finishing.advice import Advice as Advice, Slice as Slice
from .pipeline.predicting.batch import Predictions as Predictions
from .pipeline.predicting.segment import Segmentation as Segmentation
from .pipeline.predicting.segmenter import Segmenter as Segmenter, load_model as load_model
from .pipeline.tables.scoring import Evaluation as Evaluation
from .workflows.adopt import Adopted as Adopted, adopt as adopt
from .workflows.check import Findings as Findings, check as check
from .workflows.convert import Conversion as Conversion, convert as convert
from .workflows.crossval import (
    CrossValidation as CrossValidation,
    Estimate as Estimate,
    crossval as crossval,
)
from .workflows.evaluate import evaluate as evaluate
from .workflows.export import Exports as Exports, export as export
from .workflows.extract import extract as extract, pyramid as pyramid
from .workflows.finish import Finished as Finished, finish as finish
from .workflows.finish_images import FinishedImage as FinishedImage, finish_images as finish_images
from .workflows.import_scans import Imports as Imports, import_scans as import_scans
from .workflows.init import init as init
from .workflows.inspect import inspect as inspect
from .workflows.measure import Measurements as Measurements, measure as measure
from .workflows.measure_images import measure_images as measure_images
from .workflows.predict import predict as predict
from .workflows.report import Report as Report, report as report
from .workflows.suggest import Suggestions as Suggestions, suggest as suggest
from .workflows.train import train as train
from .workflows.tune import Tuning as Tuning, tune as tune
