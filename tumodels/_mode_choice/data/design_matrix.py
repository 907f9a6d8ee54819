"""The design of the available modes, and their utilities."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tumodels._arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class DesignMatrix:
    """The available rows of a long table, as arrays with no labels or choices.

    It is made by applying the formula to the rows that pass the checks of `ChoiceSets`.
    `design` is by column and row, and so is `scaling`, which has the columns of the
    multipliers and the scale. `applies` says which design columns each of those
    multiplies. `trip` and `mode` have each row's codes.
    """

    design: Floats
    trip: Ints
    mode: Ints
    n_trips: int
    n_modes: int
    scaling: Floats
    applies: Bools

    def by_mode(self, values: Floats | Ints | float, absent: float = 0.0) -> Floats:
        """Values of the rows as a table of modes by trips."""
        table = np.full((self.n_modes, self.n_trips), absent)
        table[self.mode, self.trip] = values
        return table

    @cached_property
    def sizes(self) -> Ints:
        """The number of modes available on each trip."""
        return np.bincount(self.trip, minlength=self.n_trips)

    def utilities(self, params: Floats) -> Floats:
        """Utilities by mode and trip; minus infinity where unavailable."""
        utilities = params[: len(self.design)] @ self.multiplied(params)
        return self.by_mode(utilities, -np.inf)

    def multipliers(self, params: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """What each design column is multiplied by on some `rows`."""
        exponents = params[len(self.design) :][: len(self.scaling)]
        return np.exp((self.applies.T * exponents) @ self.scaling[:, rows])

    def multiplied(self, params: Floats) -> Floats:
        """The design times its multipliers, at some design coefficients."""
        if not len(self.scaling):
            return self.design
        return self.design * self.multipliers(params)

    @cached_property
    def row_of(self) -> Ints:
        """The row of each mode and trip; -1 where there is none."""
        rows = np.full((self.n_modes, self.n_trips), -1)
        rows[self.mode, self.trip] = np.arange(len(self.trip))
        return rows


def draw_modes(weights: Floats, rng: np.random.Generator) -> Ints:
    """Draw a mode for each trip, in proportion to `weights` by mode and trip."""
    cumulative = weights.cumsum(axis=0)
    return (cumulative <= rng.random(weights.shape[1]) * cumulative[-1]).sum(axis=0)
