"""A mixing distribution takes one class, also if it is bounded."""

import numpy as np
import pytest
from panels import by_person, columns, grid, logsums, mixed_model, panel, varied
from scipy import stats
from scipy.special import logsumexp, ndtr, ndtri
from support import assert_derivatives

from tumodels._mode_choice.specification.distributions import (
    DISTRIBUTIONS,
    Logarithmic,
    MixingDistribution,
)

DATA = varied(panel(100))
HALF_WIDTH = np.sqrt(3)
CAR = "C(mode)[T.car]"


class Uniform(MixingDistribution):
    bound = HALF_WIDTH

    def variate(self, normal):
        return HALF_WIDTH * (2 * ndtr(normal) - 1)

    def variate_derivatives(self, normal):
        slope = 2 * HALF_WIDTH * stats.norm.pdf(normal)
        return slope, -normal * slope

    def normal_for(self, variate):
        return ndtri(np.clip((variate / HALF_WIDTH + 1) / 2, 0, 1))


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(DISTRIBUTIONS, "uniform", Uniform())
    monkeypatch.setitem(DISTRIBUTIONS, "-loguniform", Logarithmic(Uniform(), -1.0))


@pytest.mark.parametrize("cost", ["uniform", "-loguniform"])
def test_likelihood_predictions_and_values(cost):
    model = mixed_model(DATA, {CAR: "uniform", "cost": cost}, correlated=True)
    params = {CAR: 0.4, "C(mode)[T.rail]": 0, "C(mode)[T.walk]": 0, "time": -0.06}
    params |= {"cost": -0.6, f"sd_{CAR}": 1.2, "sd_cost": 0.25, f"rho_{CAR}_cost": 0.6}
    ((a, b), weights), x = grid(2, 61), columns(DATA)
    price = -0.6 + 0.25 * Uniform().variate(0.6 * a + 0.8 * b)
    price = price if cost == "uniform" else -np.exp(price)
    liking = 0.4 + 1.2 * Uniform().variate(a)
    log_p = logsums(DATA, liking * x["car"] - 0.06 * x["time"] + price * x["cost"])[0]
    found = model.evaluate(params)
    expected = logsumexp(by_person(DATA, log_p), b=weights, axis=1).sum()
    assert found.llf == pytest.approx(expected, abs=4 * found.llf_error)
    np.testing.assert_allclose(found.predict(), np.exp(log_p) @ weights, atol=1e-5)
    assert_derivatives(model, found.params * 1.01)
    # The cost's coefficient stays clear of 0, so the VTTS has a mean.
    vtts = -3.6 / price
    mean = vtts @ weights
    median = 3.6 / (0.6 if cost == "uniform" else np.exp(-0.6))
    sd = np.sqrt((vtts - mean) ** 2 @ weights)
    for statistic, value in (("mean", mean), ("sd", sd), ("median", median)):
        table = found.values_of_time(statistic=statistic)
        assert table.loc["VTTS[car]", "estimate"] == pytest.approx(value, rel=1e-4)


def test_a_fit_is_a_maximum_of_the_true_likelihood():
    found = mixed_model(DATA, {CAR: "uniform"}).fit()
    ((normal,), weights), x = grid(1, 101), columns(DATA)

    def llf(p):
        utility = (p[0] + p[5] * Uniform().variate(normal)) * x["car"]
        utility += (
            p[1] * x["rail"] + p[2] * x["walk"] + p[3] * x["time"] + p[4] * x["cost"]
        )
        return logsumexp(by_person(DATA, logsums(DATA, utility)[0]), 1, weights).sum()

    params, steps = found.params.to_numpy(), np.diag(found.bse) / 100
    slopes = [(llf(params + step) - llf(params - step)) * 50 for step in steps]
    assert found.converged and np.abs(slopes).max() < 0.05
    bound = HALF_WIDTH * found.params[f"sd_{CAR}"]
    assert (abs(found.individual_coefficients[CAR] - found.params[CAR]) < bound).all()
