"""Lee's (1983) transformation: the probability of a mode, given the residuals.

A mode with the logit probability ``P`` is chosen when a standard normal ``u`` falls
below ``J = NormalQuantile(P)``. Let ``u`` have the correlations ``r`` with the
standardised residuals ``z``, whose own correlation matrix ``R`` has the inverse ``Q``.
Given ``z``, the mode then has the probability ``NormalCDF(t)``, with ::

    t = (J - r @ Q @ z) / sqrt(1 - r @ Q @ r)

That is linear in ``(J, z)``. With ``M`` the correlation matrix of ``(u, z)``::

    t = kappa @ (J, z),    kappa = row / sqrt(row[0]),    row = inv(M)[0]
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtri_exp, softmax

from tumodels._arrays import Floats, Ints
from tumodels._mode_choice.data.design_matrix import draw_modes
from tumodels._optimisation.linalg import pair_basis, precision

LOG_ROOT_2PI = float(np.log(2 * np.pi) / 2)


def normal_quantile(log_p: Floats) -> Floats:
    """``J = NormalQuantile(P)`` from log P; finite (near 30) where P rounds to 1."""
    return ndtri_exp(np.minimum(log_p, -1e-200))


@dataclass(frozen=True)
class Correlations:
    """The correlation matrix ``M`` of ``(u, z)`` for each mode, as a function of rho.

    ``M = I + sum(rho[q] * basis[mode, q])``, so `basis` is its derivative, by mode,
    correlation, row and column. The correlations are those between equations, then
    those with modes.
    """

    basis: Floats

    @classmethod
    def of(
        cls,
        n_equations: int,
        n_between: int,
        n_modes: int,
        pairs: list[tuple[int, int]],
    ) -> "Correlations":
        """Build the basis, given the pairs (equation, mode) that are free.

        `n_between` is the number of correlations between equations.
        """
        size = n_equations + 1
        basis = np.zeros((n_modes, n_between + len(pairs), size, size))
        basis[:, :n_between, 1:, 1:] = pair_basis(n_equations)[:n_between]
        for k, (equation, mode) in enumerate(pairs, n_between):
            basis[mode, k, 0, equation + 1] = basis[mode, k, equation + 1, 0] = 1
        return cls(basis)

    def matrices(self, rho: Floats) -> Floats:
        """The matrix of each mode."""
        return np.eye(self.basis.shape[-1]) + np.einsum("q,mqab->mab", rho, self.basis)

    def inverses(self, rho: Floats) -> Floats:
        """The inverse of each mode's matrix; its first entry is ``1 / (1 - r'Qr)``."""
        return np.array([precision(matrix)[0] for matrix in self.matrices(rho)])

    def kappa(self, rho: Floats) -> Floats:
        """The coefficients of t, a row per mode."""
        row = self.inverses(rho)[:, 0]
        return row / np.sqrt(row[:, :1])

    def kappa_derivatives(self, rho: Floats) -> tuple[Floats, Floats]:
        """The first and second derivatives of `kappa` in the correlations.

        The axes are the mode, one or two correlations ``p`` and ``q``, and the entry of
        kappa. With ``G[p] = inv(M) @ basis[p]``, the derivatives of ``row`` are ::

            first[p]     = -G[p] @ row
            second[p, q] = -G[p] @ first[q] - G[q] @ first[p]

        Let ``rate[p] = first[p, 0] / (2 row[0])``, the derivative of
        ``log(sqrt(row[0]))``. The product rule then gives, each over ``sqrt(row[0])``::

            d kappa  = first[p] - rate[p] * row
            dd kappa = second[p, q] - rate[p] * first[q] - rate[q] * first[p]
                       + (3 rate[p] rate[q] - second[p, q, 0] / (2 row[0])) * row
        """
        inverses = self.inverses(rho)
        G = inverses[:, None] @ self.basis
        row = inverses[:, 0]
        first = -np.einsum("mqab,mb->mqa", G, row)
        second = -np.einsum("mpab,mqb->mpqa", G, first)
        second = second + second.swapaxes(1, 2)
        rate = first[..., 0] / (2 * row[:, :1])
        cross = rate[:, :, None, None] * first[:, None]
        row_factor = 3 * rate[:, :, None] * rate[:, None] - second[..., 0] / (
            2 * row[:, :1, None]
        )
        second += (
            row_factor[..., None] * row[:, None, None] - cross - cross.swapaxes(1, 2)
        )
        first -= rate[..., None] * row[:, None]
        root = np.sqrt(row[:, :1, None])
        return first / root, second / root[..., None]


def simulate_lee(
    correlations: Correlations,
    rho: Floats,
    log_p: Floats,
    person: Ints,
    n_persons: int,
    rng: np.random.Generator,
) -> tuple[Floats, Ints]:
    """Standardised errors by equation and person, and a mode per trip.

    The draw is exact for a person with one trip. With several, no joint distribution
    need have Lee's margins: the errors are then normal, and each mode is drawn in
    proportion to its term, which is exact when those terms sum to 1.

    For one trip, the mode is drawn from P, then ``u`` from a standard normal truncated
    above at J, and then ``z`` from ``N(r u, R - outer(r, r))``.
    """
    matrices = correlations.matrices(rho)
    noise = rng.standard_normal((matrices.shape[1] - 1, n_persons))
    z = np.linalg.cholesky(matrices[0, 1:, 1:]) @ noise
    kappa = correlations.kappa(rho)
    terms = log_ndtr(
        kappa[:, :1] * normal_quantile(log_p) + (kappa[:, 1:] @ z)[:, person]
    )
    single = np.bincount(person)[person] == 1
    modes = draw_modes(softmax(np.where(single, log_p, terms), axis=0), rng)

    trips = np.flatnonzero(single)
    log_uniform = log_p[modes[trips], trips] + np.log1p(-rng.random(len(trips)))
    u = normal_quantile(log_uniform)  # a standard normal, cut off above at J
    for mode, cholesky in enumerate(np.linalg.cholesky(matrices)):
        chose_mode = modes[trips] == mode
        people = person[trips[chose_mode]]
        z[:, people] = cholesky[1:] @ np.vstack([u[chose_mode], noise[:, people]])
    return z, modes
