"""The time model under a subclass's own `demands` and `value_of_leisure`.

The errors stay normal, with the built-in standard deviations and correlations. Whatever
needs the utility function itself, such as welfare, is refused.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from tumodels._arrays import Floats
from tumodels._fit.family import Fit, Predictor, Quantity, Subclass, require_data
from tumodels._fit.scenario_outcomes import ClassShare, Comparison, Outcomes
from tumodels._fit.segments import Segment
from tumodels._formulas.columns import Perturbation
from tumodels._input.rows import Rows
from tumodels._input.screening import Screening
from tumodels._messages import Message, counted, listed
from tumodels._optimisation.likelihood import OutsideDomain
from tumodels._optimisation.linalg import precision
from tumodels._time_use.family import TimeFamily
from tumodels._time_use.postestimation.scenarios import (
    PersonChange,
    TimeScenarios,
    require_someone,
)
from tumodels._time_use.postestimation.submodel import TimeSubmodel
from tumodels._value_keys import ValueKey
from tumodels.exceptions import SpecificationError


class OwnTimeFamily(TimeFamily):
    """The time equations, with predictions and values from a subclass's methods."""

    subclass: Subclass
    table: pd.DataFrame | None = None  # the rows in use

    @classmethod
    def of(cls, plain: TimeFamily) -> "OwnTimeFamily":
        """The family on the same people; the model then sets its `subclass`."""
        if plain.spec.has_error:
            raise SpecificationError(
                "measurement_error= needs the built-in equations, so it does not go "
                "with a subclass that overrides demands or value_of_leisure."
            )
        family = cls(plain.structure, plain.data or plain.identity.nobs)
        if plain.data is not None:
            family.table = plain.data.rows.table()
        return family

    def _hook(self, name: str, params: Floats, data: pd.DataFrame | None) -> Any:
        """What a method of the subclass gives; it may change its copy of the data."""
        data = require_data(self.table) if data is None else data
        named = pd.Series(params, self.identity.layout.names, copy=True)
        with np.errstate(all="ignore"):
            result = getattr(self.subclass.model, name)(named, data.copy())
        is_labelled = isinstance(result, pd.Series | pd.DataFrame)
        if (
            is_labelled
            and len(result) == len(data)
            and not result.index.equals(data.index)
        ):
            raise SpecificationError(
                f"{name} must return its rows under the index of data, in their order."
            )
        return result, len(data)

    def demands(self, params: Floats, data: pd.DataFrame | None = None) -> Floats:
        """The predictions, by equation and person; by default for those of the fit."""
        result, count = self._hook("demands", params, data)
        outcomes = self.spec.outcomes
        if isinstance(result, pd.DataFrame) and set(outcomes) <= set(result.columns):
            result = result if list(result.columns) == outcomes else result[outcomes]
            if result.shape == (count, len(outcomes)):
                return result.to_numpy(float).T
        got = f"a {type(result).__name__} of the shape {np.shape(result)}"
        raise SpecificationError(
            f"demands must return a DataFrame with {count:,} rows and the columns "
            f"{listed(outcomes)}, but returned {got}."
        )

    def values(self, params: Floats, data: pd.DataFrame | None = None) -> Floats:
        """Each person's VoL."""
        result, count = self._hook("value_of_leisure", params, data)
        if np.shape(result) != (count,):
            raise SpecificationError(
                f"value_of_leisure must return one value for each of {count:,} people, "
                f"but returned the shape {np.shape(result)}."
            )
        return np.asarray(result, float)

    @property
    def has_values(self) -> bool:
        """Whether the VoL is known; it is not if only the demands are one's own."""
        return "value_of_leisure" in self.subclass.hooks

    def sigmas(self, params: Floats) -> Floats:
        """The standard deviations, by equation and person."""
        equations, persons = self.structure.equations, self.sample.persons
        pairs = zip(equations.coefficients, persons.covariates, strict=True)
        sigmas = [item.value(params, z) for item, z in list(pairs)[equations.sigmas]]
        return np.array([np.broadcast_to(sigma, len(persons)) for sigma in sigmas])

    def log_densities(self, params: Floats, rule: None = None) -> Floats:
        """Each person's normal log density about the `demands`."""
        sigmas = self.sigmas(params)
        if not sigmas.min() > 0:
            raise OutsideDomain("a standard deviation is not positive")
        inverse, log_det = precision(self.likelihood.correlations(params))
        z = (self.sample.persons.outcomes - self.demands(params)) / sigmas
        constant = len(z) * np.log(2 * np.pi) + log_det
        return -(((inverse @ z) * z).sum(axis=0) + constant) / 2 - np.log(sigmas).sum(
            axis=0
        )

    def submodels(self, fit: Fit) -> tuple[TimeSubmodel]:
        """The outputs of the subclass's equations at a fit."""
        return (_OwnSubmodel(fit, self.structure, self.data, self),)

    @property
    def scenarios(self) -> TimeScenarios:
        """The response of the subclass's equations to changes."""
        return _OwnScenarios(self.structure, self.sample, family=self)

    def predictor(self, data: pd.DataFrame | None, which: str | None) -> Predictor:
        """Allocations, for new people or for those of the fit."""
        return replace(
            super().predictor(data, which),
            compute=lambda params: self.demands(params, data).T,
        )

    def simulate(self, params: Floats, rng: np.random.Generator) -> pd.DataFrame:
        """The rows in use, with new outcomes."""
        cholesky = np.linalg.cholesky(self.likelihood.correlations(params))
        errors = cholesky @ rng.standard_normal((len(cholesky), self.identity.nobs))
        return self.with_drawn(self.demands(params) + self.sigmas(params) * errors)


@dataclass(frozen=True)
class _OwnSubmodel(TimeSubmodel):
    """The time equations of a subclass at a fit."""

    family: OwnTimeFamily

    def allocate(self, params: Floats | None = None) -> NoReturn:
        """Raise, since the built-in optimum is not the subclass's."""
        raise SpecificationError(
            "This output follows from the built-in utility function, and "
            f"{self.family.subclass.name} overrides "
            f"{listed(self.family.subclass.hooks)}."
        )

    def _no_value(self) -> str:
        return (
            f"{self.family.subclass.name} overrides demands, so the built-in value of "
            "leisure does not hold for it. Override value_of_leisure too."
        )

    def predicted(self) -> Floats:
        """The mean outcomes, by equation and person."""
        return self.family.demands(self.fit.params)

    def standardised(self) -> Floats:
        """The residuals over their standard deviations."""
        residuals = self.sample.persons.outcomes - self.predicted()
        return residuals / self.family.sigmas(self.fit.params)

    def individual(self) -> dict[str, Floats]:
        """Each person's VoL and VTAW."""
        if not self.family.has_values:
            raise SpecificationError(self._no_value())
        return {
            q.kind: q.compute(self.fit.params) for q in self.quantities("predicted")[:2]
        }

    def quantities(self, at: str) -> list[Quantity]:
        """The VoL, the VTAW as the VoL less the wage, and the wage."""
        if at == "observed":
            self.allocate()
        if not self.family.has_values:
            return []
        vol, vtaw, wage = super().quantities(at)
        wages = wage.compute(self.fit.params)
        return [
            replace(vol, compute=self.family.values, lowest=-np.inf),
            replace(
                vtaw, compute=lambda p: self.family.values(p) - wages, lowest=-np.inf
            ),
            wage,
        ]

    def statistics(self) -> dict[str, Any]:
        """The mean values, or why there are none, and the R-squared."""
        statistics = super().statistics()
        if not self.family.has_values:
            return {"rsquared": statistics["rsquared"], "no_value": self._no_value}
        return statistics

    def notes(self) -> list[Message]:
        """No note, since those of the built-in model are about its utility."""
        return []

    def warnings(self) -> list[Message]:
        """A VoL that is implausibly high. One that is not finite is an error."""
        if not self.family.has_values:
            return []
        if count := np.count_nonzero(~np.isfinite(self.family.values(self.fit.params))):
            raise SpecificationError(
                "value_of_leisure gives NaN or infinity at the estimates, for "
                f"{counted(int(count), 'person', 'people')}."
            )
        return self.high_value()


@dataclass(frozen=True)
class _OwnScenarios(TimeScenarios):
    """Predictions and values before and after a change, with no welfare."""

    family: Any = None

    def _changed(self, persons: Any) -> tuple[pd.DataFrame, PersonChange]:
        """The people after a change, and its weights and warnings."""
        rows = self.sample.rows
        if isinstance(persons, Perturbation):
            table = rows.table()
            table[persons.name] = (
                Screening.of(table).numbers(persons.name) * persons.factors
            )
            return table, PersonChange.perturbed(self.structure, self.sample, persons)
        frame, used = rows.changed(persons), rows.used
        if not isinstance(persons, Mapping):
            used = rows.locate(frame, "The scenario's table of persons")
        rows = Rows(frame, used)
        return rows.table(), PersonChange.read(self.structure, self.sample, rows)

    def _budgets(self, params: Floats, table: pd.DataFrame | None) -> Floats:
        values = [self.family.values(params, table)] if self.family.has_values else []
        return np.vstack([self.family.demands(params, table), *values])

    def compare(
        self,
        estimates: Floats,
        persons: Any,
        trips: object,
        per_period: object,
        max_work: Any = None,
    ) -> Comparison:
        """Compare the base with a scenario."""
        if trips is not None or per_period != 1 or max_work is not None:
            raise SpecificationError(
                "A time model with equations of its own takes changes to the persons "
                "alone. It has no trips, and a cap on work needs its utility function."
            )
        table, change = self._changed(persons)
        names: list[Hashable] = [*self.structure.spec.outcomes]
        names += [ValueKey("VoL")] if self.family.has_values else []
        kept = np.asarray(np.isfinite(self._budgets(estimates, table)).all(axis=0))
        require_someone(kept)

        def outcomes(params: Floats, segments: Sequence[Segment]) -> list[Outcomes]:
            budgets = names, self._budgets(params, None), self._budgets(params, table)
            masks = (1.0 if item.persons is None else item.persons for item in segments)
            return [
                change.among(m).outcomes(budgets, ClassShare(params), kept)
                for m in masks
            ]

        note = Message(
            "no_welfare",
            "There is no welfare, since that needs the utility function behind the "
            "model's own equations.",
        )
        comparison = Comparison(outcomes, [self.units_note, note])
        change.report(comparison, kept, kept)
        return comparison
