"""The likelihoods of the time equations where commitments are reported with error.

**Expenses** get errors-in-variables maximum likelihood. With the components and nodes
of `true_values`, and ``g`` the log density of the outcomes at a node's expenses::

    h = log_weight[k] + log(node's weight) + g(centre[k] + spread[k] * node)
    l = log sum over components and nodes of exp(h)

With ``E`` the mean under the posterior ``exp(h - l)``, the score is ``E[dh]``, and the
Hessian is ``E[d2h + dh dh'] - score score'`` (Louis's identity).

**Time** gets regression calibration, which is a first step before the likelihood. Each
score then has its person's influence on that step added, as in Murphy and Topel::

    score[i] + (d sum(weights * scores) / d calibration) @ influence[i]

The added terms sum to 0, so the estimates stay, and every sandwich allows for the step.
"""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import logit

from tumodels._arrays import Floats, Ints
from tumodels._optimisation.likelihood import Evaluation
from tumodels._optimisation.newton import improved
from tumodels._optimisation.reparameterisation import Reparameterisation
from tumodels._time_use.likelihood.equations import Equations, Persons
from tumodels._time_use.likelihood.normal import NormalDensity, TimeLikelihood
from tumodels._time_use.likelihood.starting_values import from_moments
from tumodels._time_use.likelihood.true_values import (
    MOST_REQUIRED,
    N_NODES,
    Calibration,
    Reports,
    TrueExpenses,
    affordable,
    hermite_rule,
)

_BLOCK = 1024  # people whose values at all nodes are held at a time
_ROUGH_NODES = 7  # enough to find starting values
_ZERO = 1e-4  # a standard deviation in logs that a search was taking to 0
# The starts of s, as shares of the standard deviation of the reports given x.
_FIRST_START, _FURTHER_STARTS = 0.55, (0.2, 0.85)
# Mixtures to start from, in standard deviations: a skew to each side, and heavy tails.
_MEANS = np.array([[0.3, -0.9], [-0.3, 0.9], [0.0, 0.0]])
_VARIANCES = np.array([[0.6, 1.2], [0.6, 1.2], [0.6, 2.2]])
_EM_STEPS = 15
_SAME_VALUE = (
    0.02  # rough searches whose log-likelihoods are so close found one maximum
)


def _reports(persons: Persons) -> Reports:
    assert persons.reports is not None
    return persons.reports


class _Integral:
    """The likelihood of a block of people, as a sum over components and nodes.

    Arrays at the nodes are by component, node and person, and flat for the `density`.
    """

    def __init__(
        self, likelihood: "ExpenseErrorLikelihood", rows: slice, params: Floats
    ) -> None:
        persons = likelihood.persons.take(rows)
        self.true, self.reports = likelihood.true, _reports(persons)
        self.components = self.true.components(params, self.reports)
        self.nodes, node_weights = hermite_rule(likelihood.n_nodes)
        required, self.slope, self.bend = affordable(
            self.components.nodes(likelihood.n_nodes), persons.available
        )
        repeated = np.tile(np.arange(len(persons)), 2 * likelihood.n_nodes)
        at_nodes = replace(persons, reports=None).take(repeated)
        at_nodes = replace(at_nodes, required=required.ravel())
        self.density = NormalDensity(likelihood.equations, at_nodes, params)
        h = self.density.logs().reshape(required.shape) + np.log(node_weights)
        h += self.components.log_weight[:, None]
        highest = h.max(axis=(0, 1))
        self.posterior = np.exp(h - highest)
        total = self.posterior.sum(axis=(0, 1))
        self.posterior /= total
        self._logs = highest + np.log(total)

    def logs(self) -> Floats:
        """Each person's log density of their report and their outcomes."""
        return self._logs

    def _means(self, values: Floats, powers: int) -> Floats:
        """Posterior sums within each component of ``values * node**power``."""
        return self.nodes.T ** np.arange(powers)[:, None] @ (self.posterior * values)

    @cached_property
    def _at_nodes(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The derivatives of g: in the parameters, in ``log m``, twice, and mixed."""
        shape = self.posterior.shape
        by_m, twice, mixed = self.density.by_required()
        by_m, twice = by_m.reshape(shape), twice.reshape(shape)
        return (
            self.density.scores().reshape(-1, *shape),
            by_m * self.slope,
            twice * self.slope**2 + by_m * self.bend,
            mixed.reshape(-1, *shape) * self.slope,
        )

    @cached_property
    def _chain(self) -> tuple[Floats, Floats, Ints, Floats, Floats]:
        """The components' derivatives, the `TrueExpenses.chain`, and ``E[dh]``.

        The last is in `log_weight`, `centre` and `spread`, by component and person.
        """
        by_log_m = self._means(self._at_nodes[1], 2).swapaxes(0, 1)
        dh = np.vstack([self.posterior.sum(axis=1)[None], by_log_m])
        return *self.components.derivatives(), *self.true.chain(self.reports), dh

    def scores(self) -> Floats:
        """The gradient, by parameter and person."""
        first, _, variable, derivative, dh = self._chain
        by_variable = np.einsum("akn,avkn->vkn", dh, first)
        return np.vstack(
            [
                np.einsum("pkjn,kjn->pn", self._at_nodes[0], self.posterior),
                (by_variable[variable] * derivative).sum(axis=1),
            ]
        )

    def add_to(self, total: Evaluation, weights: Floats) -> None:
        """Add the block's weighted log-likelihood, gradient and Hessian to a total."""
        by_params, by_log_m, twice, mixed = self._at_nodes
        first, second, variable, derivative, dh = self._chain
        size, scores = len(by_params), self.scores()
        at_nodes = (self.posterior * weights).ravel()
        expected = Evaluation.zero(len(scores))
        self.density.add_to(expected, at_nodes)
        hessian, flat = expected.hessian, by_params.reshape(size, -1)
        hessian[:size, :size] += (flat * at_nodes) @ flat.T

        # E[d2h + dh dh'] in log_weight, centre and spread: with a parameter of the
        # equations, and then with one another.
        with_params = np.concatenate(
            [self._means(by_params, 1), self._means(by_params * by_log_m + mixed, 2)], 2
        )
        squares = self._means(by_log_m**2 + twice, 3).swapaxes(0, 1)
        among = np.array([dh, [dh[1], *squares[:2]], [dh[2], *squares[1:]]])
        chained = first[:, variable] * derivative
        weighted = (chained * weights).swapaxes(0, 1).reshape(len(variable), -1)
        crossed = with_params.swapaxes(1, 2).reshape(size, -1) @ weighted.T
        hessian[:size, size:], hessian[size:, :size] = crossed, crossed.T
        inner = np.einsum("abkn,bekn->eakn", among, chained).reshape(len(variable), -1)
        bends = np.einsum("akn,avwkn->vwkn", dh * weights, second)
        bends = bends[variable[:, None], variable] * derivative
        hessian[size:, size:] = inner @ weighted.T
        hessian[size:, size:] += np.einsum("efkn,ekn->ef", bends, derivative)

        total.value += float(self._logs @ weights)
        total.gradient += scores @ weights
        total.hessian += hessian - (scores * weights) @ scores.T


def _mixtures(residuals: Floats, weights: Floats) -> list[tuple[Floats, Floats, float]]:
    """Rough mixtures of two normals for standardised residuals, by EM; the best first.

    Each has its means, its variances and the second component's share.
    """
    means, variances = _MEANS[..., None], _VARIANCES[..., None]
    shares = np.array([[0.75], [0.25]])
    for _ in range(_EM_STEPS):
        densities = np.exp(-((residuals - means) ** 2) / (2 * variances)) + 1e-300
        densities *= shares / np.sqrt(variances)
        totals = densities.sum(axis=1, keepdims=True)
        posterior = densities / totals * weights
        shares = posterior.sum(axis=2, keepdims=True)
        means = (posterior @ residuals)[..., None] / shares
        squares = (posterior * (residuals - means) ** 2).sum(axis=2, keepdims=True)
        variances = np.maximum(squares / shares, 0.05)
    order = np.argsort(-np.log(totals[:, 0]) @ weights)
    return [(means[i, :, 0], variances[i, :, 0], shares[i, 1, 0]) for i in order]


class ExpenseErrorLikelihood(TimeLikelihood):
    """The joint density of each person's reported expenses and their outcomes."""

    keeps_lower_maxima = True
    n_nodes = N_NODES

    @property
    def true(self) -> TrueExpenses:
        """The distribution of the true expenses."""
        assert self.equations.true_expenses is not None
        return self.equations.true_expenses

    def _blocks(self, params: Floats) -> Iterator[tuple[slice, Any]]:
        for first in range(0, len(self.persons), _BLOCK):
            rows = slice(first, first + _BLOCK)
            yield rows, _Integral(self, rows, params)

    def with_nodes(self, count: int) -> Self:
        """A copy that integrates on another number of nodes."""
        other = copy.copy(self)
        other.n_nodes = count
        return other

    def _start(self, known: Mapping[int, float], share: float, shape: int) -> Floats:
        """Starting values, by a rough search on few nodes.

        It begins with the usual fit to each person's expected true expenses. Unless it
        is `known`, ``s`` is this `share` of the reports' deviation. The mixture is
        number `shape` of `_mixtures`, less the variance of the error.
        """
        true, reports = self.true, _reports(self.persons)
        coefficients, residuals, std = true.regression(reports, self.weights)
        weights = self.weights / self.weights.sum()
        means, variances, second = _mixtures(residuals / std, weights)[shape]
        s = known.get(true.start, share * std)
        variances = np.maximum(variances * std**2 - s * s, 0.05 * std**2)
        means = coefficients[0] + s * s / 2 + std * means
        own = [s, *means, *np.sqrt(variances), logit(second), *coefficients[1:]]
        params = np.append(np.zeros(true.start), own)
        params[list(known)] = list(known.values())
        components = true.components(params, reports)
        required = affordable(components.nodes(), self.persons.available)[0]
        required = (required * components.probabilities()).sum(axis=(0, 1))
        persons = replace(self.persons, required=required, reports=None)
        given = {i: value for i, value in known.items() if i < true.start}
        start = from_moments(self.equations, persons, self.weights, given)
        free = np.setdiff1d(np.arange(true.start), list(given))
        exact = TimeLikelihood(self.equations, persons, self.weights)
        params[: true.start] = improved(exact, start, free)
        free = np.setdiff1d(np.arange(len(params)), list(known))
        return improved(self.with_nodes(_ROUGH_NODES), params, free)

    def starting_values(self, known: Mapping[int, float]) -> Floats:
        """The start with a middling error."""
        return self._start(known, _FIRST_START, 0)

    def further_starts(
        self, params: Floats, covariance: Floats, fixed: Mapping[int, float]
    ) -> list[Floats]:
        """Starts with other errors and mixtures, unless they lead back to `params`."""
        shapes = enumerate(_FURTHER_STARTS, 1)
        starts = [self._start(fixed, share, shape) for shape, share in shapes]
        if np.isfinite(covariance).all():
            rough = self.with_nodes(_ROUGH_NODES)
            value = rough.value(params)
            starts = [s for s in starts if abs(rough.value(s) - value) > _SAME_VALUE]
        return starts + super().further_starts(params, covariance, fixed)

    def derivable(self) -> list[int]:
        """The sigmas, the correlations and the mixture; not the error's deviation."""
        first = self.true.start
        return [*super().derivable(), *range(first + 1, first + self.true.size)]

    def completed(self, known: Mapping[int, float]) -> Floats:
        """The known values, the mixture of the reports alone, and then the errors."""
        start, of_errors = self.starting_values(known), super().derivable()
        mixture = np.setdiff1d(self.derivable(), [*known, *of_errors])
        vague = start.copy()  # with such sigmas, the outcomes say nothing
        vague[of_errors[: self.equations.count]] *= 1e6
        start[mixture] = improved(self, vague, mixture)[mixture]
        return improved(self, start, np.setdiff1d(of_errors, list(known)))

    def reparameterise(self, params: Floats) -> Reparameterisation:
        """The coordinates of the equations, and no constraint on the others."""
        true = self.true
        spreads = _reports(self.persons).columns[true.kept].std(axis=1)
        scale = np.append([0.2, 1, 1, 0.2, 0.2, 1], 0.2 / spreads)
        growth, bounded = np.zeros((true.size,) * 2), np.zeros(true.size, bool)
        return Reparameterisation.joined(
            super().reparameterise(params[: true.start]),
            Reparameterisation(params[true.start :], growth, bounded, scale),
        )

    def relabelled(self, params: Floats) -> Floats:
        """`params` with no negative deviation, and with 0 for one that vanishes."""
        tidy = params.copy()
        sizes = np.abs(params[self.true.deviations])
        tidy[self.true.deviations] = np.where(sizes < _ZERO, 0, sizes)
        return params if np.array_equal(tidy, params) else tidy

    def count_zero_deviations(self, params: Floats, free: Ints) -> int:
        """1 if the error's standard deviation is free, and is 0 here."""
        return int(self.true.start in free and params[self.true.start] == 0)

    def null_value(self) -> float:
        """With each outcome, and the log of the report, normal about its mean."""
        y = _reports(self.persons).log_required
        variance = np.cov(y, aweights=self.weights, ddof=0)
        of_reports = -self.weights.sum() / 2 * (np.log(2 * np.pi * variance) + 1)
        return super().null_value() + float(of_reports)


class CalibratedLikelihood(TimeLikelihood):
    """A likelihood at calibrated committed time, whose scores allow for that step."""

    def _at_time(self, committed_time: Floats) -> Self:
        """A copy in which people have this committed time, as far as they can."""
        persons = self.persons
        least = np.zeros(len(persons))
        if self.equations.true_expenses is None:
            least = persons.required / MOST_REQUIRED
        least = np.minimum(
            np.maximum(least, 1e-3 * persons.available), persons.available
        )
        added = np.minimum(
            committed_time - persons.committed_time, persons.available - least
        )
        other = copy.copy(self)
        other.persons = persons.committed_to(added, 0.0)
        return other

    def _plain_scores(self, params: Floats) -> Floats:
        return super().scores(params)

    def scores(self, params: Floats) -> Floats:
        """Each person's gradient, plus what their influence on the calibration adds.

        People are independent, so one small step in everyone's time gives each score's
        derivative in its own.
        """
        persons, reports = self.persons, _reports(self.persons)
        step = 1e-6 * persons.available
        scores = self._plain_scores(params)
        lower = self._at_time(persons.committed_time - step)._plain_scores(params)  # noqa: SLF001
        calibration = Calibration.of(reports, self.weights)
        moved = ((scores - lower) / step * self.weights) @ calibration.jacobian(
            reports
        ).T
        return scores + moved @ calibration.influence(reports, self.weights)

    def reweighted(self, weights: Floats) -> Self:
        """A copy with other weights, and calibrated again with them."""
        if weights is self.weights:
            return self
        reports = _reports(self.persons)
        other = self._at_time(Calibration.of(reports, weights).committed_time(reports))
        other.weights = weights
        return other


class _BothErrorsLikelihood(CalibratedLikelihood, ExpenseErrorLikelihood):
    """The likelihood with error in expenses, at calibrated committed time."""


def time_likelihood(
    equations: Equations, persons: Persons, weights: Floats, is_calibrated: bool
) -> TimeLikelihood:
    """The likelihood that allows for the errors that a model has."""
    if equations.true_expenses is None:
        kind = CalibratedLikelihood if is_calibrated else TimeLikelihood
    else:
        kind = _BothErrorsLikelihood if is_calibrated else ExpenseErrorLikelihood
    return kind(equations, persons, weights)
