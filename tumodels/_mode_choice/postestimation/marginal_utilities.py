"""The derivatives of utility in time and cost, and the VTTS that they give."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._formulas.expression import NoDerivative
from tumodels._formulas.parsing import mentions
from tumodels._messages import suggestion
from tumodels._mode_choice.data.sample import EncodedTable
from tumodels._mode_choice.postestimation.willingness_to_pay import (
    DesignDerivative,
    WillingnessToPay,
)
from tumodels._mode_choice.specification.structure import ChoiceStructure
from tumodels.exceptions import SpecificationError


class MarginalUtilities:
    """Marginal utilities by mode, for the rows of a table.

    `refusals` says, by column, why a time or the cost has no slope.
    """

    def __init__(self, structure: ChoiceStructure, alternatives: EncodedTable) -> None:
        self.structure, self.alternatives = structure, alternatives
        self.refusals: dict[Any, str] = {}
        self.columns, spec = alternatives.columns(structure), structure.spec
        #: By mode, on the rows where utility depends on the cost.
        self.cost = {} if spec.cost is None else self._paying(spec.cost)
        #: By time and mode, on all of the mode's rows.
        self.durations = {name: self._by_mode(name) for name in spec.time}
        #: The VTTS in money per hour, by mode and time.
        self.vtts = {
            (mode, name): ratio
            for mode in self.cost
            for name, found in self.durations.items()
            if (ratio := self._over_cost(mode, found[mode], spec.reading.per_hour))
        }

    def _follows_the_mode(self, name: Any) -> bool:
        """Whether a column stands as it is, times nothing but the mode."""
        encoder, mode = self.structure.encoder, self.structure.spec.mode
        found = (
            mentions(code)
            for position in encoder.using(name)
            for code in encoder.columns[position].parts
        )
        return not self.structure.omitted.encoder.using(name) and all(
            own.alone == name or (own.plain and own.category == mode) for own in found
        )

    def _by_mode(self, name: Any) -> dict[int, DesignDerivative]:
        """A column's slopes on each mode's rows."""
        rows = {mode: own for mode, own in enumerate(self.rows) if len(own)}
        if not self._follows_the_mode(name):
            found = self.derivatives(name)
            return {
                mode: DesignDerivative.of(*found, own) for mode, own in rows.items()
            }
        first = self.columns.take([own[0] for own in rows.values()])
        positions = self.structure.encoder.varying_with(name)
        encoder = self.structure.encoder.only(positions)
        values = encoder.derivatives(replace(first, perturbation=None), name)
        return {
            mode: DesignDerivative(positions, values[:, [i]], own)
            for i, (mode, own) in enumerate(rows.items())
        }

    def _paying(self, name: Any) -> dict[int, DesignDerivative]:
        return {
            mode: slope.only(slope.rows[paying]) if len(paying) > 1 else slope
            for mode, slope in self._by_mode(name).items()
            if (paying := np.asarray(slope.values.any(axis=0))).any()
        }

    def _over_cost(
        self, mode: int, top: DesignDerivative, factor: float
    ) -> WillingnessToPay | None:
        cost, utility = self.cost[mode], self.structure.utility
        top = top.only(cost.rows)
        return (
            WillingnessToPay(utility, top, cost, factor) if top.values.any() else None
        )

    def price(
        self, mode: int, slopes: tuple[list[int], Floats], factor: float
    ) -> WillingnessToPay | None:
        """Some slopes over that of the cost, on a mode's paying rows; None if 0."""
        return self._over_cost(
            mode, DesignDerivative.of(*slopes, self.cost[mode].rows), factor
        )

    @cached_property
    def rows(self) -> list[Ints]:
        """The rows of each mode."""
        trips = self.alternatives.trips
        return [np.flatnonzero(trips.mode == m) for m in range(trips.n_modes)]

    def derivatives(self, name: Any) -> tuple[list[int], Floats]:
        """The design columns that move with a data column, and their derivatives."""
        encoder = self.structure.encoder
        positions = encoder.varying_with(name)
        try:
            if not self.structure.omitted.hides_derivative(encoder, self.columns, name):
                return positions, encoder.only(positions).derivatives(
                    self.columns, name
                )
            self.refusals[name] = (
                f"The effect of {name!r} is known only relative to a reference, since "
                "the column does not differ between the modes of a trip. Use data in "
                "which it does."
            )
        except NoDerivative as error:
            self.refusals[name] = str(error)
        return [], np.zeros((0, len(self.columns)))

    def attribute(self, name: Any) -> tuple[list[int], Floats]:
        """The `derivatives` of a column that a user names."""
        encoder = self.structure.encoder
        if not encoder.varying_with(name):
            known = filter(encoder.varying_with, self.structure.variables.columns)
            raise SpecificationError(
                f"{name!r} is not a numeric variable of the utility; for a category or "
                f"a threshold, use scenario(). {suggestion(name, known)}"
            )
        return self.derivatives(name)

    def component(self, name: Any) -> Any:
        """How a time appears in labels: not at all, unless there is a list of them."""
        return name if self.structure.spec.split_time else None

    def utility_of_money(self, params: Floats) -> Floats:
        """By row; 0 where utility does not depend on the cost."""
        money = np.zeros(len(self.columns))
        for slope in self.cost.values():
            money[slope.rows] = -slope.at(params)
        return money * self.alternatives.trips.scales(params)
