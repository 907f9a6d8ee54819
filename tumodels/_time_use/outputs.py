"""The public outputs of any results that have time assignment equations."""

import pandas as pd

from tumodels._base.bridge import attribute, fit_of, method, submodel_of
from tumodels._time_use.postestimation import tables
from tumodels._time_use.postestimation.plots import (
    plot_budgets,
    plot_fit,
    plot_individual_values,
    plot_labor_supply,
    plot_residuals,
)
from tumodels._time_use.postestimation.submodel import TimeSubmodel
from tumodels._time_use.robustness import plot_robustness, robustness
from tumodels.exceptions import SpecificationError


class _ByEquation(pd.Series):
    """A Series that counts as its first item, work, where one number is needed.

    statsmodels' ``summary_col`` prints ``rsquared`` as a single number.
    """

    def __float__(self) -> float:
        return float(self.iloc[0])


def time_submodel(results: object) -> TimeSubmodel:
    """The time equations of some results, or an error if they have none."""
    return submodel_of(results, TimeSubmodel, "time equations")


def _mean_value(results: object, name: str) -> float:
    fit = time_submodel(results).fit
    if (value := fit.statistic(name)) is None:
        raise SpecificationError(fit.statistic("no_value"))
    return value


class TimeOutputs:
    """Values of leisure and work, exponents, residuals and their plots."""

    individual_values = attribute(tables.individual_values, time_submodel)
    alpha_beta = attribute(tables.alpha_beta, time_submodel)
    remainder_shares = attribute(tables.remainder_shares, time_submodel)
    fittedvalues = attribute(tables.fittedvalues, time_submodel)
    resid = attribute(tables.resid, time_submodel)
    resid_pearson = attribute(tables.resid_pearson, time_submodel)
    diagnostics = method(tables.diagnostics, time_submodel)
    robustness = method(robustness, time_submodel)
    plot_robustness = method(plot_robustness, time_submodel)
    influence = method(tables.influence, time_submodel)
    plot_budgets = method(plot_budgets, time_submodel)
    plot_fit = method(plot_fit, time_submodel)
    plot_residuals = method(plot_residuals, time_submodel)
    plot_individual_values = method(plot_individual_values, time_submodel)
    plot_labor_supply = method(plot_labor_supply, time_submodel)

    @property
    def vol(self) -> float:
        r"""The mean value of leisure, in money per hour.

        Notes
        -----
        The value of leisure is the marginal utility of time over that of money. It is
        computed for each person at their predicted work :math:`T_w^*`, and averaged
        with the survey weights:

        .. math::

            \mathrm{VoL} = \frac{\mu}{\lambda}
            = \frac{w T_w^* - E_c}{\Phi (\tau - T_c - T_w^*)}.

        `values_of_time` adds a standard error and an interval.
        """
        return _mean_value(self, "vol")

    @property
    def vtaw(self) -> float:
        r"""The mean value of time assigned to work, in money per hour.

        Notes
        -----
        This is what an hour of work is worth in itself, apart from its pay. It is
        negative where work is disliked at the margin. For each person,

        .. math::

            \mathrm{VTAW} = \mathrm{VoL} - w
            = \frac{\theta_w}{\Phi} \frac{w T_w^* - E_c}{T_w^*}.
        """
        return _mean_value(self, "vtaw")

    @property
    def rsquared(self) -> pd.Series:
        r"""The share of each outcome's variance that the predictions explain.

        Notes
        -----
        With the survey weights :math:`v_n`,

        .. math::

            R^2 = 1 - \frac{\sum_n v_n (y_n - \hat y_n)^2}{\sum_n v_n (y_n - \bar y)^2}.

        It can be negative, since the equations have no constant by default.
        """
        outcomes = time_submodel(self).spec.outcomes
        return _ByEquation(
            fit_of(self).statistic("rsquared"), outcomes, name="rsquared"
        )
