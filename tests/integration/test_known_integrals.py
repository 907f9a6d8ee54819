"""The integrator alone, on integrals whose values have a closed form."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import log_ndtr
from statsmodels.tools.numdiff import approx_fprime

from tumodels._integration import derivatives
from tumodels._integration.accuracy import TARGET, final_pass, measure_accuracy
from tumodels._integration.draws import Draws
from tumodels._integration.integral import Integral, Terms, triangle
from tumodels._integration.proposal import fit_proposal
from tumodels._integration.quadrature import normal_rule
from tumodels._integration.sobol import sobol

UNITS = 200
ONES = np.ones(UNITS)
# Two means, then the cells (0, 0), (1, 0) and (1, 1) of the Cholesky factor.
PARAMS = np.array([0.3, -0.5, 1.2, 0.6, 0.9])


def mean_and_covariance(params):
    factor = np.array([[params[2], 0], params[3:]])
    return params[:2], factor @ factor.T


@dataclass(frozen=True)
class Measurements:
    """Each unit sees its two effects with normal noise, from very little to much."""

    units, width = np.arange(UNITS), 8
    seen = np.random.default_rng(1).normal(0, 1.5, (UNITS, 2))
    noise = np.geomspace(0.02, 5, UNITS)

    def terms(self, some, arguments, order):
        noise = self.noise[some, None, None]
        gaps = self.seen[some, :, None] - arguments
        hessian = -np.array([1.0, 0, 1])[:, None] / noise**2 + 0 * gaps[:, :1]
        value = stats.norm.logpdf(gaps, 0, noise).sum(axis=1)
        return Terms(
            value, gaps / noise**2, hessian if order == 2 else None, triangle(2)[2]
        )

    def exact(self, params):
        mean, covariance = mean_and_covariance(params)
        total = covariance + self.noise[:, None, None] ** 2 * np.eye(2)
        gaps = (self.seen - mean)[..., None]
        squares = (gaps * np.linalg.solve(total, gaps)).sum(axis=(1, 2))
        return -(squares + np.linalg.slogdet(2 * np.pi * total)[1]) / 2


@dataclass(frozen=True)
class Probits:
    """One probit choice for each unit. The steep ones cut their posteriors in half."""

    units, width = np.arange(UNITS), 8
    slopes = np.random.default_rng(2).normal(size=(UNITS, 2))
    slopes *= np.geomspace(0.2, 8, UNITS)[:, None]

    def terms(self, some, arguments, order):
        slopes, (first, second, rows) = self.slopes[some, :, None], triangle(2)
        index = (slopes * arguments).sum(axis=1, keepdims=True)
        mills = np.exp(stats.norm.logpdf(index) - log_ndtr(index))
        hessian = -mills * (mills + index) * slopes[:, first] * slopes[:, second]
        return Terms(
            log_ndtr(index[:, 0]), mills * slopes, hessian if order == 2 else None, rows
        )

    def exact(self, params):
        mean, covariance = mean_and_covariance(params)
        variance = 1 + (self.slopes @ covariance * self.slopes).sum(axis=1)
        return log_ndtr(self.slopes @ mean / np.sqrt(variance))


def with_proposal(integrand, is_mixture):
    """An integrand, its integral, and a proposal of four components or of one."""
    cells, nonlinear = np.array([[0, 1, 1], [0, 0, 1]]), np.arange(int(is_mixture))
    integral = Integral([integrand], 2, np.arange(2), cells, nonlinear)
    return integrand, integral, fit_proposal(integral, PARAMS, 0)


@pytest.fixture(
    scope="module",
    params=[(Measurements(), True), (Probits(), False), (Probits(), True)],
    ids=["normal by a mixture", "probit", "probit by a mixture"],
)
def case(request):
    return with_proposal(*request.param)


def test_a_normal_posterior_is_exact_on_any_draws():
    integrand, integral, proposal = with_proposal(Measurements(), False)
    found = integral.values(PARAMS, Draws(proposal, 4, 0))[0]
    np.testing.assert_allclose(found, integrand.exact(PARAMS), 1e-10)


@pytest.mark.parametrize("count", [16, 64, 256])
def test_the_stated_error_is_the_true_one(case, count):
    integrand, integral, proposal = case
    misses, errors = [], []
    for seed in range(12):
        draws = Draws(proposal, count, seed)
        misses.append(
            (integral.values(PARAMS, draws)[0] - integrand.exact(PARAMS)).sum()
        )
        errors.append(measure_accuracy(integral, PARAMS, draws, ONES).error)
    low, high = np.sqrt(stats.chi2.ppf([0.001, 0.999], 12) / 12)
    assert low < np.linalg.norm(misses) / np.linalg.norm(errors) < high


def test_a_final_pass_reaches_the_target(case):
    integrand, integral, proposal = case
    draws, weights = Draws(proposal, 16, 0), 3 * ONES
    accuracy = measure_accuracy(integral, PARAMS, draws, weights)
    _, values, error = final_pass(integral, PARAMS, draws, weights, accuracy)
    assert error < TARGET < accuracy.error
    assert abs((values - integrand.exact(PARAMS)) @ weights) < 3 * error


def test_a_unit_whose_proposal_fits_badly_gets_more_draws():
    integrand, integral, proposal = with_proposal(Probits(), True)
    means, variances = proposal.means.copy(), proposal.weight_variance.copy()
    means[150, :3] += 3
    variances[150] = 100

    def error(**changes):
        spoilt = replace(proposal, means=means, **changes)
        draws = Draws(spoilt, 64, 0, tuple(range(12)))
        misses = integral.values(PARAMS, draws)[1:] - integrand.exact(PARAMS)
        assert np.mean(draws.counts) < 1.5 * 64
        return np.linalg.norm(misses[:, 150])

    assert error(weight_variance=variances) < error() / 32**0.5


def test_derivatives_beside_the_centre_of_the_draws(case):
    """They are exact for the draws in use, and close to those of the true integral."""
    integrand, integral, proposal = case
    params, draws = PARAMS + 0.05, Draws(proposal, 1024, 0)

    def evaluation(at):
        return derivatives.evaluate(integral, at, draws, ONES)[2]

    def slope(function):
        return approx_fprime(params, function, 1e-5, centered=True)

    found = evaluation(params)
    np.testing.assert_allclose(
        found.gradient, slope(lambda p: evaluation(p).value), 1e-6
    )
    np.testing.assert_allclose(
        found.hessian, slope(lambda p: evaluation(p).gradient), 1e-5, 1e-5
    )
    scores = slope(integrand.exact)
    gap = found.gradient - scores.sum(axis=0)
    # In standard errors of the estimates.
    assert np.sqrt(gap @ np.linalg.solve(scores.T @ scores, gap)) < 0.1


def test_posterior_means():
    integrand, integral, proposal = with_proposal(Measurements(), False)
    (mean, covariance), draws = mean_and_covariance(PARAMS), Draws(proposal, 4096, 0)
    total = covariance + integrand.noise[:, None, None] ** 2 * np.eye(2)
    shrunk = covariance @ np.linalg.solve(total, (integrand.seen - mean)[..., None])
    found = integral.means(PARAMS, draws, lambda _, arguments: arguments)
    np.testing.assert_allclose(found, mean + shrunk[..., 0], atol=2e-3)


@pytest.mark.parametrize(
    ("size", "error"), [(1, 1e-12), (2, 1e-7), (3, 2e-3), (6, 5e-3)]
)
def test_the_fixed_rule_gives_a_lognormal_mean(size, error):
    nodes, weights = normal_rule(size)
    found = np.exp(nodes.sum(axis=0) / np.sqrt(size)) @ weights
    assert found == pytest.approx(np.exp(0.5), rel=error)


def test_a_stretch_of_sobol_points_is_scipys():
    expected = stats.qmc.Sobol(3, scramble=False, bits=30).random(256)[192:]
    np.testing.assert_array_equal(sobol(3, 192, 64).T / 2**30, expected)
