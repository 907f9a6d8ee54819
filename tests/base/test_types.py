"""The types that an editor shows for the public names, as mypy finds them."""

import subprocess
import sys
from pathlib import Path

import pytest

import tumodels as tum

# pandas has no types of its own, and would make every assertion on a frame hold.
PANDAS = """
from typing import Any
class DataFrame:
    def __getattr__(self, name: str) -> Any: ...
class Series:
    def __getattr__(self, name: str) -> Any: ...
def __getattr__(name: str) -> Any: ...
"""
PROGRAM = """
from typing import assert_type
from pandas import DataFrame, Series
import tumodels as tum
from tumodels._base.results import Results

persons, trips = tum.datasets.load_example()
assert_type(persons, DataFrame)
time = tum.TimeAssignmentModel.from_formula(
    "~ 1", persons, work="Tw", wage="w", committed_time="Tc", committed_expenses="Ec")
mode = tum.ModeChoiceModel.from_formula("chosen ~ time", trips, trip="a", mode="b")
results = time.fit()
assert_type(results, tum.TimeAssignmentResults)
assert_type(results.model, tum.TimeAssignmentModel)
assert_type(results.params, Series)
assert_type(results.resid, DataFrame)
assert_type(results.individual_values, DataFrame)
assert_type(results.alpha_beta, tum.ResultFrame)
assert_type(results.vol, float)
assert_type(results.llnull, float)
assert_type(results.values_of_time(), tum.ResultFrame)
assert_type(results.segment_table("PeGenF"), tum.SegmentTable)
assert_type(results.compare_lr_test(results), tum.LRTest)
assert_type(mode.fit().model, tum.ModeChoiceModel)
assert_type(mode.fit().vtts, Series)
joint = tum.JointTimeModeModel(time, mode, on="PeID").fit()
assert_type(joint.model, tum.JointTimeModeModel)
assert_type(joint.model.time_model, tum.TimeAssignmentModel)
assert_type(tum.LatentClassModel(time).fit().model, tum.LatentClassModel)
assert_type(tum.load("file"), Results)
assert_type(tum.load("file").values_of_time(), tum.ResultFrame)
assert_type(tum.TimeAssignmentResults.load("file"), tum.TimeAssignmentResults)
assert_type(tum.pool([results]), tum.PooledResults)
assert_type(tum.summary_table([results]), tum.ComparisonTable)
assert_type(results.vol, str)  # the one error, which shows that mypy looked
"""


@pytest.mark.slow
def test_public_names_have_real_types(tmp_path):
    (tmp_path / "pandas.pyi").write_text(PANDAS)
    (tmp_path / "program.py").write_text(PROGRAM)
    (tmp_path / "tumodels").symlink_to(Path(tum.__file__).parent)
    options = ["--follow-imports=silent", "--ignore-missing-imports"]
    options += ["--no-site-packages", "--no-error-summary"]
    command = [sys.executable, "-m", "mypy", *options, "program.py"]
    said = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    lines = [int(line.split(":")[1]) for line in said.splitlines()]
    assert lines == [PROGRAM.count("\n")], said
