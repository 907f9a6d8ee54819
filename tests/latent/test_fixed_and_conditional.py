"""Values fixed in one class, and predictions given a person's choices."""

import numpy as np
import pandas as pd
import pytest
from panels import by_person, columns, logsums, panel, tastes, with_choices
from scipy.special import softmax
from support import mode_model, reloaded

import tumodels as tum

FRAME = panel(150, 8)
# Seven in ten ignore the time, so their class is the larger one.
HURRIED = tastes(FRAME, 1)[0] > 0.5
DATA = with_choices(FRAME, -0.12 * HURRIED * FRAME["time"] - 0.5 * FRAME["cost"])
LOGIT = mode_model(DATA, "chosen ~ time + cost", person="PeID")


@pytest.fixture(scope="module")
def fit():
    return tum.LatentClassModel(LOGIT, fixed={"time[2]": 0}).fit()


def test_a_class_with_a_fixed_value_keeps_its_number(fit):
    assert "time[2]" not in fit.params and fit.class_shares[2] > 0.6
    first = tum.LatentClassModel(LOGIT, fixed={"time[1]": 0}).fit()
    assert first.llf == pytest.approx(fit.llf, abs=1e-8)
    assert first.params["time[2]"] == pytest.approx(fit.params["time[1]"])
    free = tum.LatentClassModel(LOGIT).fit()
    test = free.compare_lr_test(fit)
    assert (test.statistic, test.df) == (2 * (free.llf - fit.llf), 1)
    pd.testing.assert_series_equal(reloaded(fit).bse, fit.bse)
    table = tum.summary_table(fit).to_frame(numeric=True)
    assert table.loc["time"].iloc[[0, 2]].tolist() == [fit.params["time[1]"], 0]
    values = fit.values_of_time("class").xs("VTTS[car]", level=1)["estimate"]
    vtts = 60 * fit.params["time[1]"] / fit.params["cost[1]"]
    assert list(values) == pytest.approx([vtts, 0])


def test_a_class_that_ignores_the_cost_has_no_vtts():
    with pytest.warns(tum.EstimateWarning, match="Class 2: The cost coefficient is"):
        found = tum.LatentClassModel(LOGIT, fixed={"cost[2]": 0}).fit()
    values = found.values_of_time("class").xs("VTTS[car]", level=1)["estimate"]
    vtts = 60 * found.params["time[1]"] / found.params["cost[1]"]
    assert values[1] == pytest.approx(vtts) and np.isnan(values[2])
    for column in ("time", "cost"):
        with pytest.warns(tum.DataWarning, match="nothing has a value in money"):
            table = found.scenario(trips={column: DATA[column] * 1.1})
        assert np.isnan(table.loc["welfare", "scenario"])


def test_restrictions_and_numbers_of_classes_with_fixed_values(fit):
    other = tum.LatentClassModel(LOGIT, fixed={"time[1]": 0, "cost[2]": -0.5}).fit()
    test = fit.compare_lr_test(other)
    assert (test.statistic, test.df) == (2 * (fit.llf - other.llf), 1)
    table = tum.compare_classes(fit.model, [1, 2])
    np.testing.assert_allclose(table["llf"], [LOGIT.fit().llf, fit.llf])


def test_the_multiplier_of_a_term_that_a_class_ignores():
    multiplied = mode_model(
        DATA, "chosen ~ time + cost", person="PeID", multipliers={"time": "~ female"}
    )
    with pytest.raises(tum.SpecificationError, match=r"'mult_time:female\[2\]': 0"):
        tum.LatentClassModel(multiplied, fixed={"time[2]": 0})
    shared = tum.LatentClassModel(multiplied, specific=["time"], fixed={"time[2]": 0})
    assert np.isfinite(shared.fit().bse).all()


@pytest.mark.parametrize(
    ("name", "text"), [("time", "Name the class"), ("cost[2]", "All classes share")]
)
def test_names_that_lack_a_class(name, text):
    with pytest.raises(tum.SpecificationError, match=text):
        tum.LatentClassModel(LOGIT, specific=["time"], fixed={name: 0})


def test_conditional_predictions_follow_bayes_rule(fit):
    p, x = fit.params, columns(DATA)
    utility = x["time"] * [p["time[1]"], 0] + x["cost"] * [p["cost[1]"], p["cost[2]"]]
    log_p = logsums(DATA, utility)[0]
    posterior = softmax(by_person(DATA, log_p).to_numpy() + [0, p["class[2]"]], axis=1)
    expected = (np.exp(log_p) * posterior[DATA["PeID"] - 1]).sum(axis=1)
    np.testing.assert_allclose(fit.predict(conditional=True), expected)
    some = DATA[DATA["trip"] % 7 == 0][::-1]
    found = fit.predict(some, conditional=True)
    np.testing.assert_allclose(found, expected[some.index])
    with pytest.raises(tum.DataError, match="ids that the fit did not use"):
        fit.predict(some.assign(PeID=some["PeID"] + 500), conditional=True)
    with pytest.raises(tum.SpecificationError, match="needs random coefficients"):
        LOGIT.fit().predict(conditional=True)
