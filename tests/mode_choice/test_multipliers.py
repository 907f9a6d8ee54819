"""Multipliers, against a utility that is written out by hand."""

import numpy as np
import pandas as pd
import pytest
from panels import by_person, columns, grid, logsums, mixed_model, panel, with_choices
from scipy import integrate, optimize, stats
from scipy.special import logsumexp
from support import assert_derivatives, mode_model, reloaded

import tumodels as tum

pytestmark = pytest.mark.filterwarnings("ignore::tumodels.EstimateWarning")

UTILITY = "chosen ~ I(1.0 * (mode == 'car')) + time + cost"
CAR = "I(1.0 * (mode == 'car'))"
OF_TIME, OF_COST = "mult_time:np.log(dist / 10)", "mult_cost:np.log(cost)"
OWN_TIME, OF_SCALE = "mult_time:np.log(time / 30)", "scale:np.log(dist / 10)"
MULTIPLIERS = {
    "time": "~ np.log(dist / 10) + np.log(time / 30)",
    "cost": "~ np.log(cost)",
}
EVERYTHING = {"multipliers": MULTIPLIERS, "scale": "~ np.log(dist / 10)"}
PARAMS = {CAR: 0.4, "time": -0.06, "cost": -0.5}
PARAMS |= {OF_TIME: 0.3, OWN_TIME: -0.2, OF_COST: -0.25, OF_SCALE: -0.15}


def utility(frame, time=-0.06, cost=-0.5):
    """By row, and by draw if the coefficients are arrays. Walking costs nothing."""
    x = columns(frame)
    distance = x["dist"] / 10
    of_time = time * x["time"] * distance**0.3 * (x["time"] / 30) ** -0.2
    return distance**-0.15 * (0.4 * x["car"] + of_time + cost * x["cost"] ** 0.75)


def vtts(frame):
    """By row: 60 times the ratio of the derivatives of `utility`."""
    of_time = 0.06 * 0.8 * (frame["dist"] / 10) ** 0.3 * (frame["time"] / 30) ** -0.2
    return 60 * of_time / (0.5 * 0.75 * frame["cost"] ** -0.25)


def _data():
    frame = panel(60)
    distances = np.random.default_rng(4).lognormal(2.3, 0.7, 360)
    frame["dist"] = distances[frame["trip"]]
    frame["cost"] *= frame["mode"] != "walk"
    return with_choices(frame, utility(frame)[:, 0])


DATA = _data()
PAID = DATA[DATA["mode"] != "walk"]


@pytest.fixture(scope="module")
def stated():
    return mode_model(DATA, UTILITY, **EVERYTHING).evaluate(PARAMS)


@pytest.mark.parametrize("space", ["preference", "wtp"])
@pytest.mark.parametrize("nest", [(), ("bus", "rail")])
def test_likelihood_and_derivatives(space, nest):
    nests = {"public": list(nest)} if nest else None
    model = mode_model(DATA, UTILITY, space=space, nests=nests, **EVERYTHING)
    params = PARAMS | ({"lambda_public": 0.7} if nest else {})
    if space == "wtp":
        params |= {CAR: 0.8, "time": -0.12, "scale": -params.pop("cost")}
    found = model.evaluate(params)
    log_p = logsums(DATA, utility(DATA), nest, 0.7)[0][:, 0]
    assert found.llf == pytest.approx(log_p @ DATA["chosen"], rel=1e-12)
    np.testing.assert_allclose(found.predict(), np.exp(log_p), rtol=1e-10)
    assert_derivatives(model, found.params)


@pytest.fixture(scope="module")
def mixed():
    random = {"time": "-lognormal", "cost": "-lognormal"}
    model = mixed_model(DATA, random, UTILITY, **EVERYTHING)
    params = {"time": np.log(0.06), "cost": np.log(0.5), "sd_time": 0.4, "sd_cost": 0.3}
    return model.evaluate(PARAMS | params)


def test_random_coefficients(mixed):
    (a, b), weights = grid(2, 31)
    by_draw = utility(DATA, -0.06 * np.exp(0.4 * a), -0.5 * np.exp(0.3 * b))
    log_p = logsums(DATA, by_draw)[0]
    of_people = by_person(DATA, log_p).to_numpy()
    llf = logsumexp(of_people, b=weights, axis=1)
    assert mixed.llf == pytest.approx(llf.sum(), abs=4 * mixed.llf_error)
    assert_derivatives(mixed.model, mixed.params)
    np.testing.assert_allclose(mixed.predict(), np.exp(log_p) @ weights, atol=1e-6)
    posterior = (np.exp(of_people - llf[:, None]) * weights)[DATA["PeID"] - 1]
    conditional = (np.exp(log_p) * posterior).sum(axis=1)
    np.testing.assert_allclose(mixed.predict(conditional=True), conditional, atol=1e-3)


def test_the_distribution_of_the_vtts(mixed):
    # Its log is normal with an sd of 0.5, around each trip's own.
    medians = vtts(DATA[DATA["mode"] == "car"]).to_numpy()
    mean = medians.mean() * np.exp(0.125)
    expected = {
        "mean": mean,
        "sd": np.sqrt((medians**2).mean() * np.exp(0.5) - mean**2),
        "median": optimize.brentq(
            lambda v: stats.norm.cdf(np.log(v / medians) / 0.5).mean() - 0.5, 1, 99
        ),
    }
    for statistic, value in expected.items():
        table = mixed.values_of_time(statistic=statistic)
        assert table.loc["VTTS[car]", "estimate"] == pytest.approx(value, rel=1e-6)


def test_values_go_through_the_multiplier(stated):
    expected = vtts(PAID).groupby(PAID["mode"]).mean()
    # At a cost of 0 the multiplier is undefined, so walking has no VTTS.
    pd.testing.assert_series_equal(stated.vtts, expected, check_names=False, rtol=1e-8)
    # The scale is no part of a price: only the multiplier of time moves with distance.
    of_distance = -vtts(PAID) / 60 / 0.8 * PAID["time"] * 0.3 / PAID["dist"]
    np.testing.assert_allclose(
        stated.wtp("dist")["estimate"], of_distance.groupby(PAID["mode"]).mean(), 1e-8
    )


@pytest.mark.parametrize("column", ["time", "cost", "dist"])
def test_elasticities(stated, column):
    moved = (DATA["mode"] == "car") | (column == "dist")

    def log_share(step):
        frame = DATA.assign(**{column: DATA[column] * np.exp(step * moved)})
        return logsumexp(logsums(frame, utility(frame))[0][DATA["mode"] == "bus"])

    found = stated.elasticities(attributes=column).loc["share[bus]"]
    expected = (log_share(1e-4) - log_share(-1e-4)) / 2e-4
    driver = "dist" if column == "dist" else f"{column}[car]"
    assert found[driver] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(("mode", "rise"), [("car", 2), ("walk", 2), ("walk", np.inf)])
@pytest.mark.filterwarnings("ignore:.*only extrapolated")
def test_welfare_is_the_area_under_demand(stated, mode, rise):
    own = DATA["mode"] == mode

    def demand(toll):
        frame = DATA.assign(cost=DATA["cost"] + toll * own)
        return np.exp(logsums(frame, utility(frame))[0][own]).sum() / 360

    changed = DATA[~own] if rise > 99 else DATA.assign(cost=DATA["cost"] + rise * own)
    found = stated.scenario(trips=changed).loc["welfare", "scenario"]
    assert found == pytest.approx(-integrate.quad(demand, 0, rise)[0], rel=1e-5)


def test_welfare_under_a_random_cost_with_a_multiplier():
    multipliers = {"cost": "~ np.log(dist / 10)"}
    model = mixed_model(DATA, {"cost": "-lognormal"}, UTILITY, multipliers=multipliers)
    params = {CAR: 0.4, "time": -0.06, "cost": -0.7, "sd_cost": 0.5}
    found = model.evaluate(params | {"mult_cost:np.log(dist / 10)": -0.4})
    ((normal,), weights), x = grid(1), columns(DATA)
    money = np.exp(-0.7 + 0.5 * normal) * (x["dist"] / 10) ** -0.4
    old = 0.4 * x["car"] - 0.06 * x["time"] - money * x["cost"]
    gains = logsums(DATA, old + 0.3 * x["bus"])[1] - logsums(DATA, old)[1]
    table = found.scenario(trips={"time": DATA["time"] - 5 * (DATA["mode"] == "bus")})
    expected = (gains / money @ weights)[DATA["mode"] == "bus"].mean()
    assert table.loc["welfare", "scenario"] == pytest.approx(expected, rel=1e-8)


def test_a_scale_is_a_multiplier_of_every_term():
    fixed = {"scale:np.log(dist)": -0.2}
    scaled = mode_model(DATA, UTILITY, scale="~ np.log(dist)", fixed=fixed).fit()
    terms = CAR, "time", "cost"
    fixed = {f"mult_{term}:np.log(dist)": -0.2 for term in terms}
    multipliers = dict.fromkeys(terms, "~ np.log(dist)")
    each = mode_model(DATA, UTILITY, multipliers=multipliers, fixed=fixed).fit()
    np.testing.assert_allclose(each.params, scaled.params, rtol=1e-7)
    np.testing.assert_allclose(each.values_of_time(), scaled.values_of_time(), 1e-6)


@pytest.mark.parametrize("power", [1.02, 1.5])
def test_a_power_of_the_cost_is_a_multiplier_of_its_log(power):
    multiplied = mode_model(
        DATA,
        UTILITY,
        multipliers={"cost": "~ np.log(cost)"},
        fixed={OF_COST: power - 1},
    ).fit()
    raised = mode_model(DATA, UTILITY.replace("cost", f"I(cost**{power})")).fit()
    quicker = {"time": DATA["time"] - 2 * (DATA["mode"] == "walk")}
    pd.testing.assert_frame_equal(
        raised.scenario(trips=quicker), multiplied.scenario(trips=quicker), rtol=1e-6
    )


def test_the_origin_of_a_multiplier_changes_no_value():
    fits = [
        mode_model(DATA, UTILITY, space="wtp", multipliers={"time": formula}).fit()
        for formula in ("~ np.log(dist / 10)", "~ np.log(dist * 1e5)")
    ]
    for options in ({}, {"method": "score"}):
        first, second = (fit.values_of_time(**options) for fit in fits)
        np.testing.assert_allclose(first, second, rtol=1e-5)


def test_restrictions_and_saving():
    full = mode_model(DATA, UTILITY, **EVERYTHING).fit()
    for formula in ("~ np.log(dist)", "~ np.log(dist * time)"):
        restricted = mode_model(DATA, UTILITY, multipliers={"time": formula}).fit()
        test = full.compare_lr_test(restricted)
        assert (test.statistic, test.df) == (2 * (full.llf - restricted.llf), 3)
    other = mode_model(DATA, UTILITY, multipliers={"time": "~ dist"}).fit()
    with pytest.raises(tum.SpecificationError, match="not nested"):
        full.compare_lr_test(other)
    pd.testing.assert_frame_equal(reloaded(full).wtp("time"), full.wtp("time"))
    emptied = reloaded(full, remove_data=True)
    pd.testing.assert_series_equal(emptied.predict(DATA), full.predict())


@pytest.mark.parametrize(
    ("multipliers", "error", "text"),
    [
        ({"time": "~ np.log(cost)"}, tum.DataError, "infinite in 360 rows where"),
        ({"tim": "~ dist"}, tum.SpecificationError, "Did you mean 'time'"),
        ({"time": "~ 1"}, tum.SpecificationError, "has no variable"),
        ({"time": "~ 0 + C(source)"}, tum.SpecificationError, "multiplier of 1"),
        ({"time": "~ I(dist + 2000)"}, tum.SpecificationError, "far from 0"),
        ({"time": "time ~ dist"}, tum.SpecificationError, "no left side"),
        ("~ dist", tum.SpecificationError, "must be a dict"),
    ],
)
def test_refusals(multipliers, error, text):
    with pytest.raises(error, match=text):
        mode_model(DATA, UTILITY, multipliers=multipliers)
