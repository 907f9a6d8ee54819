"""Drawing. Everything is black, white and grey, and nothing is estimated here."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    import matplotlib.axes
    import matplotlib.figure

Axes: TypeAlias = "matplotlib.axes.Axes | None"
Figure: TypeAlias = "matplotlib.figure.Figure"

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_SKEWED = 2  # how much further the top lies from the median than the bottom
_PAGE = 7.5  # inches of height that leave room for a caption
_LINE, _LETTER, _MARKER = 0.2, 0.08, 0.085  # the inches that each of them takes
_MARKERS = "osD^v<>ph"
_FILLS = ("black", "white", "0.6")
_GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.8, "zorder": 1}
_LEGEND: dict[str, Any] = {
    "frameon": False,
    "fontsize": "small",
    "columnspacing": 1.2,
    "handletextpad": 0.5,
}
_POINTS: dict[str, Any] = {"s": 9, "color": "0.25", "alpha": 0.45, "linewidths": 0}


def _literal(text: object) -> str:
    """Keep matplotlib from reading users' dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def _new_panels(
    count: int, height: float, rows: Sequence[Hashable] = (), per_row: float = _LINE
) -> list["matplotlib.axes.Axes"]:
    """The axes of a new figure, side by side, with room for the labels of `rows`.

    The figure keeps to a page, unless its rows would then get less than `per_row`.
    """
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError(
            "Plots need matplotlib. Install it, or tumodels' extra named plot."
        ) from None
    longest = max((len(_row_label(row)) for row in rows), default=0)
    size = (
        max(6.0, 3.8 + _LETTER * longest) + 1.5 * (count - 1),
        max(min(height, _PAGE), 1.3 + per_row * len(rows)),
    )
    _, axes = plt.subplots(
        1, count, figsize=size, sharey=True, squeeze=False, layout="constrained"
    )
    return list(axes[0])


def _axes(
    ax: Axes,
    xlabel: str,
    ylabel: str = "",
    height: float = 3.8,
    rows: Sequence[Hashable] = (),
    per_row: float = _LINE,
) -> "matplotlib.axes.Axes":
    if ax is None:
        (ax,) = _new_panels(1, height, rows, per_row)
    ax.spines[["top", "right"]].set_visible(False)
    ax.set(xlabel=_literal(xlabel), ylabel=_literal(ylabel))
    return ax


def _finish(ax: "matplotlib.axes.Axes") -> Figure:
    handles, labels = ax.get_legend_handles_labels()
    if handles:
        ax.legend(
            loc="lower center",
            bbox_to_anchor=(0.5, 1.0),
            ncols=min(len(labels), 4),
            **_LEGEND,
        )
    return ax.figure.figure  # the root, should the axes sit in a subfigure


def _row_label(name: Hashable) -> str:
    return ", ".join(map(str, name)) if isinstance(name, tuple) else str(name)


def _name_rows(ax: "matplotlib.axes.Axes", names: Sequence[Hashable]) -> None:
    ax.set_yticks(range(len(names)), [_literal(_row_label(name)) for name in names])
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)


def _limits(table: pd.DataFrame) -> np.ndarray:
    """The ends of the intervals; an open one runs well past all the others."""
    limits = table[["ci_lower", "ci_upper"]].to_numpy(float)
    known = np.append(limits[np.isfinite(limits)], table["estimate"].dropna())
    margin = np.ptp(known) or 1.0
    return limits.clip(known.min() - margin, known.max() + margin).T


def _whiskers(ax: "matplotlib.axes.Axes", rows: ArrayLike, table: pd.DataFrame) -> None:
    ax.hlines(rows, *_limits(table), color="black", linewidth=1)


def _row_height(series: int) -> float:
    """The least height of a row at which the markers of its series stay apart."""
    return max(_LINE, _MARKER * series / 0.7)


def _markers(
    ax: "matplotlib.axes.Axes",
    series: Mapping[str, pd.DataFrame],
    names: list[Hashable],
) -> None:
    """Each series' estimates and intervals, on the rows that are called `names`."""
    for i, (label, table) in enumerate(series.items()):
        shift = 0.7 * (i - (len(series) - 1) / 2) / len(series)
        rows = [names.index(key) + shift for key in table.index]
        _whiskers(ax, rows, table)
        ax.plot(
            table["estimate"],
            rows,
            _MARKERS[i % len(_MARKERS)],
            color="black",
            markerfacecolor=_FILLS[i % len(_FILLS)],
            label=_literal(label) if label else None,
        )
    low, high = ax.get_xlim()
    if low < 0 < high:
        ax.axvline(0, **_GUIDE)
    if len(series) > 1:  # bands tell which markers belong to a row
        for row in range(1, len(names), 2):
            ax.axhspan(row - 0.5, row + 0.5, color="0.94", linewidth=0, zorder=0)
    _name_rows(ax, names)


def panels(
    groups: Mapping[str, Mapping[str, pd.DataFrame]],
    names: list[Hashable],
    xlabel: str,
    ax: Axes,
) -> Figure:
    """Estimates with intervals: a panel per group of series, and a line per segment.

    A series is named by its mode, and has the same marker in every panel. On the user's
    own axes, all the series stand together.
    """
    if ax is not None:
        together = {
            f"{title}[{mode}]" if mode else title: table
            for title, series in groups.items()
            for mode, table in series.items()
        }
        _markers(_axes(ax, xlabel), together, names)
        return _finish(ax)
    most = max(map(len, groups.values()))
    height = 1.5 + len(names) * (0.22 + 0.12 * most)
    axes = _new_panels(len(groups), height, names, _row_height(most))
    legend: dict[str, Any] = {}
    for panel, (title, series) in zip(axes, groups.items(), strict=True):
        _markers(_axes(panel, ""), series, names)
        panel.set_title(_literal(title), fontsize="medium")
        handles, labels = panel.get_legend_handles_labels()
        legend.update(zip(labels, handles, strict=True))
    figure = axes[0].figure.figure
    figure.supxlabel(_literal(xlabel), fontsize="medium")
    if legend:
        figure.legend(
            legend.values(),
            legend,
            loc="outside upper center",
            ncols=min(len(legend), 5),
            **_LEGEND,
        )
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
    ax = _axes(ax, xlabel, "", height, names, _row_height(len(series)))
    _markers(ax, series, names)
    if overall is not None:
        ax.axvline(overall, linestyle="--", label=line, **_GUIDE)
    return _finish(ax)


def _is_skewed(spans: ArrayLike) -> bool:
    """Whether values are positive, with a long upper tail; `spans` as in `_scale`."""
    low, _, middle, _, high = np.asarray(spans).T
    return low.min() > 0 and (high - middle > _SKEWED * (middle - low) + 1e-9).any()


def _scale(
    ax: "matplotlib.axes.Axes", axis: str, log: bool | None, spans: ArrayLike
) -> None:
    """A log scale on request, or by default for skewed values.

    `spans` has a row of `LEVELS` for each series.
    """
    if not (_is_skewed(spans) if log is None else log):
        return
    spans = np.asarray(spans)
    low = spans[:, 0]
    from matplotlib import ticker

    scaled_axis = getattr(ax, f"{axis}axis")
    positive = low.min() > 0
    subs = (
        (1, 2, 5)
        if np.abs(spans).max() < 1e3 * (low.min() if positive else 1)
        else (1,)
    )
    if positive:
        getattr(ax, f"set_{axis}scale")("log")
        scaled_axis.set_major_locator(ticker.LogLocator(subs=subs))
    else:
        getattr(ax, f"set_{axis}scale")("symlog", linthresh=1)
        scaled_axis.set_major_locator(ticker.SymmetricalLogLocator(None, subs, 1, 10))
    scaled_axis.set_major_formatter(
        ticker.FuncFormatter(lambda value, _: f"{value:,.12g}")
    )
    scaled_axis.set_minor_formatter(ticker.NullFormatter())
    beyond = "" if positive else " beyond ±1"
    scaled_axis.set_label_text(f"{scaled_axis.get_label_text()}, log scale{beyond}")


def boxes(
    table: pd.DataFrame,
    means: ArrayLike | None,
    xlabel: str,
    log: bool | None,
    ax: Axes,
) -> Figure:
    """A box per row of quantiles at the `LEVELS`, and any means."""
    ax = _axes(ax, xlabel, height=1.3 + 0.35 * len(table), rows=table.index)
    rows = np.arange(len(table))
    low, lower, middle, upper, high = table.to_numpy().T
    ax.hlines(rows, low, high, color="black", linewidth=1, label="5% to 95%", zorder=1)
    style: dict[str, Any] = {"color": "0.85", "edgecolor": "black", "linewidth": 0.6}
    ax.barh(rows, upper - lower, 0.55, lower, label="Middle half", **style)
    ax.plot(middle, rows, "|", color="black", markersize=14, label="Median")
    if means is not None:
        ax.plot(means, rows, "o", color="black", markerfacecolor="white", label="Mean")
    if low.min() < 0 < high.max():
        ax.axvline(0, **_GUIDE)
    ax.use_sticky_edges = False
    _scale(ax, "x", log, table)
    _name_rows(ax, table.index)
    return _finish(ax)


def grouped_bars(series: dict[str, pd.DataFrame], ylabel: str, ax: Axes) -> Figure:
    """Bars with intervals: a group per mode, a shade per series."""
    ax = _axes(ax, "", ylabel)
    names = next(iter(series.values())).index
    width = 0.78 / len(series)
    for i, (label, table) in enumerate(series.items()):
        x = np.arange(len(names)) + (i - (len(series) - 1) / 2) * width
        shade = ("0.45", "0.8", "white")[i % 3]
        ax.bar(x, table["estimate"], width, color=shade, edgecolor="black", label=label)
        ax.vlines(x, *_limits(table), color="black", linewidth=1)
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set_xticks(range(len(names)), [_literal(name) for name in names])
    return _finish(ax)


def changes(table: pd.DataFrame, xlabel: str, ax: Axes) -> Figure:
    """Horizontal bars with their values written beside them."""
    ax = _axes(ax, xlabel, height=1.0 + 0.27 * len(table), rows=table.index)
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
    _name_rows(ax, table.index)
    return _finish(ax)


def scatter(
    x: np.ndarray | pd.Series,
    y: np.ndarray | pd.Series,
    labels: tuple[str, str],
    slope: float,
    line: str,
    ax: Axes,
    log: bool | None = False,
) -> Figure:
    """Points, and a reference line of a given slope through the origin."""
    ax = _axes(ax, *labels)
    ax.scatter(x, y, rasterized=len(x) > 5000, **_POINTS)
    ends = np.array([np.min(x), np.max(x)])
    # The extremes decide, since it is they that squeeze the other points.
    spans = [np.quantile(values, [0, *LEVELS[1:-1], 1]) for values in (x, y)]
    log = _is_skewed(spans) if log is None else log
    for axis, span in zip("xy", spans, strict=True):
        _scale(ax, axis, log, [span])
    ax.plot(ends, slope * ends, "--", color="black", linewidth=1, label=line or None)
    return _finish(ax)


def curve(
    table: pd.DataFrame,
    labels: tuple[str, str],
    names: tuple[str, str],
    mark: tuple[float, str],
    ax: Axes,
) -> Figure:
    """A curve over the table's index, its confidence band and a marked position."""
    ax = _axes(ax, *labels)
    x = table.index.to_numpy(dtype=float)
    ax.plot(x, table["estimate"], color="black", label=_literal(names[0]))
    ax.fill_between(
        x, table["ci_lower"], table["ci_upper"], color="0.85", label=names[1]
    )
    ax.axvline(mark[0], linestyle="--", label=mark[1], **_GUIDE)
    return _finish(ax)
