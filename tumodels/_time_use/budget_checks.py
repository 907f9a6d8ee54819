"""Checking that time adds up within the period, and that spending is near income."""

import numpy as np

from tumodels._arrays import Bools, Floats
from tumodels._input.screening import Screening
from tumodels._messages import listed
from tumodels._time_use.specification import TimeOptions

_ROUNDING = 0.02  # of the period
_MOSTLY_EMPTY = 0.45
# The median of spending over income. Commitments alone may be as little as travel.
_LEAST_SPENT, _LEAST_COMMITTED, _MOST_SPENT = 0.25, 0.03, 1.5
_ODD_WAGE = 5  # times the median wage
_MAD_TO_STD = 1.4826  # a normal's standard deviation over its median absolute deviation

MATCH_INSTEAD = (
    "If the survey has no expenses, they must be draws from the donors of a budget "
    "survey, as prepare.match_expenses makes them. If they were matched already, check "
    "those donors."
)


def screen_time(
    spec: TimeOptions, screening: Screening, accounted: Floats, period: Floats
) -> None:
    """Record the rows whose work, commitments and activities do not fit the period."""
    with np.errstate(all="ignore"):
        shares = accounted / period
    known = shares[screening.active & np.isfinite(shares)]
    if not len(known):
        return
    # The model's normal errors can overrun a little, but not by three deviations.
    robust_std = _MAD_TO_STD * np.median(np.abs(known - np.median(known)))
    systematic = (known > 1 + _ROUNDING).mean() > 0.25
    limit = 1 + (_ROUNDING if systematic else max(_ROUNDING, 3 * robust_std))
    names = [spec.work, spec.committed_time, *spec.activities]
    screening.add(
        shares > limit,
        " + ".join(map(str, names)),
        "more time than the period has",
        "Check that the categories do not overlap, and that total_time is right.",
        "warn",
        moot=True,
        code="more_time_than_period",
    )
    median_share = np.median(known)
    short = shares < min(median_share / 2, median_share - 6 * robust_std)
    screening.add(
        np.isfinite(shares) if known.max() < _MOSTLY_EMPTY else short,
        " + ".join(map(str, names)),
        "far less time than the period has",
        "If the diary is shorter, give its length, or a column of them, as total_time.",
        "warn",
        moot=True,
        code="far_less_time",
    )


def _likely_unit(spec: TimeOptions, share: float) -> str:
    """Ask about the wrong unit that would make spending this `share` of income."""
    wage, expenses = repr(spec.wage), listed([spec.committed_expenses, *spec.expenses])
    if share > 1:
        return (
            f"Are {expenses} by the month or the year, or in cents? They must cover "
            f"the same period as {spec.work!r}, and {wage} must be per hour."
        )
    if share < 1 / 60:
        return f"Is the wage {wage} in cents, or by the month? It must be per hour."
    if share < 1 / 20:
        return f"Is the wage {wage} by the week, or in cents? It must be per hour."
    return (
        f"Are the expenses {expenses} by the day, or is the wage {wage}? They must "
        "cover the period of the hours, and the wage must be per hour."
    )


def screen_money(
    spec: TimeOptions,
    screening: Screening,
    wage: Floats,
    spent: Floats,
    income: Floats,
    what: str = "wage",
) -> None:
    """Record the rows whose spending is not of the order of their income.

    `spent` has a row for the committed expenses, and one for each free expense. `what`
    is the word for what the column of the `wage` holds.
    """
    with np.errstate(all="ignore"):
        shares = spent.sum(axis=0) / income
    known: Bools = screening.active & np.isfinite(shares) & (income > 0) & (shares > 0)
    if not known.any():
        return
    median_share = float(np.median(shares[known]))
    least = _LEAST_SPENT if spec.expenses else _LEAST_COMMITTED
    if not least <= median_share <= _MOST_SPENT:
        rows = shares < least if median_share < least else shares > _MOST_SPENT
        largest = np.median(spent[:, known], axis=1).argmax() if median_share > 1 else 0
        name = (
            spec.wage
            if median_share < 1 / 20
            else [spec.committed_expenses, *spec.expenses][largest]
        )
        reason = f"spending is typically {median_share:.2g} times income"
        remedy = (
            f"{_likely_unit(spec, median_share)} If the units are right, were the "
            f"expenses imputed? {no_cure(spec)}"
        )
        screening.add(
            known & rows, name, reason, remedy, "warn", code="spending_unlike_income"
        )
        return
    robust_std = _MAD_TO_STD * np.median(np.abs(np.log(shares[known] / median_share)))
    rich = wage > _ODD_WAGE * np.median(wage[known])
    screening.add(
        known & rich & (shares < median_share / max(_ODD_WAGE, np.exp(6 * robust_std))),
        spec.wage,
        f"{what} far above both the others and the person's spending",
        "Is it in cents, for a longer period than an hour, or a code for no answer?",
        "warn",
        moot=True,
        code="wage_above_spending",
    )


def no_cure(spec: TimeOptions) -> str:
    """What does not cure imputed expenses, and what does."""
    return (
        "Dropping the expense equations does not cure imputed expenses, since "
        f"{spec.committed_expenses!r} also enters the equation of work. "
        f"{MATCH_INSTEAD}"
    )
