"""Values of many people, as boxes or as points, on a log scale if they are skewed."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tumodels._report.plots.canvas import (
    GUIDE,
    Axes,
    Figure,
    Panel,
    finish,
    labelled,
    name_rows,
)

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_SKEWED = 2  # how much further the top lies from the median than the bottom
_POINTS: dict[str, Any] = {"s": 9, "color": "0.25", "alpha": 0.45, "linewidths": 0}


def _is_skewed(spans: ArrayLike) -> bool:
    """Whether values are positive, with a long upper tail; `spans` as in `_scale`."""
    low, _, middle, _, high = np.asarray(spans).T
    return low.min() > 0 and (high - middle > _SKEWED * (middle - low) + 1e-9).any()


def _scale(ax: Panel, axis: str, log: bool | None, spans: ArrayLike) -> None:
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
    ax = labelled(ax, xlabel, height=1.3 + 0.35 * len(table), rows=table.index)
    rows = np.arange(len(table))
    low, lower, middle, upper, high = table.to_numpy().T
    ax.hlines(rows, low, high, color="black", linewidth=1, label="5% to 95%", zorder=1)
    style: dict[str, Any] = {"color": "0.85", "edgecolor": "black", "linewidth": 0.6}
    ax.barh(rows, upper - lower, 0.55, lower, label="Middle half", **style)
    ax.plot(middle, rows, "|", color="black", markersize=14, label="Median")
    if means is not None:
        ax.plot(means, rows, "o", color="black", markerfacecolor="white", label="Mean")
    if low.min() < 0 < high.max():
        ax.axvline(0, **GUIDE)
    ax.use_sticky_edges = False
    _scale(ax, "x", log, table)
    name_rows(ax, table.index)
    return finish(ax)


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
    ax = labelled(ax, *labels)
    ax.scatter(x, y, rasterized=len(x) > 5000, **_POINTS)
    ends = np.array([np.min(x), np.max(x)])
    # The extremes decide, since it is they that squeeze the other points.
    spans = [np.quantile(values, [0, *LEVELS[1:-1], 1]) for values in (x, y)]
    log = _is_skewed(spans) if log is None else log
    for axis, span in zip("xy", spans, strict=True):
        _scale(ax, axis, log, [span])
    ax.plot(ends, slope * ends, "--", color="black", linewidth=1, label=line or None)
    return finish(ax)
