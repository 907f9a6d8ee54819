"""The columns and outside names of a model's formulas, and the rows that lack them."""

import builtins
import contextlib
import copy
import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy

from tumodels._arrays import Bools, Floats
from tumodels._formulas.columns import Columns, Perturbation, Reading
from tumodels._formulas.expression import LIBRARY_NAMES
from tumodels._formulas.factors import Factor, typings
from tumodels._formulas.parsing import mentions
from tumodels._input.frames import column
from tumodels._input.rows import Rows
from tumodels._input.screening import Screening
from tumodels.exceptions import DataError, SpecificationError

_MUTABLE = (pd.Series, pd.DataFrame, np.ndarray, list, dict, set)


def _in_library(name: str) -> bool:
    return name in LIBRARY_NAMES or hasattr(builtins, name)


def _own_copy(value: object) -> object:
    """A copy of a user's object, in which small integers cannot overflow."""
    if isinstance(value, pd.Series | np.ndarray):
        dtype = value.dtype
        if isinstance(dtype, np.dtype) and dtype.kind in "iu" and dtype.itemsize < 8:
            return value.astype(np.int64)
    return copy.copy(value) if isinstance(value, _MUTABLE) else value


@dataclass(frozen=True)
class Variables:
    """What formulas need: the columns of each factor, and the user's own names."""

    factors: dict[str, list[Hashable]]
    namespace: dict[str, Any]
    reading: Reading

    @classmethod
    def of(
        cls,
        terms: Iterable[patsy.Term],
        frame: pd.DataFrame,
        scope: Mapping[str, Any],
        reading: Reading,
    ) -> "Variables":
        """Resolve each name: a column first, then the user's scope, then patsy."""
        factors: dict[str, list[Hashable]] = {}
        namespace = {}
        for code in dict.fromkeys(f.code for term in terms for f in term.factors):
            mentioned = mentions(code)
            names = dict.fromkeys(mentioned.values + mentioned.quoted)
            factors[code] = [name for name in names if name in frame.columns]
            for name in names:
                if name == mentioned.category or name in mentioned.quoted:
                    outside = hasattr(scope.get(name), "__len__")
                else:
                    outside = name in scope or _in_library(name)
                if name in frame.columns or not outside:
                    column(frame, name)
                elif name in scope:
                    namespace[name] = scope[name]
            for name in mentioned.called:
                if callable(scope.get(name)):
                    namespace[name] = scope[name]
                elif not _in_library(name):
                    raise SpecificationError(
                        f"The formula calls {name!r}, which is not defined. Import "
                        f"it, or write it in full, as in np.{name}."
                    )
        # Later edits of the user's objects must not reach the model.
        namespace = {
            name: _own_copy(value)
            for name, value in namespace.items()
            if value is not LIBRARY_NAMES.get(name, namespace)
        }
        return cls(factors, namespace, reading)

    @property
    def columns(self) -> list[Hashable]:
        """All columns that the formulas use."""
        return list(dict.fromkeys(n for names in self.factors.values() for n in names))

    def read(
        self, rows: Rows, fitted: Rows | None, perturbation: Perturbation | None = None
    ) -> Columns:
        """Some rows, as the formulas see them."""
        return Columns(rows, self.reading, fitted, perturbation)

    def learn(
        self, columns: Columns, like: Mapping[str, Factor] | None = None
    ) -> dict[str, Factor]:
        """The factors, learnt on some rows; `like` lends the columns' types."""
        return {
            code: Factor.learn(
                code,
                [like[code].expression.kinds]
                if like
                else typings(code, names, columns),
                self.namespace,
                columns,
            )
            for code, names in self.factors.items()
        }

    def _is_column(self, code: str) -> bool:
        return mentions(code).category in self.factors[code]

    def screen_columns(self, screening: Screening) -> None:
        """Record the problems of the columns that are factors as they stand."""
        for code, names in self.factors.items():
            mentioned = mentions(code)
            for name in names:
                if name not in mentioned.categorical and name != self.reading.mode:
                    screening.no_numbers_as_text(name)
                    if name not in self.reading.numeric:
                        screening.no_numbers_as_categories(
                            name, mentioned.alone == name
                        )
            if self._is_column(code):
                screening.variable(mentioned.category)

    def numeric(self, screening: Screening) -> dict[Hashable, Floats]:
        """The columns that count as numbers, unless the formula deals with codes."""
        names = [
            name
            for code, names in self.factors.items()
            for name in names
            if name not in mentions(code).categorical + mentions(code).compared
            and not mentions(code).guards
        ]
        return {
            name: screening.frame[name].to_numpy(float, na_value=np.nan)
            for name in names
            if screening.frame[name].dtype.kind in "if"
            and name not in (self.reading.group, self.reading.mode)
        }

    def screen_computed(
        self,
        screening: Screening,
        learnt: Mapping[str, Factor] | None = None,
        fitted: Rows | None = None,
    ) -> None:
        """Record the rows, of those that remain, where another factor has no value.

        For new data, give the factors that were `learnt`, and the rows of their fit.
        """
        for code in itertools.filterfalse(self._is_column, self.factors):
            alive = screening.active & ~screening.flagged("drop")
            rows = Rows(screening.frame, np.flatnonzero(alive))
            columns = self.read(rows, rows if learnt is None else fitted)
            gaps = partial(self._gaps, code) if learnt is None else learnt[code].gaps
            try:
                if alive.any():
                    self._screen_factor(code, gaps, columns, screening)
            except (DataError, SpecificationError) as error:
                if screening.flagged("error").any():  # that may be the cause
                    continue
                causes = [
                    screening.describe(finding)
                    for finding in screening.findings
                    if finding.code == "label_among_numbers"
                    and finding.column in self.factors[code]
                ]
                if causes:
                    raise type(error)("\n".join([str(error), *causes])) from None
                raise

    def _gaps(self, code: str, columns: Columns) -> tuple[Bools, Bools]:
        kinds = typings(code, self.factors[code], columns)
        return Factor.learn(code, kinds, self.namespace, columns, False).gaps(columns)

    def _screen_factor(
        self,
        code: str,
        gaps: Callable[[Columns], tuple[Bools, Bools]],
        columns: Columns,
        screening: Screening,
    ) -> None:
        absent = {name: columns[name].isna().to_numpy() for name in self.factors[code]}
        absent = {name: rows for name, rows in absent.items() if rows.any()}
        missing, infinite = _least_gaps(gaps, columns, list(absent.values()))

        def rows(some: Bools) -> Bools:
            return columns.rows.take(some).mask

        for name, lacking in absent.items():
            screening.add_missing(rows(missing & lacking), name)
            mentioned = mentions(code)
            if not (mentioned.fills or self.namespace.keys() & set(mentioned.called)):
                remedy = f"To leave them out, use subset=data[{name!r}].notna()."
                reason = f"missing value that {code} takes as an ordinary value"
                screening.add(
                    rows(~missing & lacking),
                    name,
                    reason,
                    remedy,
                    "warn",
                    code="hidden_missing_value",
                )
        for lacking in absent.values():
            missing = missing & ~lacking
        remedy = (
            "Look for the log of a negative number, a value beyond a spline's "
            "lower_bound or upper_bound, or a label that a Series or a dict lacks."
        )
        screening.add(
            rows(missing),
            code,
            "missing value",
            remedy,
            screening.missing,
            code="missing_value",
        )
        if code in self.reading.may_be_infinite and not infinite.all(where=~missing):
            return
        remedy = (
            "Look for the log of 0 or a division by 0; change the term or the rows."
        )
        screening.add(
            rows(infinite),
            code,
            "infinite or undefined",
            remedy,
            moot=True,
            code="undefined_term",
        )


def _least_gaps(
    gaps: Callable[[Columns], tuple[Bools, Bools]],
    columns: Columns,
    absent: list[Bools],
) -> tuple[Bools, Bools]:
    """A factor's gaps, without those that a gap in one row spreads to the others.

    One NaN can make a statistic NaN on every row. So the factor is tried on all rows,
    then without the rows `absent` in each column, then on the complete rows. The
    attempt with the fewest missing values counts.
    """
    if not absent:
        return gaps(columns)
    incomplete = np.any(absent, axis=0)
    attempts: list[tuple[Bools, Bools]] = []
    by_column = absent if len(absent) > 1 else []
    for left_out in [np.zeros_like(incomplete), *by_column, incomplete]:
        missing = left_out.copy()
        infinite = np.zeros_like(left_out)
        last = left_out is incomplete and not attempts
        with contextlib.suppress(*() if last else (DataError, SpecificationError)):
            if not left_out.all():
                missing[~left_out], infinite[~left_out] = gaps(columns.take(~left_out))
            attempts.append((missing, infinite))
            if not left_out.any() and not (missing & ~incomplete).any():
                break
    return min(attempts, key=lambda pair: pair[0].sum())
