"""The time assignment equations at a fit, in any model that has them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tumodels._arrays import Floats
from tumodels._fit.family import Fit, Quantity, Submodel, require_data
from tumodels._messages import Message, listed
from tumodels._optimisation.memo import Memo
from tumodels._postestimation.intervals import delta_intervals
from tumodels._postestimation.value_table import ValueTable
from tumodels._time_use.likelihood.equations import Allocation
from tumodels._time_use.likelihood.measurement_error import time_likelihood
from tumodels._time_use.postestimation.deciding_people import deciding_people
from tumodels._time_use.postestimation.error_diagnosis import (
    error_measures,
    error_notes,
    error_warnings,
    implausible_value,
)
from tumodels._time_use.postestimation.fit_warnings import (
    collapse,
    impossible_shares,
    loose_Phi,
    off_centre_residuals,
    outcomes_as_causes,
    runaway_Phi,
    tied_shares,
    worse_than_the_mean,
)
from tumodels._time_use.sample import TimeSample
from tumodels._time_use.specification import TimeOptions, TimeStructure
from tumodels.exceptions import DataError, SpecificationError


@dataclass(frozen=True)
class TimeSubmodel(Submodel):
    """The time equations at a fit: values of leisure and work, and residuals.

    In a larger model, the parameters of these equations come first.
    """

    fit: Fit
    structure: TimeStructure
    data: TimeSample | None

    @property
    def sample(self) -> TimeSample:
        """The people."""
        return require_data(self.data)

    @property
    def spec(self) -> TimeOptions:
        """The model's arguments."""
        return self.structure.spec

    def allocate(self, params: Floats | None = None) -> Allocation:
        """Each person's optimum, by default at the estimates."""
        params = self.fit.params if params is None else params
        with np.errstate(all="ignore"):
            return self.structure.equations.allocate(params, self.sample.persons)

    def predicted(self) -> Floats:
        """The mean outcomes, by equation and person."""
        return self.allocate().means()

    def individual(self) -> dict[str, Floats]:
        """Each person's values and multipliers."""
        optimum, per_hour = self.allocate(), self.spec.per_hour
        return {
            "VoL": per_hour * optimum.value_of_leisure(),
            "VTAW": per_hour * optimum.value_of_work(),
            "mu": optimum.expected(lambda true: per_hour / true.free_time),
            "lambda": optimum.expected(lambda true: true.Phi / true.free_money),
        }

    def standardised(self) -> Floats:
        """The residuals over their standard deviations."""
        optimum = self.allocate()
        return (optimum.persons.outcomes - optimum.means()) / optimum.sigmas()

    def mean_exponents(self, params: Floats) -> Floats:
        """Sample means of theta_w, Phi and the exponents of the other equations."""
        optimum, weights = self.allocate(params), self.sample.weights
        exponents = optimum.values[: optimum.equations.count + 1]
        return np.array([np.mean(values * weights) for values in exponents])

    def effective_size(self, values: Floats) -> Floats:
        """The effective sample size for the mean of each row of `values`.

        It is the variance of the values over the design-based variance of their mean:
        the size of a simple random sample that would be as precise.
        """
        weights = self.sample.weights / len(self.sample.weights)
        centred = values - (values @ weights)[:, None]
        return (
            centred**2
            @ weights
            / self.fit.survey_design.outer(centred * weights).diagonal()
        )

    def mean_z(self) -> Floats:
        """Each equation's mean residual over its standard error."""
        z = self.standardised()
        weights = self.sample.weights / len(self.sample.weights)
        mean = z @ weights
        variance = self.fit.survey_design.outer(
            (z - mean[:, None]) * weights
        ).diagonal()
        return mean / np.sqrt(variance)

    def _observed_leisure(self) -> Callable[[Floats], Floats]:
        """Each person's VoL at their observed work, as a function of the parameters."""
        sample = self.sample
        persons, work = sample.persons, sample.persons.outcomes[0]
        if self.spec.time_error:
            raise SpecificationError(
                'at="observed" divides by each person\'s free time, which is not '
                'observed where committed time has an error. Use at="predicted".'
            )
        idle = persons.available <= work
        if idle.any():
            raise DataError(
                f"Column {self.spec.work!r} leaves no free time in the rows "
                f"{listed(sample.rows.labels[idle])}, so they have no observed VoL. "
                'Use at="predicted", or leave them out.'
            )
        equations = self.structure.equations

        def leisure(params: Floats) -> Floats:
            Phi = self.allocate(params).Phi
            required = equations.expected(lambda true: true.required, params, persons)
            ratio = persons.wage * (work - required) / (persons.available - work)
            return ratio / np.where(Phi > 0, Phi, np.nan)

        return leisure

    def quantities(self, at: str) -> list[Quantity]:
        """The VoL, the VTAW and the wage."""
        sample, per_hour = self.sample, self.spec.per_hour
        wage = per_hour * sample.persons.wage
        everyone = np.arange(len(sample.persons))
        observed = self._observed_leisure() if at == "observed" else None

        memo = Memo()  # the VoL and the VTAW are asked for at the same parameters

        def predicted(params: Floats) -> Floats:
            return self.allocate(params).value_of_work()

        def work(params: Floats) -> Floats:
            if observed is not None:
                return per_hour * observed(params) - wage
            compute = partial(predicted, params)
            return per_hour * memo.get("VTAW", params.tobytes(), compute)

        # Observed spending can fall short of the commitments, and predicted cannot.
        least = 0.0 if observed is None else -np.inf
        members = sample.weights, everyone, everyone
        return [
            Quantity("VoL", lambda p: wage + work(p), *members, lowest=least),
            Quantity("VTAW", work, *members, lowest=least if observed else -wage),
            Quantity("wage", lambda _: wage, *members, lowest=wage, highest=wage),
        ]

    def _rsquared(self) -> list[float]:
        observed = self.sample.persons.outcomes
        weights = self.sample.weights
        centred = observed - np.average(observed, axis=1, weights=weights)[:, None]
        errors = observed - self.predicted()
        return (1 - (errors**2 @ weights) / (centred**2 @ weights)).tolist()

    def statistics(self) -> dict[str, Callable[[], object]]:
        """The mean values and the R-squared."""

        def mean(row: int) -> float:
            table = ValueTable.build(self.quantities("predicted"))
            return float(table.estimates(self.fit.params)[row])

        return {
            "vol": partial(mean, 0),
            "vtaw": partial(mean, 1),
            "rsquared": self._rsquared,
        }

    def fit_measures(self) -> list[tuple[str, float]]:
        """Each equation's R-squared."""
        pairs = zip(self.spec.outcomes, self.fit.statistic("rsquared"), strict=True)
        measures = [(f"R-squared, {name}", value) for name, value in pairs]
        return measures + error_measures(self.structure, self.sample, self.fit.params)

    def remainders(self) -> pd.DataFrame:
        """The exponents that were left out, with their errors."""
        split = 2 + len(self.spec.activities)

        def exponents(params: Floats) -> Floats:
            mean = self.mean_exponents(params)
            return np.array([1 - mean[2:split].sum(), mean[1] - mean[split:].sum()])

        return delta_intervals(
            self.fit, exponents, ["theta_remainder", "phi_remainder"]
        )

    def notes(self) -> list[Message]:
        """Notes on measurement error, and on the exponents that were left out."""
        return self.exponent_notes() + error_notes(self.spec)

    def segment_notes(self, sources: list[Any]) -> list[Message]:
        """The note on segments that the account of true commitments does not know."""
        known = self.structure.variables.columns
        names = [getattr(source, "name", source) for source in sources]
        if not self.spec.has_error or all(
            isinstance(name, str) and name in known for name in names
        ):
            return []
        return [
            Message(
                "segments_drawn_together",
                "Under measurement error, segments that are not in the formulas are "
                "drawn toward each other, so their differences are biased.",
                advice="Put the segmenting column into a formula.",
            )
        ]

    def exponent_notes(self) -> list[Message]:
        """A line for the summary, with the exponents that were left out."""
        spec = self.spec
        table = self.remainders()
        parts = [
            f"{name} = {row['estimate']:.4g} ({row['std_err']:.2g})"
            for (name, row), modelled in zip(
                table.iterrows(), (spec.activities, spec.expenses), strict=True
            )
            if modelled
        ]
        if not parts:
            return []
        text = f"Exponents left out (std. err.): {', '.join(parts)}."
        return [Message("remainder_exponents", text)]

    def diagnostic_notes(self) -> list[Message]:
        """Notes on mean residuals that are clearly not 0, and on tied shares."""
        if not self.fit.converged:
            return []
        with np.errstate(all="ignore"):
            off_centre = off_centre_residuals(
                self.spec, self.mean_z(), self.fit.survey_design.test_df()
            )
        return off_centre + tied_shares(self.structure)

    def _mean_Phi_error(self) -> float:
        """The standard error of the sample mean of Phi, by the delta method."""
        Phi = self.structure.equations.coefficients[1]
        z = self.sample.persons.covariates[1]
        gradient = np.zeros(len(self.fit.params))
        if z is None:
            gradient[Phi.start] = 1
        else:
            by_person = Phi.gradient(self.fit.params, z)
            gradient[Phi.start : Phi.stop] = np.average(
                by_person, 1, self.sample.weights
            )
        return self.fit.error(gradient)

    def warnings(self) -> list[Message]:
        """Reasons to distrust the equations, the measurement error and the VoL."""
        fit, structure, sample = self.fit, self.structure, self.sample
        likelihood = time_likelihood(
            structure.equations,
            sample.persons,
            sample.weights,
            bool(self.spec.time_error),
        )
        return [
            *self.equation_warnings(),
            *error_warnings(fit, structure, sample),
            *deciding_people(fit, structure, sample, likelihood),
            *self.high_value(),
        ]

    def high_value(self) -> list[Message]:
        """The warning on a mean VoL that is far above the wage."""
        if self.fit.estimates.status in ("evaluated", "maxiter"):
            return []
        wage = self.spec.per_hour * np.mean(
            self.sample.persons.wage * self.sample.weights
        )
        return implausible_value(self.spec, self.fit.statistic("vol") / wage)

    def equation_warnings(self) -> list[Message]:
        """Impossible shares, a loose Phi and a fit that has collapsed."""
        structure, sample = self.structure, self.sample
        optimum = self.allocate()
        rsquared = np.array(self.fit.statistic("rsquared"))
        warnings = impossible_shares(structure, optimum)
        warnings += outcomes_as_causes(structure)
        if self.fit.estimates.status == "runaway":
            warnings += runaway_Phi(structure, optimum)
        if self.fit.converged:
            error = self._mean_Phi_error()
            warnings += loose_Phi(float(np.mean(optimum.Phi * sample.weights)), error)
        if self.fit.estimates.status not in ("evaluated", "maxiter"):
            warnings += worse_than_the_mean(structure, rsquared, sample.weights)
            wrong_units = any(
                item.code == "spending_unlike_income"
                for item in self.fit.observations.warnings
            )
            fixed_Phi = "Phi" in self.spec.fixed
            explained = (
                bool(warnings) or wrong_units or fixed_Phi or not self.fit.converged
            )
            warnings += collapse(
                structure, optimum, rsquared, sample.weights, explained
            )
        return warnings
