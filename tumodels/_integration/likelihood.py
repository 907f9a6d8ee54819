"""A simulated likelihood: one whose terms are integrals, and the draws that it uses.

Estimates and their derivatives need far fewer draws than a log-likelihood that is exact
to 0.1. So a fit searches on a moderate number, and then integrates once more at its
estimates, on as many as each unit needs. What that adds to a unit's log integral stays
as a constant in its term, which leaves the function smooth and its derivatives exact.
"""

import copy
from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from tumodels._arrays import Floats, Ints, Seed
from tumodels._integration import derivatives
from tumodels._integration.accuracy import (
    RATE,
    TARGET,
    Accuracy,
    final_pass,
    measure_accuracy,
    pooled_log_integrals,
)
from tumodels._integration.cholesky import CholeskyFactor
from tumodels._integration.draws import Draws
from tumodels._integration.integral import Integral
from tumodels._integration.proposal import fit_proposal
from tumodels._integration.quadrature import current_variant
from tumodels._optimisation.likelihood import (
    Evaluation,
    IntegrationRule,
    Likelihood,
    OutsideDomain,
)
from tumodels._optimisation.memo import Memo
from tumodels._optimisation.reparameterisation import Reparameterisation

SUITS = 0.3  # the distortion up to which draws are as good as new
_FEWEST = 64  # draws for each component of the proposal
_CHEAP, _MOST = 256, 4096  # draws of a search
_QUICK_PASS = 2**27  # numbers in a pass over all draws, which then takes about a second
_FOR_POSTERIORS = 2048  # the fewest draws for a posterior mean
# With this error in a unit's log integral, the estimates are off by under a tenth of a
# standard error, however many units there are.
_UNIT_ERROR = 0.008
# Widths of a grid's cells, in large changes. No round number lies on their borders.
_CELLS = np.pi / np.array([16, 64, 512])


class IntegratedLikelihood(Likelihood):
    """An integral per unit, times the density of a `closed_form` likelihood if any.

    The parameters are those of `closed_form`, from `first` on the integrand's means,
    and then standard deviations and correlations. The `Integral` has other ones, which
    are called ``inner``: it takes the cells of a Cholesky factor.

    The draws depend on the parameters, the seed and a fit's `rule` alone, and never on
    earlier calls. `n_draws` is their number if the user stated one.
    """

    closed_form: Likelihood | None = None

    def __init__(
        self, integral: Integral, cholesky: CholeskyFactor, first: int, weights: Floats
    ) -> None:
        self.integral, self.cholesky, self.weights = integral, cholesky, weights
        self.first = first
        self.size = int(cholesky.positions.max()) + 1
        unscaled = list(cholesky.unscaled)
        last = first + integral.n_arguments - 2 * len(unscaled)
        #: The parameter behind each inner one that is not a cell.
        self.direct = np.r_[
            : integral.n_first,
            first:last,
            first + integral.random[unscaled],
            cholesky.deviations[unscaled],
        ]
        #: The inner parameters that are 0, as the base of a standard normal.
        self.at_zero = integral.n_first + integral.random[unscaled]
        #: The unit of the likelihood that each of the integral's belongs to.
        self.owners = (
            np.arange(len(weights)) if integral.owners is None else integral.owners
        )
        self.n_draws: int | None = None
        self.seed = 0
        self.rule: IntegrationRule | None = None
        # Copies share this, so that a fit's last pass is not made again.
        self.memo = Memo()

    @abstractmethod
    def reparameterise_means(self, params: Floats) -> Reparameterisation:
        """Search coordinates for the parameters before the standard deviations."""

    def reparameterise(self, params: Floats) -> Reparameterisation:
        """Search coordinates, in which a standard deviation moves freely through 0."""
        of_means, deviations = (
            self.reparameterise_means(params),
            self.cholesky.deviations,
        )
        means, count = self.first + self.integral.random, len(deviations)
        of_deviations = Reparameterisation(
            params[deviations],
            np.zeros((count, count)),
            np.zeros(count, bool),
            of_means.scale[means],
        )
        of_rho = Reparameterisation.of_correlations(params[deviations[-1] + 1 :])
        coordinates = Reparameterisation.joined(of_means, of_deviations, of_rho)
        coordinates.growth[deviations] = coordinates.growth[means]
        return coordinates

    def with_draws(self, draws: int | None, seed: Seed) -> Self:
        """A copy with no rule, and with a stated number of draws or another seed."""
        other = copy.copy(self)
        other.n_draws, other.rule = draws, None
        if isinstance(seed, int | np.integer):
            other.seed = int(seed)
        elif seed is not None:
            other.seed = int(np.random.default_rng(seed).integers(2**63))
        return other

    def with_rule(self, rule: IntegrationRule | None) -> Self:
        """A copy that uses the proposal, the draws and the seed of a fit's `rule`."""
        other = copy.copy(self)
        if rule is not None:
            other.rule, other.n_draws, other.seed = rule, rule.draws, rule.seed
        return other

    def inner(
        self, params: Floats, angles: Sequence[int] = ()
    ) -> tuple[Floats, Floats, Floats]:
        """The integral's parameters, their Jacobian, and the Hessian of each cell.

        The parameters at the positions `angles` are read as angles, not as
        correlations.
        """
        cells, gradients, hessians = self.cholesky.at(params, angles)
        jacobian = np.zeros((self.integral.size, self.size))
        jacobian[np.arange(len(self.direct)), self.direct] = 1
        jacobian[len(self.direct) :, self.cholesky.positions] = gradients
        inner = np.append(params[self.direct], cells)
        inner[self.at_zero], jacobian[self.at_zero] = 0, 0
        return inner, jacobian, hessians

    def as_reported(
        self, inner: Floats, params: Floats, angles: Sequence[int]
    ) -> Floats:
        """`inner`, rounded as it is when the angles have become correlations.

        A fit can then reuse the last pass of its search.
        """
        if angles:
            with suppress(OutsideDomain):
                reported = self.inner(self.cholesky.from_angles(params, angles)[0])[0]
                if np.allclose(reported, inner, 1e-11, 1e-14):
                    return reported
        return inner

    @property
    def _unit_weights(self) -> Floats:
        """The weights in the order of the integral's units."""
        return self.weights[self.owners]

    def centred_at(self, inner: Floats, count: int, slot: str = "fit") -> Draws:
        """Draws from the proposal at `inner`, which the memo keeps under `slot`."""
        fit = partial(fit_proposal, self.integral, inner, self.seed)
        return Draws(
            self.memo.get(slot, (self.seed, inner.tobytes()), fit), count, self.seed
        )

    def search_draws(self, inner: Floats, slot: str = "fit") -> tuple[Draws, Accuracy]:
        """Draws to search on, and their expected accuracy at their centre.

        Unless their number was stated, it is what exact estimates need. It is higher
        where that is cheap and spares a final pass. A trial on few draws shows both.
        """
        draws, weights = self.centred_at(inner, 0, slot), self._unit_weights
        tried = self.n_draws or _FEWEST * draws.proposal.n_components
        accuracy = measure_accuracy(
            self.integral, inner, replace(draws, count=tried), weights
        )
        if self.n_draws or not accuracy.error >= TARGET:
            return replace(draws, count=tried), accuracy
        unit_error = np.sqrt(np.average(accuracy.variances, weights=weights**2))
        for_estimates = tried * (unit_error / _UNIT_ERROR) ** (2 / RATE)
        # At best the error falls in proportion to the draws.
        for_target = tried * 2 ** np.ceil(np.log2(accuracy.error / TARGET))
        wanted = min(for_target, max(for_estimates, _CHEAP), _MOST)
        is_quick = wanted * self.integral.costs.sum() < _QUICK_PASS
        if is_quick and draws.proposal.n_components > 1:
            # Under lognormals, rare draws of large weight make the Hessian noisy.
            wanted = min(2 * wanted, _MOST)
        count = 2 ** round(np.log2(wanted))
        fall = (tried / count) ** RATE
        expected = Accuracy(accuracy.error * np.sqrt(fall), accuracy.variances * fall)
        return replace(draws, count=count), expected

    def accuracy_at(self, inner: Floats, draws: Draws) -> Accuracy:
        """The accuracy of some draws, at parameters where they were just evaluated."""
        values = self._pass(inner, draws)[0]
        return measure_accuracy(self.integral, inner, draws, self._unit_weights, values)

    def final_rule(
        self, inner: Floats, draws: Draws, accuracy: Accuracy
    ) -> IntegrationRule:
        """The rule of a fit that ended at `inner`, with a final pass if needed."""
        rule = self.rule_of(draws, accuracy.error)
        if self.n_draws or not accuracy.error >= TARGET:
            return rule
        # Keep the last pass's log integrals, or `_corrections` would integrate again.
        self._uncorrected(inner, draws, partial(self._pass, inner, draws))
        many, values, error = final_pass(
            self.integral, inner, draws, self._unit_weights, accuracy
        )
        return self._with_final_pass(rule, inner, many, values, error)

    def rule_of(self, draws: Draws, error: float) -> IntegrationRule:
        """The rule of some draws, with no final pass."""
        return IntegrationRule(
            draws.proposal.centre, int(draws.count), self.seed, error
        )

    @staticmethod
    def _with_final_pass(
        rule: IntegrationRule, inner: Floats, draws: Draws, values: Floats, error: float
    ) -> IntegrationRule:
        return replace(
            rule,
            error=error,
            capped=error >= TARGET,
            final_draws=round(len(draws.streams) * float(np.mean(draws.count))),
            final_at=inner,
            final_values=values,
        )

    def rule_at(self, params: Floats) -> IntegrationRule:
        """A rule for a search near some parameters."""
        draws, accuracy = self.search_draws(self.inner(params)[0])
        return self.rule_of(draws, accuracy.error)

    def _on_grid(self, params: Floats, inner: Floats) -> tuple[Draws, Draws]:
        """For a model with no fit: a search's draws, and ones that reach the target.

        They are centred on the nearest node of a grid that is fine enough. Within a
        cell they stay the same, so the derivatives there are exact.
        """
        rows = self.integral.cells[0]
        sizes = self.reparameterise(params).scale
        of_cells = sizes[self.first + self.integral.random[rows]]
        of_cells[np.isin(rows, self.cholesky.unscaled)] = 1
        unit = 2 ** np.round(np.log2(np.abs(np.append(sizes[self.direct], of_cells))))
        for level, width in enumerate(_CELLS):
            node = np.round(inner / (unit * width)) * (unit * width) + 0.0  # not -0.0
            slot = f"grid {level}"
            with suppress(OutsideDomain):
                if (
                    self.centred_at(node, 0, slot).proposal.distortion(inner)
                    < SUITS / 2
                ):
                    break
        else:
            node, slot = inner, "last"

        def both() -> tuple[Draws, Draws]:
            few, accuracy = self.search_draws(node, slot)
            if self.n_draws or not accuracy.error >= TARGET:
                return few, few
            return few, final_pass(
                self.integral, node, few, self._unit_weights, accuracy
            )[0]

        key = self.seed, self.n_draws, node.tobytes(), self.weights.tobytes()
        return self.memo.get("grid draws", key, both)

    def default_rule(self, params: Floats) -> IntegrationRule:
        """The rule under which the value at `params` is that of a model with no fit."""
        inner = self.inner(params)[0]
        few, many = self._on_grid(params, inner)
        if few is many:
            return self.rule_of(few, self.accuracy_at(inner, few).error)
        values, error = pooled_log_integrals(
            self.integral, inner, many, self._unit_weights
        )
        return self._with_final_pass(
            self.rule_of(few, error), inner, many, values, error
        )

    def suits(self, params: Floats) -> bool:
        """Whether it has a fit's draws, and these are as good as new."""
        if self.rule is None:
            return False
        proposal = self.centred_at(self.rule.centre, 0).proposal
        return proposal.distortion(self.inner(params)[0]) < SUITS

    def draws_for(self, params: Floats, inner: Floats) -> Draws:
        """A fit's draws, or as many new ones if those are too far; else the grid's."""
        if self.rule is None:
            return self._on_grid(params, inner)[1]
        draws = self.centred_at(self.rule.centre, self.rule.draws)
        if draws.proposal.distortion(inner) < 2 * SUITS:
            return draws
        return self.centred_at(inner, self.rule.draws, "last")

    def _corrections(self, draws: Draws) -> Floats | float:
        """What a fit's final pass adds to each log integral on the fit's own draws."""
        rule = self.rule
        if rule is None or rule.final_values is None or rule.final_at is None:
            return 0.0
        if not np.array_equal(draws.proposal.centre, rule.centre):
            return 0.0
        plain = partial(self.integral.values, rule.final_at, draws)
        return rule.final_values - self._uncorrected(rule.final_at, draws, plain)

    def _uncorrected(
        self, inner: Floats, draws: Draws, compute: Callable[[], Floats | tuple]
    ) -> Floats:
        """Each unit's log integral on the search's draws, before the final pass.

        They are kept in the memo. If it lacks them, they are ``compute()[0]``.
        """
        centre = draws.proposal.centre
        key = int(draws.count), draws.seed, centre.tobytes(), inner.tobytes()
        return self.memo.get("before correction", key, lambda: compute()[0])

    def _pass(self, inner: Floats, draws: Draws) -> tuple[Floats, Floats, Evaluation]:
        """One pass with derivatives, kept since a fit asks for it several times."""
        weights = self._unit_weights
        compute = partial(derivatives.evaluate, self.integral, inner, draws, weights)
        if draws.proposal.is_rough:  # these depend on the path of a search too
            return compute()
        arrays = inner, draws.proposal.centre, weights, np.asarray(draws.count)
        key = draws.seed, draws.streams, *(array.tobytes() for array in arrays)
        return self.memo.get("pass", key, compute)

    def integrals(self, params: Floats) -> Floats:
        """Each unit's log integral."""
        inner = self.inner(params)[0]
        draws = self.draws_for(params, inner)
        values = self.integral.values(inner, draws)[0] + self._corrections(draws)
        return values[np.argsort(self.owners)]

    def posterior(
        self, params: Floats, function: Callable[[Ints, Floats], Floats]
    ) -> Floats:
        """Each unit's posterior mean of a function of units and their arguments."""
        inner = self.inner(params)[0]
        draws = self.draws_for(params, inner)
        count = np.maximum(draws.count, _FOR_POSTERIORS)
        means = self.integral.means(
            inner,
            replace(draws, count=count, streams=(current_variant(),)),
            lambda units, arguments: function(self.owners[units], arguments),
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
        of_inner = self._pass(inner, self.draws_for(params, inner))[1]
        scores = jacobian.T @ of_inner[:, np.argsort(self.owners)]
        if self.closed_form is not None:
            scores[: self.first] += self.closed_form.scores(params[: self.first])
        return scores

    def evaluate(self, params: Floats) -> Evaluation:
        """The weighted sum and its derivatives."""
        return self.evaluate_on(params, (), partial(self.draws_for, params))

    def evaluate_on(
        self,
        params: Floats,
        angles: Sequence[int],
        draws_for: Callable[[Floats], Draws],
    ) -> Evaluation:
        """`evaluate` on other draws, with some correlations read as angles."""
        total, span = Evaluation.zero(self.size), slice(self.first)
        if self.closed_form is not None:
            density = self.closed_form.reweighted(self.weights).evaluate(params[span])
            total.value, total.gradient[span] = density.value, density.gradient
            total.hessian[span, span] = density.hessian
        inner, jacobian, cell_hessians = self.inner(params, angles)
        draws = draws_for(inner)
        if not draws.proposal.is_rough:
            inner = self.as_reported(inner, params, angles)
        of_inner, positions = self._pass(inner, draws)[2], self.cholesky.positions
        total.value += of_inner.value + float(
            np.sum(self._corrections(draws) * self._unit_weights)
        )
        total.gradient += of_inner.gradient @ jacobian
        total.hessian += jacobian.T @ of_inner.hessian @ jacobian
        total.hessian[np.ix_(positions, positions)] += np.tensordot(
            of_inner.gradient[-len(cell_hessians) :], cell_hessians, 1
        )
        return total

    def require_defined(self, params: Floats) -> None:
        """Raise outside the domain, without integrating."""
        if self.closed_form is not None:
            self.closed_form.require_defined(params[: self.first])
        base = self.inner(params)[0][self.integral.n_first : len(self.direct)]
        self.integral.integrands[0].terms(slice(1), base[None, :, None], 0)

    def count_zero_deviations(self, params: Floats, free: Ints) -> int:
        """Count the free standard deviations of 0; with correlations, as one."""
        deviations = self.cholesky.deviations
        at_zero = np.isin(deviations, free) & (params[deviations] == 0)
        rows = self.cholesky.n_known + np.flatnonzero(at_zero)
        tied = any(
            position in free and np.isin(pair, rows).any()
            for pair, position in self.cholesky.pairs.items()
        )
        return 1 if tied else len(rows)
