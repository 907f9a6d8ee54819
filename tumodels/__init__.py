"""Microeconomic time-use models and values of time, for statsmodels.

tumodels estimates the models of Jara-Díaz and colleagues by maximum likelihood.
`TimeAssignmentModel` explains how people divide their time and money, and gives the
value of leisure (VoL) and the value of time assigned to work (VTAW). `ModeChoiceModel`
is a multinomial, nested or mixed logit, and gives the value of travel time savings
(VTTS). `JointTimeModeModel` estimates both together, and adds the value of time
assigned to travel, VTAT = VoL - VTTS. `LatentClassModel` lets the parameters differ
between unobserved classes of people.

Start with the simulated survey of `datasets.load_example`. Build a model with
``from_formula``, call ``fit()``, and read ``summary()`` and ``values_of_time()``. For
your own survey, `prepare` makes the table of people from diaries, and `long_format`
reshapes the trips.

Examples
--------
>>> import tumodels as tum
>>> persons, trips = tum.datasets.load_example()
>>> results = tum.TimeAssignmentModel.from_formula(
...     "~ 1", persons, work="Tw", activities=["Tf1"], expenses=["Ef1"], wage="w",
...     committed_time="Tc", committed_expenses="Ec").fit()
>>> results.values_of_time()["estimate"].round(1).to_dict()
{'VoL': 8.1, 'VTAW': -4.0, 'wage': 12.0}
"""

import sys as _sys

from tumodels import datasets, prepare, theory
from tumodels._analysis.model_comparison import lr_test, summary_table
from tumodels._analysis.other_tests import vuong_test
from tumodels._analysis.segmentation import compare_segmentations
from tumodels._analysis.simulation import simulate
from tumodels._base.results import load
from tumodels._inference.hypothesis_tests import LRTest
from tumodels._joint.correlation_selection import CorrelationSelection
from tumodels._joint.model import JointTimeModeModel, JointTimeModeResults
from tumodels._joint.shuffle_test import CorrelationTest
from tumodels._latent.model import LatentClassModel, LatentClassResults
from tumodels._latent.number_of_classes import compare_classes
from tumodels._mode_choice.data.long_format import long_format
from tumodels._mode_choice.model import ModeChoiceModel, ModeChoiceResults
from tumodels._pooling.results import PooledResults, pool
from tumodels._postestimation.prediction import Prediction
from tumodels._report.export import ComparisonTable
from tumodels._report.frame import ResultFrame
from tumodels._report.segments import SegmentComparison, SegmentTable
from tumodels._time_use.model import TimeAssignmentModel, TimeAssignmentResults
from tumodels.exceptions import (
    DataError,
    DataWarning,
    EstimateWarning,
    SpecificationError,
)

__version__ = "0.2.0"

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
    "PooledResults",
    "Prediction",
    "ResultFrame",
    "SegmentComparison",
    "SegmentTable",
    "SpecificationError",
    "TimeAssignmentModel",
    "TimeAssignmentResults",
    "compare_classes",
    "compare_segmentations",
    "datasets",
    "load",
    "long_format",
    "lr_test",
    "pool",
    "prepare",
    "simulate",
    "summary_table",
    "theory",
    "vuong_test",
]

# Pickles of earlier releases name these private modules.
for _old, _new in {
    "_tables": "_report",
    "_tables.export": "_report.export",
    "_tables.table": "_report.table",
    "_base.kinds": "_base.bridge",
    "_report.description": "_report.segments",
    "_report.segment_table": "_report.segments",
}.items():
    _sys.modules[f"{__name__}.{_old}"] = _sys.modules[f"{__name__}.{_new}"]
