"""Correlation matrices as functions of their entries below the diagonal."""

from functools import cache

import numpy as np

from tumodels._arrays import Floats
from tumodels._optimisation.likelihood import OutsideDomain
from tumodels._optimisation.linalg import cholesky, from_cholesky

# A variable with less than this share of its variance unexplained by the others is on a
# boundary.
NEARLY_SINGULAR = 1e-3


@cache
def pair_basis(size: int) -> Floats:
    """The derivative of a correlation matrix in each of its correlations.

    The pairs are in the order (0, 1), (0, 2), ..., (1, 2), ... Each matrix has ones in
    its pair's two places, so the correlation matrix is ``eye + sum(rho[k] *
    basis[k])``.
    """
    first, second = np.triu_indices(size, 1)
    basis = np.zeros((len(first), size, size))
    pairs = np.arange(len(first))
    basis[pairs, first, second] = basis[pairs, second, first] = 1
    return basis


def correlation_matrix(rho: Floats, size: int) -> Floats:
    """The matrix with these correlations; the identity if there are none."""
    basis = pair_basis(size)[: len(rho)].reshape(len(rho), size * size)
    return np.eye(size) + (rho @ basis).reshape(size, size)


def precision(matrix: Floats) -> tuple[Floats, float]:
    """The inverse and the log determinant of a correlation matrix."""
    factor = cholesky(matrix)
    if factor is None:
        raise OutsideDomain("the correlations do not form a positive definite matrix")
    return from_cholesky(factor), 2 * float(np.log(factor.diagonal()).sum())
