"""Checking that time adds up within the period, and that spending is near income."""

import numpy as np

from tumodels._arrays import Bools, Floats
from tumodels._input.screening import Screening
from tumodels._messages import listed
from tumodels._time_use.specification import Specification

_ROUNDING = 0.02  # of the period
_MOSTLY_EMPTY = 0.3
# The median of spending over income. Commitments alone may be as little as travel.
_LEAST_SPENT, _LEAST_COMMITTED, _MOST_SPENT = 0.2, 0.03, 1.5
_ODD_WAGE = 20


def screen_time(
    spec: Specification, screening: Screening, accounted: Floats, period: Floats
) -> None:
    """Record the rows whose work, commitments and activities do not fit the period."""
    with np.errstate(all="ignore"):
        shares = accounted / period
    known = shares[screening.active & np.isfinite(shares)]
    if not len(known):
        return
    # The model's own normal errors can overrun a little, but not by three of these.
    spread = 1.4826 * np.median(np.abs(known - np.median(known)))
    systematic = (known > 1 + _ROUNDING).mean() > 0.25
    limit = 1 + (_ROUNDING if systematic else max(_ROUNDING, 3 * spread))
    names = [spec.work, spec.committed_time, *spec.activities]
    screening.add(
        shares > limit,
        " + ".join(map(str, names)),
        "more time than the period has",
        "Check that the categories do not overlap, and that total_time is right.",
        "warn",
        moot=True,
    )
    if spec.total_time is None and known.max() < _MOSTLY_EMPTY:
        screening.add(
            np.isfinite(shares),
            " + ".join(map(str, names)),
            f"under {_MOSTLY_EMPTY:.0%} of a week for everyone",
            "If the diary is shorter, give its length as total_time.",
            "warn",
            moot=True,
        )


def _likely_unit(spec: Specification, share: float) -> str:
    wage, expenses = repr(spec.wage), listed([spec.committed_expenses, *spec.expenses])
    if share > 1:
        return (
            f"Are {expenses} by the month or the year, or in cents? They must cover "
            f"the period of the hours, and {wage} must be per hour."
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
    spec: Specification,
    screening: Screening,
    wage: Floats,
    spent: Floats,
    income: Floats,
) -> None:
    """Record the rows whose spending is not of the order of their income."""
    with np.errstate(all="ignore"):
        shares = spent / income
    known: Bools = screening.active & np.isfinite(shares) & (income > 0) & (spent > 0)
    if not known.any():
        return
    usual = float(np.median(shares[known]))
    least = _LEAST_SPENT if spec.expenses else _LEAST_COMMITTED
    if not least <= usual <= _MOST_SPENT:
        rows = shares < least if usual < least else shares > _MOST_SPENT
        name = spec.wage if usual < 1 / 20 else spec.committed_expenses
        reason = f"spending is typically {usual:.2g} times income"
        screening.add(known & rows, name, reason, _likely_unit(spec, usual), "warn")
        return
    rich = wage > _ODD_WAGE * np.median(wage[known])
    screening.add(
        known & rich & (shares < usual / _ODD_WAGE),
        spec.wage,
        "wage far above both the others and the person's spending",
        "Is it in cents, for a longer period than an hour, or a code for no answer?",
        "warn",
        moot=True,
    )
