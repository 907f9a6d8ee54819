"""What any results with time assignment equations can tell."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from tumodels import theory
from tumodels._core.arrays import Floats
from tumodels._core.covariance import delta_errors
from tumodels._core.messages import listed
from tumodels._core.results import Doubt, Results
from tumodels._core.values import Quantity, ValueTable
from tumodels._tables.frame import ResultFrame, result_frame
from tumodels._time_use import doubts
from tumodels._time_use.equations import Allocation
from tumodels.exceptions import DataError, EstimateWarning

if TYPE_CHECKING:
    from tumodels._time_use.model import TimeAssignmentModel


class _ByEquation(pd.Series):
    """A Series that counts as its first item, work, where one number is needed.

    statsmodels' ``summary_col`` prints ``rsquared`` as a single number.
    """

    def __float__(self) -> float:
        return float(self.iloc[0])


class TimeOutputs(Results):
    """Values of leisure and work, exponents and residuals."""

    _KEPT: ClassVar[tuple[str, ...]] = ("vol", "vtaw", "_rsquared")

    @property
    def _time(self) -> "TimeAssignmentModel":
        """The time assignment model, whose parameters come first."""
        raise NotImplementedError

    def _allocate(self, params: Floats | None = None) -> Allocation:
        params = self._estimates.params if params is None else params
        with np.errstate(all="ignore"):
            return self._time._structure.equations.allocate(
                params, self._time._sample.persons
            )

    def _observed_leisure(self) -> Callable[[Floats], Floats]:
        sample = self._time._sample
        persons, work = sample.persons, sample.persons.outcomes[0]
        idle = persons.available <= work
        if idle.any():
            raise DataError(
                f"Column {self._time._spec.work!r} leaves no free time in the rows "
                f"{listed(sample.rows.labels[idle])}, so they have no observed VoL. "
                'Use at="predicted", or leave them out.'
            )
        ratio = persons.wage * (work - persons.required) / (persons.available - work)

        def leisure(params: Floats) -> Floats:
            Phi = self._allocate(params).Phi
            return ratio / np.where(Phi > 0, Phi, np.nan)

        return leisure

    def _time_quantities(self, at: str) -> list[Quantity]:
        sample, per_hour = self._time._sample, self._time._spec.per_hour
        wage, everyone = per_hour * sample.persons.wage, np.arange(len(sample.persons))
        observed = self._observed_leisure() if at == "observed" else None

        def work(params: Floats) -> Floats:
            if observed is not None:
                return per_hour * observed(params) - wage
            return per_hour * self._allocate(params).value_of_work()

        functions = {
            "VoL": lambda p: wage + work(p),
            "VTAW": work,
            "wage": lambda _: wage,
        }
        return [
            Quantity(kind, function, sample.weights, everyone, everyone)
            for kind, function in functions.items()
        ]

    def _quantities(self, at: str) -> list[Quantity]:
        return self._time_quantities(at) + super()._quantities(at)

    def _mean_values(self) -> Floats:
        table = ValueTable.build(self._time_quantities("predicted"))
        return table.estimates(self._estimates.params)

    @cached_property
    def vol(self) -> float:
        """The mean value of leisure, in money per hour."""
        return float(self._mean_values()[0])

    @cached_property
    def vtaw(self) -> float:
        """The mean value of time assigned to work, in money per hour."""
        return float(self._mean_values()[1])

    @property
    def individual_values(self) -> pd.DataFrame:
        """Each person's ``VoL``, ``VTAW``, ``mu`` and ``lambda``; time is in hours."""
        optimum, per_hour = self._allocate(), self._time._spec.per_hour
        columns = {
            "VoL": per_hour * optimum.value_of_leisure(),
            "VTAW": per_hour * optimum.value_of_work(),
            "mu": per_hour / optimum.free_time,
            "lambda": optimum.Phi / optimum.free_money,
        }
        return pd.DataFrame(columns, index=self._time._sample.rows.labels)

    def _mean_exponents(self, params: Floats) -> Floats:
        """Sample means of theta_w, Phi and the exponents of the other equations."""
        optimum, weights = self._allocate(params), self._time._sample.weights
        exponents = optimum.values[: optimum.equations.count + 1]
        return np.array([np.mean(values * weights) for values in exponents])

    def _exponent_table(
        self, function: Callable[[Floats], Any], names: list[str]
    ) -> ResultFrame:
        frame = self._delta(
            lambda p: np.array(function(self._mean_exponents(p))), names
        )
        notes = ["At the sample means of the exponents."] * bool(
            self._time._structure.encoders
        )
        return result_frame(frame, notes + self._caveats())

    @property
    def alpha_beta(self) -> ResultFrame:
        """The estimates in the normalisation of Jara-Díaz and Guevara (2003).

        The rows are ``alpha``, ``beta``, and each other exponent divided by
        ``S = 1 + Phi + theta_w``, with standard errors and 95% intervals.
        """

        def convert(mean: Floats) -> list[Any]:
            return [*theory.alpha_beta(*mean[:2]), *mean[2:] / (1 + mean[0] + mean[1])]

        structure = self._time._structure
        others = structure.coefficient_names[2 : structure.equations.count + 1]
        table = self._exponent_table(convert, ["alpha", "beta", *others])
        if others:
            table.attrs["notes"].insert(
                0,
                (
                    f"Here {listed(others, 20)} are divided by S = 1 + Phi + theta_w, "
                    "unlike those in params."
                ),
            )
        if 1 + self._mean_exponents(self._estimates.params)[:2].sum() <= 0:
            table.attrs["notes"].append(
                "S is negative: with these alpha and beta, the optimum is the other "
                "root than the one printed in the papers."
            )
        return table

    @property
    def remainder_shares(self) -> ResultFrame:
        """The exponents of the activity and the expense that were left out.

        ``theta_remainder`` is 1 less the activities' exponents, and ``phi_remainder``
        is ``Phi`` less the expenses'. Both have standard errors and 95% intervals.
        """
        split = 2 + len(self._time._spec.activities)
        return self._exponent_table(
            lambda mean: [1 - mean[2:split].sum(), mean[1] - mean[split:].sum()],
            ["theta_remainder", "phi_remainder"],
        )

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The predicted allocations, a column per equation."""
        return self._time.predict(self._time.reduceparams(self._estimates.params))

    @property
    def resid(self) -> pd.DataFrame:
        """Observed less predicted allocations, a column per equation."""
        return -(self.fittedvalues - self._time.endog)

    @cached_property
    def _rsquared(self) -> list[float]:
        observed, weights = (
            self._time._sample.persons.outcomes,
            self._time._sample.weights,
        )
        centred = observed - np.average(observed, axis=1, weights=weights)[:, None]
        errors = observed - self._allocate().means()
        return (1 - (errors**2 @ weights) / (centred**2 @ weights)).tolist()

    @property
    def rsquared(self) -> pd.Series:
        """The share of each outcome's variance that the predictions explain."""
        return _ByEquation(self._rsquared, self._time._spec.outcomes, name="rsquared")

    def _own_statistics(self) -> list[tuple[str, float]]:
        own = [(f"R-squared, {name}", value) for name, value in self.rsquared.items()]
        return own + super()._own_statistics()

    def _own_notes(self) -> list[str]:
        spec, table = self._time._spec, self.remainder_shares
        parts = [
            f"{name} = {row['estimate']:.4g} ({row['std_err']:.2g})"
            for (name, row), modelled in zip(
                table.iterrows(), (spec.activities, spec.expenses), strict=True
            )
            if modelled
        ]
        notes = [f"Exponents left out (std. err.): {', '.join(parts)}."] * bool(parts)
        return notes + super()._own_notes()

    def _doubts(self) -> list[Doubt]:
        structure, sample, optimum = (
            self._time._structure,
            self._time._sample,
            self._allocate(),
        )
        texts, rsquared = (
            doubts.impossible_shares(structure, optimum),
            np.array(self._rsquared),
        )
        if self.converged:
            item, params = structure.equations.coefficients[1], self._estimates.params
            z, gradient = sample.persons.covariates[1], np.zeros(len(params))
            slopes = (
                1
                if z is None
                else np.average(item.slopes(params, z), 1, sample.weights)
            )
            gradient[item.start : item.stop] = slopes
            error = delta_errors(gradient[self.model._layout.free], self._covariance)
            texts += doubts.loose_Phi(
                float(np.mean(optimum.Phi * sample.weights)), float(error)
            )
        if self._estimates.status not in ("evaluated", "maxiter"):
            texts += doubts.worse_than_the_mean(structure, rsquared, sample.weights)
            texts += doubts.imputed_expenses(
                structure, optimum, rsquared, sample.weights
            )
        return super()._doubts() + [(EstimateWarning, text) for text in texts]
