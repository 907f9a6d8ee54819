"""A likelihood whose terms are integrals, and the points that it keeps for them."""

import copy
from abc import abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from tumodels._arrays import Floats, Ints, Seed
from tumodels._integration.cholesky import CholeskyFactor
from tumodels._integration.integral import Integral, Points
from tumodels._integration.proposal import centred
from tumodels._optimisation.likelihood import (
    Evaluation,
    IntegrationRule,
    Likelihood,
    OutsideDomain,
)
from tumodels._optimisation.memo import Memo
from tumodels._optimisation.reparameterisation import Reparameterisation

TARGET = 0.1  # the standard error of the log-likelihood that is good enough
SUITS = 0.3  # the strain up to which points are as good as new
_FEWEST, _MOST = 64, 2**15
_MOST_WORK = 2**34  # numbers in one pass over all points
# Widths of a grid's cells, in large changes. No round number lies on their borders.
_CELLS = np.pi / np.array([16, 64, 512])


class IntegratedLikelihood(Likelihood):
    """An integral per unit, times the density of a `closed_form` likelihood if any.

    The parameters are those of `closed_form`, the integrand's inputs, and then those of
    the loadings. The draws depend on the parameters, the seed and a fit's `home`
    alone, and never on earlier calls.
    """

    closed_form: Likelihood | None = None

    def __init__(
        self, integral: Integral, cholesky: CholeskyFactor, first: int, weights: Floats
    ) -> None:
        self.integral, self.cholesky, self.weights = integral, cholesky, weights
        self.first, self.size = first, int(cholesky.positions.max()) + 1
        # For each of the integral's first parameters, the model's parameter that it is.
        unscaled = list(cholesky.unscaled)
        means = first + integral.random[unscaled]
        last = first + integral.n_inputs - 2 * len(unscaled)
        self.direct = np.r_[
            : integral.n_first, first:last, means, cholesky.deviations[unscaled]
        ]
        # An unscaled effect has the mean 0.
        self.at_zero = integral.n_first + integral.random[unscaled]
        self.owners = np.arange(len(weights))
        if integral.owners is not None:
            self.owners = integral.owners
        self.draws: int | None = None
        self.seed = 0
        self.home: IntegrationRule | None = None
        # Copies share this, so that a fit's last pass is not made again.
        self.memo = Memo()

    @abstractmethod
    def reparameterise_means(self, params: Floats) -> Reparameterisation:
        """The chart of the parameters that come before the loadings' own."""

    def reparameterise(self, params: Floats) -> Reparameterisation:
        """A deviation moves freely through 0, and grows as its input does."""
        own, count = self.reparameterise_means(params), len(self.cholesky.deviations)
        spreads = Reparameterisation(
            params[self.cholesky.deviations],
            np.zeros((count, count)),
            np.zeros(count, bool),
            own.scale[self.first + self.integral.random],
        )
        rho = Reparameterisation.of_correlations(params[len(own.origin) + count :])
        coordinates = Reparameterisation.joined(own, spreads, rho)
        inputs = self.first + self.integral.random
        coordinates.growth[self.cholesky.deviations] = coordinates.growth[inputs]
        return coordinates

    def with_draws(self, draws: int | None, seed: Seed) -> Self:
        """The same with a stated number of points, or another randomisation."""
        other = copy.copy(self)
        other.draws, other.home = draws, None
        if isinstance(seed, int | np.integer):
            other.seed = int(seed)
        elif seed is not None:
            other.seed = int(np.random.default_rng(seed).integers(2**63))
        return other

    def with_rule(self, rule: IntegrationRule | None) -> Self:
        """The same with the points of a fit."""
        other = copy.copy(self)
        if rule is not None:
            other.home, other.draws = rule, rule.draws
            other.seed = rule.seed
        return other

    def inner(self, params: Floats, angles: Any = ()) -> tuple[Floats, Floats, Floats]:
        """The integral's parameters, their Jacobian, and the loadings' Hessians."""
        values, slopes, bends = self.cholesky.at(params, angles)
        jacobian = np.zeros((self.integral.size, self.size))
        jacobian[np.arange(len(self.direct)), self.direct] = 1
        jacobian[len(self.direct) :, self.cholesky.positions] = slopes
        inner = np.append(params[self.direct], values)
        inner[self.at_zero], jacobian[self.at_zero] = 0, 0
        return inner, jacobian, bends

    def as_reported(self, inner: Floats, params: Floats, angles: list[int]) -> Floats:
        """`inner`, rounded as it is when the angles have become correlations.

        A fit can then reuse the last pass of its search.
        """
        if angles:
            with suppress(OutsideDomain):
                reported = self.inner(self.cholesky.from_angles(params, angles)[0])[0]
                if np.allclose(reported, inner, 1e-11, 1e-14):
                    return reported
        return inner

    def centred_at(self, inner: Floats, draws: int, slot: str = "home") -> Points:
        """The points for some of the integral's parameters."""
        points = self.memo.get(
            slot,
            (self.seed, inner.tobytes()),
            lambda: centred(self.integral, inner, self.seed),
        )
        return replace(points, draws=draws)

    def measured(self, points: Points, fewest: int = 0) -> IntegrationRule:
        """The error of some points at their centre, after adding what it takes."""
        pieces, weights = self.integral.pieces, self.weights[self.owners]
        work = sum(len(piece.units) * piece.width for piece in pieces)
        most = max(min(_MOST, 1 << (_MOST_WORK // work).bit_length() - 1), _FEWEST)
        draws = _FEWEST << bool(len(self.integral.skewed))
        draws = self.draws or min(max(draws, fewest), most)
        while True:
            points = replace(points, draws=draws)
            error = self.integral.error(points.centre, points, weights)
            if self.draws or not error >= TARGET or draws >= most:
                short = not self.draws and error >= TARGET
                return IntegrationRule(points.centre, draws, self.seed, error, short)
            # At best the error falls in proportion to the points.
            draws = min(most, draws << int(np.ceil(np.log2(error / TARGET) + 1e-9)))

    def error_at(self, inner: Floats, points: Points) -> float:
        """The error of some points, where they were last evaluated."""
        own, weights = self._pass(inner, points)[0], self.weights[self.owners]
        return self.integral.error(inner, points, weights, own)

    def rule_at(self, params: Floats) -> IntegrationRule:
        """Points that are centred on some parameters."""
        return self.measured(self.centred_at(self.inner(params)[0], 0))

    def _on_grid(self, params: Floats, inner: Floats) -> tuple[Points, IntegrationRule]:
        """Draws that are centred on the nearest node of a grid that is fine enough.

        Within a cell they are the same, so the derivatives there are exact.
        """
        inputs = self.first + self.integral.random[self.integral.cells[0]]
        scale = self.reparameterise(params).scale[np.append(self.direct, inputs)]
        scale[len(self.direct) :][
            np.isin(self.integral.cells[0], self.cholesky.unscaled)
        ] = 1
        unit = 2 ** np.round(np.log2(np.abs(scale)))
        for level, width in enumerate(_CELLS):
            node = np.round(inner / (unit * width)) * (unit * width) + 0.0  # not -0.0
            with suppress(OutsideDomain):
                points = self.centred_at(node, 0, f"grid {level}")
                if points.strain(inner) < SUITS / 2:
                    break
        else:
            points = self.centred_at(inner, 0, "last")
        key = self.seed, self.draws, points.centre.tobytes(), self.weights.tobytes()
        rule = self.memo.get("measured", key, lambda: self.measured(points))
        return replace(points, draws=rule.draws), rule

    def default_rule(self, params: Floats) -> IntegrationRule:
        """The draws of the grid, with their error at these parameters."""
        inner = self.inner(params)[0]
        points, rule = self._on_grid(params, inner)
        return replace(rule, error=self.error_at(inner, points))

    def suits(self, params: Floats) -> bool:
        """Whether it has a fit's draws, and these are as good as new."""
        if self.home is None:
            return False
        points = self.centred_at(self.home.centre, self.home.draws)
        return points.strain(self.inner(params)[0]) < SUITS

    def points_for(self, params: Floats, inner: Floats) -> Points:
        """A fit's draws, or as many new ones if those are too far; else the grid's."""
        if self.home is None:
            return self._on_grid(params, inner)[0]
        points = self.centred_at(self.home.centre, self.home.draws)
        if points.strain(inner) < 2 * SUITS:
            return points
        return self.centred_at(inner, self.home.draws, "last")

    def _pass(self, inner: Floats, points: Points) -> tuple[Floats, Floats, Evaluation]:
        weights = self.weights[self.owners]
        compute = partial(self.integral.evaluate, inner, points, weights)
        if points.rough:  # these depend on the path of a search too
            return compute()
        arrays = [array.tobytes() for array in (inner, points.centre, weights)]
        return self.memo.get("pass", (points.draws, points.seed, *arrays), compute)

    def integrals(self, params: Floats) -> Floats:
        """Each unit's log integral."""
        inner = self.inner(params)[0]
        values = self.integral.values(inner, self.points_for(params, inner))
        return values[np.argsort(self.owners)]

    def posterior(
        self, params: Floats, function: Callable[[Ints, Floats], Floats]
    ) -> Floats:
        """Each unit's mean of a function of some units and of their inputs."""
        inner = self.inner(params)[0]
        means = self.integral.means(
            inner,
            self.points_for(params, inner),
            lambda units, inputs: function(self.owners[units], inputs),
        )
        return means[np.argsort(self.owners)]

    def contributions(self, params: Floats) -> Floats:
        """Each unit's log-likelihood."""
        if self.closed_form is None:
            return self.integrals(params)
        return self.closed_form.contributions(params[: self.first]) + self.integrals(
            params
        )

    def scores(self, params: Floats) -> Floats:
        """Each unit's gradient."""
        inner, jacobian, _ = self.inner(params)
        own = self._pass(inner, self.points_for(params, inner))[1]
        scores = jacobian.T @ own[:, np.argsort(self.owners)]
        if self.closed_form is not None:
            scores[: self.first] += self.closed_form.scores(params[: self.first])
        return scores

    def evaluate(self, params: Floats) -> Evaluation:
        """The weighted sum and its derivatives."""
        return self.evaluate_on(params, [], partial(self.points_for, params))

    def evaluate_on(
        self, params: Floats, angles: list[int], points_for: Callable[[Floats], Points]
    ) -> Evaluation:
        """The same on other points, with some correlations read as angles."""
        total, span = Evaluation.zero(self.size), slice(self.first)
        if self.closed_form is not None:
            own = self.closed_form.reweighted(self.weights).evaluate(params[span])
            total.value, total.gradient[span] = own.value, own.gradient
            total.hessian[span, span] = own.hessian
        inner, jacobian, bends = self.inner(params, angles)
        points = points_for(inner)
        if not points.rough:
            inner = self.as_reported(inner, params, angles)
        found, positions = self._pass(inner, points)[2], self.cholesky.positions
        total.value += found.value
        total.gradient += found.gradient @ jacobian
        total.hessian += jacobian.T @ found.hessian @ jacobian
        total.hessian[np.ix_(positions, positions)] += np.tensordot(
            found.gradient[-len(bends) :], bends, 1
        )
        return total

    def require_defined(self, params: Floats) -> None:
        """Raise outside the domain, without integrating."""
        if self.closed_form is not None:
            self.closed_form.require_defined(params[: self.first])
        inner, piece = self.inner(params)[0], self.integral.pieces[0]
        inputs = inner[self.integral.n_first : len(self.direct)]
        piece.terms(slice(1), inputs[None, :, None], 0)

    def vanished(self, params: Floats, free: Ints) -> int:
        """The free deviations that are 0; with correlations, they count as one."""
        known, deviations = self.cholesky.n_known, self.cholesky.deviations
        rows = known + np.flatnonzero(
            np.isin(deviations, free) & (params[deviations] == 0)
        )
        tied = any(
            position in free and np.isin(pair, rows).any()
            for pair, position in self.cholesky.pairs.items()
        )
        return 1 if tied else len(rows)
