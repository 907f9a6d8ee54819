"""Drawing. Everything is black, white and grey, and nothing is estimated here."""

from tumodels._report.plots.budgets import budget_bars
from tumodels._report.plots.canvas import Axes, Figure
from tumodels._report.plots.distributions import LEVELS, boxes, scatter
from tumodels._report.plots.estimates import (
    bars_fit,
    changes,
    curve,
    grouped_bars,
    intervals,
    intervals_and_bars,
    panels,
)

__all__ = [
    "LEVELS",
    "Axes",
    "Figure",
    "bars_fit",
    "boxes",
    "budget_bars",
    "changes",
    "curve",
    "grouped_bars",
    "intervals",
    "intervals_and_bars",
    "panels",
    "scatter",
]
