"""Choice kernels: the log probability of the chosen mode, and its derivatives."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._search.likelihood import OutsideDomain

SAFE = 200.0  # utilities up to this need no shift before exp


@dataclass(frozen=True)
class TripBlock:
    """Some trips, with each rival of the chosen mode in a slot.

    `differences` is the rival's design less the chosen mode's: column, slot, trip.
    Working from the chosen mode keeps ``1 - P`` accurate as P nears 1. `closed`
    is minus infinity for an empty slot and 0 otherwise. `scaling` has the columns of
    the scale formula, by trip.
    """

    trips: slice
    differences: Floats
    closed: Floats
    rivals: Ints
    chosen: Ints
    scaling: Floats

    def advantages(self, beta: Floats) -> Floats:
        """Each rival's utility less the chosen mode's; 0 in an empty slot."""
        flat = beta @ self.differences.reshape(len(beta), -1)
        return flat.reshape(self.closed.shape)


@dataclass(frozen=True)
class ChoiceTerms:
    """log P by trip, its gradient, and a weighted sum of its Hessians on request."""

    log_p: Floats
    gradient: Floats
    curvature: Callable[[Floats], Floats]


@np.errstate(all="ignore")
def _log_sum(utilities: Floats) -> Floats:
    """``log(sum(exp(u)))`` over the first axis; scipy's takes five times as long."""
    top = utilities.max(axis=0, initial=-1e300)
    return top + np.log(np.exp(utilities - top).sum(axis=0))


def _against_chosen(utilities: Floats) -> tuple[Floats, Floats]:
    """``log(1 + sum(exp(u)))`` over the first axis, and each term's share of it."""
    if utilities.max(initial=0.0) < SAFE:
        shares = np.exp(utilities)
        excess = shares.sum(axis=0)
        shares *= 1 / (1 + excess)
        return np.log1p(excess), shares
    top = utilities.max(axis=0, initial=0.0)
    shares = np.exp(utilities - top)
    excess = shares.sum(axis=0) + np.expm1(-top)
    shares /= 1 + excess
    return top + np.log1p(excess), shares


def _mean_and_spread(
    vectors: Floats, shares: Floats
) -> tuple[Floats, Callable[[Floats], Floats]]:
    """Each trip's mean over its slots, and a weighted sum of the covariances.

    If the shares sum to less than 1, the rest sits on a vector of zeros.
    """
    mean = np.einsum("kst,st->kt", vectors, shares)

    def spread(weights: Floats) -> Floats:
        flat = vectors.reshape(len(vectors), -1)
        return (flat * (shares * weights).ravel()) @ flat.T - (mean * weights) @ mean.T

    return mean, spread


class Logit:
    """The multinomial logit."""

    n_nests = 0

    def terms(self, params: Floats, block: TripBlock) -> ChoiceTerms:
        """The terms of a block of trips."""
        log_sum, shares = _against_chosen(block.advantages(params) + block.closed)
        mean, spread = _mean_and_spread(block.differences, shares)
        return ChoiceTerms(-log_sum, -mean, lambda weights: -spread(weights))

    def log_probabilities(
        self, params: Floats, utilities: Floats
    ) -> tuple[Floats, Floats]:
        """Log P of every mode, and the logsum, from utilities by mode and trip."""
        log_sum = _log_sum(utilities)
        return utilities - log_sum, log_sum


class NestedLogit(Logit):
    """The two-level nested logit. Modes in no nest share a last one with lambda 1."""

    def __init__(self, nest_of: Ints, n_nests: int) -> None:
        self.nest_of, self.n_nests = nest_of, n_nests

    def _lambdas(self, params: Floats) -> Floats:
        lambdas = np.append(params[-self.n_nests :], 1.0)
        if not lambdas.min() > 0:
            raise OutsideDomain("a nest's lambda is not positive")
        return lambdas

    def terms(self, params: Floats, block: TripBlock) -> ChoiceTerms:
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
            inside = self.nest_of[block.rivals] == nest
            scaled = np.where(inside, advantages / scale + block.closed, -np.inf)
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
            d_inclusive[:, nest], spread = _mean_and_spread(vectors, shares)
            spreads.append(spread)

        present = np.isfinite(inclusive)
        inclusive[~present] = 0
        worth, d_worth = lambdas[:, None] * inclusive, lambdas[:, None] * d_inclusive
        nests = np.arange(self.n_nests)
        d_worth[size + nests, nests] += inclusive[nests]
        gaps = np.where(present & ~own, worth - (worth * own).sum(axis=0), -np.inf)
        log_sum, upper = _against_chosen(gaps)
        d_gaps = d_worth - (d_worth * own).sum(axis=1, keepdims=True)
        mean, upper_spread = _mean_and_spread(d_gaps, upper)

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
            [_log_sum(scaled[self.nest_of == nest]) for nest in range(len(lambdas))]
        )
        log_sum = _log_sum(lambdas[:, None] * inclusive)
        within = (lambdas[:, None] - 1) * np.nan_to_num(inclusive, nan=np.nan, neginf=0)
        return scaled + within[self.nest_of] - log_sum, log_sum
