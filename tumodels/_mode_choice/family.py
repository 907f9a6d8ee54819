"""The mode choice model's likelihood, predictions and outputs, as a `Family`."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from tumodels._arrays import Floats, Ints
from tumodels._fit.argument_types import ColumnLike
from tumodels._fit.cov_type import whole_column
from tumodels._fit.family import (
    Fit,
    Identity,
    Margins,
    Observations,
    Predictor,
    Submodel,
    Units,
    require_data,
)
from tumodels._fit.observed import TRIPS, Observed, numeric_columns
from tumodels._fit.segments import Segment, split
from tumodels._fit.table_family import TableFamily
from tumodels._input.arrays import terms_of
from tumodels._input.frames import categories, positions_in
from tumodels._input.rows import Rows, Source
from tumodels._input.screening import Screening
from tumodels._integration.integral import Integral
from tumodels._messages import Message, counted, listed, require_option, warn
from tumodels._mode_choice.data.column_kinds import is_constant_within
from tumodels._mode_choice.data.design_matrix import draw_modes
from tumodels._mode_choice.data.sample import (
    ChoiceSample,
    EncodedTable,
    build_sample,
    read_new,
    reassemble,
    screen_trips,
)
from tumodels._mode_choice.identification import (
    require_distinct_columns,
    require_identified_deviations,
    require_identified_multipliers,
)
from tumodels._mode_choice.likelihood.blocks import differenced
from tumodels._mode_choice.likelihood.fixed_coefficients import ChoiceLikelihood
from tumodels._mode_choice.likelihood.mixed_logit import MixedLikelihood
from tumodels._mode_choice.likelihood.nested_logit import kernel_for
from tumodels._mode_choice.likelihood.random_constants import integrands
from tumodels._mode_choice.postestimation.conditional_means import (
    conditional_probabilities,
)
from tumodels._mode_choice.postestimation.demand import Demand
from tumodels._mode_choice.postestimation.probabilities import MeanProbabilities
from tumodels._mode_choice.postestimation.scenarios import ChoiceScenarios
from tumodels._mode_choice.postestimation.submodel import ChoiceSubmodel, WeightedTrips
from tumodels._mode_choice.postestimation.valued_trips import ValuedTrips, read_valued
from tumodels._mode_choice.restrictions import ChoiceRestrictions
from tumodels._mode_choice.specification.omitted_columns import OmittedColumns
from tumodels._mode_choice.specification.options import ChoiceOptions
from tumodels._mode_choice.specification.structure import ChoiceStructure
from tumodels._optimisation.likelihood import Likelihood
from tumodels._parameters import require_enough
from tumodels._postestimation.prediction import survey_weights
from tumodels._storage import schema
from tumodels._storage.schema import Record
from tumodels._value_keys import ValueKey
from tumodels.exceptions import DataError, DataWarning


@dataclass(frozen=True)
class _Independence(Submodel):
    """The assumption that trips, not people, are the independent units."""

    fit: Fit

    def notes(self) -> list[Message]:
        """A note that the standard errors ignore who made each trip, if they do."""
        note = Message(
            "independent_trips",
            "The errors treat trips as independent.",
            advice="If people make several, name their column with person=.",
        )
        return [note] if self.fit.survey_design.df is None else []


class ChoiceFamily(TableFamily[ChoiceStructure, ChoiceSample]):
    """A mode choice specification with its sample of trips.

    After ``remove_data()``, `sample` is only the number of trips. The units of the
    likelihood are people in a panel mixed logit, and trips otherwise.
    """

    def __init__(self, structure: ChoiceStructure, sample: ChoiceSample | int) -> None:
        super().__init__(structure, sample)
        self.spec = structure.spec
        self.valued: ValuedTrips = "available"
        self.observations = None
        if not isinstance(sample, int):
            self.demand = Demand(structure, sample, sample)
            utility = structure.utility
            people = self._people(sample)
            blocks = differenced(sample.trips, sample.chosen)
            self.likelihood = ChoiceLikelihood(utility, blocks, sample.weights)
            #: Each trip's unit.
            self.unit = np.arange(sample.trips.n_trips)
            likelihood: Likelihood = self.likelihood
            if self.spec.random:
                if people is not None:
                    self.unit = people
                people = None  # no clusters: each person is now a single unit
                likelihood = self.mixed = self._mixed(sample)
            self.observations = Observations(
                likelihood,
                sample.endog,
                sample.trips.design.T,
                "" if self.spec.weights is None else "survey weights",
                sample.screening.warnings("trips"),
                people,
            )
        nobs = sample if isinstance(sample, int) else sample.trips.n_trips
        self.identity = Identity(
            "mode_choice",
            "Mode choice model",
            structure.chosen,
            structure.layout,
            nobs,
            {"Trips": nobs},
        )

    def _people(self, sample: ChoiceSample) -> Ints | None:
        """The number of each trip's person; None without ``person=``."""
        if self.spec.person is None:
            return None
        ids = sample.rows.column(self.spec.person).iloc[sample.chosen_row]
        return categories(ids)[0]

    def _mixed(self, sample: ChoiceSample) -> MixedLikelihood:
        utility = self.structure.utility
        weights = np.empty(self.unit.max() + 1)
        weights[self.unit] = sample.weights
        integral = self.integral(self.unit, len(weights))
        return MixedLikelihood(integral, utility, self.likelihood, self.unit, weights)

    def integral(self, person: Ints, count: int) -> Integral:
        """The mixed logit's integral for `count` people; `person` has each trip's."""
        utility = self.structure.utility
        sample = self.sample
        return Integral(
            integrands(utility, sample.trips, sample.chosen, person, count),
            utility.n_arguments,
            utility.random,
            utility.cholesky.cells,
            utility.nonlinear,
        )

    def on_new_rows(self, data: Any) -> tuple["ChoiceFamily", pd.Index]:
        """The model, with all that it learnt, on other trips; and its units' labels."""
        structure = copy.copy(self.structure)
        structure.spec = spec = replace(self.spec, weights=None)
        source = replace(
            Source.of(data, None, False), scope=structure.variables.namespace
        )
        sets = screen_trips(spec, source)[0]
        rows = source.rows(sets.settle())
        table = read_new(structure, rows, None, "error")
        if table.modes != structure.modes:
            raise DataError(
                f"Column {spec.mode!r} has "
                f"{listed(table.modes[len(structure.modes) :])}, "
                "which the fit did not have. Leave the trips that offer it out."
            )
        sample = reassemble(structure, source, rows, sets.screening)
        family = ChoiceFamily(structure, replace(sample, trips=table.trips))
        return family, family.unit_labels

    def with_columns(self, columns: pd.DataFrame) -> "ChoiceFamily":
        """The model with further columns in its utility."""
        source, names = self.with_added(columns)
        spec = replace(self.spec, formula=f"{self.spec.formula} + {terms_of(names)}")
        return ChoiceFamily(*build_sample(spec, source)).checked()

    def margins(self, which: str | None) -> Margins:
        """Each mode's attributes, and the traits of the trips, for marginal effects."""
        require_option("which", which or "probabilities", ["probabilities"])
        sample, modes = self.sample, self.structure.modes
        table, trips = sample.rows.table(), sample.trips
        variables = {}
        for name in self.structure.variables.columns:
            if is_constant_within(table[name], trips.mode):
                continue  # the mode, or a dummy for it
            if is_constant_within(table[name], trips.trip):
                variables[str(name)] = name, trips.mode >= 0
                continue
            for code, mode in enumerate(modes):
                if table[name][trips.mode == code].nunique() > 1:
                    variables[str(ValueKey(str(name), mode))] = name, trips.mode == code

        def arranged(probabilities: Floats) -> Floats:
            return trips.by_mode(probabilities, 0.0).T

        return Margins(
            table,
            variables,
            "probabilities",
            modes,
            arranged,
            sample.weights,
            trips.trip,
        )

    def with_outcomes(self, table: pd.DataFrame) -> Self:
        """A copy of the model, with the choices of a table that `simulate` gave."""
        picks = np.flatnonzero(Screening.of(table).flags(self.structure.chosen))
        return self.with_sample(
            chosen_row=picks[self.sample.trips.trip[picks].argsort()]
        )

    @property
    def by_person(self) -> bool:
        """Whether the units are people."""
        return bool(self.spec.random) and self.spec.person is not None

    def checked(self) -> Self:
        """The model, after checking that the data identifies its parameters."""
        layout = self.structure.layout
        require_enough(
            layout,
            self.identity.nobs,
            ("trip", "trips"),
            self.sample.screening.warnings("trips"),
        )
        people = self._people(self.sample)
        if people is not None and not people.any():
            raise DataError(
                f"Column {self.spec.person!r} has one person only, which gives no "
                "errors over people. Leave person= out."
            )
        utility, trips = self.structure.utility, self.sample.trips
        require_distinct_columns(layout, self.likelihood.gram)
        require_identified_multipliers(self.structure, self.sample)
        if self.by_person and self.spec.weights is not None:
            self.sample.per_person(self.spec.weights, self.unit, "weight")
        if self.spec.random:
            require_identified_deviations(utility, layout, trips, self.unit)
        return self

    @cached_property
    def unit_labels(self) -> pd.Index:
        """The ids of the units, which are people or trips."""
        if not self.by_person:
            return self.sample.trip_labels.rename(self.spec.trip)
        return pd.Index(self.sample.per_person(self.spec.person, self.unit, "id"))

    @property
    def units(self) -> Units:
        """The trips; or the people, if they have random coefficients."""

        def lookup(source: ColumnLike) -> pd.Series:
            if self.by_person:
                return self.sample.per_person(source, self.unit, "value")
            return self.sample.per_trip(source)

        people = Units(
            ("person", "people"),
            lookup,
            lambda units: f"{self.unit_labels.name}: {listed(self.unit_labels[units])}",
            self._whole_table,
            lambda: self.unit_labels,
        )
        if self.by_person:
            return people
        remedy = "Name who made each trip with person=."
        if self.spec.person is not None:
            remedy = 'Fit with cov_type="cluster", which clusters by person.'
        return replace(people, noun=("trip", "trips"), robust_remedy=remedy)

    def _whole_table(self, sources: list[Any]) -> list[pd.Series]:
        key = self.spec.trip if self.spec.person is None else self.spec.person
        rows = self.sample.rows
        return [whole_column(rows, key if s is None else s) for s in sources]

    @property
    def restrictions(self) -> ChoiceRestrictions:
        """The checks of whether another model is a restriction of this one."""
        return ChoiceRestrictions(self.structure, self.sample, self.unit)

    @property
    def scenarios(self) -> ChoiceScenarios:
        """The model's predictions under changes to the trips."""
        require_data(self.data)
        self.require_parent_likelihood("A prediction of choices")
        return ChoiceScenarios(self.demand)

    def over(
        self,
        trips: str | pd.DataFrame,
        weights_of: Callable[[pd.DataFrame], pd.Series] | None = None,
    ) -> Self:
        """A copy whose values of time are averaged over these `trips`."""
        weights_of = weights_of or partial(survey_weights, name=self.spec.weights)
        other = copy.copy(self)
        other.valued = read_valued(trips, self.structure, self.sample.rows, weights_of)
        return other

    def submodels(self, fit: Fit) -> tuple[ChoiceSubmodel, Submodel]:
        """The parts that give the outputs and the notes of a fit."""
        weighted_trips = None
        if self.data is not None:
            weighted_trips = WeightedTrips(
                self.demand,
                self.likelihood,
                self.unit,
                lambda: self.unit_labels,
                valued=self.valued,
            )
        choice = ChoiceSubmodel(
            fit,
            self.structure,
            slice(0, len(self.structure.layout.names)),
            weighted_trips,
        )
        return choice, Submodel() if self.by_person else _Independence(fit)

    def observed(self) -> list[Observed]:
        """The modes' shares and availability, and the formulas' columns."""
        return trip_variables(self.structure, self.sample, self.sample.weights)

    def segments(self, sources: list[Any]) -> tuple[list[Any], list[Segment]]:
        """Segments of the trips."""
        if not isinstance(self.valued, str):
            return self.valued.segments(sources)
        columns = [self.sample.per_trip(source) for source in sources]
        segments = [Segment(key, trips=mask) for key, mask in split(columns)]
        return [values.name for values in columns], segments

    def units_in(self, currency: str) -> str:
        """The units of time and money, in words."""
        if self.spec.time:
            return f"{self.spec.time_unit} and {currency} per trip"
        return "as in the data" + (
            "" if currency == "money" else f", money in {currency}"
        )

    def facts(self) -> dict[str, str]:
        """The lines at the top of the summary."""
        spec = self.spec
        dropped = counted(len(self.dropped()), "row")
        nests = [f"{name}: {listed(modes, 20)}" for name, modes in spec.nests.items()]
        facts = {
            "Utility": spec.formula,
            "Modes": listed(self.structure.modes, 20),
            "Nests": "; ".join(nests),
            "Space": "WTP" if spec.space == "money" else "",
            "Multipliers": "; ".join(
                f"{key} {formula.strip()}" for key, formula in spec.multipliers.items()
            ),
            "Scale": spec.scale or "",
            "Random": "; ".join(f"{key}: {how}" for key, how in spec.random.items()),
            "Trips": f"{self.identity.nobs:,} ({dropped} dropped)",
            "Units": self.units_in("money"),
            "Person": "" if self.spec.person is None else str(self.spec.person),
            "Weights": "" if spec.weights is None else str(spec.weights),
        }
        return {name: text for name, text in facts.items() if text}

    def conditional_predictor(self, fit: Fit, data: pd.DataFrame | None) -> Predictor:
        """Probabilities for people of the sample, given their choices."""
        return self.predictor(data, None, self.submodels(fit)[0])

    def predictor(
        self,
        data: pd.DataFrame | None,
        which: str | None,
        given: ChoiceSubmodel | None = None,
    ) -> Predictor:
        """Probabilities or logsums, for new trips or for those of the fit.

        With the mode choices of a fit as `given`, the probabilities are conditional on
        each person's data, and take the parameters of that whole fit.
        """
        require_option("which", which or "probabilities", ["probabilities", "logsum"])
        table: EncodedTable
        if data is None:
            table = self.sample
            index = table.rows.labels
            rows = np.arange(len(table.rows.used))
            blank = np.zeros(len(index))
        else:
            fitted = None if self.data is None else self.sample.rows
            table = read_new(self.structure, Rows.all_of(data), fitted, "drop")
            table.screening.announce("new_mode", "hidden_missing_value")
            index = data.index
            rows = table.rows.used
            blank = np.where(table.screening.flagged("drop"), np.nan, 0.0)
            if np.isnan(blank).any():
                reasons = " ".join(table.screening.texts("drop"))
                text = "Some trips get no prediction (NaN)."
                warn(Message("no_prediction", text, advice=reasons), DataWarning)

        kernel = kernel_for(self.structure.utility, len(table.modes))
        means = MeanProbabilities(table.trips, kernel, self.structure.utility)
        probabilities: Callable[[Floats], Floats] = means.probabilities
        if given is not None:
            probabilities = conditional_probabilities(given, table, kernel)

        def predict(params: Floats) -> Floats:
            predicted = blank.copy()
            predicted[rows] = probabilities(params)[table.trips.mode, table.trips.trip]
            return predicted

        def weights() -> pd.Series:
            if data is None:
                return pd.Series(self.sample.weights[table.trips.trip], index)
            return survey_weights(data, self.spec.weights)

        if which != "logsum":
            label = partial(pd.Series, index=index, name="probability")
            return Predictor(predict, label, weights, (0.0, 1.0))
        trips = table.trip_labels.rename(self.spec.trip)
        everyone = trips if data is None else categories(data[self.spec.trip])[1]
        places = positions_in(trips, pd.Series(everyone))
        first = rows[np.unique(table.trips.trip, return_index=True)[1]]

        def by_trip(values: Floats) -> Floats:
            return np.append(values, np.nan)[places]

        label = partial(pd.Series, index=everyone.rename(self.spec.trip), name="logsum")
        return Predictor(
            lambda params: by_trip(means(params).logsums),
            label,
            lambda: label(by_trip(weights().to_numpy()[first])),
        )

    def with_choices(self, modes: Ints) -> pd.DataFrame:
        """The rows in use, with these modes chosen."""
        frame = self.sample.rows.table()
        trips = self.sample.trips
        name = self.structure.chosen
        # The table's own two values, whatever their dtype.
        marks = np.array([self.sample.endog.argmin(), self.sample.endog.argmax()])
        frame[name] = frame[name].array.take(
            marks[(trips.mode == modes[trips.trip]).astype(np.intp)]
        )
        return frame

    def simulate(self, params: Floats, rng: np.random.Generator) -> pd.DataFrame:
        """The rows in use, with new choices."""
        shape = len(self.structure.utility.random), self.unit.max() + 1
        underlying = self.structure.utility.at_draws(params, rng.standard_normal(shape))
        return self.choices_at(underlying[:, self.unit], rng)

    def choices_at(self, underlying: Floats, rng: np.random.Generator) -> pd.DataFrame:
        """The rows in use, with choices drawn at each trip's `underlying` values."""
        trips = self.sample.trips
        coefficients = self.structure.utility.design_coefficients(underlying)
        pairs = zip(trips.multiplied(coefficients[:, 0]), coefficients, strict=False)
        values = sum(x * beta[trips.trip] for x, beta in pairs)
        with np.errstate(all="ignore"):
            log_p, _ = self.demand.kernel.log_probabilities(
                coefficients[:, 0], trips.by_mode(values, -np.inf)
            )
        return self.with_choices(draw_modes(np.exp(log_p), rng))

    def _write_structure(self, with_data: bool, outside: Record) -> Record:
        """What the formulas learnt. Without data, none of it shows a row."""
        structure = self.structure
        factors = structure.encoder.factors.values()
        omitted = structure.omitted
        return {
            "formulas": schema.write_formulas(
                structure.variables, factors, with_data, outside
            ),
            "modes": structure.modes,
            "columns": schema.write_columns(structure.encoder),
            "scaling": schema.write_columns(structure.multipliers.scale),
            "multipliers": {
                key: schema.write_columns(encoder)
                for key, encoder in structure.multipliers.by_key.items()
            },
            "omitted": {
                "columns": schema.write_columns(omitted.encoder),
                "relations": omitted.relations,
                "empty": omitted.empty,
            },
        }

    @staticmethod
    def _read_structure(record: Record, outside: Mapping[str, Any]) -> ChoiceStructure:
        """The inverse of `_write_structure`, from a model's whole record."""
        spec = ChoiceOptions(**record["specification"])
        saved_omitted = record["omitted"]
        variables, factors = schema.read_formulas(
            record["formulas"], spec.reading, outside
        )
        encoder = schema.read_columns(record["columns"], factors)
        omitted = OmittedColumns(
            schema.read_columns(saved_omitted["columns"], factors),
            saved_omitted["relations"],
            saved_omitted["empty"],
        )
        scale = schema.read_columns(record.get("scaling", []), factors)
        multipliers = {
            key: schema.read_columns(columns, factors)
            for key, columns in record.get("multipliers", {}).items()
        }
        return ChoiceStructure(
            spec, variables, record["modes"], encoder, omitted, scale, multipliers
        )

    _reassemble = staticmethod(reassemble)


def trip_variables(
    structure: ChoiceStructure, sample: ChoiceSample, weights: Floats
) -> list[Observed]:
    """Each mode's share and availability, and the columns that the formulas use.

    A column that differs within trips gives a variable for each mode, as ``time[car]``.
    `weights` are by trip.
    """
    trip, mode = sample.trips.trip, sample.trips.mode
    modes = list(enumerate(structure.modes))

    def by_mode(name: str, by_row: Floats, absent: float) -> dict[str, Floats]:
        table = np.full((len(modes), len(weights)), absent)
        table[mode, trip] = by_row
        return {ValueKey(name, label): table[code] for code, label in modes}

    columns = by_mode("share", sample.endog, 0.0)
    columns |= by_mode("available", np.ones(len(trip)), 0.0)
    names = [n for n in structure.variables.columns if n != structure.spec.mode]
    for name, by_row in numeric_columns(
        structure.variables, sample.rows, names
    ).items():
        by_trip = by_row[sample.chosen_row]
        if np.array_equal(by_row, by_trip[trip], equal_nan=True):
            columns[name] = by_trip
        else:
            columns |= by_mode(name, by_row, np.nan)
    return [Observed(name, values, weights, TRIPS) for name, values in columns.items()]
