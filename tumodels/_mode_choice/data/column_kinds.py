"""What the data of a fit shows about its columns and its alternatives.

A *trait*, such as income, has one value for all modes of a trip. An *amount*, such as
the time, differs between them and has a natural zero, which a dummy has not. An
*opt-out* is an alternative whose time and cost are 0 on every row.
"""

from collections.abc import Hashable
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd

from tumodels._arrays import Bools, Ints
from tumodels._formulas.expression import NoDerivative
from tumodels._input.frames import categories
from tumodels._input.rows import Rows
from tumodels._mode_choice.specification.structure import ChoiceStructure


def is_constant_within(values: pd.Series, groups: Ints) -> bool:
    """Whether each group of rows has a single value, blanks aside."""
    codes = pd.factorize(values)[0]
    codes, groups = codes[codes >= 0], groups[codes >= 0]
    of_group = np.zeros(groups.max(initial=0) + 1, np.intp)
    of_group[groups] = codes
    return bool((codes == of_group[groups]).all())


class ColumnKinds:
    """The traits, the amounts and the opt-outs among the `rows` of a fit."""

    def __init__(self, structure: ChoiceStructure, rows: Rows) -> None:
        self.structure, spec = structure, structure.spec
        self.data = structure.variables.read(rows, rows)
        self.roles = [*spec.time] if spec.cost is None else [*spec.time, spec.cost]

    @cached_property
    def _trip(self) -> Ints:
        return categories(self.data.rows.column(self.structure.spec.trip))[0]

    @cached_property
    def _modes(self) -> tuple[Ints, pd.Index]:
        return categories(self.data.rows.column(self.structure.spec.mode))

    def is_number(self, name: Hashable) -> bool:
        """Whether a column of the formulas holds numbers, which no mode's label is.

        A numeric term may also use labels, as ``np.where(mode == "none", 0, x)`` does.
        """
        structure = self.structure
        if name == structure.spec.mode or name not in structure.variables.columns:
            return False
        values = self.data[name]
        return values.dtype.kind in "ifb" or all(
            isinstance(x, Real) for x in values.dropna().unique().tolist()
        )

    def is_trait(self, name: Hashable) -> bool:
        """Whether a column has one value for all modes of each trip."""
        return is_constant_within(self.data[name], self._trip)

    @cached_property
    def amounts(self) -> list[Hashable]:
        """The times, the cost, and the numeric attributes that are no dummies."""
        return self.roles + [
            name
            for name in self.structure.variables.columns
            if name not in self.roles
            and self.data[name].dtype.kind in "if"
            and not self.data[name].isin([-1, 0, 1]).all()
            and not self.is_trait(name)
            and not is_constant_within(self.data[name], self._modes[0])
        ]

    @cached_property
    def _opting_out(self) -> Bools:
        """For each row, whether it is an opt-out's."""
        # With no time named, only the other amounts tell walking from staying home.
        names = self.roles if self.structure.spec.time else self.amounts
        mode, labels = self._modes
        is_opt_out = np.full(len(labels), bool(self.roles))
        for name in names:
            is_opt_out[mode[np.abs(self.data.numbers(name)) > 0]] = False
        return is_opt_out[mode]

    @cached_property
    def opt_outs(self) -> list[Hashable]:
        """The alternatives whose time and cost are 0 on every row."""
        if all(self.data.numbers(name).all() for name in self.roles):
            return []  # the usual case, with no need to read the modes
        mode, labels = self._modes
        return labels[np.unique(mode[self._opting_out])].tolist()

    def levels_of_opt_outs(self, code: str) -> list[Hashable]:
        """The levels of a categorical factor that only opt-outs have."""
        factor = self.structure.encoder.factors[code]
        codes = factor.codes(self.data)
        only = np.setdiff1d(codes[self._opting_out], codes[~self._opting_out])
        return [(factor.levels or [])[i] for i in only]

    def _has_amount(self, position: int) -> bool:
        """Whether a design column moves with an amount."""
        encoder = self.structure.encoder.only([position])
        try:
            return any(encoder.derivatives(self.data, n).any() for n in self.amounts)
        except NoDerivative:
            return False

    def shifts_constants(self, name: Hashable) -> bool:
        """Whether a trait enters as ``C(mode):income`` does, with no amount beside it.

        Such a term is 0 for some mode or level by convention alone, whether patsy or
        the user made its dummies. So the trait's effect on utility is not identified.
        """
        structure = self.structure
        positions = structure.encoder.using(name)
        positions += structure.multipliers.columns_moved_by(name)
        if name in self.roles or not positions or not self.is_trait(name):
            return False
        return not all(map(self._has_amount, positions))
