"""The derivatives of utility in time and cost, and the VTTS that they give."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._formulas.expression import NoSlope
from tumodels._formulas.slopes import VERTICAL
from tumodels._mode_choice.design import Alternatives
from tumodels._mode_choice.specification import Structure


@dataclass(frozen=True)
class Slope:
    """The derivative of one mode's design in an attribute, on some of its rows.

    `values` covers the design columns at `positions`. It has a single column when
    the derivative is the same on every row, as in a linear utility.
    """

    positions: list[int]
    values: Floats
    rows: Ints

    @classmethod
    def of(cls, positions: list[int], values: Floats, rows: Ints) -> "Slope":
        """From the derivative on all rows of the table."""
        own = values.take(rows, axis=1)
        same = (own == own[:, :1]).all()
        return cls(positions, own[:, :1].copy() if same else own, rows)

    def at(self, params: Floats) -> Floats:
        """The marginal utility."""
        return params[self.positions] @ self.values


class Savings:
    """Marginal utilities by mode, for the rows of a table.

    `refusals` says, by column, why a time or the cost has no slope.
    """

    def __init__(self, structure: Structure, alternatives: Alternatives) -> None:
        self.structure, self.alternatives = structure, alternatives
        self.refusals: dict[Any, str] = {}
        self.columns, spec = alternatives.columns(structure), structure.spec
        #: By mode, on the rows where utility depends on the cost.
        self.cost: dict[int, Slope] = {}
        #: By mode and time, on the same rows.
        self.time: dict[tuple[int, Any], Slope] = {}
        if spec.cost is not None:
            positions, values = self._slopes(spec.cost)
            paying: Any = values.any(axis=0)
            for mode, rows in enumerate(self.rows):
                if paying[rows].any():
                    self.cost[mode] = Slope.of(positions, values, rows[paying[rows]])
        times = {name: self._slopes(name) for name in spec.time}
        #: By time and mode, on all of the mode's rows.
        self.durations = {
            name: {
                m: Slope.of(*found, rows)
                for m, rows in enumerate(self.rows)
                if len(rows)
            }
            for name, found in times.items()
        }
        for mode, cost in self.cost.items():
            for name, found in times.items():
                slope = self.durations[name][mode]
                if len(cost.rows) < len(slope.rows):
                    slope = Slope.of(*found, cost.rows)
                if slope.values.any():
                    self.time[mode, name] = slope

    @cached_property
    def rows(self) -> list[Ints]:
        """The rows of each mode."""
        trips = self.alternatives.trips
        return [np.flatnonzero(trips.mode == m) for m in range(trips.n_modes)]

    def _slopes(self, name: Any) -> tuple[list[int], Floats]:
        encoder = self.structure.encoder
        positions = encoder.varying_with(name)
        try:
            if not self.structure.omitted.hides_slope(encoder, self.columns, name):
                return positions, encoder.only(positions).slopes(self.columns, name)
            self.refusals[name] = (
                f"The effect of {name!r} is known only relative to a reference, since "
                "the column does not differ between the modes of a trip. Use data in "
                "which it does."
            )
        except NoSlope as error:
            self.refusals[name] = str(error)
        return [], np.zeros((0, len(self.columns)))

    def component(self, name: Any) -> Any:
        """How a time appears in labels: not at all, unless there is a list of them."""
        return name if self.structure.spec.split_time else None

    def vtts(self, mode: int, name: Any, params: Floats) -> Floats:
        """The VTTS in money per hour, on each of the mode's paying rows or on all."""
        per_hour = self.structure.spec.reading.per_hour
        time, cost = self.time[mode, name].at(params), self.cost[mode].at(params)
        return np.where(np.abs(cost) > VERTICAL**0.5, 0.0, per_hour * time / cost)

    def utility_of_money(self, params: Floats) -> Floats:
        """By row; 0 where utility does not depend on the cost."""
        money = np.zeros(len(self.columns))
        for slope in self.cost.values():
            money[slope.rows] = -slope.at(params)
        return money
