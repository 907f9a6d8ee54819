"""What a survey's reports say about people's true commitments.

**Expenses.** With ``m`` the hours of work that pay the true committed expenses, the
report is ``y = log m - s**2 / 2 + s * u``, for a standard normal ``u``. Given the
person's columns ``x``, the true ``log m`` is a mixture of two normals, with the means
``mu = mean[k] + x @ slopes`` and the standard deviations ``t[k]``. In one component::

    r = y + s**2 / 2 - mu,    V = t**2 + s**2
    log_weight = log(share) + log NormalPDF(r; 0, V)
    log m given y ~ Normal(centre, spread**2)
    centre = y + s**2 / 2 - r * s**2 / V,    spread = s * t / sqrt(V)

Gauss-Hermite quadrature takes expectations over that normal. All of this is even in
``s`` and in ``t``, so a search may pass through 0 and needs no constraint.

**Time.** Regression calibration replaces the reported committed time by its best linear
prediction. With ``r`` the residual of a regression on what is known exactly, and ``v``
the variance of the person's error::

    true_variance = mean(r**2) * n / (n - regressors) - mean(v)
    calibrated = reported - r * v / (true_variance + v)
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np
from scipy.special import expit, log_expit, roots_hermitenorm

from tumodels._arrays import Bools, Floats, Ints
from tumodels._optimisation.likelihood import OutsideDomain
from tumodels._optimisation.linalg import unit_diagonal

N_NODES = 15
#: The share of the available time that true expenses may take at most.
MOST_REQUIRED = 0.999
_SHARPNESS = 100  # of the bend toward that limit, in the log of the expenses
_LOG_2PI = float(np.log(2 * np.pi))


@dataclass(frozen=True)
class Reports:
    """What people reported, with people on the last axis.

    Attributes
    ----------
    log_required
        The log of the reported committed expenses over the wage.
    committed_time, time_variance
        The reported committed time, and the variance of its error.
    columns
        The log wage, the reported available time, and the formulas' covariates. The
        calibrated time would not do here, since it holds the error in expenses.
    available
        The calibrated available time, which bounds the true expenses.
    gain, possible
        In a scenario, the factor on the true hours that pay the expenses; and by node,
        whether the person would still have an optimum.
    """

    log_required: Floats
    committed_time: Floats
    time_variance: Floats
    columns: Floats
    available: Floats
    gain: Floats
    possible: Bools

    def take(self, rows: slice | Ints | Bools) -> Self:
        """Some of the people."""
        return type(self)(*(values[..., rows] for values in vars(self).values()))

    @property
    def time_predictors(self) -> Floats:
        """What committed time is regressed on. Hours of work must not be among it."""
        period = self.columns[1] + self.committed_time
        return np.vstack([self.log_required, period, np.delete(self.columns, 1, 0)])


def independent_rows(matrix: Floats) -> list[int]:
    """The rows that neither a constant nor the earlier rows explain."""
    basis = np.full((1, matrix.shape[1]), matrix.shape[1] ** -0.5)
    kept = []
    for position, row in enumerate(matrix):
        residual = row - (basis @ row) @ basis
        residual -= (basis @ residual) @ basis  # the second pass removes rounding
        if (size := np.linalg.norm(residual)) > 1e-7 * np.linalg.norm(row):
            basis = np.vstack([basis, residual / size])
            kept.append(position)
    return kept


def _with_constant(rows: Floats) -> Floats:
    return np.vstack([np.ones(rows.shape[1]), rows])


def _projector(design: Floats, weights: Floats) -> Floats:
    """The matrix ``inverse(Z W Z') Z`` of a weighted regression on the `design` Z."""
    scaled, scale = unit_diagonal((design * weights) @ design.T)
    inverse = np.linalg.pinv(scaled, 1e-14, hermitian=True) * scale * scale[:, None]
    return inverse @ design


@dataclass(frozen=True)
class Calibration:
    """The regression of committed time on the `kept` time predictors."""

    kept: list[int]
    coefficients: Floats
    true_variance: float

    @classmethod
    def of(cls, reports: Reports, weights: Floats) -> "Calibration":
        """Estimate it. The `true_variance` is negative if the errors are too large."""
        kept = independent_rows(reports.time_predictors)
        design = _with_constant(reports.time_predictors[kept])
        coefficients = _projector(design, weights) @ (weights * reports.committed_time)
        calibration = cls(kept, coefficients, 0.0)
        variance = calibration._excess_squares(reports) @ weights / weights.sum()
        return replace(calibration, true_variance=float(variance))

    def _design(self, reports: Reports) -> Floats:
        return _with_constant(reports.time_predictors[self.kept])

    def _residuals(self, reports: Reports) -> Floats:
        return reports.committed_time - self.coefficients @ self._design(reports)

    def _excess_squares(self, reports: Reports) -> Floats:
        """Each person's term in the mean that gives `true_variance`."""
        count = len(reports.committed_time)
        factor = count / max(count - len(self.coefficients), 1)
        return factor * self._residuals(reports) ** 2 - reports.time_variance

    def _error_shares(self, reports: Reports) -> Floats:
        """The share of each person's residual that is taken for error."""
        total = max(self.true_variance, 0) + reports.time_variance
        return reports.time_variance / np.where(total > 0, total, 1)

    def committed_time(self, reports: Reports) -> Floats:
        """Each person's calibrated committed time."""
        error = self._error_shares(reports) * self._residuals(reports)
        return np.maximum(reports.committed_time - error, 0)

    def jacobian(self, reports: Reports) -> Floats:
        """The derivative of `committed_time` in the coefficients and the variance."""
        shares = self._error_shares(reports)
        total = max(self.true_variance, 0) + reports.time_variance
        by_variance = self._residuals(reports) * shares / np.where(total > 0, total, 1)
        return np.vstack([self._design(reports) * shares, by_variance])

    def influence(self, reports: Reports, weights: Floats) -> Floats:
        """Each person's influence on those two, before weighting."""
        residuals = self._residuals(reports)
        on_variance = self._excess_squares(reports) - self.true_variance
        return np.vstack(
            [
                _projector(self._design(reports), weights) * residuals,
                on_variance / weights.sum(),
            ]
        )


@cache
def hermite_rule(count: int) -> tuple[Floats, Floats]:
    """The nodes and weights of an expectation over a standard normal, as columns."""
    nodes, weights = roots_hermitenorm(count)
    return nodes[:, None], weights[:, None] / weights.sum()


def affordable(
    log_required: Floats, available: Floats
) -> tuple[Floats, Floats, Floats]:
    """Required hours that stay below the available ones, from their log.

    With ``limit = log(MOST_REQUIRED * available)``, the log becomes ``log_required -
    softplus(c * (log_required - limit)) / c``. That is smooth, unlike a minimum, so
    Newton's method converges. The first two derivatives in `log_required` come too.
    """
    excess = _SHARPNESS * (log_required - np.log(MOST_REQUIRED * available))
    near = excess > -36  # further below the limit, the bend is lost in rounding
    slope, logs = np.ones(excess.shape), log_required.copy()
    slope[near] = expit(-excess[near])
    logs[near] += log_expit(-excess[near]) / _SHARPNESS
    required = np.exp(logs)
    first = required * slope
    return required, first, first * (slope - _SHARPNESS * (1 - slope))


@dataclass(frozen=True)
class TrueExpenses:
    """The distribution of the true ``log m``, and where its parameters stand.

    From `start` on they are ``s``, two means, two standard deviations, the log odds of
    the second component, and a slope for each of the `kept` columns of the reports.
    """

    start: int
    kept: list[int]

    @property
    def size(self) -> int:
        """The number of its parameters."""
        return 6 + len(self.kept)

    @property
    def deviations(self) -> Ints:
        """The positions of ``s`` and of both ``t``, whose signs do not matter."""
        return self.start + np.array([0, 3, 4])

    def regression(
        self, reports: Reports, weights: Floats
    ) -> tuple[Floats, Floats, float]:
        """The reports regressed on x: coefficients, residuals and their deviation."""
        design, y = _with_constant(reports.columns[self.kept]), reports.log_required
        coefficients = _projector(design, weights) @ (weights * y)
        residuals = y - coefficients @ design
        variance = residuals**2 @ weights / weights.sum()
        return coefficients, residuals, float(np.sqrt(variance))

    def components(self, params: Floats, reports: Reports) -> "Components":
        """Both components at some parameters."""
        own = params[self.start : self.start + self.size]
        mu = own[1:3, None] + own[6:] @ reports.columns[self.kept]
        return Components(reports.log_required, mu, own[3:5, None], own[0], own[5])

    def chain(self, reports: Reports) -> tuple[Ints, Floats]:
        """How its parameters move the variables of `Components.derivatives`.

        Each parameter moves one variable, whose number is given. The derivative is by
        parameter, component and person.
        """
        variable = np.array([2, 0, 0, 1, 1, 3, *[0] * len(self.kept)])
        derivative = np.ones((self.size, 2, len(reports.log_required)))
        derivative[[1, 2, 3, 4], [1, 0, 1, 0]] = 0
        derivative[6:] = reports.columns[self.kept][:, None]
        return variable, derivative


class Components:
    """`log_weight`, `centre` and `spread`, by component and person."""

    def __init__(
        self, y: Floats, mu: Floats, t: Floats, s: float, log_odds: float
    ) -> None:
        self.t, self.s, self.share = t, s, float(expit(log_odds))
        self.V = V = t * t + s * s
        if not V.min() > 0:
            raise OutsideDomain("the reported expenses have no variance")
        self.r = r = y + s * s / 2 - mu
        log_shares = log_expit([[-log_odds], [log_odds]])
        self.log_weight = log_shares - (_LOG_2PI + np.log(V) + r * r / V) / 2
        self.centre = y + s * s / 2 - r * (s * s / V)
        self.spread = s * t / np.sqrt(V)

    def nodes(self, count: int = N_NODES) -> Floats:
        """The true ``log m`` by component, node and person."""
        return self.centre[:, None] + self.spread[:, None] * hermite_rule(count)[0]

    def probabilities(self) -> Floats:
        """The probability of each of the `nodes`, given the report."""
        gap = self.log_weight[1] - self.log_weight[0]
        return expit([-gap, gap])[:, None] * hermite_rule(N_NODES)[1]

    def draw(self, rng: np.random.Generator) -> Floats:
        """A true ``log m`` for each person, given their report."""
        drawn = self.centre + self.spread * rng.standard_normal(self.r.shape[1])
        chance = expit(self.log_weight[1] - self.log_weight[0])
        return np.where(rng.random(len(chance)) < chance, drawn[1], drawn[0])

    def derivatives(self) -> tuple[Floats, Floats]:
        """The first and second derivatives of `log_weight`, `centre` and `spread`.

        The axes are those three, then one or two of the variables ``(mu, t, s,
        log_odds)``, then the component and the person. With ``kappa = s**2 / V``, they
        follow by the chain rule from those of ``r``, ``V`` and ``kappa``.
        """
        t, s, r, V = self.t, self.s, self.r, self.V
        d_r, d_V, d_kappa = np.zeros((3, 4, 2, 1))
        dd_r, dd_V, dd_kappa = np.zeros((3, 4, 4, 2, 1))
        d_r[0], d_r[2], dd_r[2, 2] = -1, s, 1
        d_V[1], d_V[2], dd_V[1, 1], dd_V[2, 2] = 2 * t, 2 * s, 2, 2
        d_kappa[1], d_kappa[2] = -2 * t * s * s / V**2, 2 * s * t * t / V**2
        dd_kappa[1, 1] = 2 * s * s * (3 * t * t - s * s) / V**3
        dd_kappa[2, 2] = 2 * t * t * (t * t - 3 * s * s) / V**3
        dd_kappa[1, 2] = dd_kappa[2, 1] = 4 * t * s * (s * s - t * t) / V**3

        def crossed(a: Floats, b: Floats) -> Floats:
            return a[:, None] * b + b[:, None] * a

        first, second = np.zeros((3, 4, *r.shape)), np.zeros((3, 4, 4, *r.shape))
        by_r, by_V = -r / V, (r * r / V - 1) / (2 * V)
        first[0] = by_r * d_r + by_V * d_V
        first[0, 3] = [[-self.share], [1 - self.share]]
        second[0] = (
            by_r * (dd_r - crossed(d_r, d_V) / V)
            + by_V * (dd_V - crossed(d_V, d_V) / V)
            - crossed(d_r, d_r) / (2 * V)
            - crossed(d_V, d_V) / (4 * V * V)
        )
        second[0, 3, 3] = -self.share * (1 - self.share)

        kappa = s * s / V
        first[1] = -kappa * d_r - r * d_kappa
        first[1, 2] += s
        second[1] = (1 - kappa) * dd_r - crossed(d_kappa, d_r) - r * dd_kappa

        first[2, 1], first[2, 2] = s**3 / V**1.5, t**3 / V**1.5
        bend = 3 * s * t / V**2.5
        second[2, 1, 1], second[2, 2, 2] = -bend * s * s, -bend * t * t
        second[2, 1, 2] = second[2, 2, 1] = bend * s * t
        return first, second
