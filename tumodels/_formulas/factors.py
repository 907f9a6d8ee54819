"""One factor of a formula: its value on any data, and its derivative."""

import itertools
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import patsy.builtins
from patsy.contrasts import Treatment, code_contrast_matrix

from tumodels._arrays import Bools, Floats, Ints
from tumodels._formulas import derivatives
from tumodels._formulas.columns import TIMEDELTA, Columns
from tumodels._formulas.dependence import is_boxed
from tumodels._formulas.expression import Expression, NoDerivative, failure
from tumodels._formulas.learning import Learner
from tumodels._formulas.parsing import mentions
from tumodels._input.frames import categories, in_unit, is_narrow, plain, positions_in
from tumodels._messages import Message, counted, listed
from tumodels.exceptions import DataError, SpecificationError


def _has_numbers_only(values: pd.Series) -> bool:
    return all(isinstance(level, Real) for level in categories(values)[1].tolist())


def typings(
    code: str, names: list[Hashable], columns: Columns
) -> list[dict[Hashable, Any]]:
    """The types to try the columns in: as they were given, and then as roles allow."""
    given = {name: columns.kind(name) for name in names}
    numeric = {
        name: None if kind is TIMEDELTA else kind for name, kind in given.items()
    }
    candidates = [numeric] if mentions(code).alone else [given]
    if any(kind is TIMEDELTA for kind in given.values()):
        candidates.append(numeric)
    if (mode := columns.reading.mode) in given and not mentions(code).category:
        candidates.append(numeric | {mode: [categories(columns[mode])[1], True]})
    # Value labels make categories of numbers, on which arithmetic fails.
    labelled = [
        name
        for name, kind in given.items()
        if isinstance(kind, list) and _has_numbers_only(columns[name])
    ]
    if labelled and not mentions(code).plain:
        candidates.append(given | dict.fromkeys(labelled))
    return candidates


@dataclass
class Factor:
    """A factor such as ``C(mode)`` or ``center(age)``, and what it has learnt.

    Levels are matched here, since patsy does that row by row in Python, which would
    take longer than the fit. `reference` is the level that a stated contrast leaves
    out.
    """

    code: str
    expression: Expression
    levels: list[Any] | None = None
    width: int = 1
    reference: int | None = None

    @classmethod
    def learn(
        cls,
        code: str,
        typings: list[dict[Hashable, Any]],
        namespace: Mapping[str, Any],
        columns: Columns,
        isolate: bool = True,
    ) -> Self:
        """Make the code a function of one row. The first typing that works is kept."""
        errors = []
        narrow = any(map(is_narrow, columns.stored_types(typings[0]).values()))
        # Some functions, such as pd.cut, refuse float16. They get float64 instead.
        precisions = [True, False] if narrow else [False]
        for kinds, as_stored in itertools.product(typings, precisions):
            learner = Learner(code, namespace, kinds, mentions(code).quoted)
            try:
                if not (kinds and mentions(code).plain):
                    if as_stored:
                        learner.select_as_stored(columns)
                    learner.fix(columns)
                    factor = cls(code, learner.result())
                    factor.values(columns)
                    if isolate:
                        learner.isolate(columns)
                return cls(code, learner.result())
            except Exception as error:  # the code is the user's
                errors.append(failure(code, error))
        raise errors[0] from None

    def uses(self, name: Hashable) -> bool:
        """Whether the factor depends on a column."""
        return (
            name in self.expression.kinds or self.expression.obstacle(name) is not None
        )

    def _run(self, columns: Columns) -> Any:
        try:
            return self.expression(columns)
        except Exception as error:  # the code is the user's
            raise failure(self.code, error) from None

    def values(self, columns: Columns) -> Any:
        """A Series, or an array with several columns, before any coding."""
        name = mentions(self.code).alone
        if self.expression.kinds == {name: None} and columns[name].dtype == float:
            return columns[name]  # the usual factor, with nothing to compute
        value = self._run(columns)
        value = value.data if is_boxed(value) else value
        count = len(value) if np.ndim(value) else 1
        if count != len(columns) or np.ndim(value) not in (1, 2):
            raise SpecificationError(
                f"{self.code!r} in the formula gives {counted(count, 'value')} for "
                f"{counted(len(columns), 'row')}. Make it a column of the data."
            )
        if np.ndim(value) == 2:
            return pd.DataFrame(value).to_numpy(float, na_value=np.nan)
        return plain(pd.Series(value))

    def gaps(self, columns: Columns) -> tuple[Bools, Bools]:
        """The rows where the factor is missing, and those where it is infinite."""
        values = self.values(columns)
        absent = np.asarray(pd.isna(values)).reshape(len(values), -1)
        missing = np.asarray(absent.any(axis=1))
        if values.dtype.kind != "f":
            return missing, np.zeros(len(missing), dtype=bool)
        numbers: np.ndarray = self._floats(columns, values)
        return np.isnan(numbers).any(axis=0), np.isinf(numbers).any(axis=0)

    def learn_levels(self, columns: Columns) -> Any:
        """Find the factor's levels or its width; give a one-row stand-in for patsy."""
        box, values = self._run(columns), self.values(columns)
        if not is_boxed(box) and values.dtype.kind in "ifm":
            self.width = 1 if values.ndim == 1 else values.shape[1]
            return np.zeros((1, self.width) if values.ndim == 2 else 1)
        contrast, levels = (box.contrast, box.levels) if is_boxed(box) else (None, None)
        if levels is None:
            is_flag = values.dtype.kind == "b"
            levels = [False, True] if is_flag else categories(values)[1].tolist()
            contrast = _among_used(contrast, values)
        contrast = _among_levels(contrast, list(levels))
        self.levels = [
            x.item() if isinstance(x, np.number | np.str_ | np.bool_) else x
            for x in levels
        ]
        self.width = len(self.levels)
        if not self.levels:
            raise DataError(f"{self.code!r} in the formula is missing in every row.")
        if contrast is not None:
            try:
                coding = code_contrast_matrix(False, self.levels, contrast).matrix
            except (patsy.PatsyError, ValueError, TypeError) as error:
                raise SpecificationError(
                    f"Cannot code {self.code!r}: {error}"
                ) from None
            unused = np.flatnonzero(~coding.any(axis=1))
            self.reference = int(unused[0]) if len(unused) else None
        # patsy names the columns by the levels as they were given.
        return patsy.builtins.C(pd.Series(self.levels[:1]), contrast, list(levels))

    def codes(self, columns: Columns) -> Ints:
        """Each row's level, for a categorical factor. No perturbation changes it."""
        values = self.values(columns)
        codes = positions_in(self.levels or [], values)
        unknown = codes < 0
        if unknown.any():
            rows = listed(columns.rows.labels[unknown])
            strange, levels = values[unknown].unique(), self.levels or []
            remedy = "Recode these rows or leave them out."
            if set(map(str, strange)) & set(map(str, levels)):
                remedy = "One table has these as text, and the other as numbers."
            raise DataError(
                f"{self.code!r} in the formula is {listed(strange)} in "
                f"{counted(unknown.sum(), 'row')} (index {rows}), but the model knows "
                f"only {listed(levels)}. {remedy}"
            )
        return codes

    def _floats(self, columns: Columns, values: Any = None) -> Floats:
        values = self.values(columns) if values is None else values
        if values.ndim == 2:
            return values.T
        if values.dtype.kind == "m":
            return in_unit(values, columns.reading.per_hour)[None]
        try:
            return values.to_numpy(dtype=float, na_value=np.nan)[None]
        except (TypeError, ValueError):
            raise DataError(
                f"{self.code!r} in the formula must be numeric. Convert its columns "
                "with pd.to_numeric."
            ) from None

    def numbers(self, columns: Columns) -> Floats:
        """The values of a numeric factor, one row per design column."""
        values = self._floats(columns)
        bad = ~np.isfinite(values).all(axis=0)
        if bad.any() and self.code not in columns.reading.may_be_infinite:
            raise DataError(
                f"{self.code!r} in the formula is infinite or undefined in "
                f"{counted(bad.sum(), 'row')} (index "
                f"{listed(columns.rows.labels[bad])})"
                ". Look for the log of 0 or a division by 0, and change the term or "
                "these rows."
            )
        return self._perturbed(values, self._floats, columns, derivatives.STEP)

    def _perturbed(
        self,
        values: Floats,
        of: Callable[[Columns], Floats],
        columns: Columns,
        step: float,
    ) -> Floats:
        """The `values` of the function `of`, after the columns' perturbation if any.

        They move along their tangent, to ``values + derivative * x * (factors - 1)``,
        so that no row crosses a jump. The derivative is a finite difference with the
        relative `step`.
        """
        perturbation = columns.perturbation
        if perturbation is None or not self.uses(perturbation.name):
            return values
        self._require_smooth(perturbation.name, within_groups=False)
        x = columns[perturbation.name].to_numpy(dtype=float)
        rate = np.broadcast_to(np.subtract(perturbation.factors, 1), x.shape)
        size = rate[np.abs(rate).argmax()]
        if not size:
            return values
        move = x * rate * (step / size)
        change = derivatives.per_step(
            lambda s: of(columns.with_values(perturbation.name, x + s * move))
        )
        return values + np.nan_to_num(change) * (size / step)

    def _require_smooth(self, name: Hashable, within_groups: bool = True) -> None:
        part = self.expression.obstacle(name, within_groups)
        if part is not None:
            raise part.refusal(f"so it has no derivative in {name!r}")

    def derivative(self, columns: Columns, name: Hashable) -> Floats:
        """The derivative of a numeric factor in one of its columns.

        A staircase is refused: a factor whose derivative is 0 on most rows, though a
        change of 5% in the column moves it.
        """
        self._require_smooth(name)
        if mentions(self.code).alone == name:
            return np.ones((1, len(columns)))

        def at(rows: Columns) -> Floats:
            x = rows[name].to_numpy(dtype=float)
            return derivatives.elementwise(
                lambda x: self._floats(rows.with_values(name, x)), x
            )

        derivative = at(columns)
        x = columns[name].to_numpy(dtype=float)
        low, high = (
            self._floats(columns.with_values(name, k * x)) for k in (0.95, 1.05)
        )
        if ((derivative == 0) & (np.abs(high - low) > 0)).mean(axis=1).max() > 0.5:
            raise NoDerivative(
                Message(
                    "no_derivative",
                    f"{self.code!r} in the formula is a staircase in {name!r}, whose "
                    "steps have no derivative.",
                    advice="Round the column itself, or leave the rounding out.",
                )
            )
        return np.nan_to_num(
            self._perturbed(derivative, at, columns, 10 * derivatives.STEP)
        )


def _among_levels(contrast: Any, levels: list[Any]) -> object:
    """A reference of 0.6 means that level of a float32 column too."""
    reference = getattr(contrast, "reference", None)
    if type(contrast) is not Treatment or not isinstance(reference, float):
        return contrast
    (place,) = positions_in(levels, pd.Series([reference]))
    return contrast if place < 0 else patsy.builtins.Treatment(levels[place])


def _among_used(contrast: Any, values: pd.Series) -> object:
    """A reference by position counts all declared categories, also unused ones."""
    declared = list(getattr(values.dtype, "categories", []))
    place = getattr(contrast, "reference", None)
    if type(contrast) is not Treatment or type(place) is not int or place in declared:
        return contrast
    return Treatment(declared[place]) if 0 <= place < len(declared) else contrast
