"""Recognising multiple imputations that are stacked in one table."""

import pandas as pd

from tumodels._arrays import Bools

# The column that numbers the imputations, as mice, Stata, SPSS and SAS name it.
_NUMBERS = (".imp", "_mi_m", "_mj", "Imputation_", "_Imputation_")


def stacked_imputations(frame: pd.DataFrame, in_use: Bools) -> list[str]:
    """A warning if the rows in use come from several imputations."""
    for name in _NUMBERS:
        numbers = frame.get(name)
        if isinstance(numbers, pd.Series) and (count := numbers[in_use].nunique()) > 1:
            return [
                f"Column {name!r} shows that {count} imputations are stacked in this "
                "table, so each person counts several times and the standard errors "
                f"are too small. Fit each part of data.groupby({name!r}), and combine "
                "the fits with pool."
            ]
    return []
