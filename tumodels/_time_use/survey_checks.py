"""The ways in which a survey spoils the VoL, as far as they show before a fit."""

from collections.abc import Hashable

import numpy as np

from tumodels._arrays import Bools, Floats
from tumodels._input.frames import HOURS_PER_WEEK
from tumodels._input.screening import Screening
from tumodels._time_use.specification import TimeOptions

_FEW = 30
_LONG_WEEK = 72  # hours of work
# Shares of the rows. MAED has a fifth at 40 hours, and 7% with bills above their pay.
_LONG, _HEAPED, ABOVE_PAY, _ABOVE_PAY_WITH_ERROR = 0.03, 0.3, 0.08, 0.2
_PAIRED = 0.1
_USUAL_HOURS = "Give each person's usual hours as work=, and not those of the diary."


def is_clearly_over(rows: Bools, among: Bools, share: float) -> bool:
    """Whether these rows exceed a `share` of some others, by three standard errors."""
    count = np.count_nonzero(among)
    limit = share * count + 3 * np.sqrt(count * share * (1 - share))
    return bool(count >= _FEW and np.count_nonzero(rows & among) > limit)


def _has_error_column(screening: Screening, name: Hashable) -> bool:
    """Whether the table has the column of errors that ``estimate_week`` adds."""
    return f"{name}_error" in screening.frame.columns


def screen_hours(
    spec: TimeOptions, screening: Screening, work: Floats, period: Floats
) -> None:
    """Record hours that are 0, that come from a short diary, or that are heaped."""
    known = screening.active & np.isfinite(work)
    screening.add(
        work == 0,
        spec.work,
        "period with no work, which makes the VoL too high",
        f"The model has no such corner. If these were days off: {_USUAL_HOURS} Leave "
        "out whoever does not work at all.",
        "warn",
        moot=True,
        code="no_work",
    )
    is_week = period >= HOURS_PER_WEEK * spec.per_hour
    is_long = is_week & (work > _LONG_WEEK / HOURS_PER_WEEK * period)
    is_estimated = _has_error_column(screening, spec.work)
    if is_estimated or is_clearly_over(is_long, known, _LONG):
        screening.add(
            known if is_estimated else is_long,
            spec.work,
            "hours that seem to be scaled up from a short diary, which biases the VoL, "
            "mostly upward",
            _USUAL_HOURS,
            "warn",
            moot=True,
            code="work_from_diary",
        )
    hours, counts = np.unique(work[known & (work > 0)], return_counts=True)
    if len(hours) > 1 and is_clearly_over(
        work == hours[counts.argmax()], known, _HEAPED
    ):
        screening.add(
            work == hours[counts.argmax()],
            spec.work,
            f"hours heaped on {hours[counts.argmax()]:g}, so they are hardly chosen "
            "freely and the VoL is too high",
            "No estimator mends that. Compare a fit on the other people, and report "
            "both.",
            "warn",
            moot=True,
            code="heaped_hours",
        )
    if not spec.time_error and _has_error_column(screening, spec.committed_time):
        option = {spec.committed_time: f"{spec.committed_time}_error"}
        screening.add(
            known & (spec.committed_time not in spec.measurement_error),
            spec.committed_time,
            "estimate from a few days that is taken as exact, which makes the VoL too "
            "low",
            f"Pass measurement_error={option}.",
            "warn",
            moot=True,
            code="unused_time_error",
        )


def _paired(bills: Floats, work: Floats, earnings: Floats, among: Bools) -> Bools:
    """The rows whose expenses are the very same share of their earnings as another's.

    That is what dividing a household's expenses by earnings leaves. Round amounts and
    equal hours tie without that, and chance gives some near ties.
    """
    rows = np.flatnonzero(among & (bills > 0) & (earnings > 0))
    paired = np.zeros(len(bills), bool)
    if len(rows) < _FEW:
        return paired
    shares = np.log(bills[rows] / earnings[rows])
    order = np.argsort(shares)
    rows, gaps = rows[order], np.diff(shares[order])
    usual = np.partition(gaps, 3 * len(gaps) // 4)[3 * len(gaps) // 4]
    tolerance = np.minimum(0.01 / bills[rows[1:]], 0.05 * usual)  # rounding to cents
    ties = (gaps < tolerance) & (work[rows[1:]] != work[rows[:-1]])
    by_chance = np.count_nonzero((gaps >= tolerance) & (gaps < 2 * tolerance))
    least = by_chance + 5 * np.sqrt(by_chance + 1) + _PAIRED * len(rows) / 2
    if ties.sum() > least:
        _, value, copies = np.unique(
            bills[rows], return_inverse=True, return_counts=True
        )
        ties &= (copies[value[1:]] == 1) & (copies[value[:-1]] == 1)
    if ties.sum() > least:
        paired[rows[1:][ties]] = paired[rows[:-1][ties]] = True
    return paired


def screen_bills(
    spec: TimeOptions,
    screening: Screening,
    bills: Floats,
    income: Floats,
    work: Floats,
    earnings: Floats,
) -> None:
    """Record committed expenses that were shared by earnings, or often exceed them."""
    name = spec.committed_expenses
    known = screening.active & np.isfinite(bills - income) & (earnings > 0)
    screening.add(
        _paired(bills, work, earnings, known),
        name,
        "expenses that seem to be shared by earnings, which puts work on both sides "
        "and makes the VoL too low",
        "Divide a household's expenses by wage rates, as share_expenses does with the "
        "wage as its income=.",
        "warn",
        moot=True,
        code="shared_by_earnings",
    )
    above = bills - income > earnings
    usual = _ABOVE_PAY_WITH_ERROR if spec.expense_error else ABOVE_PAY
    has_wrong_unit = any(f.code == "spending_unlike_income" for f in screening.recorded)
    if is_clearly_over(above, known, usual) and not has_wrong_unit:
        remedy = (
            "If they, or those of donors, were paid from other income, give that as "
            "nonlabor_income=."
        )
        if not spec.expense_error:
            option = {name: "estimate"}
            remedy += f" If they have error, pass measurement_error={option}."
        screening.add(
            above & known,
            name,
            "committed expenses above the pay, so often that the VoL may be too high",
            remedy,
            "warn",
            moot=True,
            code="bills_above_pay",
        )
