"""The matrices behind robust LR, score and Wald tests of a restriction.

The restricted model is a surface in the full model's parameters, and the columns of
`tangent` span it: ``tangent[i, j]`` is the derivative of full parameter ``i`` in
restricted parameter ``j``. If the restriction only fixes some parameters, `tangent` is
the columns of the identity for the others, and the formulas become the textbook's
partitioned ones. With ``information = -hessian``, both LR and score tests use::

    restricted_covariance = tangent @ inv(tangent' information tangent) @ tangent'

This is the nonrobust covariance of the restricted estimates, in the full parameters.
"""

import numpy as np
from scipy.special import digamma

from tumodels._arrays import Floats
from tumodels._optimisation.linalg import inverse, unit_diagonal


def design_effects(hessian: Floats, outer: Floats, tangent: Floats) -> Floats:
    """Rao and Scott's matrix of generalised design effects.

    `outer` is the variance of the total score under the survey design. The matrix is::

        (inv(-hessian) - restricted_covariance) @ outer

    In large samples the LR statistic is a sum of independent chi-squares on 1 degree of
    freedom, weighted by its eigenvalues. One for each restriction is not 0. For a true
    likelihood ``outer = -hessian``, and those are all 1.
    """
    restricted_covariance = (
        tangent @ inverse(-tangent.T @ hessian @ tangent) @ tangent.T
    )
    return (inverse(-hessian) - restricted_covariance) @ outer


def _complement(tangent: Floats, scale: Floats) -> Floats:
    """Orthonormal rows that are orthogonal to `tangent`: one for each restriction.

    The parameters are first divided by `scale`, so that their units do not matter. In a
    complete QR decomposition, the first columns of Q span `tangent`, and the rest span
    its complement.
    """
    basis, _ = np.linalg.qr(tangent / scale[:, None], "complete")
    return basis[:, tangent.shape[1] :].T


def efficient_scores(scores: Floats, hessian: Floats, tangent: Floats) -> Floats:
    """The efficient scores of the tested directions: restrictions by units.

    `scores` and `hessian` are the full model's at the restricted estimates. Estimating
    the restricted parameters absorbs a part of each unit's score, and leaves::

        residual = scores - (-hessian) @ restricted_covariance @ scores

    That is 0 along `tangent`, so only its coordinates in the complement are returned.
    With tested parameters 2 and others 1, they are ``s2 - H21 inv(H11) s1``, up to a
    change of basis that does not affect the test.
    """
    scale = unit_diagonal(hessian)[1]
    residual = scores - hessian @ tangent @ inverse(-tangent.T @ hessian @ tangent) @ (
        -tangent.T @ scores
    )
    return (_complement(tangent, scale) * scale) @ residual


def tested_contrasts(covariance: Floats, tangent: Floats) -> Floats:
    """The linear combinations of the parameters that the restriction fixes.

    There is a row for each restriction, and ``rows @ tangent = 0``: no move within the
    restricted model changes them. They are the matrix R of a Wald test. `covariance`
    only scales the parameters by their standard errors, for numerical accuracy.
    """
    scale = 1 / unit_diagonal(covariance)[1]
    return _complement(tangent, scale) / scale


def tested_influence(hessian: Floats, scores: Floats, tangent: Floats) -> Floats:
    """Each unit's influence on the `tested_contrasts`, from the full fit's scores."""
    covariance = inverse(-hessian)
    return tested_contrasts(covariance, tangent) @ covariance @ scores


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
