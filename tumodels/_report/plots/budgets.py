"""Budgets as stacked bars."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from tumodels._report.plots.canvas import (
    Axes,
    Figure,
    Panel,
    finish,
    labelled,
    literal,
    name_rows,
    new_panels,
)

_SHADES = ("0.3", "0.65")
_HATCHES = ("", "///", "...", "xx")
_NARROWEST = 5  # per cent of a bar that hold a number


def _stacked_bars(ax: Panel, amounts: pd.DataFrame, unit: str) -> None:
    """Each row's shares, with its total on the right. Negative parts lie left of 0."""
    totals = amounts.sum(axis=1).to_numpy()
    rows = np.arange(len(amounts))
    above, below = np.zeros((2, len(amounts)))
    # The last two parts mean the same in every budget, and so look the same.
    styles = [(shade, hatch) for hatch in _HATCHES for shade in _SHADES]
    styles = [styles[i % len(styles)] for i in range(len(amounts.columns) - 2)]
    styles += [("0.88", ""), ("white", "")]
    for i, (name, amount) in enumerate(amounts.items()):
        shares = 100 * amount.to_numpy() / totals
        shade, hatch = styles[i]
        bars = ax.barh(
            rows,
            shares,
            0.75,
            np.where(shares < 0, below, above),
            color=shade,
            hatch=hatch,
            edgecolor="black",
            linewidth=0.5,
            label=literal(name),
        )
        ax.bar_label(
            bars,
            [f"{share:.0f}" if abs(share) >= _NARROWEST else "" for share in shares],
            label_type="center",
            fontsize="x-small",
            color="white" if shade == _SHADES[0] else "black",
            bbox={"facecolor": shade, "linewidth": 0, "pad": 1} if hatch else None,
        )
        above, below = above + shares.clip(min=0), below + shares.clip(max=0)
    for row, total in zip(rows, totals, strict=True):
        ax.annotate(
            f"{total:,.0f}" if total >= 100 else f"{total:.3g}",
            (1, row),
            (3, 0),
            xycoords=("axes fraction", "data"),
            textcoords="offset points",
            va="center",
            fontsize="small",
        )
    ax.set_xlim(below.min(), above.max())
    ax.set_xlabel(f"{ax.get_xlabel()}\nOn the right: {literal(unit)}")
    name_rows(ax, amounts.index)


def budget_bars(budgets: Mapping[tuple[str, str], pd.DataFrame], ax: Axes) -> Figure:
    """A panel per budget, by its name and unit: a bar per row, a part per column.

    The last two columns are the rest of the free amounts, and the committed one.
    """
    names = next(iter(budgets.values())).index
    legend_lines = max(len(amounts.columns) + 1 for amounts in budgets.values()) // 2
    height = 1.0 + 0.2 * legend_lines + 0.35 * len(names)
    panels = new_panels([3.7] * len(budgets), height, names, 0.25, ax)
    for panel, ((name, unit), amounts) in zip(panels, budgets.items(), strict=True):
        _stacked_bars(labelled(panel, f"Share of {name} (%)"), amounts, unit)
        figure = finish(panel, columns=2)
    return figure
