"""Intervals stay within the range of their value, and a NaN stays in its row."""

import numpy as np
import pytest
from support import mode_model, reloaded, time_model

import tumodels as tum
from tumodels._inference.score_interval import Profile

close = np.testing.assert_allclose
pytestmark = pytest.mark.filterwarnings("ignore::tumodels.EstimateWarning")
WIDE = 1e-15  # an alpha that makes an interval 8 standard errors a side


@pytest.fixture(scope="module")
def panel():
    persons, trips = tum.datasets.load_example(100, heterogeneous=True)
    return persons, trips[trips["trip"] % 3 == 0]


def test_the_values_of_a_time_model(persons):
    few = persons[:25]
    fit = time_model(few).fit()
    for results in (fit, reloaded(fit, remove_data=True)):
        table = results.values_of_time(alpha=WIDE)
        assert table.loc["VoL", "estimate"] < 8 * table.loc["VoL", "std_err"]
        close(table["ci_lower"].iloc[:2], [0, -few["w"].mean()])
    line = next(x for x in fit.summary(alpha=WIDE).as_csv().split("\n") if "VoL," in x)
    assert float(line.split(",")[3]) == 0
    close(
        fit.values_of_time(alpha=WIDE, relative=True)["ci_lower"],
        [0, -1, 1],
        atol=1e-12,
    )
    wages = fit.values_of_time(few["PeID"] % 8, alpha=WIDE).xs("wage", level=1)
    close(
        [wages["ci_lower"].min(), wages["ci_upper"].max()], few["w"].agg(["min", "max"])
    )
    limits = fit.conf_int(WIDE)
    close(limits.loc[["Phi", "rho_Tw_Tf1"], 0], [0, -1])
    assert limits.loc["theta_w", 0] < -1


def test_probabilities_and_lognormal_values(panel):
    trips, formula = panel[1], "chosen ~ C(mode) + time + cost"
    limits = mode_model(trips, formula).fit().get_prediction().conf_int(WIDE)
    assert (limits["ci_lower"].min(), limits["ci_upper"].max()) == (0, 1)
    random = {"time": "-lognormal", "cost": "-lognormal"}
    fit = mode_model(trips, formula, person="PeID", random=random).fit(draws=32)
    close(fit.values_of_time(alpha=WIDE, statistic="sd")["ci_lower"], 0)
    close(fit.values_of_time(alpha=WIDE)["ci_lower"], 0)
    close(fit.wtp("time", alpha=WIDE)["ci_upper"], 0)
    close(fit.conf_int(WIDE).loc["sd_cost", 0], 0)


def test_a_value_that_does_not_exist_leaves_the_others_alone(panel):
    persons, trips = panel
    time = time_model(persons)
    mode = mode_model(
        trips,
        "chosen ~ C(mode) + time + cost",
        person="PeID",
        random={"cost": "normal"},
    )
    joint = tum.JointTimeModeModel(time, mode, on="PeID", correlations=None).fit(
        draws=32
    )
    found, alone = (
        fit.values_of_time(statistic="sd", method="score")
        for fit in (joint, time.fit())
    )
    assert found.filter(like="VTTS", axis=0).isna().all(axis=None)
    close(found.loc[alone.index], alone, rtol=1e-3)


def test_draws_that_fail_for_the_vol_still_count_for_the_vtts(persons, trips):
    """Phi is so loose that some draws are negative."""
    few = persons[:14]
    time = time_model(few, activities=[], expenses=[])
    mode = mode_model(trips[trips["PeID"] <= 14], "chosen ~ time + cost")
    fit = tum.JointTimeModeModel(time, mode, on="PeID", correlations=None).fit()
    drawn = fit.values_of_time(method="krinsky-robb", nrep=500, seed=0)
    assert drawn.attrs["n_failed"] > 0
    alone = fit.wtp("time", method="krinsky-robb", nrep=500, seed=0)
    assert alone.attrs["n_failed"] == 0
    close(drawn.loc["VTTS[car]", "std_err"], 60 * alone.loc["car", "std_err"])


def test_a_value_that_levels_off_has_an_open_end(time_fit):
    """As a class's mean wage does, once the class holds only its richest member."""
    fit, (_, Phi), error = time_fit._fit, time_fit.params.iloc[:2], time_fit.bse["Phi"]
    profile = Profile(
        fit.observations.likelihood,
        fit.params,
        fit.free,
        fit.covariance,
        lambda params: min(params[1], Phi + error),
        lambda terms: terms @ terms,
    )
    lower, upper = profile.interval(1.96, error)
    assert upper == np.inf
    assert lower == pytest.approx(Phi - 1.96 * error, abs=error)
