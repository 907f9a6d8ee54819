"""What a release saved or pickled opens as the model that was fitted.

That holds where its formula would now mean something else, and where its data would
now be doubted or refused. write_record.py has the cases.
"""

import gzip
import io
import pickle
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import released
from matplotlib.figure import Figure
from released import FIRST, RELEASES, unpickled

import tumodels as tum

RESULTS = {release: released.recorded(release, "results") for release in RELEASES}
RETURNED = {release: released.recorded(release, "returned") for release in RELEASES}
FILES = [
    (release, f"{case}.{form}")
    for release in RELEASES
    for case in RESULTS[release]
    for form in ["tum", "no_data.tum", "pickle"]
    + ["no_data.pickle"] * (release != FIRST)
    # numpy 1 cannot read a pickle from numpy 2.
    if (case, form) != ("time_numpy_levels", "pickle")
]
MODELS = [
    (FIRST, case)
    for case in ("time_survey", "time_missing", "mode_map", "joint_dropped_people")
] + [(release, case) for release in RELEASES[1:] for case in RESULTS[release]]
SECOND_LOOK = ("names", "estimates", "inference", "values", "dropped")

# Slopes and delta-method errors are differences, good to about 7 digits.
CLOSE = {"rtol": 1e-6, "atol": 1e-10}
# What is integrated anew may be off by the documented error, whatever the method.
PROBABILITY, WELFARE = {"rtol": 0, "atol": 0.005}, {"rtol": 0.01, "atol": 1e-10}

pytestmark = pytest.mark.filterwarnings(
    "ignore::tumodels.DataWarning", "ignore::tumodels.EstimateWarning"
)


def is_integrated(case):
    return case.startswith(("mixed", "effects"))


def allowance(case, figure, label):
    """The tolerance of a row, and how many of its leading numbers it holds for."""
    if not is_integrated(case):
        return CLOSE, None
    if label in ("params", "bse", "llf", "llf_error"):  # stored, not integrated anew
        return {"rtol": 0, "atol": 0}, None
    if figure in ("predicted", "shares", "hit rate"):
        return PROBABILITY, None
    if figure == "fitted" and case.startswith("mixed"):
        return PROBABILITY, None
    if figure == "scenario":  # base, scenario, and a change that follows from them
        if label.startswith("share"):
            return PROBABILITY, 2
        if label.startswith("travel"):
            return WELFARE, 2
        if label in ("welfare", "welfare[travel]"):
            return WELFARE, None
    return CLOSE, None


def assert_rows(found, expected, figure, case=""):
    for label, numbers in expected.items():
        assert len(found[label]) == len(numbers), f"{figure}: {label}"
        tolerance, count = allowance(case, figure, label)
        kept = [i for i, number in enumerate(numbers[:count]) if number is not None]
        np.testing.assert_allclose(
            [found[label][i] for i in kept],
            [numbers[i] for i in kept],
            **tolerance,
            err_msg=f"{figure}: {label}",
        )


def load(file, case):
    own = {"is_old": released.is_old} if case == "time_own_function" else None
    return tum.load(file, namespace=own)


def assert_figures(fit, release, file, wanted):
    case = file.split(".")[0]
    expected, figures = RESULTS[release][case], released.FIGURES
    if "no_data" in file:
        expected = expected | expected.get("without data", {})
        figures = released.WITHOUT_DATA
    for figure in sorted(expected.keys() & figures.keys() & set(wanted)):
        found = figures[figure](fit, pd.DataFrame(expected["new"]))
        assert_rows(found, expected[figure], figure, case)
        if figure == "dropped":
            assert found == expected[figure]


def assert_whole(fit, release, file):
    assert_figures(fit, release, file, released.FIGURES)
    (llf,) = RESULTS[release][file.split(".")[0]]["estimates"]["llf"]
    assert round(llf, 3) in released.printed_numbers(str(fit.summary()))


@pytest.mark.parametrize(("release", "file"), FILES)
def test_results_open_whole_and_can_be_stored_again(release, file, tmp_path):
    case = file.split(".")[0]
    if file.endswith(".pickle"):
        fit = unpickled(release, file.removesuffix(".pickle"))
        assert_whole(fit, release, file)
        again = pickle.loads(pickle.dumps(fit))
    else:
        fit = load(released.folder(release) / file, case)
        assert_whole(fit, release, file)
        fit.save(tmp_path / file)
        again = load(tmp_path / file, case)
    if release == FIRST:  # its format was migrated, so all of it is written anew
        assert_whole(again, release, file)
    else:
        assert_figures(again, release, file, SECOND_LOOK)


@pytest.mark.parametrize(("release", "case"), MODELS)
def test_pickled_models_fit_as_they_did(release, case):
    model, expected = unpickled(release, f"{case}.model"), RESULTS[release][case]
    fit, stored = model.fit(warn_convergence=False), expected["estimates"]
    assert list(fit.params.index) == list(expected["names"])
    assert [model.nobs] == stored["nobs"]
    assert released.dropped(model) == expected["dropped"]
    if is_integrated(case):
        # Four standard errors of the two integrals, and where the searches stop. An
        # error of e in a quadratic moves its peak by at most 2 sqrt(e) standard errors.
        error = 4 * np.hypot(fit.llf_error, *expected["inference"]["llf_error"]) + 1e-5
        assert abs(fit.llf - stored["llf"][0]) < error
        reach = 2 * np.sqrt(error) * np.array(stored["bse"])
        assert (abs(fit.params - stored["params"]) < reach).all()
    else:
        found = {"params": fit.params.tolist(), "llf": [fit.llf]}
        assert_rows(found, {key: stored[key] for key in found}, case)


@pytest.mark.parametrize(
    ("release", "name"), [(r, name) for r in RELEASES for name in RETURNED[r]]
)
def test_pickled_tables_and_tests_open(release, name):
    item, kind = unpickled(release, name), name.split(".")[0]
    for own in (item, pickle.loads(pickle.dumps(item))):
        if kind in tum.__all__:
            assert isinstance(own, getattr(tum, kind))
        assert_rows(released.read(name, own), RETURNED[release][name], name)


def test_a_segment_table_from_before_values_had_keys():
    """The file is of simulated people, and was pickled just before commit 4c8c76c."""
    file = Path(__file__).with_name("SegmentTable.without_keys.pickle.gz")
    table = pickle.loads(gzip.decompress(file.read_bytes()))
    (panel,) = table.plot("VTTS", ax=Figure().subplots()).axes
    assert [text.get_text() for text in panel.get_legend().texts] == ["car", "pt"]
    numbers = table.values.to_numpy()[:, :2].ravel().round(2)
    for export in (table.as_text, table.as_markdown, table.as_latex):
        printed = released.printed_numbers(export(notes=False).replace("$-$", "-"))
        assert not Counter(numbers.tolist()) - Counter(printed)
    table.to_docx(io.BytesIO())
    table.to_xlsx(io.BytesIO())
