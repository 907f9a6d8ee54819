"""Microeconomic time-use models and values of time, for statsmodels."""

import sys as _sys

from tumodels import datasets, prepare, theory
from tumodels._analysis.comparison import lr_test, summary_table
from tumodels._analysis.segmentation import compare_segmentations
from tumodels._analysis.simulation import simulate
from tumodels._base.results import load
from tumodels._fit.lr import LRTest
from tumodels._fit.prediction import Prediction
from tumodels._joint.model import JointTimeModeModel
from tumodels._joint.results import JointTimeModeResults
from tumodels._joint.selection import CorrelationSelection
from tumodels._joint.shuffle import CorrelationTest
from tumodels._latent.comparison import compare_classes
from tumodels._latent.model import LatentClassModel
from tumodels._latent.results import LatentClassResults
from tumodels._mode_choice.model import ModeChoiceModel
from tumodels._mode_choice.reshape import long_format
from tumodels._mode_choice.results import ModeChoiceResults
from tumodels._report.export import ComparisonTable
from tumodels._report.frame import ResultFrame
from tumodels._report.segments import SegmentComparison
from tumodels._time_use.model import TimeAssignmentModel
from tumodels._time_use.results import TimeAssignmentResults
from tumodels.exceptions import (
    DataError,
    DataWarning,
    EstimateWarning,
    SpecificationError,
)

__version__ = "0.1.0"

__all__ = [
    "ComparisonTable",
    "CorrelationSelection",
    "CorrelationTest",
    "DataError",
    "DataWarning",
    "EstimateWarning",
    "JointTimeModeModel",
    "JointTimeModeResults",
    "LRTest",
    "LatentClassModel",
    "LatentClassResults",
    "ModeChoiceModel",
    "ModeChoiceResults",
    "Prediction",
    "ResultFrame",
    "SegmentComparison",
    "SpecificationError",
    "TimeAssignmentModel",
    "TimeAssignmentResults",
    "compare_classes",
    "compare_segmentations",
    "datasets",
    "load",
    "long_format",
    "lr_test",
    "prepare",
    "simulate",
    "summary_table",
    "theory",
]

# A pickle names its classes by module, and only this one is promised to stay.
for _name in __all__:
    if isinstance(globals()[_name], type):
        globals()[_name].__module__ = __name__

# Pickled tables of release 0.1.0 name these modules.
for _name in ("", ".export", ".table"):
    _sys.modules[f"{__name__}._tables{_name}"] = _sys.modules[
        f"{__name__}._report{_name}"
    ]
