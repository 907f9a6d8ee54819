"""The two-level nested logit, with its derivatives."""

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._mode_choice.likelihood.blocks import DifferencedBlock
from tumodels._mode_choice.likelihood.logit import (
    ChoiceTerms,
    Logit,
    against_chosen,
    log_sum_exp,
    mean_and_covariance,
)
from tumodels._mode_choice.specification.utility import Utility
from tumodels._optimisation.likelihood import OutsideDomain


class NestedLogit(Logit):
    """The two-level nested logit. Modes in no nest share a last one with lambda 1."""

    def __init__(self, nest_of: Ints, n_nests: int) -> None:
        self.nest_of, self.n_nests = nest_of, n_nests

    def _lambdas(self, params: Floats) -> Floats:
        lambdas = np.append(params[-self.n_nests :], 1.0)
        if not lambdas.min() > 0:
            raise OutsideDomain("a nest's lambda is not positive")
        return lambdas

    def terms(self, params: Floats, block: DifferencedBlock) -> ChoiceTerms:
        """The terms of a block of trips.

        With I a nest's inclusive value and W = lambda I, log P is
        ``-I[own] - log(1 + sum(exp(W[other] - W[own])))``.
        """
        lambdas, size = self._lambdas(params), len(block.differences)
        advantages = block.advantages(params[:size])
        own = self.nest_of[block.chosen] == np.arange(len(lambdas))[:, None]
        inclusive = np.empty(own.shape)
        d_inclusive = np.empty((len(params), *own.shape))
        spreads = []
        for nest, scale in enumerate(lambdas):
            inside = self.nest_of[block.non_chosen] == nest
            scaled = np.where(inside, advantages / scale + block.unavailable, -np.inf)
            # The chosen mode has utility 0, and counts in its own nest only.
            top = scaled.max(axis=0, initial=-np.inf)
            top = np.where(own[nest], np.maximum(top, 0), np.nan_to_num(top, neginf=0))
            shares = np.exp(scaled - top)
            mass = shares.sum(axis=0)
            excess = np.where(own[nest], mass + np.expm1(-np.abs(top)), mass - 1)
            inclusive[nest] = top + np.log1p(excess)
            shares /= np.maximum(1 + excess, 1)
            vectors = np.zeros((len(params), *scaled.shape))
            vectors[:size] = block.differences / scale
            if nest < self.n_nests:
                vectors[size + nest] = -advantages / scale**2
            d_inclusive[:, nest], spread = mean_and_covariance(vectors, shares)
            spreads.append(spread)

        present = np.isfinite(inclusive)
        inclusive[~present] = 0
        worth, d_worth = lambdas[:, None] * inclusive, lambdas[:, None] * d_inclusive
        nests = np.arange(self.n_nests)
        d_worth[size + nests, nests] += inclusive[nests]
        gaps = np.where(present & ~own, worth - (worth * own).sum(axis=0), -np.inf)
        log_sum, upper = against_chosen(gaps)
        d_gaps = d_worth - (d_worth * own).sum(axis=1, keepdims=True)
        mean, upper_spread = mean_and_covariance(d_gaps, upper)

        def curvature(weights: Floats) -> Floats:
            # The Hessian of W is lambda times the spread within the nest.
            hessian = -upper_spread(weights)
            on_worth = np.where(own, upper.sum(axis=0), -upper)
            for nest, (scale, spread) in enumerate(zip(lambdas, spreads, strict=True)):
                hessian += spread(weights * (scale * on_worth[nest] - own[nest]))
                if nest < self.n_nests:
                    cross = d_inclusive[:, nest] @ (weights * own[nest]) / scale
                    hessian[size + nest] += cross
                    hessian[:, size + nest] += cross
            return hessian

        log_p = -(inclusive * own).sum(axis=0) - log_sum
        return ChoiceTerms(log_p, -(d_inclusive * own).sum(axis=1) - mean, curvature)

    def log_probabilities(
        self, params: Floats, utilities: Floats
    ) -> tuple[Floats, Floats]:
        """Log P of every mode, and the logsum, from utilities by mode and trip."""
        lambdas = np.append(params[-self.n_nests :], 1.0)
        lambdas[lambdas <= 0] = np.nan
        scaled = utilities / lambdas[self.nest_of, None]
        inclusive = np.array(
            [log_sum_exp(scaled[self.nest_of == nest]) for nest in range(len(lambdas))]
        )
        log_sum = log_sum_exp(lambdas[:, None] * inclusive)
        within = (lambdas[:, None] - 1) * np.nan_to_num(inclusive, nan=np.nan, neginf=0)
        return scaled + within[self.nest_of] - log_sum, log_sum


def kernel_for(utility: Utility, n_modes: int = 0) -> Logit:
    """The logit or the nested logit. Modes beyond the model's own are in no nest."""
    n_nests, nest_of = len(utility.of_nests), utility.nest_of
    if not n_nests:
        return Logit()
    added = np.full(max(n_modes - len(nest_of), 0), n_nests)
    return NestedLogit(np.append(nest_of, added), n_nests)
