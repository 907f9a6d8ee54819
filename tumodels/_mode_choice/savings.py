"""The derivatives of utility in time and cost, and the VTTS that they give."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tumodels._core.arrays import Bools, Floats, Ints
from tumodels._core.units import PER_HOUR
from tumodels._mode_choice.design import Alternatives
from tumodels._mode_choice.specification import Structure


@dataclass(frozen=True)
class Slope:
    """The derivative of one mode's design in an attribute, on the mode's rows.

    `values` covers the design columns at `positions`. It has a single column when
    the derivative is the same on every row, as in a linear utility.
    """

    positions: list[int]
    values: Floats

    def at(self, params: Floats) -> Floats:
        """The marginal utility."""
        return params[self.positions] @ self.values


class Savings:
    """Marginal utilities by mode, for the rows of a table."""

    def __init__(self, structure: Structure, alternatives: Alternatives) -> None:
        self.structure, self.alternatives = structure, alternatives

    @cached_property
    def rows(self) -> list[Ints]:
        """The rows of each mode."""
        mode = self.alternatives.trips.mode
        return [np.flatnonzero(mode == m) for m in range(len(self.structure.modes))]

    def _slopes(self, name: Any) -> dict[int, Slope]:
        """By mode, leaving out the modes whose utility does not depend on it."""
        positions = self.structure.encoder.varying_with(name)
        values = self.structure.encoder.only(positions).slopes(
            self.alternatives.columns(self.structure),
            self.alternatives.rows.labels,
            name,
        )
        slopes = {}
        for mode, rows in enumerate(self.rows):
            own = values.take(rows, axis=1)
            if own.any():
                same = (own == own[:, :1]).all()
                slopes[mode] = Slope(positions, own[:, :1].copy() if same else own)
        return slopes

    @cached_property
    def cost(self) -> dict[int, Slope]:
        """The slopes in cost."""
        name = self.structure.spec.cost
        return {} if name is None else self._slopes(name)

    @cached_property
    def time(self) -> dict[tuple[int, Any], Slope]:
        """The slopes in each time, by mode and time, where there is a VTTS."""
        times = self.structure.spec.time if self.cost else []
        slopes = {name: self._slopes(name) for name in times}
        return {
            (mode, name): slopes[name][mode]
            for mode, cost in self.cost.items()
            for name in times
            if mode in slopes[name] and cost.values.any(axis=0).all()
        }

    def component(self, name: Any) -> Any:
        """How a time appears in labels: not at all, unless there is a list of them."""
        return name if self.structure.spec.split_time else None

    def vtts(self, mode: int, name: Any, params: Floats) -> Floats:
        """The VTTS in money per hour, on each of the mode's rows or on all."""
        per_hour = PER_HOUR[self.structure.spec.time_unit or "hours"]
        return per_hour * self.time[mode, name].at(params) / self.cost[mode].at(params)

    @cached_property
    def _priced(self) -> Bools:
        """Each trip's paid modes, or all if none is: a slope at 0 may be unbounded."""
        cost = self.alternatives.rows.lookup(self.structure.spec.cost).to_numpy(float)
        paid = self.alternatives.trips.by_mode(cost) != 0
        return paid | ~paid.any(axis=0)

    def utility_of_money(self, params: Floats, probabilities: Floats) -> Floats:
        """By trip: the marginal utility of money, averaged over the likely modes."""
        trips = self.alternatives.trips
        slopes = np.zeros(len(trips.mode))
        for mode, slope in self.cost.items():
            slopes[self.rows[mode]] = -slope.at(params)
        table = trips.by_mode(slopes)
        weights = (probabilities + 1e-300) * (table != 0) * self._priced
        return (weights * table).sum(axis=0) / weights.sum(axis=0)
