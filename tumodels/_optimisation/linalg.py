"""Linear algebra: factors, inverses, least squares and correlation matrices.

A symmetric matrix is first scaled to a unit diagonal (Jacobi scaling), as a covariance
is to a correlation matrix. With ``D = diag(scale)``::

    scaled = D @ matrix @ D,    inverse(matrix) = D @ inverse(scaled) @ D

One threshold then tells a singular matrix, whether money is in euros or in pesos.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.linalg import lapack

from tumodels._arrays import Floats
from tumodels._messages import listed
from tumodels._optimisation.likelihood import OutsideDomain
from tumodels.exceptions import SpecificationError

# A squared pivot below this, on a unit diagonal, is rounding noise.
_SINGULAR = 1e-12
# A variable with less than this share of its variance unexplained by the others is on a
# boundary.
NEARLY_SINGULAR = 1e-3


def unit_diagonal(matrix: Floats) -> tuple[Floats, Floats]:
    """The matrix scaled to a unit diagonal, and ``scale = 1 / sqrt(|diagonal|)``."""
    diagonal = np.abs(matrix.diagonal())
    scale = 1 / np.sqrt(np.where(diagonal > 1e-290, diagonal, 1.0))
    return matrix * scale * scale[:, None], scale


def cholesky(matrix: Floats) -> Floats | None:
    """The lower factor of a unit-diagonal matrix; None unless positive definite."""
    factor, failed = lapack.dpotrf(matrix, lower=1)
    return None if failed or not factor.diagonal().min() ** 2 > _SINGULAR else factor


def from_cholesky(factor: Floats) -> Floats:
    """The inverse of a matrix, from its lower Cholesky factor."""
    half = lapack.dtrtri(factor, lower=1)[0]
    return half.T @ half


def inverse(matrix: Floats) -> Floats:
    """The inverse of a positive definite matrix; all NaN for any other."""
    scaled, scale = unit_diagonal(matrix)
    factor = cholesky(scaled)
    if factor is None:
        return np.full_like(matrix, np.nan)
    return from_cholesky(factor) * scale * scale[:, None]


def least_squares(design: Floats, target: Floats) -> Floats:
    """The least squares solution of ``target = coefficients @ design``.

    Observations run along the last axis of both. Each row of `design` is scaled to unit
    length first, so that the solver's rank cut-off does not depend on units.
    """
    norms = np.linalg.norm(design, axis=1)
    norms[norms == 0] = 1
    solution = np.linalg.lstsq(design.T / norms, target.T, rcond=None)[0]
    return solution.T / norms


def require_full_rank(gram: Floats, names: Sequence[str], remedy: str) -> None:
    """Raise, naming the columns, if their cross products show a dependence.

    `gram` is ``X' X``. The eigenvector of its smallest eigenvalue is the combination of
    columns that vanishes, so its nonzero entries are the columns involved.
    """
    if not names:
        return
    values, vectors = np.linalg.eigh(unit_diagonal(gram)[0])
    if values[0] < _SINGULAR:
        involved = np.flatnonzero(np.abs(vectors[:, 0]) > 1e-4).tolist()
        raise SpecificationError(
            f"The columns behind {listed([names[i] for i in involved], 8)} are "
            f"collinear in the rows used, so these cannot be told apart. {remedy}"
        )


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
