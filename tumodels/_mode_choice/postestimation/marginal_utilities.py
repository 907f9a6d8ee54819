"""The derivatives of utility in time and cost, and the VTTS that they give.

By the chain rule through the formula, on each row ::

    marginal utility of x = design coefficients @ d(design) / dx
    VTTS = per_hour * marginal utility of time / marginal utility of cost
"""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property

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

    `refusals` says, by column, why a time or the cost has no derivative.
    """

    def __init__(self, structure: ChoiceStructure, alternatives: EncodedTable) -> None:
        self.structure, self.alternatives = structure, alternatives
        self.refusals: dict[Hashable, str] = {}
        self.columns = alternatives.columns(structure)
        spec = structure.spec
        #: By mode, on the rows where utility depends on the cost.
        self.cost = {} if spec.cost is None else self._paying(spec.cost)
        #: By time and mode, on all of the mode's rows.
        self.durations = {name: self._by_mode(name) for name in spec.time}
        #: The VTTS in money per hour, by mode and time.
        self.vtts = {
            (mode, name): ratio
            for mode in self.cost
            for name, by_mode in self.durations.items()
            if (ratio := self._over_cost(mode, by_mode[mode], spec.reading.per_hour))
        }

    def _follows_the_mode(self, name: Hashable) -> bool:
        """Whether a column enters linearly, interacted with nothing but the mode."""
        encoder = self.structure.encoder
        mode = self.structure.spec.mode
        factors = (
            mentions(code)
            for position in encoder.using(name)
            for code in encoder.columns[position].parts
        )
        return not self.structure.omitted.encoder.using(name) and all(
            factor.alone == name or (factor.plain and factor.category == mode)
            for factor in factors
        )

    def _by_mode(self, name: Hashable) -> dict[int, DesignDerivative]:
        """The derivative of the design in a column, on each mode's rows.

        If the column `_follows_the_mode`, the derivative is the same on all rows of a
        mode, so as a shortcut only the first is computed.
        """
        rows = {
            mode: mode_rows
            for mode, mode_rows in enumerate(self.rows)
            if len(mode_rows)
        }
        if not self._follows_the_mode(name):
            derivatives = self.derivatives(name)
            return {
                mode: DesignDerivative.of(*derivatives, mode_rows)
                for mode, mode_rows in rows.items()
            }
        first = self.columns.take([mode_rows[0] for mode_rows in rows.values()])
        positions = self.structure.encoder.varying_with(name)
        encoder = self.structure.encoder.only(positions)
        values = encoder.derivatives(replace(first, perturbation=None), name)
        return {
            mode: DesignDerivative(positions, values[:, [i]], mode_rows)
            for i, (mode, mode_rows) in enumerate(rows.items())
        }

    def _paying(self, name: Hashable) -> dict[int, DesignDerivative]:
        """The cost's derivative by mode, on the rows where it is not 0."""
        return {
            mode: derivative.only(derivative.rows[paying])
            if len(paying) > 1
            else derivative
            for mode, derivative in self._by_mode(name).items()
            if (paying := np.asarray(derivative.values.any(axis=0))).any()
        }

    def _over_cost(
        self, mode: int, top: DesignDerivative, factor: float
    ) -> WillingnessToPay | None:
        cost = self.cost[mode]
        utility = self.structure.utility
        top = top.only(cost.rows)
        return (
            WillingnessToPay(utility, top, cost, factor) if top.values.any() else None
        )

    def price(
        self, mode: int, derivatives: tuple[list[int], Floats], factor: float
    ) -> WillingnessToPay | None:
        """``factor`` times a marginal utility over that of the cost, for one mode.

        It covers the rows where utility depends on the cost, and is None if it is 0 on
        all.
        """
        return self._over_cost(
            mode, DesignDerivative.of(*derivatives, self.cost[mode].rows), factor
        )

    @cached_property
    def rows(self) -> list[Ints]:
        """The rows of each mode."""
        trips = self.alternatives.trips
        return [np.flatnonzero(trips.mode == m) for m in range(trips.n_modes)]

    def derivatives(self, name: Hashable) -> tuple[list[int], Floats]:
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

    def attribute(self, name: Hashable) -> tuple[list[int], Floats]:
        """The `derivatives` of a column that a user names."""
        encoder = self.structure.encoder
        if not encoder.varying_with(name):
            known = filter(encoder.varying_with, self.structure.variables.columns)
            raise SpecificationError(
                f"{name!r} is not a numeric variable of the utility; for a category or "
                f"a threshold, use scenario(). {suggestion(name, known)}"
            )
        return self.derivatives(name)

    def component(self, name: Hashable) -> Hashable:
        """How a time appears in labels: not at all, unless there is a list of them."""
        return name if self.structure.spec.split_time else None

    def utility_of_money(self, params: Floats) -> Floats:
        """Minus the derivative of utility in the cost, by row; 0 if there is none."""
        money = np.zeros(len(self.columns))
        for derivative in self.cost.values():
            money[derivative.rows] = -derivative.at(params)
        return money * self.alternatives.trips.scales(params)
