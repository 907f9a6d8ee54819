"""The likelihood of a multinomial or nested logit with no random coefficients.

With the kernel's ``log_p``, the log probability of each trip's chosen mode ::

    log-likelihood = sum(weights * log_p)

and the gradient and the Hessian are the same weighted sums of the kernel's derivatives,
whose formulas are in `logit` and `nested_logit`. The sums are taken block by block. The
parameters are the coefficients, those of the multipliers and the scale formula, and
the lambdas, in that order. In WTP space the last coefficient is the scale.
"""

from collections.abc import Mapping
from dataclasses import fields, replace
from functools import cached_property

import numpy as np

from tumodels._arrays import Floats
from tumodels._mode_choice.likelihood.blocks import DifferencedBlock
from tumodels._mode_choice.likelihood.constants_only import constants_only
from tumodels._mode_choice.likelihood.nested_logit import kernel_for
from tumodels._mode_choice.likelihood.nonlinear_logit import NonlinearLogit
from tumodels._mode_choice.specification.utility import Utility
from tumodels._optimisation.likelihood import (
    Boundary,
    Evaluation,
    Likelihood,
    UnitDerivatives,
)
from tumodels._optimisation.newton import improved
from tumodels._optimisation.reparameterisation import Reparameterisation

_SMALLEST_LAMBDA = 1e-4
_SAMPLE = 1500  # trips that give good starting values


class ChoiceLikelihood(Likelihood):
    """The log-likelihood of the chosen modes, with trips as its units.

    `gram` has the cross products of the differenced design, in the parameters' order.
    """

    def __init__(
        self,
        utility: Utility,
        blocks: list[DifferencedBlock],
        weights: Floats,
    ) -> None:
        self.utility = utility.without_random()
        self.blocks = blocks
        self.weights = weights
        self.kernel = (kernel_for if utility.is_linear else NonlinearLogit)(utility)
        self.n_columns, self.size = utility.n_columns, utility.size
        self.gram = np.zeros((self.n_columns, self.n_columns))
        largest = np.zeros(self.n_columns + utility.n_scaling)
        for block in blocks:
            flat = block.differences.reshape(self.n_columns, -1)
            self.gram += flat @ flat.T
            scaling = np.abs(block.scaling).max(axis=(1, 2), initial=0)
            sizes = [np.abs(flat).max(axis=1, initial=0), scaling]
            largest = np.maximum(largest, np.concatenate(sizes))
        self.gram = self.gram[np.ix_(utility.columns, utility.columns)]
        largest[: self.n_columns] = largest[utility.columns]
        self._column_scale = 1 / np.where(largest > 0, largest, 1)
        self.mean_scaling = self._mean_scaling()

    def contributions(self, params: Floats) -> Floats:
        """Each trip's log probability."""
        return np.concatenate([self.kernel.terms(params, b).log_p for b in self.blocks])

    def scores(self, params: Floats) -> Floats:
        """Each trip's gradient."""
        return np.hstack([self.kernel.terms(params, b).gradient for b in self.blocks])

    def detailed(self, params: Floats) -> UnitDerivatives:
        """Each trip's log probability and gradient, and a function for the Hessian."""
        pairs = [(self.kernel.terms(params, b), b.trips) for b in self.blocks]
        return (
            np.concatenate([terms.log_p for terms, _ in pairs]),
            np.hstack([terms.gradient for terms, _ in pairs]),
            lambda weights: np.sum([t.curvature(weights[at]) for t, at in pairs], 0),
        )

    def evaluate(self, params: Floats) -> Evaluation:
        """The weighted log-likelihood, with its gradient and Hessian."""
        total = Evaluation.zero(self.size)
        for block in self.blocks:
            terms = self.kernel.terms(params, block)
            weights = self.weights[block.trips]
            total.value += float(terms.log_p @ weights)
            total.gradient += terms.gradient @ weights
            total.hessian += terms.curvature(weights)
        return total

    def reparameterise(self, params: Floats) -> Reparameterisation:
        """The coordinates in which the optimiser steps from `params`.

        A coefficient's unit is 1 over the largest difference in its column, so that a
        unit step moves no utility by more than 1. The lambdas and the scale of WTP
        space move in logarithms, which keeps their sign. A step in the parameters of a
        multiplier also moves the coefficients against it, which leaves the utilities of
        the mean trip as they were, wherever the multiplier's columns have their 0.
        """
        first_lambda = len(self._column_scale)
        last = self.n_columns - 1
        scale = np.append(self._column_scale, params[first_lambda:])
        log_rates = np.zeros(self.size)
        log_rates[first_lambda:] = 1 / params[first_lambda:]
        if self.utility.cost is not None and params[last]:
            scale[:last] /= abs(params[last])
            scale[last] = abs(params[last])
            log_rates[last] = 1 / params[last]
        growth = np.diag(log_rates)
        scaling = self.utility.scaling
        if len(scaling):
            rates = self._multiplier_rates.copy()
            scale[: self.n_columns] /= np.exp(rates @ params[scaling])
            if self.utility.cost is not None:  # valuations are ratios to the scale
                scale[last] = abs(params[last]) or 1.0
                rates[:last] -= rates[last]
            growth[: self.n_columns, scaling] = -rates
        return Reparameterisation(
            params, growth, np.zeros(self.size, dtype=bool), scale
        )

    def _mean_scaling(self) -> Floats:
        """The mean of each multiplier's column, on the rows where it multiplies."""
        sums, counts = np.zeros((2, self.utility.n_scaling))
        for block in self.blocks if self.utility.n_scaling else []:
            chosen = block.of_chosen[:, None]
            design = np.concatenate([chosen, block.differences + chosen], axis=1)
            counted = np.tensordot(self.utility.applies, design != 0, 1)
            counted[:, 1:] &= block.unavailable == 0
            counted = counted * self.weights[block.trips]
            sums += (block.scaling * counted).sum(axis=(1, 2))
            counts += counted.sum(axis=(1, 2))
        return sums / counts.clip(1e-300)

    @cached_property
    def _multiplier_rates(self) -> Floats:
        """The derivative of each coefficient's log multiplier, on the mean trip."""
        return self.utility.applies[:, self.utility.columns].T * self.mean_scaling

    def canonical_factors(self, params: Floats) -> tuple[Floats, Floats]:
        """What multiplies each parameter on the mean trip, and the gradient of its log.

        That is the coefficient's multipliers, and for a valuation the scale too.
        """
        count, last = self.n_columns, self.n_columns - 1
        factors = np.ones(self.size)
        rates = np.zeros((self.size, self.size))
        rates[:count, self.utility.scaling] = self._multiplier_rates
        factors[:count] = np.exp(self._multiplier_rates @ params[self.utility.scaling])
        if self.utility.cost is not None and params[last]:
            factors[:last] *= params[last]
            rates[:last, last] = 1 / params[last]
        return factors, rates

    def canonical_jacobian(self, params: Floats) -> Floats:
        """The Jacobian of the mean trip's coefficients in preference space."""
        factors, rates = self.canonical_factors(params)
        return np.diag(factors) + (params * factors)[:, None] * rates

    def typical_sizes(self, params: Floats) -> Floats:
        """The coefficients that would move the utilities of a usual trip by about 1."""
        sizes = np.sqrt(len(self.weights) / self.gram.diagonal().clip(1e-300))
        if self.utility.cost is not None:
            sizes[:-1] /= abs(params[self.n_columns - 1])
        return sizes / np.exp(self._multiplier_rates @ params[self.utility.scaling])

    def start_scatter(self, params: Floats) -> Floats:
        """The standard deviation of random starts: at least half of each parameter."""
        return np.maximum(super().start_scatter(params), np.abs(params) / 2)

    def boundaries(self, params: Floats) -> list[Boundary]:
        """The lambdas that have fallen to 0, where modes are perfect substitutes."""
        text = "lambda has fallen to 0."
        advice = "Remove the nest, or merge its modes."
        nests = range(len(self._column_scale), self.size)
        return [
            Boundary([i], text, advice) for i in nests if params[i] < _SMALLEST_LAMBDA
        ]

    def starting_values(self, known: Mapping[int, float]) -> Floats:
        """Starting values that keep the `known` ones.

        Coefficients start at 0 and lambdas at 1. In WTP space they start from a logit
        in preference space, divided by its marginal utility of money. A large sample is
        first fitted on a subsample. With nests or multipliers, the coefficients are
        then fitted while the other parameters stay at their starting values.
        """
        utility, count = self.utility, self.n_columns
        params = np.where(np.arange(self.size) < len(self._column_scale), 0.0, 1.0)
        if utility.cost is not None:
            logit = self._logit(self.blocks, count)
            beta = improved(logit, np.zeros(count), np.arange(count))
            params[:count] = utility.in_parameter_order(beta)
            params[count - 1] = params[count - 1] or 1.0
            params[: count - 1] /= params[count - 1]
        params[list(known)] = list(known.values())
        free = np.setdiff1d(np.arange(count), list(known))
        if len(self.weights) >= 4 * _SAMPLE:
            params = improved(self._thinned(), params, free)
        return improved(self, params, free) if self.size > count else params

    def _thinned(self) -> "ChoiceLikelihood":
        """The likelihood of about `_SAMPLE` evenly spaced trips, as one block.

        Blocks that differ in their number of slots cannot be joined. It is then the
        likelihood of the whole sample, which gives as good a start but saves no time.
        """
        step = len(self.weights) // _SAMPLE

        def thin(name: str) -> np.ndarray:
            parts = [getattr(block, name)[..., ::step] for block in self.blocks]
            return np.concatenate(parts, axis=-1)

        if len({len(block.unavailable) for block in self.blocks}) > 1:
            return self  # the blocks differ in slots, so the whole sample is used
        other = self.reweighted(
            np.concatenate([self.weights[block.trips][::step] for block in self.blocks])
        )
        names = [field.name for field in fields(DifferencedBlock)[1:]]
        other.blocks = [DifferencedBlock(slice(None), *map(thin, names))]
        return other

    def _logit(self, blocks: list[DifferencedBlock], count: int) -> "ChoiceLikelihood":
        """A plain multinomial logit on the `count` design columns of some blocks."""
        none = self.utility.of_nests[:0]
        utility = replace(
            self.utility,
            n_columns=count,
            cost=None,
            applies=np.empty((0, count), bool),
            of_nests=none,
        )
        blocks = [replace(block, scaling=block.scaling[:0]) for block in blocks]
        return ChoiceLikelihood(utility, blocks, self.weights)

    def null_value(self) -> float:
        """The maximum log-likelihood of a logit with only the modes' constants."""
        return constants_only(self.blocks, self.weights)
