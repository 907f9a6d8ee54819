"""An integrand's design times its multipliers, with derivatives in their parameters.

Let ``b`` be the design coefficients, ``x`` the design times its multipliers, and ``z``
the multipliers' columns. With ``a[m]`` marking the design columns that ``z[m]`` applies
to, a mode's utility ``u = b @ x`` has these derivatives in the parameters ``g``::

    du / dg[m]          = b @ (a[m] * z[m] * x)
    d2u / db dg[m]      = a[m] * z[m] * x
    d2u / dg[m] dg[n]   = b @ (a[m] * a[n] * z[m] * z[n] * x)

Each is ``b`` times a design of its own, taken relative to the chosen mode as the
utilities are. The chain rule then carries the kernel's derivatives in ``u`` to ``g``.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tumodels._arrays import Bools, Floats
from tumodels._integration.integral import triangle


@dataclass(frozen=True)
class MultipliedDesign:
    """Some people's design under multipliers with the parameters `exponents`.

    Attributes
    ----------
    differences, chosen
        The design of the non-chosen modes less that of the chosen one, and that of the
        chosen one, by person, coefficient, slot and trip.
    scaling
        The multipliers' columns by person, column, slot and trip, with the chosen mode
        in a first slot.
    applies
        By multiplier column and coefficient, whether it multiplies that one.
    """

    differences: Floats
    chosen: Floats
    scaling: Floats
    applies: Bools
    exponents: Floats

    @cached_property
    def _multipliers(self) -> Floats:
        people, count, *shape = self.scaling.shape
        logs = (self.applies.T * self.exponents) @ self.scaling.reshape(
            people, count, -1
        )
        return np.exp(logs, out=logs).reshape(people, -1, *shape)

    def _derivative(self, *columns: int) -> Floats:
        """The multiplied design, or its derivative in the parameters of some `columns`.

        It is relative to the chosen mode, and by person, coefficient, slot and trip.
        """
        factors = self._multipliers
        for m in columns:
            factors = factors * (self.applies[m, :, None, None] * self.scaling[:, [m]])
        of_chosen, of_others = factors[:, :, :1], factors[:, :, 1:]
        return self.differences * of_others + self.chosen * (of_others - of_chosen)

    @cached_property
    def design(self) -> Floats:
        """The multiplied design, by person, coefficient, slot and trip."""
        return self._derivative()

    @property
    def _pairs(self) -> list[tuple[int, int]]:
        return [(m, n) for m in range(len(self.applies)) for n in range(m + 1)]

    @cached_property
    def _first_derivatives(self) -> Floats:
        """By person, multiplier column, coefficient, slot and trip."""
        return np.stack(list(map(self._derivative, range(len(self.applies)))), axis=1)

    @cached_property
    def _all_derivatives(self) -> Floats:
        """The first derivatives, and after them the second ones of the `_pairs`."""
        seconds = np.stack([self._derivative(*pair) for pair in self._pairs], axis=1)
        return np.concatenate([self._first_derivatives, seconds], axis=1)

    def derivatives(
        self,
        design: Floats,
        coefficients: Floats,
        of_loss: Floats,
        hessian: Floats | None,
    ) -> tuple[Floats, Floats | None]:
        """The gradient in the multipliers' parameters, and their rows of the Hessian.

        `design` is by person, parameter, variable and trip. `of_loss` and
        `hessian` are the kernel's derivatives in those variables. The results are by
        person and multiplier column, and have the draws last.
        """
        people, size, count, trips = design.shape
        n_columns, slots = self.differences.shape[1:3]
        each = range(len(self.applies))
        designs = self._first_derivatives if hessian is None else self._all_derivatives
        stacked = designs.reshape(people, -1, slots * trips)
        # By derivative of the design and by coefficient: its product with the gradient
        # in the utilities. One large product is faster than many small ones.
        mixed = -stacked @ of_loss[:, :slots].reshape(people, slots * trips, -1)
        mixed = mixed.reshape(*designs.shape[:3], -1)
        totals = np.einsum("ndkr,nkr->ndr", mixed, coefficients)
        if hessian is None:
            return totals, None
        firsts = designs.reshape(*designs.shape[:3], -1)
        moves = [firsts[:, m].swapaxes(1, 2) @ coefficients for m in each]
        rows = np.empty((people, len(each), size, of_loss.shape[-1]))
        for m in each:
            product = _hessian_times(hessian, moves[m], count, slots)
            product = product.reshape(people, count * trips, -1)
            rows[:, m] = design.reshape(people, size, -1) @ product
            rows[:, m, :n_columns] += mixed[:, m]
            for n in range(m + 1):
                both = np.einsum("nsr,nsr->nr", moves[n], product[:, : slots * trips])
                both += totals[:, len(each) + self._pairs.index((m, n))]
                rows[:, m, n_columns + n] = rows[:, n, n_columns + m] = both
        return totals[:, : len(each)], rows


def _hessian_times(hessian: Floats, move: Floats, count: int, slots: int) -> Floats:
    """Each trip's Hessian in its `count` variables, times a `move` of its utilities."""
    move = move.reshape(len(move), slots, *hessian.shape[2:])
    cells = triangle(count)[2]
    product = np.empty((len(move), count, *hessian.shape[2:]))
    for i in range(count):
        np.multiply(hessian[:, cells[i, 0]], move[:, 0], out=product[:, i])
        for slot in range(1, slots):
            product[:, i] += hessian[:, cells[i, slot]] * move[:, slot]
    return product
