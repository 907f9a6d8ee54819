"""The steps before estimation, as functions from tables to new tables.

None changes its input, or loses time or money. Only `estimate_week` can make a negative
amount.
"""

from tumodels.prepare._check import check_persons, check_trips
from tumodels.prepare._diary import diary_totals
from tumodels.prepare._domestic import include_domestic_work
from tumodels.prepare._expenses import balance_expenses, predict_savings, predict_shares
from tumodels.prepare._household import impute_wages, share_expenses
from tumodels.prepare._match import match_expenses
from tumodels.prepare._trips import representative_trips
from tumodels.prepare._week import estimate_week, expand_to_week
from tumodels.prepare._work import estimate_work_adjustment, replace_work

__all__ = [
    "balance_expenses",
    "check_persons",
    "check_trips",
    "diary_totals",
    "estimate_week",
    "estimate_work_adjustment",
    "expand_to_week",
    "impute_wages",
    "include_domestic_work",
    "match_expenses",
    "predict_savings",
    "predict_shares",
    "replace_work",
    "representative_trips",
    "share_expenses",
]
