"""The model's checks of codes, signs and units, applied to the input of a step.

A step mixes columns, after which the model can no longer see a code in any of them. So
the step asks the model's own checks first. But it is not told the period or the other
income, and a row that looks impossible may be sound once they are known. It refuses
such a row if the value is a code, and otherwise warns of it.
"""

import inspect
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any, ClassVar

import numpy as np

from tumodels._arrays import Bools, Floats, Ints
from tumodels._input.codes import (
    heaped_nines,
    highest_nines,
    negative_codes,
    nines,
    screen_codes,
)
from tumodels._input.frames import HOURS_PER_DAY, HOURS_PER_WEEK, PER_HOUR
from tumodels._input.screening import Finding, Screening
from tumodels._messages import listed, warn
from tumodels._optimisation.linalg import least_squares
from tumodels._time_use.budget_checks import screen_money, screen_time
from tumodels._time_use.model import TimeAssignmentModel
from tumodels._time_use.sample import Constraints
from tumodels._time_use.specification import TimeOptions
from tumodels.exceptions import DataWarning

HOURS_PER_MONTH = 31 * HOURS_PER_DAY
PERIODS = np.array([HOURS_PER_DAY, HOURS_PER_WEEK, HOURS_PER_MONTH])
# For a step that has no time_unit: a day and a week, in hours and then in minutes.
PERIODS_IN_ANY_UNIT = np.outer(list(PER_HOUR.values()), PERIODS[:2]).ravel()
_MOST_ROWS = 0.9
_SUMMER_TIME = 25 / 24
_OTHER_UNIT = 3  # how many times one measure of a thing may typically be another
_FEW = 30


def _fills(totals: Floats, period: float) -> Bools:
    """Whether each total comes to the period, within about 4%."""
    return np.abs(totals / period - 1) <= _SUMMER_TIME - 1


def filled_period(totals: Floats, periods: Floats) -> float | None:
    """The one of `periods` that most of the `totals` come to, if any."""
    for period in periods:
        if _fills(totals, period).sum() > len(totals) / 2:
            return float(period)
    return None


def model_options(**given: Any) -> TimeOptions:
    """The options of a model with these arguments; other roles have no column."""
    defaults = {
        name: None if item.default is item.empty else item.default
        for name, item in inspect.signature(
            TimeAssignmentModel.from_formula
        ).parameters.items()
        if name not in ("data", "subset")
    }
    return TimeOptions.of(**defaults | given)


@dataclass
class StepScreening(Screening):
    """The screening of a step's table, which `finish` must end.

    Every column that is read as an amount or as money is `watched` for codes.
    """

    # A step refuses NaN, which is the model's remedy.
    FOR_A_CODE: ClassVar[str] = "fill in the answer or leave these rows out"

    watched: dict[Hashable, Floats] = field(default_factory=dict)

    def amounts(
        self, name: Hashable, what: str = "duration", per_hour: float | None = None
    ) -> Floats:
        """A column of numbers that cannot be negative."""
        self.watched[name] = super().amounts(name, what, per_hour)
        return self.watched[name]

    def money(self, name: Hashable) -> Floats:
        """A column of money, which may be negative, though rarely a round number."""
        self.watched[name] = super().money(name)
        return self.watched[name]

    def wages(self, name: Hashable) -> Floats:
        """A column of wages, all of which must be positive."""
        wages = self.watched[name] = self.numbers(name)
        self.add_unpaid(wages <= 0, name)
        return wages

    def add_unpaid(self, rows: Bools, name: Hashable) -> None:
        """Record wages that are not positive."""
        remedy = "Correct these rows, or leave them out."
        self.add(rows, name, "wage that is not positive", remedy)

    def savings(self, name: Hashable) -> Floats:
        """A column of money in which negative whole amounts such as -20 are usual."""
        saved = self.watched[name] = self.numbers(name)
        self.add_negative_whole(np.where(negative_codes(saved), saved, 0), name)
        return saved

    def committed_expenses(self, name: Hashable) -> Floats:
        """A column of committed expenses, which may be net of other income."""
        bills = self.watched[name] = self.numbers(name)
        coded = negative_codes(bills)
        self.add_negative(coded, name, "committed expenses")
        self.add_negative_whole(np.where(coded, 0, bills), name)
        return bills

    def _unreported(self, rows: Bools, name: Hashable) -> Bools:
        """The rows with no finding yet in a column: one word on a value is enough."""
        for finding in self.recorded:
            if finding.column == name:
                rows = rows & ~finding.rows
        return rows

    def warn_of_code(self, rows: Bools, name: Hashable, reason: str) -> None:
        """Warn of values that have the form of a code, and are odd for a `reason`."""
        remedy = f"If it is a code for no answer, {self.FOR_A_CODE}."
        self.add(
            self._unreported(rows, name),
            name,
            reason,
            remedy,
            "warn",
            code="run_of_nines",
        )

    def check_hours_of_work(self, name: Hashable) -> None:
        """Warn of 99 hours, which the model finds by their sum with the other time."""
        rows = highest_nines(self.watched[name])
        self.warn_of_code(rows, name, "run of nines above all other values")

    def check_against_income(self, names: Sequence[Hashable], income: Floats) -> None:
        """Warn of a 999 that is more than the income, however large others' are."""
        for name in names:
            values = self.watched[name]
            rows = nines(values) & (values > income)
            self.warn_of_code(rows, name, "run of nines above the income")

    def check_ratio(
        self, name: Hashable, values: Floats, usual: Floats, reason: str, remedy: str
    ) -> None:
        """Warn if `values` typically differ threefold from what they should be near.

        `reason` has a field for the ratio.
        """
        rows = (values > 0) & (usual > 0)
        if rows.sum() >= _FEW:
            ratio = np.median(values[rows] / usual[rows])
            if not 1 / _OTHER_UNIT < ratio < _OTHER_UNIT:
                self.add(
                    rows,
                    name,
                    reason.format(f"{ratio:.2g}"),
                    remedy,
                    "warn",
                    code="other_unit",
                )

    def check_one_unit(self, names: Sequence[Hashable], periods: Floats) -> None:
        """Warn of durations that fill a period only if some are minutes, some hours.

        A regression of a constant on the columns gives the worth of each one's unit.
        """
        table = np.array([self.watched[name] for name in names])
        table = table[:, (table >= 0).all(axis=0)]
        if table.shape[1] < _FEW:
            return
        worth = least_squares(table, np.ones(table.shape[1]))
        in_minutes = (30 * worth < worth.max()) & (worth.max() < 120 * worth)
        given, hours = table.sum(axis=0), np.where(in_minutes, 1 / 60, 1) @ table
        period = filled_period(hours, periods)
        if not (period and in_minutes.any()) or _fills(hours, period).sum() <= max(
            _fills(given, length).sum() for length in periods
        ):
            return
        # The fewer columns are taken to be the odd ones.
        is_odd, reason = in_minutes, "minutes among columns of hours"
        if in_minutes.mean() > 0.5:
            is_odd, reason = ~in_minutes, "hours among columns of minutes"
        others = listed([repr(name) for name in compress(names, ~is_odd)])
        remedy = f"The rows fill their period only if it gets the unit of {others}."
        for name in compress(names, is_odd):
            self.add(
                self.watched[name] > 0, name, reason, remedy, "warn", code="other_unit"
            )

    def find_period(
        self,
        parts: Mapping[Any, Floats],
        periods: Floats,
        owner: Ints | None = None,
    ) -> float:
        """The shortest of `periods` that holds the sum of `parts` in most rows.

        With `owner`, the rows of each owner are added up first. Rows with a code do not
        count, and the period is infinite if none of `periods` is long enough.
        """
        table = np.array(list(parts.values()))
        totals = np.where(nines(table) | (table < 0), np.nan, table).sum(axis=0)
        if owner is not None:
            totals = np.bincount(owner, totals)
        totals = totals[np.isfinite(totals)]
        needed = np.quantile(totals, _MOST_ROWS) if len(totals) else np.inf
        return float(periods[periods * _SUMMER_TIME >= needed].min(initial=np.inf))

    def refuse_long_codes(self, names: Sequence[Hashable], period: float) -> None:
        """Refuse the durations that are a run of nines, and longer than the period."""
        remedy = (
            f"The other rows fit into a period of {period:,g}. If it is a code for no "
            f"answer, {self.FOR_A_CODE}."
        )
        for name in names:
            values = self.watched[name]
            rows = nines(values) & (values > period)
            self.add(rows, name, "duration longer than the period", remedy)

    def _scratch(self) -> Screening:
        """A screening of the rows with no error, for a check with other advice."""
        return Screening(self.frame, self.active & ~self.flagged("error"))

    def _warn_like(self, finding: Finding, rows: Bools, remedy: str) -> None:
        rows = self._unreported(finding.rows & rows, finding.column)
        self.add(
            rows, finding.column, finding.reason, remedy, "warn", code=finding.code
        )

    def check_time(self, names: Sequence[Hashable], period: Floats | float) -> None:
        """Warn as the model does of durations that together overrun the period."""
        accounted = np.sum([self.watched[name] for name in names], axis=0)
        periods = np.broadcast_to(period, accounted.shape)
        # The day on which summer time ends has 25 hours.
        is_day = np.isin(periods, PERIODS_IN_ANY_UNIT[::2])
        is_longer = is_day & np.isclose(accounted, periods * _SUMMER_TIME)
        periods = np.where(is_longer, accounted, periods)
        spec = model_options(
            work=names[0], committed_time=names[1], activities=names[2:], wage=None
        )
        scratch = self._scratch()
        screen_time(spec, scratch, accounted, periods)
        remedy = (
            f"The period is taken to be {np.median(period):,g}. Unless these diaries "
            "are longer, look for a code for no answer, for another unit, and for "
            "categories that overlap."
        )
        for finding in scratch.findings:
            # A step need not be given all activities, so too little time is no fault.
            self._warn_like(finding, accounted > periods, remedy)

    def check_spending(
        self,
        names: Sequence[Hashable],
        income: Floats,
        earner: Hashable,
        what: str,
        among: Bools | bool = True,
    ) -> None:
        """Warn as the model does of spending that is not of the order of `income`.

        The column `earner` holds the wage or the income, and `what` says which. Only
        the rows `among` some are reported singly, as against a fault of the table.
        """
        spec = model_options(
            wage=earner, committed_expenses=names[0], expenses=names[1:]
        )
        spent = np.array([self.watched[name] for name in names])
        scratch = self._scratch()
        screen_money(spec, scratch, self.watched[earner], spent, income, what)
        unit = "is per hour" if what == "wage" else "covers that period too"
        remedy = (
            "Check that the expenses cover the period of the hours of work, that the "
            f"{what} {earner!r} {unit}, that all are in one currency unit, and that "
            "none is a code for no answer."
        )
        for finding in scratch.findings:
            rows = self.active & among if finding.moot else self.active
            self._warn_like(finding, rows, remedy)

    def check_feasible(
        self, spec: TimeOptions, constraints: Constraints, among: Bools
    ) -> None:
        """Warn of the rows `among` some that the model would find infeasible.

        A row is refused if the value at fault is a code beyond all other values.
        """
        scratch = self._scratch()
        with np.errstate(invalid="ignore"):  # the period may be infinite
            constraints.screen(spec, scratch, "warn")
        remedy = (
            "The model cannot see this after the step. Check the units, and if the "
            f"value is a code for no answer, {self.FOR_A_CODE}."
        )
        for finding in scratch.findings:
            name = finding.column
            if name in self.watched:
                coded = finding.rows & among & highest_nines(self.watched[name])
                self.add(coded, name, finding.reason, remedy, code=finding.code)
                self._warn_like(finding, among, remedy)

    def finish(self, among: str = "") -> None:
        """Look for codes, raise for the errors, and give every warning.

        `among` names the people of the table, if a step has two tables.
        """
        screen_codes(self, self.watched)
        # The model finds an ordinary-sized 999 by the budget, which most steps lack.
        for name, values in self.watched.items():
            reason = "run of nines that is far more frequent than the values near it"
            self.warn_of_code(heaped_nines(values), name, reason)
        self.recorded = [
            # The model's remedy is subset=, which no step has.
            replace(item, remedy="Fill them in, or leave these rows out.")
            if item.code == "hidden_missing_value"
            else item
            for item in self.recorded
        ]
        self.settle()
        for warning in self.texts("warn"):
            warn(warning.about(f"Among {among}") if among else warning, DataWarning)
