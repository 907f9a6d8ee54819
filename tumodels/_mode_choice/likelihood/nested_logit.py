"""The two-level nested logit: log probability of the chosen mode, gradient and Hessian.

On one trip, let ``u[j]`` be the utility of mode ``j`` less that of the chosen mode, and
``c`` the chosen mode's nest. For each nest ``m`` ::

    inclusive[m]    = log(sum(exp(u[j] / lambdas[m]) for j in m))
    nest_utility[m] = lambdas[m] * inclusive[m]
    gaps[m]         = nest_utility[m] - nest_utility[c]
    log_p           = -inclusive[c] - log(1 + sum(exp(gaps[m]) for m != c))

The two terms are ``log P(mode | nest)`` and ``log P(nest)``. The gradient of a
log-sum-exp is the mean of its terms' gradients under their shares. Its Hessian is the
covariance of those gradients plus the mean of the terms' Hessians. With ``d_`` for a
gradient, and ``e[m]`` for the unit vector of nest ``m``'s lambda, that gives ::

    d_inclusive[m], within[m] = mean and covariance of d_(u[j] / lambdas[m]) in the nest
    d_nest_utility[m]         = lambdas[m] * d_inclusive[m] + inclusive[m] * e[m]
    mean, between             = mean and covariance of d_gaps under nest_shares

    gradient = -d_inclusive[c] - mean
    Hessian  = -between - within[c] + outer(cross, e[c]) + outer(e[c], cross)
               + sum(by_nest_utility[m] * lambdas[m] * within[m])

Here ``cross = d_inclusive[c] / lambdas[c]``, and ``by_nest_utility[m] = (m == c) -
nest_shares[m]`` is the derivative of ``log P(nest)`` in ``nest_utility[m]``.
"""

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
        """The log probabilities of a block's choices, with their derivatives.

        `params` has the coefficients and then the lambdas. The module's docstring gives
        the formulas. Arrays are by parameter, then nest or slot, then trip.
        """
        lambdas = self._lambdas(params)
        n_columns = len(block.differences)
        advantages = block.advantages(params[:n_columns])
        chosen_nest = self.nest_of[block.chosen] == np.arange(len(lambdas))[:, None]
        inclusive = np.empty(chosen_nest.shape)
        d_inclusive = np.empty((len(params), *chosen_nest.shape))
        covariances = []
        # The lower level: the choice of a mode within each nest.
        for nest, lambda_ in enumerate(lambdas):
            inside = self.nest_of[block.non_chosen] == nest
            scaled = np.where(inside, advantages / lambda_ + block.unavailable, -np.inf)
            # The chosen mode has utility 0, and counts in its own nest only.
            shift = scaled.max(axis=0, initial=-np.inf)
            shift = np.where(
                chosen_nest[nest], np.maximum(shift, 0), np.nan_to_num(shift, neginf=0)
            )
            shares = np.exp(scaled - shift)
            mass = shares.sum(axis=0)
            # The sum of the exponentials less 1, which keeps log1p accurate.
            excess = np.where(
                chosen_nest[nest], mass + np.expm1(-np.abs(shift)), mass - 1
            )
            inclusive[nest] = shift + np.log1p(excess)
            shares /= np.maximum(1 + excess, 1)
            d_scaled = np.zeros((len(params), *scaled.shape))
            d_scaled[:n_columns] = block.differences / lambda_
            if nest < self.n_nests:
                d_scaled[n_columns + nest] = -advantages / lambda_**2
            d_inclusive[:, nest], within = mean_and_covariance(d_scaled, shares)
            covariances.append(within)

        # The upper level: the choice among the nests that have an available mode.
        present = np.isfinite(inclusive)
        inclusive[~present] = 0
        nest_utility = lambdas[:, None] * inclusive
        d_nest_utility = lambdas[:, None] * d_inclusive
        nests = np.arange(self.n_nests)
        d_nest_utility[n_columns + nests, nests] += inclusive[nests]
        of_chosen = (nest_utility * chosen_nest).sum(axis=0)
        gaps = np.where(present & ~chosen_nest, nest_utility - of_chosen, -np.inf)
        log_sum, nest_shares = against_chosen(gaps)
        d_of_chosen = (d_nest_utility * chosen_nest).sum(axis=1, keepdims=True)
        d_gaps = d_nest_utility - d_of_chosen
        mean, between = mean_and_covariance(d_gaps, nest_shares)

        def curvature(weights: Floats) -> Floats:
            # The Hessian of a nest's utility is lambda times the covariance within it.
            hessian = -between(weights)
            by_nest_utility = np.where(
                chosen_nest, nest_shares.sum(axis=0), -nest_shares
            )
            for nest, lambda_ in enumerate(lambdas):
                within = covariances[nest]
                is_chosen = chosen_nest[nest]
                factor = lambda_ * by_nest_utility[nest] - is_chosen
                hessian += within(weights * factor)
                if nest < self.n_nests:
                    cross = d_inclusive[:, nest] @ (weights * is_chosen) / lambda_
                    hessian[n_columns + nest] += cross
                    hessian[:, n_columns + nest] += cross
            return hessian

        log_p = -(inclusive * chosen_nest).sum(axis=0) - log_sum
        gradient = -(d_inclusive * chosen_nest).sum(axis=1) - mean
        return ChoiceTerms(log_p, gradient, curvature)

    def log_probabilities(
        self, params: Floats, utilities: Floats
    ) -> tuple[Floats, Floats]:
        """Log P of every mode, and the logsum, from utilities by mode and trip.

        For mode ``j`` in nest ``m``, with ``scaled[j] = utilities[j] / lambdas[m]``::

            log_sum  = log(sum(exp(lambdas * inclusive)))
            log P[j] = scaled[j] + (lambdas[m] - 1) * inclusive[m] - log_sum
        """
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
    n_nests = len(utility.of_nests)
    nest_of = utility.nest_of
    if not n_nests:
        return Logit()
    added = np.full(max(n_modes - len(nest_of), 0), n_nests)
    return NestedLogit(np.append(nest_of, added), n_nests)
