# The public names. `__init__.py` reads this list, and so do type checkers.

from .core.errors import (
    ConfigError as ConfigError,
    DataError as DataError,
    HqrfError as HqrfError,
    MachineError as MachineError,
)
from .core.flags import Flag as Flag
from .core.notices import Notice as Notice
from .core.version import __version__ as __version__
from .demonstration import Demo as Demo, demo as demo
from .exporting.convert import Conversion as Conversion, convert as convert
from .exporting.export import Exports as Exports, export as export
from .finishing.advice import Advice as Advice, SetAside as SetAside, Slice as Slice
from .finishing.finish import Finished as Finished, finish as finish
from .finishing.finish_images import FinishedImage as FinishedImage, finish_images as finish_images
from .importing.import_scans import Imports as Imports, import_scans as import_scans
from .importing.init import init as init
from .measuring.agreement import Agreement as Agreement
from .measuring.evaluate import evaluate as evaluate
from .measuring.measure import Measurements as Measurements, measure as measure
from .measuring.measure_images import measure_images as measure_images
from .measuring.scoring import Evaluation as Evaluation
from .methods.method import Cost as Cost
from .methods.trials import Trial as Trial
from .predicting.batch import Predictions as Predictions
from .predicting.predict import predict as predict
from .predicting.segment import Segmentation as Segmentation
from .predicting.segmenter import Segmenter as Segmenter, load_model as load_model
from .review.report import Report as Report, report as report
from .review.revisions import (
    CaseHistory as CaseHistory,
    ListedRevision as ListedRevision,
    history as history,
)
from .review.samples import ErrorRate as ErrorRate
from .training.adopt import Adopted as Adopted, adopt as adopt
from .training.check import Findings as Findings, check as check
from .training.crossval import (
    CrossValidation as CrossValidation,
    Estimate as Estimate,
    crossval as crossval,
)
from .training.extract import extract as extract, pyramid as pyramid
from .training.inspect import inspect as inspect
from .training.suggest import Suggestions as Suggestions, suggest as suggest
from .training.train import Training as Training, train as train, train_and_score as train_and_score
from .training.tune import Tuning as Tuning, tune as tune
from .workbench.server import open_workbench as open_workbench
