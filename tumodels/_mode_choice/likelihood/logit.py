"""Choice kernels: the log probability of the chosen mode, and its derivatives."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tumodels._arrays import Floats
from tumodels._mode_choice.data.design_matrix import DesignMatrix
from tumodels._mode_choice.likelihood.blocks import DifferencedBlock

SAFE = 200.0  # utilities up to this need no shift before exp


@dataclass(frozen=True)
class ChoiceTerms:
    """log P by trip, its gradient, and a weighted sum of its Hessians on request."""

    log_p: Floats
    gradient: Floats
    curvature: Callable[[Floats], Floats]


@np.errstate(all="ignore")
def log_sum_exp(utilities: Floats) -> Floats:
    """``log(sum(exp(u)))`` over the first axis; scipy's takes five times as long."""
    top = utilities.max(axis=0, initial=-1e300)
    return top + np.log(np.exp(utilities - top).sum(axis=0))


def against_chosen(utilities: Floats) -> tuple[Floats, Floats]:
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


def mean_and_covariance(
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

    def terms(self, params: Floats, block: DifferencedBlock) -> ChoiceTerms:
        """The terms of a block of trips."""
        log_sum, shares = against_chosen(block.advantages(params) + block.unavailable)
        mean, spread = mean_and_covariance(block.differences, shares)
        return ChoiceTerms(-log_sum, -mean, lambda weights: -spread(weights))

    def log_probabilities(
        self, params: Floats, utilities: Floats
    ) -> tuple[Floats, Floats]:
        """Log P of every mode, and the logsum, from utilities by mode and trip."""
        log_sum = log_sum_exp(utilities)
        return utilities - log_sum, log_sum

    @np.errstate(all="ignore")
    def of_trips(self, trips: DesignMatrix, params: Floats) -> tuple[Floats, Floats]:
        """Log P by mode and trip, and each trip's logsum, at design coefficients."""
        return self.log_probabilities(params, trips.utilities(params))
