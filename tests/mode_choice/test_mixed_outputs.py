"""What follows from a mixed logit, against closed forms and plain quadrature."""

import numpy as np
import pandas as pd
import pytest
from panels import by_person, columns, grid, logsums, mixed_model, panel, varied
from scipy import stats
from scipy.special import softmax
from support import differences, reloaded

import tumodels as tum

DATA = varied(panel(150))
CAR = "C(mode)[T.car]"
LOGS = {"time": "-lognormal", "cost": "-lognormal"}
pytestmark = pytest.mark.filterwarnings("ignore:The likelihood is not concave")


@pytest.fixture(scope="module")
def fit():
    return mixed_model(DATA, {CAR: "normal", "cost": "-lognormal"}).fit()


def utilities(frame, params, points):
    x = columns(frame)
    car, rail, walk, time, cost, sd_car, sd_cost = params
    money = np.exp(cost + sd_cost * points[1])
    constants = (car + sd_car * points[0]) * x["car"] + rail * x["rail"]
    return constants + walk * x["walk"] + time * x["time"] - money * x["cost"], money


def statistics(found, row="VTTS[car]", column="estimate"):
    return [
        found.values_of_time(statistic=name).loc[row, column]
        for name in ("mean", "median", "sd")
    ]


def test_mean_median_and_spread_with_their_errors(fit):
    def closed(params):
        law = stats.lognorm(params[6], scale=-60 * params[3] * np.exp(-params[4]))
        return np.array([law.mean(), law.median(), law.std()])

    params = fit.params.to_numpy()
    np.testing.assert_allclose(statistics(fit), closed(params), rtol=1e-9)
    slopes = differences(closed, params, 1e-4 * fit.bse.to_numpy())
    errors = np.sqrt((slopes @ fit.cov_params().to_numpy() @ slopes.T).diagonal())
    np.testing.assert_allclose(statistics(fit, column="std_err"), errors, rtol=1e-6)
    shown = tum.summary_table([fit]).to_frame()
    assert {"median VTTS[car]", "sd VTTS[car]"} <= set(shown.index.get_level_values(-1))
    assert fit.wtp("time").loc["car", "estimate"] == pytest.approx(
        -fit.vtts["car"] / 60
    )


def test_two_correlated_lognormals():
    model = mixed_model(DATA, LOGS, "chosen ~ time + cost", correlated=True)
    found = model.evaluate([-2.8, -0.7, 0.5, 0.6, 0.4])
    law = stats.lognorm(np.sqrt(0.25 + 0.36 - 0.24), scale=60 * np.exp(-2.1))
    np.testing.assert_allclose(
        statistics(found), [law.mean(), law.median(), law.std()], 1e-9
    )


@pytest.mark.parametrize("time", ["normal", "-lognormal"])
@pytest.mark.parametrize("shift", [-0.2, 0.2])
def test_a_mean_that_shifts_with_a_trait(time, shift):
    model = mixed_model(
        DATA,
        LOGS | {"time": time},
        "chosen ~ time + cost + cost:female",
        correlated=True,
    )
    mean, spread = (-0.06, 0.03) if time == "normal" else (-2.8, 0.4)
    a, b = (
        stats.qmc.MultivariateNormalQMC([0, 0], [[1, -0.5], [-0.5, 1]], seed=1)
        .random(2**18)
        .T
    )
    top = mean + spread * a if time == "normal" else -np.exp(mean + spread * a)
    ratios = 60 * top / (shift * np.array([[0], [1]]) - np.exp(-0.7 + 0.6 * b))
    params = [mean, -0.7, shift, spread, 0.6, -0.5]
    if shift < 0:
        expected = [ratios.mean(), np.median(ratios), ratios.std()]
        found = model.evaluate(params)
    else:  # some women's coefficient is 0
        expected = [np.median(ratios), np.median(ratios), np.nan]
        with pytest.warns(tum.EstimateWarning, match="no mean"):
            found = model.evaluate(params)
    np.testing.assert_allclose(statistics(found), expected, rtol=1e-3)
    men = found.values_of_time("female", statistic="median").loc[(0, "VTTS[car]")]
    assert men["estimate"] == pytest.approx(np.median(ratios[0]), rel=1e-3)


def test_a_normal_cost_has_a_median_and_no_welfare():
    with pytest.warns(tum.EstimateWarning, match="median stands for"):
        found = mixed_model(DATA, {"cost": "normal"}).fit()
    time, cost, spread = found.params.iloc[-3:]
    # Those whose coefficient is above 0 have the lowest values of all.
    level = 0.5 - stats.norm.sf(0, cost, spread)
    expected = 60 * time / stats.norm.ppf(level, cost, spread)
    assert found.vtts["car"] == pytest.approx(expected, rel=1e-9)
    with pytest.warns(tum.DataWarning, match="has no mean"):
        table = found.scenario(trips={"cost": lambda d: 1.1 * d["cost"]})
    assert np.isnan(table.loc["welfare", "scenario"])
    assert table.loc["VTTS[car]", "base"] == pytest.approx(expected, rel=1e-9)


def test_individual_coefficients_are_posterior_means(fit):
    points, weights = grid(2)
    values, money = utilities(DATA, fit.params, points)
    posterior = softmax(
        by_person(DATA, logsums(DATA, values)[0]) + np.log(weights), axis=1
    )
    liking = fit.params[CAR] + fit.params[f"sd_{CAR}"] * points[0]
    expected = posterior @ np.transpose([liking, -money])
    found = fit.individual_coefficients
    assert list(found.index) == list(range(1, 151)) and list(found) == [CAR, "cost"]
    assert (
        np.sqrt(((found - expected) ** 2).mean()) < 0.02 * expected.std(axis=0)
    ).all()


@pytest.mark.parametrize("formula", ["cost", "I(cost * (1 + 1e-7 * time))"])
@pytest.mark.slow
def test_scenario_welfare_and_elasticities(fit, formula):
    """The second spelling takes welfare from the area under demand."""
    model = mixed_model(
        DATA,
        {CAR: "normal", formula: "-lognormal"},
        f"chosen ~ C(mode) + time + {formula}",
    )
    found, (points, weights) = model.evaluate(fit.params.to_numpy()), grid(2)

    def outcomes(frame):
        values, money = utilities(frame, fit.params, points)
        log_p, log_sum = logsums(frame, values)
        share = (np.exp(log_p) @ weights)[frame["mode"] == "car"].mean()
        return share, ((log_sum / money) @ weights)[frame["mode"] == "bus"].mean()

    def slower(factor):
        return DATA.assign(
            time=DATA["time"] * np.where(DATA["mode"] == "car", factor, 1)
        )

    some = DATA["trip"] % 10 == 0
    new = slower(1 + 0.3 * some)[(DATA["mode"] != "walk") | (DATA["trip"] % 20 != 0)]
    table, before, after = found.scenario(trips=new), outcomes(DATA), outcomes(new)
    np.testing.assert_allclose(table.loc["share[car]"][:2], [before[0], after[0]], 1e-3)
    assert table.loc["welfare", "scenario"] == pytest.approx(
        after[1] - before[1], rel=2e-3
    )
    slope = (outcomes(slower(1.0001))[0] - outcomes(slower(0.9999))[0]) / 0.0002
    elasticity = found.elasticities(attributes=["time"]).loc["share[car]", "time[car]"]
    assert elasticity == pytest.approx(slope / before[0], rel=2e-3)


def test_a_simulation_keeps_each_persons_tastes(fit):
    model = mixed_model(panel(600, 8), {CAR: "normal", "cost": "-lognormal"})
    drawn = tum.simulate(model, fit.params, seed=4)
    again = mixed_model(drawn, {CAR: "normal", "cost": "-lognormal"}).fit()
    assert (np.abs(again.params - fit.params) < 3 * again.bse).all()


def test_saved_results_keep_their_points(fit):
    again = reloaded(fit)
    assert (again.llf, again.llf_error) == (fit.llf, fit.llf_error)
    assert again.model.loglike(fit.params) == pytest.approx(fit.llf, rel=1e-12)
    pd.testing.assert_frame_equal(
        again.individual_coefficients, fit.individual_coefficients
    )
    bare = reloaded(fit, remove_data=True)
    assert str(bare.summary()) == str(fit.summary())
    np.testing.assert_allclose(bare.predict(DATA), fit.predict())


def test_the_plot_shows_the_quantiles(fit):
    plt = pytest.importorskip("matplotlib.pyplot")
    axes = fit.plot_distribution(values="VTTS[car]").axes[0]
    law = stats.lognorm(fit.params["sd_cost"], scale=statistics(fit)[1])
    ends = axes.collections[0].get_segments()[0][:, 0]
    np.testing.assert_allclose(ends, law.ppf([0.05, 0.95]), rtol=0.02)
    assert axes.get_xscale() == "log"
    plt.close("all")


def test_what_a_plain_logit_refuses(mode_fit):
    with pytest.raises(tum.SpecificationError, match="no random coefficients"):
        _ = mode_fit.individual_coefficients
    with pytest.raises(tum.SpecificationError, match="Did you mean 'time'"):
        mode_fit.wtp("tme")
    with pytest.warns(tum.DataWarning, match="draws does nothing"):
        mode_fit.model.fit(draws=100)
