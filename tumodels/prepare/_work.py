"""Replacing the diary week's work by usual work (Hössinger et al., Table 7)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tumodels._arrays import Floats
from tumodels._input.arguments import python_arguments
from tumodels._input.frames import as_frame, as_names
from tumodels._input.screening import Screening
from tumodels._optimisation.linalg import least_squares
from tumodels.exceptions import DataError, SpecificationError
from tumodels.prepare._inputs import amounts, assigned

_DIRECTIONS = ["increase", "reduction"]


def _read(
    frame: pd.DataFrame, reported: Any, usual: Any, activities: list[Any]
) -> tuple[Floats, Floats, Floats]:
    """Usual work, what it adds to reported work, and the other activities."""
    screening = Screening.of(frame)
    table = amounts(screening, [reported, usual, *activities], "duration")
    added, others = table[:, 1] - table[:, 0], table[:, 2:]
    screening.add(
        added > others.sum(axis=1) * (1 + 1e-12),
        usual,
        "usual work longer than reported work and all activities together",
        "Correct it, or list more activities.",
    )
    screening.settle()
    return table[:, 1], added, others


def _nearest_shares(values: Floats) -> Floats:
    """The closest vector that is not negative and sums to 1."""
    ranked = np.sort(values)[::-1]
    cuts = (ranked.cumsum() - 1) / np.arange(1, len(ranked) + 1)
    return np.maximum(values - cuts[ranked > cuts][-1], 0)


def _estimate(usual: Floats, added: Floats, others: Floats, direction: str) -> Floats:
    rows = added >= 0 if direction == "increase" else added <= 0
    controls = np.array([np.ones(rows.sum()), usual[rows]])
    own = added[rows]
    if own.any():
        own = own - least_squares(controls, own) @ controls
    if not np.abs(own).max(initial=0) > 1e-9 * np.abs(added).max(initial=0):
        raise DataError(
            f"Too few rows need a{'n' * (direction == 'increase')} {direction} of work "
            "to estimate how the other activities respond. Give shares=."
        )
    # With one regressor for all activities, this is least squares under the bounds.
    return _nearest_shares(own @ others[rows] / (own @ own))


@python_arguments
def estimate_work_adjustment(
    persons: Any, *, reported: str, usual: str, activities: Sequence[str]
) -> pd.DataFrame:
    """Estimate which activities give and take when work is unusual.

    Each activity is regressed on usual work and on the gap to reported work, apart
    for those who worked less and more than usual. The slopes on the gap are held
    to be shares: not negative, and summing to 1.

    Parameters
    ----------
    persons : DataFrame
        A row per person and week.
    reported, usual : str
        Columns of work in the diary and in a usual week.
    activities : list of str
        Columns of the other activities, which fill the week.

    Returns
    -------
    DataFrame
        By activity: the share it gives up in an ``increase`` of work, and the share
        it gains in a ``reduction``.
    """
    activities = as_names(activities)
    arrays = _read(as_frame(persons), reported, usual, activities)
    return pd.DataFrame({d: _estimate(*arrays, d) for d in _DIRECTIONS}, activities)


def _given(shares: Any, activities: list[Any], direction: str) -> Floats:
    if direction not in shares:
        raise SpecificationError(
            f"shares needs {direction!r}, with a share by activity, as "
            "estimate_work_adjustment gives them."
        )
    given = pd.Series(shares[direction], dtype=float)
    strangers = [name for name in given.index if name not in activities]
    if strangers or not (given >= 0).all() or abs(given.sum() - 1) > 0.02:
        raise SpecificationError(
            f"shares[{direction!r}] must name only listed activities, with shares that "
            f"are not negative and sum to 1. Got {given.to_dict()}."
        )
    return given.reindex(activities, fill_value=0).to_numpy() / given.sum()


def _take(others: Floats, needed: Floats, shares: Floats) -> Floats:
    """Take time by the shares; what an activity cannot give falls on the rest."""
    for _ in range(others.shape[1] + 1):
        claims = shares * (others > 0)
        claims = np.where(claims.any(axis=1, keepdims=True), claims, others)
        total = claims.sum(axis=1, keepdims=True)
        taken = np.minimum(
            others, needed[:, None] * (claims / np.where(total > 0, total, 1))
        )
        others, needed = others - taken, np.maximum(needed - taken.sum(axis=1), 0)
    return others


@python_arguments
def replace_work(
    persons: Any,
    *,
    reported: str,
    usual: str,
    activities: Sequence[str],
    shares: pd.DataFrame | Mapping[str, Mapping[str, float]] | None = None,
) -> pd.DataFrame:
    """Set work to its usual length, and adjust the rest so that the week adds up.

    Parameters
    ----------
    persons, reported, usual, activities
        As in `estimate_work_adjustment`.
    shares : DataFrame or dict, optional
        Shares by activity under ``"increase"`` and ``"reduction"``; estimated from
        `persons` by default. What an activity is too short to give, the others give.

    Returns
    -------
    DataFrame
        `persons` with usual work in the column `reported`, and adjusted activities.
    """
    frame, activities = as_frame(persons), as_names(activities)
    work, added, others = _read(frame, reported, usual, activities)

    def shares_for(direction: str) -> Floats:
        if shares is None:
            return _estimate(work, added, others, direction)
        return _given(shares, activities, direction)

    adjusted = others
    if (added > 0).any():
        adjusted = _take(adjusted, np.maximum(added, 0), shares_for("increase"))
    if (added < 0).any():
        adjusted = adjusted + np.maximum(-added, 0)[:, None] * shares_for("reduction")
    return assigned(frame, [reported, *activities], np.column_stack([work, adjusted]))
