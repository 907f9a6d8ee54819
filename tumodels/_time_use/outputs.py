"""The public outputs of any results that have time assignment equations."""

from typing import Any

import pandas as pd

from tumodels._base.bridge import fit_of, method, part_of
from tumodels._time_use.postestimation import tables
from tumodels._time_use.postestimation.part import TimePart
from tumodels._time_use.postestimation.plots import (
    plot_fit,
    plot_individual_values,
    plot_labor_supply,
    plot_residuals,
)
from tumodels._time_use.robustness import plot_robustness, robustness


class _ByEquation(pd.Series):
    """A Series that counts as its first item, work, where one number is needed.

    statsmodels' ``summary_col`` prints ``rsquared`` as a single number.
    """

    def __float__(self) -> float:
        return float(self.iloc[0])


def time_part(results: Any) -> TimePart:
    """The equations of some results."""
    return part_of(results, TimePart, "time equations")


class TimeOutputs:
    """Values of leisure and work, exponents, residuals and their figures."""

    individual_values = property(method(tables.individual_values, time_part))
    alpha_beta = property(method(tables.alpha_beta, time_part))
    remainder_shares = property(method(tables.remainder_shares, time_part))
    fittedvalues = property(method(tables.fittedvalues, time_part))
    resid = property(method(tables.resid, time_part))
    diagnostics = method(tables.diagnostics, time_part)
    robustness = method(robustness, time_part)
    plot_robustness = method(plot_robustness, time_part)
    influence = method(tables.influence, time_part)
    plot_fit = method(plot_fit, time_part)
    plot_residuals = method(plot_residuals, time_part)
    plot_individual_values = method(plot_individual_values, time_part)
    plot_labor_supply = method(plot_labor_supply, time_part)

    @property
    def vol(self) -> float:
        """The mean value of leisure, in money per hour."""
        return time_part(self).fit.statistic("vol")

    @property
    def vtaw(self) -> float:
        """The mean value of time assigned to work, in money per hour."""
        return time_part(self).fit.statistic("vtaw")

    @property
    def rsquared(self) -> pd.Series:
        """The share of each outcome's variance that the predictions explain."""
        outcomes = time_part(self).spec.outcomes
        return _ByEquation(
            fit_of(self).statistic("rsquared"), outcomes, name="rsquared"
        )
