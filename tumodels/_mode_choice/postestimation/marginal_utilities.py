"""The derivatives of utility in time and cost, and the VTTS that they give.

By the chain rule through the formula, on each row ::

    marginal utility of x = design coefficients @ d(design) / dx
    VTTS = per_hour * marginal utility of time / marginal utility of cost
"""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from tumodels._arrays import Bools, Floats, Ints
from tumodels._formulas.columns import Columns
from tumodels._formulas.encoder import Encoder
from tumodels._formulas.expression import NoDerivative
from tumodels._formulas.parsing import mentions
from tumodels._messages import Message, suggestion
from tumodels._mode_choice.data.column_kinds import ColumnKinds
from tumodels._mode_choice.data.sample import EncodedTable
from tumodels._mode_choice.postestimation.willingness_to_pay import (
    DesignDerivative,
    WillingnessToPay,
)
from tumodels._mode_choice.specification.structure import ChoiceStructure
from tumodels.exceptions import SpecificationError

RELATIVE = (
    "The effect of {!r} on utility is known only relative to a reference: the column "
    "does not differ between the modes of a trip, and only differences of utility are "
    "identified."
)


def _of_dummies(encoder: Encoder, mode: Hashable, sides: list[Columns]) -> Bools:
    """Which design columns are products of categories and dummies alone."""

    def is_dummy(code: str) -> bool:
        factor = encoder.factors[code]
        if factor.levels is not None or list(factor.expression.kinds) == [mode]:
            return True
        return all(np.isin(factor.numbers(data), [-1, 0, 1]).all() for data in sides)

    codes = {code for column in encoder.columns for code in column.parts}
    dummies = set(filter(is_dummy, codes))
    return np.array([set(c.parts) <= dummies for c in encoder.columns], bool)


class MarginalUtilities:
    """Marginal utilities by mode, for the rows of a table.

    `refusals` says, by column, why a time or the cost has no derivative.
    """

    def __init__(self, structure: ChoiceStructure, alternatives: EncodedTable) -> None:
        self.structure, self.alternatives = structure, alternatives
        self.refusals: dict[Hashable, Message] = {}
        self.columns = alternatives.columns(structure)
        self.kinds = ColumnKinds(structure, alternatives.fitted or alternatives.rows)
        spec = structure.spec
        #: By mode, on the rows where utility depends on the cost. An opt-out is among
        #: them, since a scenario may charge for it.
        self.money = {} if spec.cost is None else self._paying(spec.cost)
        #: The part of `money` that values are divided by, which has no opt-out.
        self.cost = self._of_travel(self.money)
        #: By time and mode, on the rows where the derivative is defined.
        self.durations = {
            name: self._of_travel(self._by_mode(name)) for name in spec.time
        }
        #: The VTTS in money per hour, by mode and time.
        self.vtts = {
            (mode, name): ratio
            for mode in self.cost
            for name, by_mode in self.durations.items()
            if mode in by_mode
            and (ratio := self.price(mode, by_mode[mode], spec.reading.per_hour))
        }

    def _of_travel(
        self, by_mode: dict[int, DesignDerivative]
    ) -> dict[int, DesignDerivative]:
        """The derivatives of the modes that are no opt-outs."""
        modes, opt_outs = self.alternatives.modes, self.kinds.opt_outs
        return {m: item for m, item in by_mode.items() if modes[m] not in opt_outs}

    def _follows_the_mode(self, name: Hashable) -> bool:
        """Whether a column enters linearly, interacted with nothing but the mode."""
        encoder = self.structure.encoder
        mode = self.structure.spec.mode
        factors = (
            mentions(code)
            for position in encoder.using(name)
            for code in encoder.columns[position].parts
        )
        multipliers = self.structure.multipliers
        applies = multipliers.applies[: multipliers.n_of_terms, encoder.using(name)]
        if applies.any() or multipliers.columns_moved_by(name):
            return False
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
            derivative = self.derivative(name)
            defined = {m: np.intersect1d(r, derivative.rows) for m, r in rows.items()}
            return {m: derivative.only(r) for m, r in defined.items() if len(r)}
        first = self.columns.take([mode_rows[0] for mode_rows in rows.values()])
        encoder = self.structure.encoder
        positions = encoder.varying_with(name)
        values = encoder.only(positions).derivatives(
            replace(first, perturbation=None), name
        )
        return {
            mode: DesignDerivative(
                positions, values[None, :, [i]], mode_rows, len(encoder.columns)
            )
            for i, (mode, mode_rows) in enumerate(rows.items())
        }

    def _paying(self, name: Hashable) -> dict[int, DesignDerivative]:
        """The cost's derivative by mode, on the rows where it is not 0."""
        return {
            mode: derivative.only(derivative.rows[paying])
            if len(paying) > 1
            else derivative
            for mode, derivative in self._by_mode(name).items()
            if (paying := np.asarray(derivative.is_active.any(axis=0))).any()
        }

    def price(
        self, mode: int, top: DesignDerivative, factor: float
    ) -> WillingnessToPay | None:
        """``factor`` times a marginal utility over that of the cost, for one mode.

        It covers the rows where both are defined and utility depends on the cost. It is
        None if it is 0 on all.
        """
        cost = self.cost[mode]
        if top.rows is not cost.rows:
            rows = np.intersect1d(top.rows, cost.rows, assume_unique=True)
            top, cost = top.only(rows), cost.only(rows)
        if not len(top.rows) or not top.is_active.any():
            return None
        return WillingnessToPay(self.structure.utility, top, cost, factor)

    @cached_property
    def rows(self) -> list[Ints]:
        """The rows of each mode."""
        trips = self.alternatives.trips
        return [np.flatnonzero(trips.mode == m) for m in range(trips.n_modes)]

    def unidentified(self, name: Hashable) -> Bools:
        """The rows on which a column's effect needs a coefficient that was left out."""
        structure = self.structure
        return structure.omitted.hides_derivative(structure.encoder, self.columns, name)

    def why_unidentified(self, name: Hashable) -> Message:
        """The reason that a column's effect on utility is not known."""
        if self.kinds.is_trait(name):
            return Message("unidentified_effect", RELATIVE.format(name))
        return Message(
            "unidentified_effect",
            f"The effect of {name!r} is not identified, since it needs a coefficient "
            "that was left out of the fit.",
            advice="The summary says which.",
        )

    def _derivative(self, name: Hashable) -> DesignDerivative:
        """The `derivative` in a column; raises if no row has one."""
        structure, columns = self.structure, self.columns
        encoder, of_terms = structure.encoder, structure.multipliers.of_terms
        moved = structure.multipliers.columns_moved_by(name)
        positions = sorted({*encoder.varying_with(name), *moved})
        unknown = self.unidentified(name)
        if unknown.all() or self.kinds.shifts_constants(name):
            raise NoDerivative(self.why_unidentified(name))
        dx = encoder.only(positions).derivatives(columns, name)
        with np.errstate(invalid="ignore"):
            dz = of_terms.derivatives(columns, name) if moved else None
        return self._with_multipliers(positions, dx, dz, unknown)

    def derivative(self, name: Hashable) -> DesignDerivative:
        """The design's derivative in a time or the cost, on all rows that have one."""
        try:
            return self._derivative(name)
        except NoDerivative as error:
            self.refusals[name] = error.reason
        size = len(self.columns)
        return self._with_multipliers(
            [], np.zeros((0, size)), None, np.zeros(size, bool)
        )

    def _with_multipliers(
        self, positions: list[int], dx: Floats, dz: Floats | None, unknown: Bools
    ) -> DesignDerivative:
        """A derivative, from those of the design and of the multipliers' columns.

        It leaves out the `unknown` rows, and those where a term moves whose multiplier
        is undefined.
        """
        trips, multipliers = self.alternatives.trips, self.structure.multipliers
        count, rows = multipliers.n_of_terms, np.arange(len(trips.trip))
        applies = multipliers.applies[:count, positions, None]
        if not applies.any():
            if unknown.any():
                dx, rows = dx[:, ~unknown], rows[~unknown]
            return DesignDerivative(positions, dx[None], rows, len(trips.design))
        with np.errstate(invalid="ignore"):
            undefined = ~np.isfinite(multipliers.of_terms.encode(self.columns))
        rates = np.zeros((count, *dx.shape))
        if dz is not None:
            rates = (
                applies * trips.design[positions] * np.where(undefined, 0, dz)[:, None]
            )
        is_active = (dx != 0) | rates.any(axis=0)
        logs = applies * is_active * trips.scaling[:count, None]
        layers = np.concatenate([dx[None], logs, rates])
        defined = ~(applies * (dx != 0) * undefined[:, None]).any(axis=(0, 1))
        defined &= ~unknown
        return DesignDerivative(
            positions, layers[..., defined], rows[defined], len(trips.design)
        )

    def require_numeric(self, name: Hashable) -> None:
        """Raise unless some formula of the model has a derivative in a column."""
        structure = self.structure
        others = structure.omitted.encoder, structure.multipliers.scale
        known = [
            column
            for column in structure.variables.columns
            if structure.varies_with(column)
            or any(encoder.varying_with(column) for encoder in others)
            if self.kinds.is_number(column)
        ]
        if name not in known:
            advice = suggestion(name, known)
            if name in structure.variables.columns:
                advice = "It enters as a category or a threshold, so use scenario()."
            raise SpecificationError(
                f"{name!r} is not a numeric variable of the utility. {advice}"
            )

    def attribute(self, name: Hashable) -> DesignDerivative:
        """The derivative of the design in a column that a user names."""
        self.require_numeric(name)
        self._require_price(name)
        return self._derivative(name)

    def _require_price(self, name: Hashable) -> None:
        """Raise for a column that only the scale formula uses."""
        encoder, multipliers = self.structure.encoder, self.structure.multipliers
        in_terms = encoder.using(name) or multipliers.of_terms.using(name)
        if multipliers.scale.using(name) and not in_terms:
            raise SpecificationError(
                f"{name!r} changes only the scale of utility, which has no price: only "
                "differences of utility are identified, and not the level that it "
                "multiplies."
            )

    def change(self, name: Hashable, old: object, new: object) -> DesignDerivative:
        """The change in the design as a category goes to another level.

        It covers the rows on which that is identified. For the mode itself, it is the
        change in the constants, which may differ by the levels of other categories.
        """
        structure = self.structure
        encoder, omitted = structure.encoder, structure.omitted
        if self.kinds.shifts_constants(name):
            raise SpecificationError(RELATIVE.format(name))
        self._require_price(name)
        if structure.multipliers.columns_moved_by(name):
            raise SpecificationError(
                f"{name!r} is in a multiplier, so a change of level has no single "
                "price. Use scenario()."
            )
        before, after = (
            self.columns.with_values(name, np.repeat(pd.Index([x]), len(self.columns)))
            for x in (old, new)
        )
        positions = encoder.using(name)
        if name == structure.spec.mode:
            # The other terms may be undefined, as a log is at a free mode's cost of 0.
            sides = [self.columns, before, after]
            is_constant = _of_dummies(encoder, name, sides)
            positions = [i for i in positions if is_constant[i]]
            omitted = omitted.only(_of_dummies(omitted.encoder, name, sides))
        moved = encoder.only(positions)
        change = np.zeros((len(encoder.columns), len(self.columns)))
        change[positions] = moved.encode(after) - moved.encode(before)
        unknown = np.asarray(omitted.hides_change(before, after, change).any(axis=0))
        return self._with_multipliers(positions, change[positions], None, unknown)

    def component(self, name: Hashable) -> Hashable:
        """How a time appears in labels: not at all, unless there is a list of them."""
        return name if self.structure.spec.split_time else None

    def utility_of_money(self, params: Floats) -> Floats:
        """Minus the derivative of utility in the cost, by row; 0 if there is none."""
        money = np.zeros(len(self.columns))
        for derivative in self.money.values():
            money[derivative.rows] = -derivative.at(params)
        multipliers = self.structure.multipliers
        of_scale = slice(multipliers.n_of_terms, len(multipliers.applies))
        exponents = params[len(multipliers.design) :][of_scale]
        return money * np.exp(exponents @ self.alternatives.trips.scaling[of_scale])
