"""A table of likelihood ratio tests."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from tumodels._core.messages import listed
from tumodels._core.results import Results
from tumodels._tables.frame import ResultFrame, result_frame
from tumodels.exceptions import SpecificationError


def model_names(names: Sequence[Any] | None, count: int) -> list[str]:
    """The user's names for some models, or (1), (2), ..."""
    if names is None:
        return [f"({i + 1})" for i in range(count)]
    if isinstance(names, str) or len(names) != count or len(set(names)) != count:
        raise SpecificationError(f"names must be a list of {count} different names.")
    return [str(name) for name in names]


def grouped(names: list[str], texts: list[list[str]]) -> list[str]:
    """Each note once, after the names of the models that it is about."""
    owners: dict[str, list[str]] = {}
    for name, own in zip(names, texts, strict=True):
        for text in own:
            owners.setdefault(text, []).append(name)
    return [f"{listed(who, 99)}: {text}" for text, who in owners.items()]


def lr_test(*results: Any, names: Sequence[str] | None = None) -> ResultFrame:
    """Test each model against the one before it.

    Parameters
    ----------
    *results
        Two or more nested fits on the same rows, from the most restricted to the
        most general. Before a joint model, the first may be the pair
        ``(time_results, mode_results)``.
    names : list of str, optional
        A name for each.

    Returns
    -------
    ResultFrame
        For each model ``llf``, ``n_params``, ``aic`` and ``bic``; from the second
        on, the test's ``statistic``, ``df`` and ``pvalue``, and whether it was
        ``adjusted``.

    Raises
    ------
    SpecificationError
        If the rows or outcomes differ, the order is wrong or a pair is not nested.
    """
    if len(results) < 2 or not all(isinstance(item, Results) for item in results[1:]):
        raise SpecificationError(
            "lr_test needs two or more results of fit(), the most restricted first."
        )
    first, notes = results[1]._restricted_side(results[0])
    fits: list[Results] = [first, *results[1:]]
    tests = [full.compare_lr_test(inner) for inner, full in itertools.pairwise(fits)]
    columns = {
        "llf": [fit.llf for fit in fits],
        "n_params": [fit.df_model for fit in fits],
        "aic": [fit.aic for fit in fits],
        "bic": [fit.bic for fit in fits],
        "statistic": [np.nan, *(test.statistic for test in tests)],
        "df": pd.array([None, *(test.df for test in tests)], dtype="Int64"),
        "pvalue": [np.nan, *(test.pvalue for test in tests)],
        "adjusted": pd.array(
            [None, *(test.adjusted for test in tests)], dtype="boolean"
        ),
    }
    notes = ["Each model is tested against the one above it.", *notes]
    notes += [note for test in tests for note in test.notes]
    if any(test.adjusted for test in tests):
        notes.append("AIC and BIC are not adjusted, and are only indicative here.")
    frame = pd.DataFrame(columns, index=model_names(names, len(fits)))
    notes += grouped(list(frame.index), [fit._caveats() for fit in fits])
    return result_frame(frame, list(dict.fromkeys(notes)))
