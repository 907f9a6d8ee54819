"""The data behind the figures that every kind of fit has."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tumodels._arrays import Floats
from tumodels._fit.argument_types import Changes, ColumnsLike
from tumodels._fit.family import Fit
from tumodels._postestimation.mean_values import mean_values, value_table
from tumodels._postestimation.scenarios import scenario
from tumodels._postestimation.segments import axis_label, values_in_turn
from tumodels._postestimation.value_table import quantile
from tumodels._postestimation.values_of_time import values_of_time
from tumodels._report import plots
from tumodels._report.segments import WHOLE_SAMPLE, chosen_values, plot_panels
from tumodels._value_keys import ValueKey, keyed
from tumodels.exceptions import SpecificationError

_DRAWS = 50_000
_PLAIN_NAMES = {
    "travel_time": "travel time",
    "travel_cost": "travel cost",
    "remainder_time": "other free time",
    "remainder_expenses": "other free expenses",
    "committed_time": "committed time",
    "committed_expenses": "committed expenses",
    "labor_income": "labour income",
    "nonlabor_income": "other income",
}


def plot_values(
    fit: Fit,
    by: ColumnsLike | None = None,
    *,
    values: str | Sequence[str] | None = None,
    currency: str = "money",
    ax: plots.Axes = None,
    **options: Any,
) -> plots.Figure:
    """Plot values of time with their intervals (Hössinger et al., Figure 5).

    Parameters
    ----------
    by : column name, Series, or a list of them, optional
        Segments. A list shows each variable's segments in turn, not crossed.
    values : str or list of str, optional
        Rows of `values_of_time` to show. With `by`, the default is the VoL, or
        every VTTS for a mode choice model; without, all.
    currency : str
        The unit of money, for the axis.
    ax : Axes, optional
        Where to draw.
    **options
        Passed to `values_of_time`.

    Returns
    -------
    Figure
    """
    if by is None:
        table = values_of_time(fit, **options)
        rows = [key.label for key in chosen_values(values, table.attrs["keys"])]
        label = axis_label("Value of time", currency, options)
        return plots.intervals({"": table.loc[rows]}, label, None, ax)
    table = values_in_turn(partial(values_of_time, fit), by, **options)
    overall, stacked = table.loc[WHOLE_SAMPLE], table.drop(WHOLE_SAMPLE, level=0)
    keys = chosen_values(values, keyed(overall.index, table.attrs["keys"]))
    if values is None:
        keys = [key for key in keys if key.kind == "VoL"] or keys
    rows = [key.label for key in keys]
    series = {row: stacked.xs(row, level=1) for row in rows}
    single = len(rows) == 1
    label = axis_label(rows[0] if single else "Value of time", currency, options)
    mean = float(overall.loc[rows[0], "estimate"]) if single else None
    return plots.intervals(series, label, mean, ax)


def plot_vtts(
    fit: Fit, *, currency: str = "money", ax: plots.Axes = None, **options: Any
) -> plots.Figure:
    """Plot each mode's VTTS as the VoL less the VTAT.

    Segments that are too many for bars get a row each. A list in ``by`` crosses its
    variables. For each in turn, as in Figure 9 of Hössinger et al., use
    ``segment_table(by).plot()``.

    Parameters
    ----------
    currency : str
        The unit of money, for the axis.
    ax : Axes, optional
        Where to draw.
    **options
        Passed to `values_of_time`, such as ``by``. A time assignment model needs
        ``vtts``.

    Returns
    -------
    Figure
    """
    values = values_of_time(fit, options.pop("by", None), **options)
    table = values.to_frame()
    rows = [row if isinstance(row, tuple) else (row,) for row in table.index]
    keys = keyed(table.index.get_level_values(-1), values.attrs["keys"])
    splits = [
        (row[:-1], key)
        for row, key in zip(rows, keys, strict=True)
        if key.kind == "VTAT"
    ]
    if not splits:
        raise SpecificationError(
            "The split needs a VoL and a VTTS. Use a joint model, or a time "
            'assignment model with vtts={"car": 12.4}.'
        )
    names = ["\n".join([key.detail, *map(str, segment)]) for segment, key in splits]
    if not plots.bars_fit(names):
        index = pd.MultiIndex.from_tuples(
            [(", ".join(map(str, row[:-1])) or WHOLE_SAMPLE, row[-1]) for row in rows]
        )
        shown = chosen_values(["VoL", "VTTS", "VTAT"], values.attrs["keys"])
        label = axis_label("Value of time", currency, options)
        return plot_panels(table.set_axis(index), shown, label, ax)
    bars = {
        "VTTS = VoL − VTAT": [(*at, key.of_kind("VTTS")) for at, key in splits],
        "VoL": [(*at, ValueKey("VoL")) for at, _ in splits],
        "VTAT": [(*at, key) for at, key in splits],
    }
    series = {
        name: table.take(list(map(rows.index, wanted))).set_axis(names)
        for name, wanted in bars.items()
    }
    unit = (
        "share of the mean wage" if options.get("relative") else f"{currency} per hour"
    )
    level = f"{100 * (1 - options.get('alpha', 0.05)):g}% intervals"
    return plots.grouped_bars(series, f"Value ({unit}), with {level}", ax)


def _drawn_values(fit: Fit) -> dict[ValueKey, tuple[Floats, Floats]]:
    """Simulate each value's distribution over people: its draws and weights, by key.

    Random coefficients are drawn for every trip, until there are about `_DRAWS` values.
    """
    rng = np.random.default_rng(0)
    quantities = value_table(fit, None)[0].quantities
    drawn = {}
    drawn_vtat = {}  # kept apart, so that they come last
    vol = next((q.compute(fit.params) for q in quantities if q.kind == "VoL"), None)
    for item in quantities:
        if item.kind not in ("VoL", "VTTS"):
            continue
        values = np.broadcast_to(item.compute(fit.params), (1, len(item.units)))
        if item.distribution is not None:
            rounds = range(math.ceil(_DRAWS / len(item.units)))
            values = np.array([item.distribution.draw(fit.params, rng) for _ in rounds])
        class_shares = 1 if item.class_shares is None else item.class_shares(fit.params)
        weights = np.tile(item.weights * class_shares, len(values))
        drawn[item.key] = values.ravel(), weights
        if item.kind == "VTTS" and vol is not None:
            drawn_vtat[item.key.of_kind("VTAT")] = (
                (vol[item.units] - values).ravel(),
                weights,
            )
    return drawn | drawn_vtat


def plot_distribution(
    fit: Fit,
    *,
    values: str | Sequence[str] | None = None,
    log: bool | None = None,
    currency: str = "money",
    ax: plots.Axes = None,
) -> plots.Figure:
    """Plot how the VoL, the VTTS and the VTAT are distributed over people.

    A box spans the middle half, and its whiskers the 5th to the 95th percentile.

    Parameters
    ----------
    values : str or list of str, optional
        The values to show, such as ``"VTTS[car]"``; by default all.
    log : bool, optional
        Use a log scale; by default, if the values are positive and skewed.
    currency : str
        The unit of money, for the axis.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
    """
    drawn = _drawn_values(fit)
    means = mean_values(fit)["estimate"]
    keys = chosen_values(values, list(drawn))
    rows = [key.label for key in keys]
    table = pd.DataFrame(
        [
            [
                quantile(drawn[key][0], drawn[key][1] / drawn[key][1].sum(), level)
                for level in plots.LEVELS
            ]
            for key in keys
        ],
        rows,
    )
    has_means = all(item.has_mean for item in value_table(fit, None)[0].quantities)
    label = f"Value of time ({currency} per hour)"
    return plots.boxes(table, means[rows] if has_means else None, label, log, ax)


def plot_scenario(
    fit: Fit,
    persons: Changes | None = None,
    trips: Changes | None = None,
    *,
    rows: list[str] | None = None,
    ax: plots.Axes = None,
    **options: Any,
) -> plots.Figure:
    """Plot the changes of a scenario, in per cent.

    Parameters
    ----------
    persons, trips : DataFrame or dict, optional
        As in `scenario`.
    rows : list of str, optional
        The rows to show; by default all that change, except welfare, the VTAW
        and the VTAT, whose percentages are hard to read.
    ax : Axes, optional
        Where to draw.
    **options
        Passed to `scenario`; `method` adds intervals.

    Returns
    -------
    Figure
    """
    outcomes = scenario(fit, persons, trips, **options)
    table = outcomes.to_frame()
    if table.index.nlevels > 1:
        raise SpecificationError(
            "plot_scenario() draws the whole sample, so it takes no by=. For segments, "
            'plot scenario(by=...)["change_pct"].unstack().'
        )
    if rows is None:
        keys = keyed(table.index, outcomes.attrs["keys"])
        signed = np.array([key.kind in ("VTAW", "VTAT") for key in keys])
        table = table[(table["base"] > 0) & ~signed]
        moved = table["change_pct"].abs() > 1e-9
        table = table[moved] if moved.any() else table
    else:
        table = table.loc[rows]
    shown = pd.DataFrame({"estimate": table["change_pct"]})
    for limit in table.columns.intersection(["ci_lower", "ci_upper"]):
        shown[limit] = table[limit] * table["change_pct"] / table["change"]
    shown = shown.rename(index=_PLAIN_NAMES)
    return plots.changes(shown, "Change from the base (%)", ax)
