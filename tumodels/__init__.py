"""Microeconomic time-use models and values of time, for statsmodels."""

import sys as _sys

from tumodels import datasets, prepare, theory
from tumodels._analysis.model_comparison import lr_test, summary_table
from tumodels._analysis.segmentation import compare_segmentations
from tumodels._analysis.simulation import simulate
from tumodels._base.results import load
from tumodels._joint.correlation_selection import CorrelationSelection
from tumodels._joint.model import JointTimeModeModel
from tumodels._joint.results import JointTimeModeResults
from tumodels._joint.shuffle_test import CorrelationTest
from tumodels._latent.model import LatentClassModel
from tumodels._latent.number_of_classes import compare_classes
from tumodels._latent.results import LatentClassResults
from tumodels._mode_choice.data.long_format import long_format
from tumodels._mode_choice.model import ModeChoiceModel
from tumodels._mode_choice.results import ModeChoiceResults
from tumodels._postestimation.model_tests import LRTest
from tumodels._postestimation.prediction import Prediction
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

# Pickles of earlier releases name these private modules.
for _old, _new in {
    "_tables": "_report",
    "_tables.export": "_report.export",
    "_tables.table": "_report.table",
    "_base.kinds": "_base.bridge",
}.items():
    _sys.modules[f"{__name__}.{_old}"] = _sys.modules[f"{__name__}.{_new}"]
