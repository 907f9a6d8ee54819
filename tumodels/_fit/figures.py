"""The data behind the figures that every kind of fit has."""

from typing import Any

import pandas as pd

from tumodels._fit.family import Fit
from tumodels._fit.scenarios import scenario
from tumodels._fit.values import values_of_time
from tumodels._input.frames import as_names
from tumodels._messages import suggestion
from tumodels._report import plots
from tumodels._values.means import segment_sources
from tumodels.exceptions import SpecificationError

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
    by: Any = None,
    *,
    values: Any = None,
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
    overall = values_of_time(fit, **options)
    rows = as_names(values) or list(overall.index)
    for row in rows:
        if row not in overall.index:
            raise SpecificationError(
                f"There is no value {row!r}. {suggestion(row, overall.index)}"
            )
    unit = (
        "share of the mean wage" if options.get("relative") else f"{currency} per hour"
    )
    level = f"with {100 * (1 - options.get('alpha', 0.05)):g}% interval"
    if by is None:
        label = f"Value of time ({unit}), {level}"
        return plots.intervals({"": overall.loc[rows]}, label, None, ax)
    rows = ["VoL"] if values is None and "VoL" in rows else rows
    parts = []
    for source in segment_sources(by):
        table = values_of_time(fit, [source], **options).to_frame()
        prefix = "" if table.index.names[0] is None else f"{table.index.names[0]}: "
        keys = [(f"{prefix}{segment}", row) for segment, row in table.index]
        parts.append(table.set_axis(pd.MultiIndex.from_tuples(keys)))
    stacked = pd.concat(parts)
    series = {row: stacked.xs(row, level=1) for row in rows}
    single = len(rows) == 1
    label = f"{rows[0] if single else 'Value of time'} ({unit}), {level}"
    mean = float(overall.loc[rows[0], "estimate"]) if single else None
    return plots.intervals(series, label, mean, ax)


def plot_vtts(
    fit: Fit, *, currency: str = "money", ax: plots.Axes = None, **options: Any
) -> plots.Figure:
    """Plot each mode's VTTS as the VoL less the VTAT (Hössinger et al., Figure 9).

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
    table = values_of_time(fit, options.pop("by", None), **options).to_frame()
    keys = [key if isinstance(key, tuple) else (key,) for key in table.index]
    modes = [(key[:-1], key[-1][5:-1]) for key in keys if key[-1].startswith("VTAT[")]
    if not modes:
        raise SpecificationError(
            "The split needs a VoL and a VTTS. Use a joint model, or a time "
            'assignment model with vtts={"car": 12.4}.'
        )
    names = ["\n".join(map(str, (mode, *segment))) for segment, mode in modes]
    series = {
        name: table.take(
            [keys.index((*at, row.format(mode))) for at, mode in modes]
        ).set_axis(names)
        for name, row in (
            ("VTTS = VoL − VTAT", "VTTS[{}]"),
            ("VoL", "VoL"),
            ("VTAT", "VTAT[{}]"),
        )
    }
    unit = (
        "share of the mean wage" if options.get("relative") else f"{currency} per hour"
    )
    level = f"{100 * (1 - options.get('alpha', 0.05)):g}% intervals"
    return plots.grouped_bars(series, f"Value ({unit}), with {level}", ax)


def plot_scenario(
    fit: Fit,
    persons: Any = None,
    trips: Any = None,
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
    table = scenario(fit, persons, trips, **options).to_frame()
    if rows is None:
        signed = table.index.astype(str).str.match(r"VTAW$|VTAT\[")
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
