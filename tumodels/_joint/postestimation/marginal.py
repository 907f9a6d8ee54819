"""The distribution of the random coefficients among the people of a fit.

Under person effects, the normals behind a person's coefficients have the mean ``B z``,
with ``z`` their standardised residuals and ``B = K' inv(R)``. The equations have no
constant, so ``z`` need not average 0 nor have the covariance ``R``. Over the people,
those normals therefore have ::

    mean = B mean(z)        covariance = Q + B (cov(z) - R) B'

Values of time, predictions and scenarios use the mixed logit with these moments.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tumodels._arrays import Floats
from tumodels._integration.cholesky import CholeskyFactor, lower_root
from tumodels._mode_choice.specification.utility import Utility


@dataclass(frozen=True)
class ResidualMoments:
    """The `mean` of the standardised residuals, and their covariance less ``R``.

    They stay at their values at the estimates when the parameters vary. Standard errors
    are then those for a population of such people, whose residuals are also drawn.
    """

    mean: Floats
    excess: Floats

    @classmethod
    def of(cls, z: Floats, weights: Floats, correlations: Floats) -> Self:
        """Compute the moments from the residuals `z`, by equation and person."""
        shares = weights / weights.sum()
        mean = z @ shares
        centred = z - mean[:, None]
        return cls(mean, (centred * shares) @ centred.T - correlations)


@dataclass(frozen=True)
class Marginal:
    """The mode model's parameters, for the people as a whole, from a joint model's.

    `span` is where they stand among the joint model's. With no `moments`, they are
    taken as they are.
    """

    span: slice
    utility: Utility
    cholesky: CholeskyFactor | None = None
    moments: ResidualMoments | None = None

    def __call__(self, params: Floats) -> Floats:
        """The parameters of the utility, with the module's mean and covariance."""
        choice = params[self.span]
        if self.cholesky is None or self.moments is None:
            return choice
        count = self.cholesky.n_known
        utility_cholesky = self.utility.cholesky
        matrix = self.cholesky.correlations(params)
        B = np.linalg.solve(matrix[:count, :count], matrix[:count, count:]).T
        covariance = matrix[count:, count:] + B @ self.moments.excess @ B.T
        stds = np.sqrt(covariance.diagonal())
        marginal = choice.copy()
        means = B @ self.moments.mean
        for k, (position, distribution) in enumerate(self.utility.each_random()):
            shift, stretch = distribution.variate_moments(means[k], stds[k])
            marginal[position] += choice[utility_cholesky.deviations[k]] * shift
            marginal[utility_cholesky.deviations[k]] *= stretch
        # A pair that the model takes as uncorrelated has no parameter, and stays so.
        for (i, j), position in utility_cholesky.pairs.items():
            marginal[position] = covariance[i, j] / (stds[i] * stds[j])
        if np.isnan(
            lower_root(utility_cholesky.correlations(marginal))
        ).any():  # on a boundary
            positions = list(utility_cholesky.pairs.values())
            marginal[positions] = choice[positions]
        return marginal
