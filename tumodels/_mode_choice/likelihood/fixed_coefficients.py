"""The likelihood of the observed mode choices."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from tumodels._arrays import Floats
from tumodels._mode_choice.likelihood.blocks import DifferencedBlock
from tumodels._mode_choice.likelihood.nested_logit import kernel_for
from tumodels._mode_choice.likelihood.panels import ScaledLogit
from tumodels._mode_choice.specification.utility import Utility
from tumodels._optimisation.likelihood import (
    Boundary,
    Evaluation,
    Likelihood,
    UnitDerivatives,
)
from tumodels._optimisation.newton import improved, maximise
from tumodels._optimisation.reparameterisation import Reparameterisation

_SMALLEST_LAMBDA = 1e-4
_SAMPLE = 1500  # trips that give good starting values


class ChoiceLikelihood(Likelihood):
    """The log probability of each trip's chosen mode."""

    def __init__(
        self,
        utility: Utility,
        blocks: list[DifferencedBlock],
        weights: Floats,
    ) -> None:
        self.utility, self.blocks, self.weights = (
            utility.without_random(),
            blocks,
            weights,
        )
        self.kernel = kernel_for(utility) if utility.is_linear else ScaledLogit(utility)
        self.n_columns, self.size = utility.n_columns, utility.size
        self.gram = np.zeros((self.n_columns, self.n_columns))
        largest = np.zeros(self.n_columns + utility.n_scaling)
        for block in blocks:
            flat = block.differences.reshape(self.n_columns, -1)
            self.gram += flat @ flat.T
            sizes = [np.abs(x).max(axis=1, initial=0) for x in (flat, block.scaling)]
            largest = np.maximum(largest, np.concatenate(sizes))
        self.gram = self.gram[np.ix_(utility.columns, utility.columns)]
        largest[: self.n_columns] = largest[utility.columns]
        self._column_scale = 1 / np.where(largest > 0, largest, 1)

    def contributions(self, params: Floats) -> Floats:
        """Each trip's log probability."""
        return np.concatenate([self.kernel.terms(params, b).log_p for b in self.blocks])

    def scores(self, params: Floats) -> Floats:
        """Each trip's gradient."""
        return np.hstack([self.kernel.terms(params, b).gradient for b in self.blocks])

    def detailed(self, params: Floats) -> UnitDerivatives:
        """From one pass over the trips."""
        pairs = [(self.kernel.terms(params, b), b.trips) for b in self.blocks]
        return (
            np.concatenate([terms.log_p for terms, _ in pairs]),
            np.hstack([terms.gradient for terms, _ in pairs]),
            lambda weights: np.sum([t.curvature(weights[at]) for t, at in pairs], 0),
        )

    def evaluate(self, params: Floats) -> Evaluation:
        """The weighted sum and its derivatives."""
        total = Evaluation.zero(self.size)
        for block in self.blocks:
            terms, weights = self.kernel.terms(params, block), self.weights[block.trips]
            total.value += float(terms.log_p @ weights)
            total.gradient += terms.gradient @ weights
            total.hessian += terms.curvature(weights)
        return total

    def reparameterise(self, params: Floats) -> Reparameterisation:
        """Coefficients as they are; lambdas and the scale of money in logarithms."""
        first, last = len(self._column_scale), self.n_columns - 1
        scale, logs = np.append(self._column_scale, params[first:]), np.zeros(self.size)
        logs[first:] = 1 / params[first:]
        if self.utility.cost is not None and params[last]:
            scale[:last] /= abs(params[last])
            scale[last], logs[last] = abs(params[last]), 1 / params[last]
        growth, scaling = np.diag(logs), self.utility.scaling
        if len(scaling):
            # Coefficients move against the scale of the mean trip, wherever its 0 is.
            moved = np.arange(self.n_columns)[0 if self.utility.cost is None else -1 :]
            growth[np.ix_(moved, scaling)] = -self.mean_scaling
            if self.utility.cost is None:
                scale[moved] /= np.exp(self.mean_scaling @ params[scaling])
        return Reparameterisation(
            params, growth, np.zeros(self.size, dtype=bool), scale
        )

    @cached_property
    def mean_scaling(self) -> Floats:
        """The mean of each column of the scale formula."""
        return np.hstack([block.scaling for block in self.blocks]).mean(axis=1)

    def typical_sizes(self, params: Floats) -> Floats:
        """The coefficients that would move the utilities of a usual trip by about 1."""
        sizes = np.sqrt(len(self.weights) / self.gram.diagonal().clip(1e-300))
        if self.utility.cost is not None:
            sizes[:-1] /= abs(params[self.n_columns - 1])
        return sizes / np.exp(self.mean_scaling @ params[self.utility.scaling])

    def start_scatter(self, params: Floats) -> Floats:
        """Random starts stray by about half of each coefficient."""
        return np.maximum(super().start_scatter(params), np.abs(params) / 2)

    def boundaries(self, params: Floats) -> list[Boundary]:
        """A nest whose modes have become perfect substitutes."""
        text = "lambda has fallen to 0. Remove the nest, or merge its modes."
        nests = range(len(self._column_scale), self.size)
        return [Boundary([i], text) for i in nests if params[i] < _SMALLEST_LAMBDA]

    def starting_values(self, known: Mapping[int, float]) -> Floats:
        """The logit's estimates for nests; for a large logit, those of a sample."""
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
        if len(self.weights) >= 4 * _SAMPLE and utility.is_linear:
            params = improved(self._thinned(), params, free)
        return improved(self, params, free) if self.size > count else params

    def _thinned(self) -> "ChoiceLikelihood":
        """The same model on evenly spaced trips."""
        step = len(self.weights) // _SAMPLE

        def thin(name: str) -> Any:
            parts = [getattr(block, name)[..., ::step] for block in self.blocks]
            return np.concatenate(parts, axis=-1)

        if len({len(block.unavailable) for block in self.blocks}) > 1:
            return self
        other = self.reweighted(
            np.concatenate([self.weights[block.trips][::step] for block in self.blocks])
        )
        names = "differences", "unavailable", "non_chosen", "chosen", "scaling"
        other.blocks = [DifferencedBlock(slice(None), *map(thin, names))]
        return other

    def _logit(self, blocks: list[DifferencedBlock], count: int) -> "ChoiceLikelihood":
        none = self.utility.of_nests[:0]
        utility = replace(
            self.utility, n_columns=count, cost=None, n_scaling=0, of_nests=none
        )
        blocks = [replace(block, scaling=block.scaling[:0]) for block in blocks]
        return ChoiceLikelihood(utility, blocks, self.weights)

    def null_value(self) -> float:
        """With a constant for each mode but the first."""
        last = max(
            max(b.chosen.max(), b.non_chosen.max(initial=0)) for b in self.blocks
        )
        modes = np.arange(1, last + 1)[:, None, None]
        blocks = [
            replace(
                b,
                differences=(1.0 * (b.non_chosen == modes) - (b.chosen == modes))
                * (b.unavailable == 0),
            )
            for b in self.blocks
        ]
        null = self._logit(blocks, int(last))
        return maximise(null, np.zeros(last), np.arange(last)).evaluation.value
