"""Estimates with their intervals, as markers, bars or a curve."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tumodels._report.plots.canvas import (
    GUIDE,
    LEGEND,
    LETTER,
    LINE,
    Axes,
    Figure,
    Panel,
    finish,
    labelled,
    literal,
    name_rows,
    new_panels,
)

_MARKER = 0.085  # inches
_BARS = 5.2  # inches that the groups of bars share
_MARKERS = "osD^v<>ph"
_FILLS = ("black", "white", "0.6")


def _limits(table: pd.DataFrame) -> np.ndarray:
    """The ends of the intervals; an open one runs well past all the others."""
    limits = table[["ci_lower", "ci_upper"]].to_numpy(float)
    known = np.append(limits[np.isfinite(limits)], table["estimate"].dropna())
    margin = np.ptp(known) or 1.0
    return limits.clip(known.min() - margin, known.max() + margin).T


def _whiskers(ax: Panel, rows: ArrayLike, table: pd.DataFrame) -> None:
    ax.hlines(rows, *_limits(table), color="black", linewidth=1)
    _mark_open_ends(ax, rows, table, vertical=False)


def _mark_open_ends(
    ax: Panel, places: ArrayLike, table: pd.DataFrame, vertical: bool
) -> None:
    """An arrowhead where an interval goes on without end."""
    is_open = np.isinf(table[["ci_lower", "ci_upper"]].to_numpy(float)).T
    heads = "v^" if vertical else "<>"
    for ends, where, head in zip(_limits(table), is_open, heads, strict=True):
        if where.any():
            along, across = ends[where], np.asarray(places)[where]
            x, y = (across, along) if vertical else (along, across)
            ax.scatter(x, y, s=20, color="black", marker=head)


def _row_height(series: int) -> float:
    """The least height of a row at which the markers of its series stay apart."""
    return max(LINE, _MARKER * series / 0.7)


def _markers(
    ax: Panel,
    series: Mapping[str, pd.DataFrame],
    names: list[Hashable],
    most: int = 1,
) -> None:
    """Each series' estimates and intervals, on the rows that are called `names`.

    `most` is the largest number of series in any panel of the figure.
    """
    for i, (label, table) in enumerate(series.items()):
        shift = 0.7 * (i - (len(series) - 1) / 2) / len(series)
        rows = [names.index(key) + shift for key in table.index]
        _whiskers(ax, rows, table)
        ax.plot(
            table["estimate"],
            rows,
            "P" if most > 1 and not label else _MARKERS[i % len(_MARKERS)],
            color="black",
            markerfacecolor=_FILLS[i % len(_FILLS)],
            label=literal(label) if label else None,
        )
    low, high = ax.get_xlim()
    if low < 0 < high:
        ax.axvline(0, **GUIDE)
    if max(len(series), most) > 1:  # bands tell which markers belong to a row
        for row in range(1, len(names), 2):
            ax.axhspan(row - 0.5, row + 0.5, color="0.94", linewidth=0, zorder=0)
    name_rows(ax, names)


def panels(
    groups: Mapping[str, Mapping[str, pd.DataFrame]],
    names: list[Hashable],
    xlabel: str,
    ax: Axes,
) -> Figure:
    """Estimates with intervals: a panel per group of series, and a line per segment.

    A series is named by its mode, and has the same marker in every panel.
    """
    most = max(map(len, groups.values()))
    height = 1.5 + len(names) * (0.22 + 0.12 * most)
    widths = [max(2.3, 4.2 / len(groups))] * len(groups)
    axes = new_panels(widths, height, names, _row_height(most), ax)
    legend: dict[str, Any] = {}
    for panel, (title, series) in zip(axes, groups.items(), strict=True):
        _markers(labelled(panel, ""), series, names, most)
        panel.set_title(literal(title), fontsize="medium")
        handles, labels = panel.get_legend_handles_labels()
        legend.update(zip(labels, handles, strict=True))
    figure = axes[0].figure.figure
    style: dict[str, Any] = {"ncols": min(len(legend), 5), **LEGEND}
    if ax is None:
        figure.supxlabel(literal(xlabel), fontsize="medium")
        style["loc"] = "outside upper center"
    else:
        axes[len(axes) // 2].set_xlabel(literal(xlabel))
        style |= {"loc": "lower center", "bbox_to_anchor": (0.5, 1.06)}
    if legend:
        (ax or figure).legend(list(legend.values()), list(legend), **style)
    return figure


def intervals(
    series: dict[str, pd.DataFrame],
    xlabel: str,
    overall: float | None,
    ax: Axes,
    line: str = "Whole sample",
) -> Figure:
    """Estimates with intervals: a line per segment, a marker per series."""
    names = list(dict.fromkeys(key for t in series.values() for key in t.index))
    height = 1.3 + len(names) * (0.22 + 0.16 * len(series))
    ax = labelled(ax, xlabel, "", height, names, _row_height(len(series)))
    _markers(ax, series, names)
    if overall is not None:
        ax.axvline(overall, linestyle="--", label=line, **GUIDE)
    return finish(ax)


def intervals_and_bars(
    series: dict[str, pd.DataFrame],
    xlabel: str,
    overall: float,
    bars: pd.Series,
    ax: Axes,
) -> Figure:
    """The plot of `intervals`, and beside it a bar for each row; `bars` has a name."""
    names = list(bars.index)
    height = 1.3 + len(names) * (0.22 + 0.16 * len(series))
    left, right = new_panels([4.2, 1.9], height, names, _row_height(len(series)), ax)
    labelled(right, str(bars.name))
    right.barh(range(len(bars)), bars, 0.5, color="0.7", edgecolor="black", lw=0.6)
    right.tick_params(axis="y", length=0)
    return intervals(series, xlabel, overall, left)


def bars_fit(names: list[str]) -> bool:
    """Whether `grouped_bars` has room for groups with these names, side by side."""
    longest = max(len(line) for name in names for line in name.splitlines())
    return len(names) * max(LETTER * (longest + 1), 0.4) <= _BARS


def grouped_bars(series: dict[str, pd.DataFrame], ylabel: str, ax: Axes) -> Figure:
    """Bars with intervals: a group per mode, a shade per series."""
    ax = labelled(ax, "", ylabel)
    names = next(iter(series.values())).index
    width = 0.78 / len(series)
    for i, (label, table) in enumerate(series.items()):
        x = np.arange(len(names)) + (i - (len(series) - 1) / 2) * width
        shade = ("0.45", "0.8", "white")[i % 3]
        ax.bar(x, table["estimate"], width, color=shade, edgecolor="black", label=label)
        ax.vlines(x, *_limits(table), color="black", linewidth=1)
        _mark_open_ends(ax, x, table, vertical=True)
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set_xticks(range(len(names)), [literal(name) for name in names])
    return finish(ax)


def changes(table: pd.DataFrame, xlabel: str, ax: Axes) -> Figure:
    """Horizontal bars with their values written beside them."""
    ax = labelled(ax, xlabel, height=1.0 + 0.27 * len(table), rows=table.index)
    rows = np.arange(len(table))
    ax.barh(
        rows, table["estimate"], 0.65, color="0.75", edgecolor="black", linewidth=0.6
    )
    if "ci_lower" in table:
        _whiskers(ax, rows, table)
    for row, (_, values) in enumerate(table.iterrows()):
        rising = values["estimate"] >= 0
        ax.annotate(
            f"{values['estimate']:+z.1f}".replace("-", "−"),
            (values.max() if rising else values.min(), row),
            (3 if rising else -3, 0),
            textcoords="offset points",
            ha="left" if rising else "right",
            va="center",
            fontsize="small",
        )
    ax.axvline(0, color="black", linewidth=0.8)
    ax.use_sticky_edges = False
    ax.margins(x=0.14)
    name_rows(ax, table.index)
    return finish(ax)


def curve(
    table: pd.DataFrame,
    labels: tuple[str, str],
    names: tuple[str, str],
    mark: tuple[float, str],
    ax: Axes,
) -> Figure:
    """A curve over the table's index, its confidence band and a marked position."""
    ax = labelled(ax, *labels)
    x = table.index.to_numpy(dtype=float)
    ax.plot(x, table["estimate"], color="black", label=literal(names[0]))
    ax.fill_between(
        x, table["ci_lower"], table["ci_upper"], color="0.85", label=names[1]
    )
    ax.axvline(mark[0], linestyle="--", label=mark[1], **GUIDE)
    return finish(ax)
