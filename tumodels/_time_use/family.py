"""The time assignment model as a `Family`: its likelihood, predictions and outputs."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from tumodels._arrays import Floats
from tumodels._fit.cov_type import whole_column
from tumodels._fit.family import (
    Fit,
    Identity,
    Margins,
    Observations,
    Predictor,
    Units,
)
from tumodels._fit.observed import Observed, numeric_columns
from tumodels._fit.table_family import TableFamily
from tumodels._input.arrays import terms_of
from tumodels._input.rows import SIMULATED_MINIMA, Rows, Source
from tumodels._input.screening import Screening, stacked_imputations
from tumodels._messages import Message, counted, listed, require_option, warn
from tumodels._postestimation.prediction import survey_weights
from tumodels._storage import schema
from tumodels._storage.schema import Record
from tumodels._time_use.likelihood.equations import Persons
from tumodels._time_use.likelihood.measurement_error import time_likelihood
from tumodels._time_use.likelihood.true_values import Calibration
from tumodels._time_use.postestimation.scenarios import TimeScenarios
from tumodels._time_use.postestimation.submodel import TimeSubmodel
from tumodels._time_use.restrictions import TimeRestrictions
from tumodels._time_use.sample import (
    Constraints,
    TimeSample,
    build_sample,
    read_new,
    reassemble,
    screen_people,
)
from tumodels._time_use.specification import Measurement, TimeOptions, TimeStructure
from tumodels.exceptions import DataWarning, SpecificationError


class TimeFamily(TableFamily[TimeStructure, TimeSample]):
    """The time equations on a sample of people.

    After ``remove_data()``, `sample` is only the number of those people.
    """

    def __init__(self, structure: TimeStructure, sample: TimeSample | int) -> None:
        super().__init__(structure, sample)
        self.spec = structure.spec
        self.observations = None
        if not isinstance(sample, int):
            persons = sample.persons
            is_calibrated = bool(self.spec.time_error)
            self.likelihood = time_likelihood(
                structure.equations, persons, sample.weights, is_calibrated
            )
            causes = {
                "survey weights": self.spec.weights is not None,
                "calibrated committed time": is_calibrated,
            }
            self.observations = Observations(
                self.likelihood,
                persons.outcomes.T,
                np.array([persons.wage, persons.available, persons.required]).T,
                " and ".join(cause for cause, applies in causes.items() if applies),
                sample.screening.warnings("people")
                + stacked_imputations(sample.rows.frame, sample.rows.mask),
            )
        nobs = sample if isinstance(sample, int) else len(sample.persons)
        self.identity = Identity(
            "time_assignment",
            "Time assignment model",
            list(self.spec.outcomes),
            structure.layout,
            nobs,
            {"People": nobs},
        )

    def variant(self, source: Source, **changes: Any) -> Self:
        """A copy of the model on other rows, or with other arguments."""
        return type(self)(*build_sample(replace(self.spec, **changes), source))

    def unchecked(self, data: pd.DataFrame) -> Persons:
        """The people of any table, as they stand."""
        fitted = None if self.data is None else self.data.rows
        columns = self.structure.variables.read(Rows.all_of(data), fitted)
        constraints = Constraints.read(self.spec, Screening.of(data))
        return constraints.persons(self.structure, columns, np.empty((0, len(data))))

    def on_new_rows(self, data: Any) -> tuple["TimeFamily", pd.Index]:
        """The model, with all that it learnt, on other people; and their labels."""
        spec = replace(self.spec, weights=None)
        source = replace(
            Source.of(data, None), scope=self.structure.variables.namespace
        )
        screening = screen_people(spec, source)[0]
        rows = source.rows(np.flatnonzero(screening.settle()))
        structure = copy.copy(self.structure)
        structure.spec = spec
        return TimeFamily(
            structure, reassemble(structure, source, rows, screening)
        ), rows.labels

    def with_columns(self, columns: pd.DataFrame) -> Self:
        """The model in which further columns shift all preferences."""
        source, names = self.with_added(columns)
        return self.variant(
            source, formula=[*self.spec.formula, f"~ {terms_of(names)}"]
        )

    def margins(self, which: str | None) -> Margins:
        """The wage, the commitments and the formulas' columns, for marginal effects."""
        require_option("which", which or "allocations", ["allocations"])
        if self.spec.has_error:
            raise SpecificationError(
                "Under measurement_error=, a change in a report is no change in the "
                "truth, so there are no marginal effects. Use elasticities() or "
                "scenario(), which change the truth."
            )
        table, everyone = self.sample.rows.table(), np.arange(self.identity.nobs)
        names = dict.fromkeys([*self.spec.drivers, *self.structure.variables.columns])
        variables = {str(name): (name, everyone >= 0) for name in names}
        return Margins(
            table,
            variables,
            "allocations",
            self.spec.outcomes,
            np.asarray,
            self.sample.weights,
            everyone,
        )

    def with_outcomes(self, table: pd.DataFrame) -> Self:
        """A copy of the model with the outcomes of a table that `simulate` gave."""
        outcomes = np.array([table[name] for name in self.spec.outcomes], float)
        return self.with_sample(persons=replace(self.sample.persons, outcomes=outcomes))

    def with_time(self, time: Self) -> Self:
        """The model with other time equations, which are all of it."""
        return time

    def under_identity_link(self, params: Floats) -> tuple[Self, Floats]:
        """The model and `params` with the identity link wherever it fits the same."""
        structure = copy.copy(self.structure)
        structure.equations, params = self.likelihood.under_identity_link(params)
        if structure.equations.coefficients == self.structure.equations.coefficients:
            return self, params
        return type(self)(structure, self.sample), params

    def conditioned_like(self, full: Self) -> Self:
        """The model whose measurement error rests on the covariates of a fuller one.

        A covariate also helps to predict the true commitments. A test would otherwise
        reject whenever it does, whatever its effect on the preferences.
        """
        ours, theirs = self.structure.measurement, full.structure.measurement
        if ours is None or theirs is None or ours.encoder.names == theirs.encoder.names:
            return self
        if self.restrictions.difference(full.restrictions):
            return self
        structure = self.structure
        other = full.sample.persons.take(
            self.restrictions.positions_in(full.restrictions)
        )
        persons = replace(other, covariates=self.sample.persons.covariates)
        return type(self)(
            TimeStructure(
                self.spec,
                structure.variables,
                structure.factors,
                structure.encoders,
                theirs,
            ),
            replace(self.sample, persons=persons),
        )

    @property
    def units(self) -> Units:
        """The independent terms of the likelihood: one for each person."""
        return Units(
            ("person", "people"),
            lambda source: self.sample.rows.lookup(source),
            lambda units: f"index {listed(self.sample.rows.labels[units])}",
            self.whole_table,
            lambda: self.sample.rows.labels,
        )

    def whole_table(self, sources: list[Any]) -> list[pd.Series]:
        """Some columns for all people, in use or not; None stands for their ids."""
        rows = self.sample.rows
        each_row = np.arange(len(rows.frame))
        return [whole_column(rows, each_row if s is None else s) for s in sources]

    @property
    def restrictions(self) -> TimeRestrictions:
        """What tests need to compare this model with another."""
        return TimeRestrictions(self.structure, self.sample)

    @property
    def scenarios(self) -> TimeScenarios:
        """The model's response to changes in wages, commitments and traits."""
        return TimeScenarios(self.structure, self.sample)

    def submodels(self, fit: Fit) -> tuple[TimeSubmodel]:
        """The outputs of the time equations at a fit."""
        return (TimeSubmodel(fit, self.structure, self.data),)

    def observed(self) -> list[Observed]:
        """The uses of time and of money, the wage, and the formulas' columns."""
        spec, variables = self.spec, self.structure.variables
        names = [spec.work, *spec.activities, spec.committed_time, *spec.expenses]
        names += [spec.committed_expenses, *spec.drivers, *variables.columns]
        columns = numeric_columns(variables, self.sample.rows, names)
        return [Observed(*column, self.sample.weights) for column in columns.items()]

    def units_in(self, currency: str) -> str:
        """The units of time and money, in words."""
        spec = self.spec
        return f"{spec.time_unit} and {currency} per period; period = {spec.period}"

    def facts(self) -> dict[str, str]:
        """The lines at the top of the summary."""
        spec = self.spec
        dropped = len(self.dropped())
        facts = {
            "Outcomes": ", ".join(map(str, spec.outcomes)),
            "People": f"{self.identity.nobs:,} ({counted(dropped, 'row')} dropped)",
            "Units": self.units_in("money"),
        }
        if self.structure.encoders:
            facts["Interactions"] = f"{'; '.join(spec.formula)} ({spec.link} link)"
        if spec.weights is not None:
            facts["Weights"] = str(spec.weights)
        return facts

    def predictor(self, data: pd.DataFrame | None, which: str | None) -> Predictor:
        """Allocations, for new people or for those of the fit."""
        require_option("which", which or "allocations", ["allocations"])
        if data is None:
            persons, index = self.sample.persons, self.sample.rows.labels
            rows = np.arange(len(index))
            reasons = []
        else:
            new = Rows.all_of(data)
            sample = self.data
            fitted = None if sample is None else sample.rows
            screening, constraints = read_new(self.structure, new, fitted, "drop")
            rows = np.flatnonzero(screening.settle())
            index = new.labels
            reasons = screening.texts("drop")
            screening.announce("hidden_missing_value")
            columns = self.structure.variables.read(new.take(rows), fitted)
            persons = constraints.persons(
                self.structure, columns, np.empty((0, len(rows)))
            )

        def predict(params: Floats) -> Floats:
            predicted = np.full((len(index), len(self.spec.outcomes)), np.nan)
            with np.errstate(all="ignore"):
                predicted[rows] = (
                    self.structure.equations.allocate(params, persons).means().T
                )
            return predicted

        def label(predicted: Floats) -> pd.DataFrame:
            unpredicted = np.isnan(predicted[:, 0])
            if unpredicted.any():
                warning = Message(
                    "no_prediction",
                    f"No prediction (NaN) for the rows {listed(index[unpredicted])}.",
                    "" if reasons else "They have no optimum at these parameters.",
                    " ".join(reasons),
                )
                warn(warning, DataWarning)
            return pd.DataFrame(predicted, index=index, columns=self.spec.outcomes)

        def weights() -> pd.Series:
            if data is None:
                return pd.Series(self.sample.weights, index)
            return survey_weights(data, self.spec.weights)

        return Predictor(predict, label, weights, (0.0, np.inf), is_location=True)

    def with_errors(
        self, params: Floats, errors: Floats, persons: Persons | None = None
    ) -> pd.DataFrame:
        """The rows in use, with outcomes that have these standardised errors.

        `persons` have the true commitments, if those are not the sample's.
        """
        persons = self.sample.persons if persons is None else persons
        optimum = self.structure.equations.allocate(params, persons)
        return self.with_drawn(optimum.means() + optimum.sigmas() * errors)

    def with_drawn(self, drawn: Floats) -> pd.DataFrame:
        """The rows in use, with these outcomes by equation and person."""
        frame = self.sample.rows.table()
        for name, values in zip(self.spec.outcomes, drawn, strict=True):
            frame[name] = values
        minima = zip(self.spec.outcomes, drawn.min(axis=1).tolist(), strict=True)
        frame.attrs[SIMULATED_MINIMA] = dict(minima)
        return frame

    def simulate(self, params: Floats, rng: np.random.Generator) -> pd.DataFrame:
        """The rows in use, with new outcomes; at true expenses drawn given reports."""
        cholesky = np.linalg.cholesky(self.likelihood.correlations(params))
        errors = cholesky @ rng.standard_normal((len(cholesky), self.identity.nobs))
        persons, true = self.sample.persons, self.structure.equations.true_expenses
        if true is not None and persons.reports is not None:
            drawn = true.components(params, persons.reports).draw(rng)
            persons = persons.at_true_expenses(drawn)
        return self.with_errors(params, errors, persons)

    def _write_structure(self, with_data: bool, outside: Record) -> Record:
        """What the formulas learnt. Without data, none of it shows a row."""
        structure, measurement = self.structure, self.structure.measurement
        calibration = measurement and measurement.calibration
        return {
            "measurement": measurement
            and {
                "columns": schema.write_columns(measurement.encoder),
                "kept": measurement.kept,
                "calibration": calibration and vars(calibration),
            },
            "formulas": schema.write_formulas(
                structure.variables, structure.factors.values(), with_data, outside
            ),
            "columns": {
                name: schema.write_columns(item)
                for name, item in structure.encoders.items()
            },
        }

    @staticmethod
    def _read_structure(record: Record, outside: Mapping[str, Any]) -> TimeStructure:
        """The inverse of `_write_structure`, from a model's whole record."""
        spec = TimeOptions(**record["specification"])
        variables, factors = schema.read_formulas(
            record["formulas"], spec.reading, outside
        )
        encoders = {
            name: schema.read_columns(item, factors)
            for name, item in record["columns"].items()
        }
        measurement = None
        if saved := record.get("measurement"):
            measurement = Measurement(
                schema.read_columns(saved["columns"], factors),
                saved["kept"],
                saved["calibration"] and Calibration(**saved["calibration"]),
            )
        return TimeStructure(spec, variables, factors, encoders, measurement)

    _reassemble = staticmethod(reassemble)
