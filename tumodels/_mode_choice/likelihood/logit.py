"""The multinomial logit: log probability of the chosen mode, gradient and Hessian.

On one trip, let ``d[s]`` be the `differences` between the design of the non-chosen mode
in slot ``s`` and that of the chosen mode, and ``u[s] = params @ d[s]``. Then ::

    log_p     = -log(1 + sum(exp(u)))
    shares[s] = exp(u[s]) / (1 + sum(exp(u)))
    gradient  = -mean,  with mean = sum(shares[s] * d[s])
    Hessian   = -(sum(shares[s] * outer(d[s], d[s])) - outer(mean, mean))

So the derivatives are minus the mean and minus the covariance of ``d`` under the choice
probabilities, where the chosen mode has ``d = 0``.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tumodels._arrays import Floats
from tumodels._mode_choice.data.design_matrix import DesignMatrix
from tumodels._mode_choice.likelihood.blocks import DifferencedBlock

SAFE = 200.0  # utilities up to this need no shift before exp


@dataclass(frozen=True)
class ChoiceTerms:
    """The log probability of each trip's chosen mode, with its derivatives.

    `gradient` is by parameter and trip. ``curvature(weights)`` computes the sum over
    trips of the weight times the Hessian of `log_p`.
    """

    log_p: Floats
    gradient: Floats
    curvature: Callable[[Floats], Floats]


@np.errstate(all="ignore")
def log_sum_exp(utilities: Floats) -> Floats:
    """``log(sum(exp(u)))`` over the first axis; scipy's takes five times as long."""
    shift = utilities.max(axis=0, initial=-1e300)
    return shift + np.log(np.exp(utilities - shift).sum(axis=0))


def against_chosen(utilities: Floats) -> tuple[Floats, Floats]:
    """``log(1 + sum(exp(u)))`` over the first axis, and each ``exp(u)``'s share.

    With utilities ``u`` relative to the chosen mode, these are minus its log
    probability and the probabilities of the other modes. Large utilities are shifted by
    their maximum, so that they cannot overflow.
    """
    if utilities.max(initial=0.0) < SAFE:
        shares = np.exp(utilities)
        excess = shares.sum(axis=0)
        shares *= 1 / (1 + excess)
        return np.log1p(excess), shares
    shift = utilities.max(axis=0, initial=0.0)
    shares = np.exp(utilities - shift)
    excess = shares.sum(axis=0) + np.expm1(-shift)
    shares /= 1 + excess
    return shift + np.log1p(excess), shares


def mean_and_covariance(
    vectors: Floats, shares: Floats
) -> tuple[Floats, Callable[[Floats], Floats]]:
    """The mean of `vectors` under the probabilities `shares`, and their covariance.

    `vectors` is by parameter, slot and trip, and `shares` by slot and trip. If the
    shares sum to less than 1, the rest is the probability of a vector of zeros. The
    mean is by trip. The covariance is a function, which gives the weighted sum over
    trips.
    """
    mean = np.einsum("kst,st->kt", vectors, shares)

    def covariance(weights: Floats) -> Floats:
        flat = vectors.reshape(len(vectors), -1)
        return (flat * (shares * weights).ravel()) @ flat.T - (mean * weights) @ mean.T

    return mean, covariance


class Logit:
    """The multinomial logit."""

    n_nests = 0

    def terms(self, params: Floats, block: DifferencedBlock) -> ChoiceTerms:
        """The log probabilities of a block's choices, with their derivatives."""
        log_sum, shares = against_chosen(block.advantages(params) + block.unavailable)
        mean, covariance = mean_and_covariance(block.differences, shares)
        return ChoiceTerms(-log_sum, -mean, lambda weights: -covariance(weights))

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
