"""Uniform, triangular and loguniform coefficients, against scipy's distributions."""

import re

import numpy as np
import pytest
from panels import by_person, columns, grid, logsums, mixed_model, panel, varied
from scipy import stats
from scipy.special import logsumexp, ndtr
from support import assert_derivatives

import tumodels as tum

DATA = varied(panel(60))
CAR = "C(mode)[T.car]"
FIXED = {CAR: 0.4, "C(mode)[T.rail]": 0, "C(mode)[T.walk]": 0, "time": -0.06}
UNIFORM = stats.uniform(-(3**0.5), 2 * 3**0.5)
TRIANGULAR = stats.triang(0.5, -(6**0.5), 2 * 6**0.5)
# The shape, with a variance of 1, and the cost coefficient at one of its values.
COSTS = {
    "uniform": (UNIFORM, lambda x: -0.6 + 0.2 * x),
    "triangular": (TRIANGULAR, lambda x: -0.6 + 0.2 * x),
    "-loguniform": (UNIFORM, lambda x: -np.exp(-0.6 + 0.2 * x)),
}


def gauss_legendre(shape):
    """Nodes on each half of the support, weighted by the density."""
    nodes, weights = np.polynomial.legendre.leggauss(20)
    half = shape.support()[1] / 2
    nodes = half * np.append(nodes - 1, nodes + 1)
    return nodes, half * np.tile(weights, 2) * shape.pdf(nodes)


def log_probabilities(liking, price, time=-0.06):
    x = columns(DATA)
    return logsums(DATA, liking * x["car"] + time * x["time"] + price * x["cost"])[0]


@pytest.mark.parametrize("name", COSTS)
def test_against_quadrature_over_the_support(name):
    shape, cost = COSTS[name]
    model = mixed_model(DATA, {"cost": name})
    found = model.evaluate(FIXED | {"cost": -0.6, "sd_cost": 0.2})
    nodes, weights = gauss_legendre(shape)
    log_p = log_probabilities(0.4, cost(nodes))
    expected = logsumexp(by_person(DATA, log_p), b=weights, axis=1).sum()
    assert found.llf == pytest.approx(expected, abs=4 * found.llf_error)
    np.testing.assert_allclose(found.predict(), np.exp(log_p) @ weights, atol=1e-6)
    # The coefficient stays clear of 0, so the VTTS has a mean.
    vtts = -3.6 / cost(nodes)
    values = {"mean": vtts @ weights, "median": -3.6 / cost(0)}
    values["sd"] = np.sqrt((vtts - values["mean"]) ** 2 @ weights)
    for statistic, value in values.items():
        table = found.values_of_time(statistic=statistic)
        assert table.loc["VTTS[car]", "estimate"] == pytest.approx(value, rel=1e-5)
    bounds = re.search(
        r"between\s+(\S+)\s+and\s+(\S+)\.", str(found.summary())
    ).groups()
    expected = np.sort(cost(np.array(shape.support())))
    np.testing.assert_allclose(np.array(bounds, float), expected, rtol=1e-3)


@pytest.mark.parametrize("name", COSTS)
def test_correlations_are_those_of_the_normals(name):
    shape, cost = COSTS[name]
    model = mixed_model(DATA, {CAR: "uniform", "cost": name}, correlated=True)
    params = {"cost": -0.6, f"sd_{CAR}": 1.2, "sd_cost": 0.2, f"rho_{CAR}_cost": 0.6}
    found = model.evaluate(FIXED | params)
    (a, b), weights = grid(2)
    log_p = log_probabilities(
        0.4 + 1.2 * UNIFORM.ppf(ndtr(a)), cost(shape.ppf(ndtr(0.6 * a + 0.8 * b)))
    )
    expected = logsumexp(by_person(DATA, log_p), b=weights, axis=1).sum()
    assert found.llf == pytest.approx(expected, abs=4 * found.llf_error)
    np.testing.assert_allclose(found.predict(), np.exp(log_p) @ weights, atol=1e-5)
    assert_derivatives(model, found.params * 1.01)


@pytest.mark.parametrize("sd", [0.4, 0.6 / 3**0.5])
def test_bounds_that_include_zero_leave_no_mean(sd):
    model = mixed_model(DATA, {"cost": "uniform"})
    with pytest.warns(tum.EstimateWarning, match="The median stands for"):
        found = model.evaluate(FIXED | {"cost": -0.6, "sd_cost": sd})
    levels = (np.arange(10**6) + 0.5) / 10**6
    median = np.median(-3.6 / (-0.6 + sd * UNIFORM.ppf(levels)))
    assert found.vtts["car"] == pytest.approx(median, rel=1e-5)


def test_a_fit_is_a_maximum_of_the_true_likelihood():
    found = mixed_model(DATA, {CAR: "triangular"}).fit()
    (nodes, weights), x = gauss_legendre(TRIANGULAR), columns(DATA)

    def llf(p):
        utility = (p[0] + p[5] * nodes) * x["car"] + p[1] * x["rail"] + p[2] * x["walk"]
        utility += p[3] * x["time"] + p[4] * x["cost"]
        return logsumexp(by_person(DATA, logsums(DATA, utility)[0]), 1, weights).sum()

    params, steps = found.params.to_numpy(), np.diag(found.bse) / 100
    slopes = [(llf(params + step) - llf(params - step)) * 50 for step in steps]
    assert found.converged and np.abs(slopes).max() < 0.05
