"""Figures, axes, legends and row labels, with sizes that grow to fit the rows."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    import matplotlib.axes
    import matplotlib.figure

Panel: TypeAlias = "matplotlib.axes.Axes"
Axes: TypeAlias = "matplotlib.axes.Axes | None"
Figure: TypeAlias = "matplotlib.figure.Figure"

#: The inches that a line of text needs, and the mean width of a letter.
LINE, LETTER = 0.2, 0.08
GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.8, "zorder": 1}
LEGEND: dict[str, Any] = {
    "frameon": False,
    "fontsize": "small",
    "columnspacing": 1.2,
    "handletextpad": 0.5,
}
_PAGE = 7.5  # inches of height that leave room for a caption


def literal(text: object) -> str:
    """Keep matplotlib from reading users' dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def _row_label(name: Hashable) -> str:
    return ", ".join(map(str, name)) if isinstance(name, tuple) else str(name)


def new_panels(
    widths: Sequence[float],
    height: float,
    rows: Sequence[Hashable] = (),
    per_row: float = LINE,
    inside: Axes = None,
) -> list[Panel]:
    """Axes side by side that share their `rows`, with `widths` in inches.

    They make a new figure, unless they are to share the place of the axes `inside`. The
    figure keeps to a page, unless its rows would then get less than `per_row`.
    """
    if inside is not None:
        inside.set_axis_off()
        panels: list[Any] = []
        left = 0.0
        for width in widths:
            share = width / sum(widths)
            place = (left, 0, share - 0.04, 1)
            panels.append(inside.inset_axes(place, sharey=panels[0] if left else None))
            panels[-1].tick_params(labelleft=not left)
            left += share
        return panels
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError(
            "Plots need matplotlib. Install it, or tumodels' extra named plot."
        ) from None
    longest = max((len(_row_label(row)) for row in rows), default=0)
    size = (
        max(6.0, sum(widths) + LETTER * longest),
        max(min(height, _PAGE), 1.3 + per_row * len(rows)),
    )
    _, axes = plt.subplots(
        ncols=len(widths),
        figsize=size,
        sharey=True,
        squeeze=False,
        width_ratios=widths,
        layout="constrained",
    )
    return list(axes[0])


def labelled(
    ax: Axes,
    xlabel: str,
    ylabel: str = "",
    height: float = 3.8,
    rows: Sequence[Hashable] = (),
    per_row: float = LINE,
) -> Panel:
    """The user's axes or new ones, with their labels."""
    if ax is None:
        (ax,) = new_panels([4.2], height, rows, per_row)
    ax.spines[["top", "right"]].set_visible(False)
    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    return ax


def finish(ax: Panel, columns: int = 4) -> Figure:
    """Put any legend above the axes, and give their figure."""
    handles, labels = ax.get_legend_handles_labels()
    if handles:
        ax.legend(
            loc="lower center",
            bbox_to_anchor=(0.5, 1.0),
            ncols=min(len(labels), columns),
            **LEGEND,
        )
    return ax.figure.figure  # the root, should the axes sit in a subfigure


def name_rows(ax: Panel, names: Sequence[Hashable]) -> None:
    """Label the rows 0, 1, ... from the top down."""
    ax.set_yticks(range(len(names)), [literal(_row_label(name)) for name in names])
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
