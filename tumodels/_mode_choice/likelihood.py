"""The likelihood of the observed mode choices."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from tumodels._arrays import Floats
from tumodels._mode_choice.kernels import Logit, TripBlock
from tumodels._search.coordinates import Chart
from tumodels._search.likelihood import Edge, Evaluation, Likelihood
from tumodels._search.newton import improved, maximise

_SMALLEST_LAMBDA = 1e-4


class ChoiceLikelihood(Likelihood):
    """The log probability of each trip's chosen mode."""

    def __init__(self, kernel: Logit, blocks: list[TripBlock], weights: Floats) -> None:
        self.kernel, self.blocks, self.weights = kernel, blocks, weights
        self.n_columns = len(blocks[0].differences)
        self.size = self.n_columns + kernel.n_nests
        self.gram = np.zeros((self.n_columns, self.n_columns))
        largest = np.zeros(self.n_columns)
        for block in blocks:
            flat = block.differences.reshape(self.n_columns, -1)
            self.gram += flat @ flat.T
            largest = np.maximum(largest, np.abs(flat).max(axis=1, initial=0))
        self._column_scale = 1 / np.where(largest > 0, largest, 1)

    def contributions(self, params: Floats) -> Floats:
        """Each trip's log probability."""
        return np.concatenate([self.kernel.terms(params, b).log_p for b in self.blocks])

    def scores(self, params: Floats) -> Floats:
        """Each trip's gradient."""
        return np.hstack([self.kernel.terms(params, b).gradient for b in self.blocks])

    def evaluate(self, params: Floats) -> Evaluation:
        """The weighted sum and its derivatives."""
        total = Evaluation.zero(self.size)
        for block in self.blocks:
            terms, weights = self.kernel.terms(params, block), self.weights[block.trips]
            total.value += float(terms.log_p @ weights)
            total.gradient += terms.gradient @ weights
            total.hessian += terms.curvature(weights)
        return total

    def chart(self, params: Floats) -> Chart:
        """Coefficients as they are, and each lambda in its logarithm."""
        lambdas = params[self.n_columns :]
        growth = np.diag(np.append(np.zeros(self.n_columns), 1 / lambdas))
        scale = np.append(self._column_scale, lambdas)
        return Chart(params, growth, np.zeros(self.size, dtype=bool), scale)

    def spread(self, params: Floats) -> Floats:
        """Random starts stray by about half of each coefficient."""
        return np.maximum(super().spread(params), np.abs(params) / 2)

    def edges(self, params: Floats) -> list[Edge]:
        """A nest whose modes have become perfect substitutes."""
        text = "lambda has fallen to 0. Remove the nest, or merge its modes."
        nests = range(self.n_columns, self.size)
        return [Edge([i], text) for i in nests if params[i] < _SMALLEST_LAMBDA]

    def starting_values(self, known: Mapping[int, float]) -> Floats:
        """Zeros for a logit, which is concave; the logit's estimates for nests."""
        params = np.append(np.zeros(self.n_columns), np.ones(self.kernel.n_nests))
        params[list(known)] = list(known.values())
        free = np.setdiff1d(np.arange(self.n_columns), list(known))
        return improved(self, params, free) if self.kernel.n_nests else params

    def null_value(self) -> float:
        """With a constant for each mode but the first."""
        last = max(max(b.chosen.max(), b.rivals.max(initial=0)) for b in self.blocks)
        modes = np.arange(1, last + 1)[:, None, None]
        blocks = [
            replace(
                b,
                differences=(1.0 * (b.rivals == modes) - (b.chosen == modes))
                * (b.closed == 0),
            )
            for b in self.blocks
        ]
        null = ChoiceLikelihood(Logit(), blocks, self.weights)
        return maximise(null, np.zeros(last), np.arange(last)).evaluation.value
