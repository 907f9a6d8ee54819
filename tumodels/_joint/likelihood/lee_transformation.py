"""Lee's transformation: the chance of a mode, given the residuals.

The term is ``NormalCDF(t)`` with ``t = (J - r'Qz) / sqrt(1 - r'Qr)``, Q the inverse
of R. That is linear in ``(J, z)``: ``t = kappa @ (J, z)``, where kappa is the first
row of the inverse of their joint correlation matrix over the root of its first entry.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtri_exp, softmax

from tumodels._arrays import Floats, Ints
from tumodels._mode_choice.data.design_matrix import draw_modes
from tumodels._optimisation.correlation import pair_basis, precision

LOG_ROOT_2PI = float(np.log(2 * np.pi) / 2)


def normal_quantile(log_p: Floats) -> Floats:
    """J from log P. It stays finite (near 30) where P rounds to 1."""
    return ndtri_exp(np.minimum(log_p, -1e-200))


@dataclass(frozen=True)
class Correlations:
    """The joint correlation matrix of ``(J, z)`` for each mode.

    `basis` is its derivative: mode, correlation, row, column. The correlations are
    those between equations, then those with modes.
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
        """From the pairs (equation, mode) that are free."""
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
        """Their inverses; the first entry of each is ``1 / (1 - r'Qr)``."""
        return np.array([precision(matrix)[0] for matrix in self.matrices(rho)])

    def kappa(self, rho: Floats) -> Floats:
        """The coefficients of t, a row per mode."""
        row = self.inverses(rho)[:, 0]
        return row / np.sqrt(row[:, :1])

    def kappa_derivatives(self, rho: Floats) -> tuple[Floats, Floats]:
        """The two derivatives of `kappa`, with the correlations on the middle axes."""
        inverses = self.inverses(rho)
        turned = inverses[:, None] @ self.basis
        row = inverses[:, 0]
        first = -np.einsum("mqab,mb->mqa", turned, row)
        second = -np.einsum("mpab,mqb->mpqa", turned, first)
        second = second + second.swapaxes(1, 2)
        # kappa is row / sqrt(row[0]), and `rate` the derivative of log(row[0]) / 2.
        rate = first[..., 0] / (2 * row[:, :1])
        cross = rate[:, :, None, None] * first[:, None]
        bend = 3 * rate[:, :, None] * rate[:, None] - second[..., 0] / (
            2 * row[:, :1, None]
        )
        second += bend[..., None] * row[:, None, None] - cross - cross.swapaxes(1, 2)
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
    below = log_p[modes[trips], trips] + np.log1p(-rng.random(len(trips)))
    u = normal_quantile(below)  # a standard normal, cut off above at J
    for mode, root in enumerate(np.linalg.cholesky(matrices)):
        own = modes[trips] == mode
        people = person[trips[own]]
        z[:, people] = root[1:] @ np.vstack([u[own], noise[:, people]])
    return z, modes
