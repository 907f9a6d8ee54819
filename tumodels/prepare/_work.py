"""Replacing the diary week's work by usual work (Hössinger et al., Table 7)."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from tumodels._arrays import Floats
from tumodels._input.arguments import python_arguments
from tumodels._input.frames import as_frame, as_names
from tumodels._optimisation.linalg import least_squares
from tumodels.exceptions import DataError, SpecificationError
from tumodels.prepare._inputs import amounts, assigned, lookup
from tumodels.prepare._screening import PERIODS_IN_ANY_UNIT, StepScreening

_DIRECTIONS = ["increase", "reduction"]


def _read(
    frame: pd.DataFrame, reported: Hashable, usual: Hashable, activities: list[Hashable]
) -> tuple[Floats, Floats, Floats]:
    """Usual work, what it adds to reported work, and the other activities."""
    screening = StepScreening.of(frame)
    table = amounts(screening, [reported, usual, *activities], "duration")
    added = table[:, 1] - table[:, 0]
    others = table[:, 2:]
    week = {name: screening.watched[name] for name in [reported, *activities]}
    period = screening.find_period(week, PERIODS_IN_ANY_UNIT)
    screening.refuse_long_codes([usual, *week], period)
    screening.add(
        (added > others.sum(axis=1) * (1 + 1e-12)) & ~screening.flagged("error"),
        usual,
        "usual work longer than reported work and all activities together",
        "Correct it, check that it has their unit and period, or list any activity "
        "that is left out.",
    )
    if activities:
        screening.check_one_unit(list(week), PERIODS_IN_ANY_UNIT)
        screening.check_time(list(week), period)
    screening.check_hours_of_work(usual)
    screening.check_hours_of_work(reported)
    screening.check_ratio(
        usual,
        table[:, 1],
        table[:, 0],
        "usual work is typically {} times reported work",
        f"Check that it has the unit and the period of {reported!r}.",
    )
    screening.finish()
    return table[:, 1], added, others


def _nearest_shares(values: Floats) -> Floats:
    """The Euclidean projection of `values` on the simplex.

    It is ``maximum(values - cut, 0)``, with the cut at which that sums to 1. If the
    ``k`` largest values stay positive, the cut is ``(their sum - 1) / k``.
    """
    ranked = np.sort(values)[::-1]
    cuts = (ranked.cumsum() - 1) / np.arange(1, len(ranked) + 1)
    return np.maximum(values - cuts[ranked > cuts][-1], 0)


def _estimate(usual: Floats, added: Floats, others: Floats, direction: str) -> Floats:
    """Each activity's share of the `added` work, on the rows of one direction.

    By the Frisch-Waugh theorem, an activity's coefficient on the added work is
    ``residuals @ activity / (residuals @ residuals)``, with the residuals of the added
    work on a constant and usual work.
    """
    rows = added >= 0 if direction == "increase" else added <= 0
    controls = np.array([np.ones(rows.sum()), usual[rows]])
    residuals = added[rows]
    if residuals.any():
        residuals = residuals - least_squares(controls, residuals) @ controls
    if not np.abs(residuals).max(initial=0) > 1e-9 * np.abs(added).max(initial=0):
        article = "an" if direction == "increase" else "a"
        raise DataError(
            f"The rows that need {article} {direction} of work are too few, or too "
            "much alike, to estimate how the other activities respond. Give shares= to "
            "replace_work, such as published ones."
        )
    # With one regressor for all activities, this is least squares under the bounds.
    return _nearest_shares(residuals @ others[rows] / (residuals @ residuals))


@python_arguments
def estimate_work_adjustment(
    persons: pd.DataFrame, *, reported: str, usual: str, activities: Sequence[str]
) -> pd.DataFrame:
    r"""Estimate which activities give and take when work is unusual.

    Each activity is regressed on usual work and on the gap to reported work, apart
    for those who worked less and more than usual. The coefficients of the gap are
    constrained to be shares: not negative, and summing to 1.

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

    Notes
    -----
    With usual work :math:`U_i` and reported work :math:`R_i`, the time in activity
    :math:`k` is fitted by least squares as

    .. math::

        T_{ik} = a_k + c_k U_i + s_k (U_i - R_i) + e_{ik},
        \qquad s_k \ge 0, \quad \sum_k s_k = 1.

    Examples
    --------
    >>> import pandas as pd
    >>> import tumodels as tum
    >>> persons = pd.DataFrame({"Tw": [30, 40, 50], "usual": 40,
    ...                         "Tf": [46, 40, 32], "Tc": [92, 88, 86]})
    >>> tum.prepare.estimate_work_adjustment(
    ...     persons, reported="Tw", usual="usual", activities=["Tf", "Tc"]).round(2)
        increase  reduction
    Tf       0.6        0.8
    Tc       0.4        0.2
    """
    activities = as_names(activities)
    arrays = _read(as_frame(persons), reported, usual, activities)
    return pd.DataFrame({d: _estimate(*arrays, d) for d in _DIRECTIONS}, activities)


def _given(
    shares: pd.DataFrame | Mapping[str, Mapping[str, float]] | pd.Series,
    activities: list[Hashable],
    direction: str,
) -> Floats:
    if not isinstance(shares, pd.DataFrame):
        shares = lookup(shares, "shares")
    if direction not in shares:
        raise SpecificationError(
            f"shares needs {direction!r}, with a share by activity, as "
            "estimate_work_adjustment gives them."
        )
    given = pd.Series(lookup(shares[direction], f"shares[{direction!r}]"), dtype=float)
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
        others = others - taken
        needed = np.maximum(needed - taken.sum(axis=1), 0)
    return others


@python_arguments
def replace_work(
    persons: pd.DataFrame,
    *,
    reported: str,
    usual: str,
    activities: Sequence[str],
    shares: pd.DataFrame | Mapping[str, Mapping[str, float]] | pd.Series | None = None,
) -> pd.DataFrame:
    """Set work to its usual length, and adjust the rest so that the week adds up.

    Parameters
    ----------
    persons, reported, usual, activities
        As in `estimate_work_adjustment`.
    shares : DataFrame, dict or Series, optional
        Shares by activity under ``"increase"`` and ``"reduction"``; estimated from
        `persons` by default. What an activity is too short to give, the others give.

    Returns
    -------
    DataFrame
        `persons` with usual work in the column `reported`, and adjusted activities.

    Notes
    -----
    With usual work :math:`U_i`, reported work :math:`R_i` and the shares :math:`s_k`
    for the direction of the change, the time in activity :math:`k` becomes

    .. math:: T_{ik}^* = T_{ik} - s_k (U_i - R_i).

    Examples
    --------
    >>> import pandas as pd
    >>> import tumodels as tum
    >>> persons = pd.DataFrame({"Tw": [30], "usual": [40], "Tf": [46], "Tc": [92]})
    >>> tum.prepare.replace_work(
    ...     persons, reported="Tw", usual="usual", activities=["Tf", "Tc"],
    ...     shares={"increase": {"Tf": 0.6, "Tc": 0.4}})
         Tw  usual    Tf    Tc
    0  40.0     40  40.0  88.0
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
