"""The integrand of a mixed logit in which only the modes' constants are random.

The exponential of a utility then factors into a part by trip and a part by draw::

    exp(utility[mode, trip, draw]) = by_trip[mode, trip] * by_draw[mode, draw]

So each trip's denominator is the matrix product ``totals = by_trip' @ by_draw``, and no
trip needs an exponential of its own at each draw. With ``x`` the design less that of
the chosen mode, and ``p`` those terms over ``totals``, a trip's log probability has ::

    gradient = -sum_j p_j x_j
    hessian = -sum_{j < k} p_j p_k (x_j - x_k) (x_j - x_k)'

and both factor in the same way.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._integration.integral import Terms, triangle
from tumodels._mode_choice.data.design_matrix import DesignMatrix
from tumodels._mode_choice.likelihood.blocks import differenced
from tumodels._mode_choice.likelihood.integrand import (
    ChoiceIntegrand,
    choice_integrands,
)
from tumodels._mode_choice.specification.utility import Utility

_WIDEST = 300.0  # beyond this gap in utility between draws, a square would overflow


@dataclass(frozen=True)
class _PairTerms(Terms):
    """Terms whose Hessian is a sum over the trips and their pairs of modes.

    `hessian` has one over the square of each trip's denominator.
    """

    by_trip: Floats | None = None
    by_draw: Floats | None = None

    def second(self, weights: Floats | None = None) -> Floats:
        assert self.hessian is not None and self.factor is not None
        assert self.by_trip is not None and self.by_draw is not None
        people, _, draws = self.hessian.shape
        weights = np.eye(draws)[None] if weights is None else weights
        right = self.by_draw[:, :, None] * weights.swapaxes(1, 2)[:, None]
        sums = self.hessian @ right.reshape(people, -1, draws).swapaxes(1, 2)
        sums = sums.reshape(people, -1, weights.shape[2])
        sums *= self.by_trip.reshape(people, -1, 1)
        return self.factor @ sums


@dataclass(frozen=True)
class RandomConstantsIntegrand:
    """A `ChoiceIntegrand` by mode. `design` is by person, mode, coefficient and trip.

    It is relative to the chosen mode, and `unavailable` is minus infinity for a mode
    that is not available. `constants` has each person's columns of the random
    coefficients, by mode, and `counts` how often they chose each mode.
    """

    general: ChoiceIntegrand
    design: Floats
    unavailable: Floats
    constants: Floats
    counts: Floats

    @property
    def units(self) -> Ints:
        """The people."""
        return self.general.units

    @property
    def width(self) -> int:
        """The numbers that one draw of one person takes."""
        modes, size, trips = self.design.shape[1:]
        return 3 * trips + modes * (size + modes * modes)

    @cached_property
    def _pairs(self) -> tuple[Ints, ...]:
        return np.triu_indices(self.design.shape[1], 1)

    def _products(self, some: slice | Ints) -> Floats:
        """Minus the outer products of the gaps between modes, by trip and pair."""
        design, (first, second) = self.design[some].transpose(0, 2, 3, 1), self._pairs
        gaps = (design[..., first] - design[..., second]).reshape(*design.shape[:2], -1)
        rows, columns, _ = triangle(design.shape[1])
        return (-gaps)[:, rows] * gaps[:, columns]

    @cached_property
    def _kept(self) -> Floats:
        return self._products(slice(None))

    def terms(self, some: slice | Ints, arguments: Floats, order: int) -> Terms:
        """The log probability of each person's choices, by draw."""
        design, random = self.design[some], self.general.utility.random
        people, modes, size, trips = design.shape
        shifts = self.constants[some] @ (
            arguments[:, random] - arguments[:, random, :1]
        )
        shifts -= shifts.max(axis=1, keepdims=True)
        if shifts.min() < -_WIDEST:
            return self.general.terms(some, arguments, order)
        first = (arguments[:, None, None, :, 0] @ design)[:, :, 0] + self.unavailable[
            some
        ]
        top = first.max(axis=1, keepdims=True)
        by_trip, by_draw = np.exp(first - top), np.exp(shifts)
        totals = by_trip.swapaxes(1, 2) @ by_draw
        half = trips // 2  # one logarithm serves two trips
        value = (self.counts[some] @ shifts)[:, 0] - top.sum(axis=2)
        value -= np.log(totals[:, :half] * totals[:, half : 2 * half]).sum(axis=1)
        value -= np.log(totals[:, 2 * half :]).sum(axis=1)
        if order < 1:
            return Terms(value)
        inverse = np.reciprocal(totals, out=totals)
        by_mode = (design * by_trip[:, :, None]).reshape(people, -1, trips) @ inverse
        gradient = np.einsum(
            "njkr,njr->nkr", by_mode.reshape(people, modes, size, -1), -by_draw
        )
        if order == 1:
            return Terms(value, gradient)
        one, other = self._pairs
        return _PairTerms(
            value,
            gradient,
            np.square(inverse, out=inverse),
            triangle(size)[2],
            self._kept[some] if self.general.keeps_products else self._products(some),
            (by_trip[:, one] * by_trip[:, other]).swapaxes(1, 2),
            by_draw[:, one] * by_draw[:, other],
        )


def _by_mode(
    general: ChoiceIntegrand, trips: DesignMatrix, chosen: Ints, constants: Floats
) -> RandomConstantsIntegrand:
    """The people of a general integrand, with their design by mode, not by slot."""
    own, made = general.trips, general.trips >= 0
    rows, picked = trips.row_of[:, own], trips.row_of[chosen[own], own]
    # An empty place is a trip with no choice, so it adds nothing.
    is_picked = rows == picked
    available = np.where(made, rows >= 0, is_picked)
    design = trips.design[:, np.where(available, rows, picked)]
    design -= trips.design[:, None, picked]
    return RandomConstantsIntegrand(
        general,
        np.ascontiguousarray(design.transpose(2, 1, 0, 3)),
        np.where(available, 0.0, -np.inf).swapaxes(0, 1),
        constants[general.units],
        is_picked.sum(axis=2, dtype=float).T[:, None],
    )


def integrands(
    utility: Utility, trips: DesignMatrix, chosen: Ints, person: Ints, size: int
) -> list[ChoiceIntegrand] | list[RandomConstantsIntegrand]:
    """The choices of `size` people, in the fastest form that the model allows."""
    (block,) = differenced(trips, chosen, trips.n_trips)
    general = choice_integrands(utility, block, person, size)
    linear = utility.is_linear and all(d.is_linear for d in utility.distributions)
    if (
        not linear
        or len(utility.of_nests)
        or trips.n_modes > len(block.unavailable) + 1
    ):
        return general
    columns, cells = trips.design[utility.random].T, (person[trips.trip], trips.mode)
    constants = np.zeros((size, trips.n_modes, len(utility.random)))
    constants[cells] = columns
    if len(person) == size or not np.array_equal(constants[cells], columns):
        return general
    return [_by_mode(item, trips, chosen, constants) for item in general]
