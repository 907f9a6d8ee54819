"""What release 0.1.0 saved or pickled opens as the model that was fitted.

That holds where its formula would now mean something else, and where its data would
now be doubted or refused. write_record.py has the cases.
"""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import released
from released import RECORD, unpickled

import tumodels as tum

RESULTS = json.loads((RECORD / "results.json").read_text())
RETURNED = json.loads((RECORD / "returned.json").read_text())
FILES = [
    f"{case}.{form}"
    for case in RESULTS
    for form in ("tum", "no_data.tum", "pickle")
    # numpy 1 cannot read a pickle from numpy 2.
    if (case, form) != ("time_numpy_levels", "pickle")
]

pytestmark = pytest.mark.filterwarnings(
    "ignore::tumodels.DataWarning", "ignore::tumodels.EstimateWarning"
)


def assert_rows(found, expected, what):
    # Slopes and delta-method errors are differences, good to about 7 digits.
    for label, numbers in expected.items():
        np.testing.assert_allclose(
            found[label], numbers, rtol=1e-6, atol=1e-10, err_msg=f"{what}: {label}"
        )


def load(file, case):
    own = {"is_old": released.is_old} if case == "time_own_function" else None
    return tum.load(file, namespace=own)


def assert_whole(fit, file):
    expected = RESULTS[file.split(".")[0]]
    figures = released.WITHOUT_DATA if "no_data" in file else released.FIGURES
    for figure in filter(expected.__contains__, figures):
        found = figures[figure](fit, pd.DataFrame(expected["new"]))
        assert_rows(found, expected[figure], figure)
        if figure == "dropped":
            assert found == expected[figure]
    (llf,) = expected["estimates"]["llf"]
    assert round(llf, 3) in released.printed_numbers(str(fit.summary()))


@pytest.mark.parametrize("file", FILES)
def test_results_open_whole_and_can_be_stored_again(file, tmp_path):
    case, form = file.split(".", 1)
    fit = unpickled(case) if form == "pickle" else load(RECORD / file, case)
    assert_whole(fit, file)
    if form == "pickle":
        assert_whole(pickle.loads(pickle.dumps(fit)), file)
    else:
        fit.save(tmp_path / file)
        assert_whole(load(tmp_path / file, case), file)


@pytest.mark.parametrize(
    "case", ["time_survey", "time_missing", "mode_map", "joint_dropped_people"]
)
def test_pickled_models_fit_as_they_did(case):
    model, expected = unpickled(f"{case}.model"), RESULTS[case]
    fit = model.fit()
    found = {"params": fit.params, "llf": [fit.llf], "nobs": [model.nobs]}
    assert_rows(found, {key: expected["estimates"][key] for key in found}, case)
    assert released.dropped(model) == expected["dropped"]


@pytest.mark.parametrize("name", RETURNED)
def test_pickled_tables_and_tests_open(name):
    item = unpickled(name)
    if name in tum.__all__:
        assert isinstance(item, getattr(tum, name))
    assert_rows(released.RETURNED[name](item), RETURNED[name], name)
