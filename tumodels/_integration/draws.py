"""The proposal distribution of each unit, and draws from it.

A proposal for the standard normals ``e`` is a mixture with equal shares. Component
``k`` gives ::

    e = means[k] + roots[k] @ (width * t)

where ``t`` are independent standard logistic variates. Every component supplies the
same number of draws, and a draw is weighted by the density of the whole mixture. If
there are several components, the last is the population distribution: that bounds the
weights, and is called defensive importance sampling.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._integration.sobol import (
    Bits,
    digital_shifts,
    logistic_variates,
    logistic_width,
    sobol,
)
from tumodels._optimisation.likelihood import OutsideDomain

_MOST_EXCESS = 32  # times the usual draws, for one unit


@dataclass(frozen=True)
class Proposal:
    """Each unit's proposal, as fitted at the integral's parameters `centre`.

    Attributes
    ----------
    means, roots
        By unit and component: the mean, and a square root of the covariance.
    base, factor
        Those of the integrand's arguments at the centre.
    gain, mean_shift
        By unit, how its draws follow the posterior away from the centre; see
        `movement`.
    sensitivity, narrowing
        Two quadratic forms in a change of the parameters; see `distortion`.
    weight_variance
        By unit, the variance of its weights over their squared mean.
    is_rough
        Whether it was fitted on few draws, for the early steps of a search.
    """

    centre: Floats
    means: Floats
    roots: Floats
    base: Floats
    factor: Floats
    gain: Floats
    mean_shift: Floats
    sensitivity: Floats
    narrowing: Floats
    weight_variance: Floats
    is_rough: bool = False

    @property
    def n_components(self) -> int:
        """The number of components of each unit's mixture."""
        return self.means.shape[1]

    def movement(
        self, params: Floats, base: Floats, factor: Floats
    ) -> tuple[Floats, Floats]:
        """Each unit's matrix and shift that take a draw ``e0`` to other parameters.

        The draw ``e`` there gives way to the changes ``d_`` since the centre::

            e = e0 - gain @ (d_base + d_factor @ e) + mean_shift @ d_params

        Where a unit's choices pin its coefficients down, the gain undoes that change,
        and the draws stand still in the space of the coefficients. Where they say
        nothing, the gain is 0, and the draws stand still in the space of the normals.
        Either alone would make the derivatives noisy for the other kind of unit.
        """
        matrices = np.eye(factor.shape[1]) + self.gain @ (factor - self.factor)
        try:
            linear = np.asarray(np.linalg.inv(matrices), float)
        except np.linalg.LinAlgError:
            raise OutsideDomain("the draws are too far from the posterior") from None
        shift = self.mean_shift @ (params - self.centre)[:, None]
        shift -= self.gain @ (base - self.base)[..., None]
        return linear, (linear @ shift)[..., 0]

    def distortion(self, params: Floats) -> float:
        """How much other parameters change the log weights, as a root mean square.

        Below 0.3 the draws are as good as new, and at 1 they are poor. `sensitivity`
        gives the first-order change. That misses how a standard deviation that grows
        from 0 narrows the posteriors, which `narrowing` gives.
        """
        change = params - self.centre
        first, second = (
            change @ form @ change for form in (self.sensitivity, self.narrowing)
        )
        return float(np.sqrt(abs(first) + second**2 / 2))

    @cached_property
    def _whitening(self) -> tuple[Floats, Floats]:
        """The inverse of each component's scaled root, and its determinant."""
        inverses = np.linalg.inv(self.roots) / logistic_width(self.means.shape[2])
        return inverses, np.abs(np.linalg.det(inverses))

    def sample(
        self, units: Ints, bits: Bits, precision: type = np.float64
    ) -> tuple[Floats, Floats, Floats]:
        """Draws for some units, from Sobol points by unit, component and dimension.

        The proposal's density is computed in the float type `precision`.

        Returns
        -------
        e : ndarray
            By unit, dimension and draw.
        density : ndarray
            The proposal's, by unit and draw.
        control : ndarray
            The density there of a mixture of normals with the same means and roots. Its
            integral is known to be 1, so its estimate shows much of the draws' error.
        """
        n_units, count, size, _ = bits.shape
        width, means = logistic_width(size), self.means[units, :, :, None]
        inverses, determinants = (array[units] for array in self._whitening)
        t = logistic_variates(bits)
        e = (width * self.roots[units]) @ t + means
        e = e.transpose(0, 2, 1, 3).reshape(n_units, size, -1)
        if count > 1:  # each draw in the coordinates of each component
            t = (inverses.reshape(n_units, -1, size) @ e).reshape(
                n_units, count, size, -1
            )
            t -= inverses @ means
        shares = determinants[:, None] / count
        normal = np.exp(-(width**2) / 2 * np.einsum("nkdr,nkdr->nkr", t, t))
        control = (shares @ normal)[:, 0] * (width**2 / (2 * np.pi)) ** (size / 2)
        # The logistic density is 1 / (4 cosh(t / 2)**2).
        halves = np.multiply(t, 0.5, dtype=precision)
        logistic = 1 / np.cosh(halves, out=halves).prod(axis=2, dtype=float) ** 2
        return e, (shares @ logistic)[:, 0] / 4**size, control


@dataclass(frozen=True)
class Draws:
    """A proposal, and how many draws to take from it.

    `count` is a number, or one for each unit. Each of the `streams` of the `seed` gives
    that many, under digital shifts of its own.
    """

    proposal: Proposal
    count: int | Ints
    seed: int
    streams: tuple[int, ...] = (0,)

    @cached_property
    def counts(self) -> int | Ints:
        """Each unit's number of draws: `count`, or more if its proposal fits badly.

        One such unit can make most of the noise in the estimates. Its draws grow with
        the variance of its weights, which adds at most half to the draws of all units.
        """
        if np.ndim(self.count) or self.proposal.is_rough:
            return self.count
        variances = self.proposal.weight_variance
        excess = variances / (2 * max(variances.mean(), 1))
        return self.count * 2 ** np.log2(excess.clip(1, _MOST_EXCESS)).astype(np.intp)

    @cached_property
    def shifts(self) -> Bits:
        """By stream, unit, component and dimension."""
        shape = (*self.proposal.means.shape, 1)
        return np.array([digital_shifts(self.seed, s, shape) for s in self.streams])

    def points(self, units: Ints, stream: int, first: int, count: int) -> Bits:
        """A stretch of `count` Sobol points for each component of some units."""
        shifts = self.shifts[stream, units]
        return sobol(shifts.shape[2], first, count) ^ shifts
