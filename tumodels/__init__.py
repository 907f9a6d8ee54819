"""Microeconomic time-use models and values of time, for statsmodels."""

from tumodels import datasets, prepare, theory
from tumodels._analysis.segment_table import SegmentComparison
from tumodels._analysis.segmentation import compare_segmentations
from tumodels._analysis.simulation import simulate
from tumodels._core.lr import LRTest
from tumodels._core.persistence import load
from tumodels._core.prediction import Prediction
from tumodels._joint.model import JointTimeModeModel
from tumodels._joint.results import JointTimeModeResults
from tumodels._joint.selection import CorrelationSelection
from tumodels._joint.shuffle import CorrelationTest
from tumodels._mode_choice.model import ModeChoiceModel
from tumodels._mode_choice.reshape import long_format
from tumodels._mode_choice.results import ModeChoiceResults
from tumodels._reporting.lr_table import lr_test
from tumodels._reporting.summary_table import summary_table
from tumodels._tables.export import ComparisonTable
from tumodels._tables.frame import ResultFrame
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
    "ModeChoiceModel",
    "ModeChoiceResults",
    "Prediction",
    "ResultFrame",
    "SegmentComparison",
    "SpecificationError",
    "TimeAssignmentModel",
    "TimeAssignmentResults",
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
