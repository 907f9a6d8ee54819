"""Finding the rows of a table that have a problem, and acting on them."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from numbers import Number, Real
from typing import ClassVar, Literal, Self

import numpy as np
import pandas as pd

from tumodels._arrays import Bools, Floats
from tumodels._input.frames import categories, column, in_unit, plain, uncategorised
from tumodels._messages import Message, counted, listed, warn
from tumodels.exceptions import DataError, DataWarning

Action = Literal["error", "drop", "warn", "note"]

NUMERAL = re.compile(r"\s*[-+]?[\d.,' ]*\d[\d.,]*([eE][-+]?\d+)?\s*")
# The column that numbers the imputations, as mice, Stata, SPSS and SAS name it.
_NUMBERS = (".imp", "_mi_m", "_mj", "Imputation_", "_Imputation_")


def _labels_remedy(name: Hashable) -> str:
    return (
        "If the labels stand for numbers, read the file with "
        "convert_categoricals=False. If they mean no answer, or no row has one, use "
        f'pd.to_numeric(data[{name!r}].astype(object), errors="coerce").'
    )


@dataclass(frozen=True)
class Finding:
    """One problem, and the rows that have it. It is `moot` where a row goes anyway.

    `code` is that of its `Message`. A finding that is never a warning, and that no code
    looks for, needs none.
    """

    reason: str
    column: Hashable
    rows: Bools
    remedy: str
    action: Action
    moot: bool = False
    code: str = ""


@dataclass
class Screening:
    """Collects every problem among the active rows of a table.

    The models stop at the first error; `tumodels.prepare` lists them all.
    """

    FOR_A_CODE: ClassVar[str] = "replace it with NaN"

    frame: pd.DataFrame
    active: Bools
    missing: Action = "error"
    recorded: list[Finding] = field(default_factory=list)

    @property
    def findings(self) -> list[Finding]:
        """The problems that matter."""
        gone = [
            f.rows
            for f in self.recorded
            if (f.action == "drop" and not f.moot) or f.code == "missing_value"
        ]
        if not gone:
            return self.recorded
        staying = ~np.any(gone, axis=0)
        remaining = (
            replace(f, rows=f.rows & staying) if f.moot else f for f in self.recorded
        )
        return [finding for finding in remaining if finding.rows.any()]

    @classmethod
    def of(cls, frame: pd.DataFrame, missing: Action = "error") -> Self:
        """Screen all rows."""
        return cls(frame, np.ones(len(frame), dtype=bool), missing)

    def add(
        self,
        rows: Bools,
        name: Hashable,
        reason: str,
        remedy: str,
        action: Action = "error",
        moot: bool = False,
        *,
        code: str = "",
    ) -> None:
        """Record a problem, if any active row has it. A warning needs a `code`."""
        rows = rows & self.active
        if not rows.any():
            return
        for place, old in enumerate(self.recorded):
            if (old.reason, old.column, old.action) == (reason, name, action):
                self.recorded[place] = replace(old, rows=old.rows | rows)
                return
        self.recorded.append(Finding(reason, name, rows, remedy, action, moot, code))

    def present(self, name: Hashable) -> pd.Series:
        """A column of any type, with its missing values recorded."""
        values = column(self.frame, name)
        self.add_missing(values.isna().to_numpy(), name)
        return values

    def add_missing(self, rows: Bools, name: Hashable) -> None:
        """Record missing values."""
        remedy = "Fill them in, or leave these rows out."
        self.add(
            rows, name, "missing value", remedy, self.missing, code="missing_value"
        )

    def numbers(self, name: Hashable, per_hour: float | None = None) -> Floats:
        """A column as floats, with NaN wherever it has a problem.

        With `per_hour` it may hold timedeltas, and that many units make an hour.
        """
        values = column(self.frame, name)
        if not pd.api.types.is_numeric_dtype(values.dtype):
            values = plain(uncategorised(values))
        if values.dtype.kind == "m" and per_hour is not None:
            values = pd.Series(in_unit(values, per_hour))
        elif values.dtype.kind in "mM":
            remedy = "Divide a duration by its unit, such as pd.Timedelta(hours=1)."
            reason = "date or duration where a number is needed"
            self.add(self.present(name).notna().to_numpy(), name, reason, remedy)
            return np.full(len(values), np.nan)
        elif not pd.api.types.is_numeric_dtype(values.dtype):
            objects = self.present(name).astype(object)
            valid = objects.map(lambda item: isinstance(item, Number | np.bool_))
            self._add_text(~valid.to_numpy(bool) & objects.notna().to_numpy(), name)
            values = objects.where(valid.astype(bool), np.nan).astype(float)
        numbers = values.to_numpy(dtype=float, na_value=np.nan)
        finite = np.isfinite(numbers)
        if finite.all():
            return numbers
        self.add_missing(self.frame[name].isna().to_numpy(), name)
        if pd.api.types.is_numeric_dtype(self.frame[name].dtype):
            self.add_missing(np.isnan(numbers), name)  # NaN inside an Arrow column
        remedy = "Look for a division by zero, and correct them or set them to NaN."
        self.add(np.isinf(numbers), name, "infinite value", remedy)
        return np.where(finite, numbers, np.nan)

    def _add_text(self, rows: Bools, name: Hashable, advice: str = "") -> None:
        remedy = (
            "Convert the column with pd.to_numeric; for decimal commas, read the "
            'file with decimal=",".'
        ) + advice
        if isinstance(self.frame[name].dtype, pd.CategoricalDtype):
            remedy = _labels_remedy(name)
        self.add(rows, name, "text where a number is needed", remedy)

    def amounts(
        self, name: Hashable, what: str = "duration", per_hour: float | None = None
    ) -> Floats:
        """A column of numbers that cannot be negative."""
        numbers = self.numbers(name, per_hour)
        self.add_negative(numbers < 0, name, what)
        return numbers

    def add_negative(self, rows: Bools, name: Hashable, what: str) -> None:
        """Record amounts below zero."""
        remedy = f"If this is a code for no answer, such as -99, {self.FOR_A_CODE}."
        self.add(rows, name, f"negative {what}", remedy)

    def money(self, name: Hashable) -> Floats:
        """A column of money, which may be negative, though rarely a round number."""
        numbers = self.numbers(name)
        self.add_negative_whole(numbers, name)
        return numbers

    def add_negative_whole(self, numbers: Floats, name: Hashable) -> None:
        """Warn of the amounts of money that are negative whole numbers."""
        coded = (numbers < 0) & (numbers == np.round(numbers))
        reason = "negative whole amount, used as it is"
        remedy = f"If this is a code for no answer, {self.FOR_A_CODE}."
        self.add(
            coded, name, reason, remedy, "warn", moot=True, code="negative_whole_amount"
        )

    def flags(self, name: Hashable) -> Bools:
        """A column of booleans or of 0 and 1; False wherever it has a problem."""
        values = column(self.frame, name)
        if not pd.api.types.is_numeric_dtype(values.dtype):
            text = (
                values.astype(object).map(lambda x: isinstance(x, str)).to_numpy(bool)
            )
            if (text & self.active).any():
                labels = listed([repr(x) for x in values[text].unique()])
                remedy = (
                    f"Make it bool, as in data[{name!r}].map({{'no': False, 'yes': "
                    f"True}}), with its own labels: {labels}."
                )
                self.add(text, name, "text where 0/1 or bool is needed", remedy)
                return np.zeros(len(text), dtype=bool)
        numbers = self.numbers(name)
        other = (numbers != 0) & (numbers != 1) & ~np.isnan(numbers)
        self.add(other, name, "value other than 0 and 1", "Recode it as 0/1 or bool.")
        return numbers == 1

    def weights(self, name: Hashable) -> Floats:
        """Survey weights; all ones when there is no such column."""
        if name is None:
            return np.ones(len(self.frame))
        weights = self.amounts(name, "weight")
        self.add(weights == 0, name, "zero weight", "These rows cannot count.", "drop")
        return weights

    def variable(self, name: Hashable) -> None:
        """Check a column that a formula uses as it is."""
        if pd.api.types.is_numeric_dtype(column(self.frame, name).dtype):
            self.numbers(name)
        else:
            self.present(name)

    def no_numbers_as_text(self, name: Hashable) -> None:
        """Check a formula's column for numbers that patsy would make dummies of."""
        values = column(self.frame, name)
        if values.dtype.kind not in "OU" or isinstance(
            values.dtype, pd.CategoricalDtype
        ):
            return
        distinct = values[self.active].dropna().unique()
        numeric = sum(bool(NUMERAL.fullmatch(str(item))) for item in distinct)
        if 2 * numeric > len(distinct):
            text = values.astype(object).map(lambda x: isinstance(x, str))
            self._add_text(
                text.to_numpy(bool), name, " If these are categories, write C(...)."
            )

    def no_numbers_as_categories(self, name: Hashable, alone: bool) -> None:
        """Check a formula's column for numbers that value labels made categories of.

        They become dummies if the column stands `alone` as a factor.
        """
        values = column(self.frame, name)
        if not isinstance(values.dtype, pd.CategoricalDtype):
            return
        codes, levels = categories(values[self.active])
        numeric = np.array([isinstance(x, Real) for x in levels.tolist()], dtype=bool)
        if numeric.sum() <= 2:
            return
        if alone:
            reason = f"numbers stored as categories, which give {len(levels)} levels"
            remedy = f"{_labels_remedy(name)} If these are categories, write C(...)."
            self.add(
                values.notna().to_numpy(),
                name,
                reason,
                remedy,
                "warn",
                code="numbers_as_categories",
            )
        else:
            labelled = np.zeros(len(values), dtype=bool)
            labelled[self.active] = np.append(~numeric, False)[codes]
            reason = "label among numbers that are stored as categories"
            remedy = _labels_remedy(name)
            self.add(labelled, name, reason, remedy, "warn", code="label_among_numbers")

    def flagged(self, *actions: Action) -> Bools:
        """The rows with a finding that leads to one of these actions."""
        rows = np.zeros(len(self.frame), dtype=bool)
        for finding in self.findings:
            if finding.action in actions:
                rows |= finding.rows
        return rows

    def describe(self, finding: Finding) -> Message:
        """Cause, column, rows and remedy, in a sentence or two."""
        positions = np.flatnonzero(finding.rows)
        labels = self.frame.index[positions].tolist()
        subject = repr(finding.column)
        shown = ""
        if finding.column in self.frame.columns:
            values = column(self.frame, finding.column).iloc[positions[:3]].tolist()
            subject = f"Column {finding.column!r}"
            shown = f", such as {listed(list(dict.fromkeys(map(repr, values))))}"
        return Message(
            finding.code,
            f"{subject}: {finding.reason}, in {counted(len(positions), 'row')}.",
            advice=finding.remedy,
            rows=f"(index {listed(labels)}){shown}",
            subject=str(finding.column),
        )

    def texts(self, action: Action) -> list[Message]:
        """Descriptions of the findings that lead to an action."""
        return [self.describe(item) for item in self.findings if item.action == action]

    def announce(self, *codes: str) -> None:
        """Warn now of the findings that have one of these codes."""
        for finding in self.findings:
            if finding.code in codes:
                warn(self.describe(finding), DataWarning)

    def news(self, before: "Screening") -> list[Message]:
        """The warnings that an earlier table did not get."""
        known = [(item.code, item.column) for item in before.findings]
        warnings = [item for item in self.findings if item.action == "warn"]
        return [self.describe(f) for f in warnings if (f.code, f.column) not in known]

    def settle(self) -> Bools:
        """Raise for the errors, if any; else give the rows that remain."""
        errors = self.texts("error")
        if errors:
            # The warnings may show the cause.
            raise DataError("\n".join(errors + self.texts("warn")))
        return self.active & ~self.flagged("drop")

    def report(self, *actions: Action) -> pd.DataFrame:
        """A line per row and problem, under the row's index label."""
        findings = [item for item in self.findings if item.action in actions]
        rows = [np.flatnonzero(item.rows) for item in findings]
        positions = np.concatenate([np.empty(0, dtype=np.intp), *rows])
        order = np.argsort(positions, kind="stable")
        lines = pd.DataFrame(
            [(item.reason, item.column, item.action, item.remedy) for item in findings],
            columns=["reason", "column", "action", "remedy"],
        ).take(np.repeat(np.arange(len(findings)), [len(part) for part in rows])[order])
        lines.insert(0, "position", positions[order])
        return lines.set_axis(self.frame.index[positions[order]])

    def dropped(self) -> pd.DataFrame:
        """A line per dropped row, with the first reason found."""
        lines = self.report("drop")
        first = ~lines["position"].duplicated().to_numpy()
        return lines.loc[first, ["position", "reason", "column"]]

    def warnings(self, table: str) -> list[Message]:
        """What a fit must tell about these rows."""
        if not any(item.action == "drop" for item in self.findings):
            return self.texts("warn")
        dropped = self.dropped()
        counts = dropped.groupby(["reason", "column"], sort=False).size()
        reasons = "; ".join(
            f"{count:,} for column {name!r} ({reason})"
            for (reason, name), count in counts.items()
        )
        warning = Message(
            "dropped_rows",
            f"Dropped {counted(len(dropped), 'row')} of {table}.",
            advice=f"They are listed in model.dropped: {reasons}.",
            subject=table,
        )
        return [warning, *self.texts("warn")]


def imputation_numbers(frame: pd.DataFrame) -> list[pd.Series]:
    """The columns of a table that number its imputations."""
    return [x for x in map(frame.get, _NUMBERS) if isinstance(x, pd.Series)]


def stacked_imputations(frame: pd.DataFrame, in_use: Bools) -> list[Message]:
    """A warning if the rows in use come from several imputations."""
    for numbers in imputation_numbers(frame):
        name = numbers.name
        if (count := numbers[in_use].nunique()) > 1:
            return [
                Message(
                    "stacked_imputations",
                    f"Column {name!r} shows that {count} imputations are stacked in "
                    "this table, so each person counts several times and the standard "
                    "errors are too small.",
                    advice=f"Fit each part of data.groupby({name!r}), and combine the "
                    "fits with pool.",
                )
            ]
    return []
