"""Statistics for a restriction, from how the restricted model lies in the full one.

In each, `tangent` is the derivative of the full parameters in the restricted ones.
"""

import numpy as np
from scipy.special import digamma

from tumodels._arrays import Floats
from tumodels._optimisation.linalg import inverse, unit_diagonal


def design_effects(hessian: Floats, outer: Floats, tangent: Floats) -> Floats:
    """A matrix whose eigenvalues weight the chi-squares in the LR statistic's limit."""
    within = tangent @ inverse(-tangent.T @ hessian @ tangent) @ tangent.T
    return (inverse(-hessian) - within) @ outer


def _across(tangent: Floats, scale: Floats) -> Floats:
    """Rows that span what the tangent leaves out, with parameters in these units."""
    return np.linalg.qr(tangent / scale[:, None], "complete")[0][
        :, tangent.shape[1] :
    ].T


def efficient_scores(scores: Floats, hessian: Floats, tangent: Floats) -> Floats:
    """The scores of what is added, less their projection on the others'."""
    scale = unit_diagonal(hessian)[1]
    rest = scores - hessian @ tangent @ inverse(-tangent.T @ hessian @ tangent) @ (
        -tangent.T @ scores
    )
    return (_across(tangent, scale) * scale) @ rest


def tested_contrasts(covariance: Floats, tangent: Floats) -> Floats:
    """Rows of combinations of the parameters, which the restriction holds still."""
    scale = 1 / unit_diagonal(covariance)[1]
    return _across(tangent, scale) / scale


def bartlett_ratio(n: int, equations: int, regressors: float) -> float:
    """The mean LR statistic of a normal regression on `n` rows, over its limit.

    The statistic is that of the fit against the true parameters. With ``p`` equations
    of ``m`` regressors each, its mean follows from that of a Wishart's log
    determinant::

        -n * sum(digamma((n - m - i) / 2) - log(n / 2) for i in range(p))

    Its limit is the number of parameters, ``p m + p (p + 1) / 2``.
    """
    halves = (n - regressors - np.arange(equations)) / 2
    mean = -n * (digamma(halves) - np.log(n / 2)).sum()
    return float(mean / (equations * regressors + equations * (equations + 1) / 2))
