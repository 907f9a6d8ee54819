"""The mode choice model."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from tumodels._core import schema
from tumodels._core.arrays import Floats, Ints
from tumodels._core.frames import as_frame, positions_in
from tumodels._core.linalg import least_squares, require_full_rank
from tumodels._core.messages import counted, listed, warn
from tumodels._core.model import Model, Predictor, still_there, survey_weights
from tumodels._core.newton import maximise
from tumodels._core.parameters import require_enough
from tumodels._core.rows import Rows
from tumodels._core.source import Source
from tumodels._mode_choice import design
from tumodels._mode_choice.identification import Omitted
from tumodels._mode_choice.kernels import Logit
from tumodels._mode_choice.likelihood import ChoiceLikelihood
from tumodels._mode_choice.results import ModeChoiceResults
from tumodels._mode_choice.savings import Savings
from tumodels._mode_choice.specification import Specification, Structure
from tumodels._mode_choice.state import TripState
from tumodels._mode_choice.trips import draw_modes
from tumodels.exceptions import DataWarning, SpecificationError


class ModeChoiceModel(Model[ModeChoiceResults]):
    """A multinomial or nested logit over the modes available on each trip.

    Build it with `from_formula`.

    Attributes
    ----------
    formula : str
        The utility.
    nobs : int
        The number of trips in use.
    """

    _kind, _title = "mode_choice", "Mode choice model"
    _unit = ("trip", "trips")
    results_class = ModeChoiceResults
    _built: ChoiceLikelihood | None

    def __init__(self, structure: Structure, sample: design.Sample | int) -> None:
        if not isinstance(structure, Structure):
            raise TypeError("Build the model with ModeChoiceModel.from_formula().")
        self._structure, self._spec = structure, structure.spec
        self.formula, layout = self._spec.formula, structure.layout
        if isinstance(sample, int):
            self._kept_sample = self._built = None
            self._declare(layout, structure.chosen, sample, None)
            return
        self._kept_sample, trips = sample, sample.trips
        endog = np.zeros(len(trips.trip))
        endog[sample.chosen_row] = 1
        self._declare(layout, structure.chosen, trips.n_trips, (endog, trips.design.T))
        blocks = trips.blocks(sample.chosen)
        self._built = ChoiceLikelihood(structure.kernel, blocks, sample.weights)

    def _checked(self) -> Self:
        layout = self._layout
        require_enough(layout, self.nobs, self._unit)
        free = layout.free[layout.free < self._likelihood.n_columns]
        require_full_rank(
            self._likelihood.gram[free][:, free],
            [layout.names[i] for i in free],
            "Only differences between the modes of a trip count. Remove one of these "
            "terms, or hold a parameter at 0 with fixed=.",
        )
        return self

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        trip: str,
        mode: str,
        time: str | Sequence[str] | None = None,
        cost: str | None = None,
        time_unit: str | None = None,
        available: str | None = None,
        nests: Mapping[str, Sequence[Any]] | None = None,
        fixed: Mapping[str, float] | None = None,
        weights: str | None = None,
        missing: str = "drop",
    ) -> Self:
        """Build the model from a table with a row per trip and mode.

        Parameters
        ----------
        formula : str
            A patsy formula, such as ``"chosen ~ C(mode) + C(mode):time + cost"``.
            The intercept goes, and so does the reference mode's column in a term
            such as ``C(mode):income``. The reference is the first level.
        data : DataFrame
            From pandas or polars, in any order; see `long_format`. It is never changed.
        subset : array_like, optional
            A boolean per row, or index labels.
        trip, mode : str
            Columns that identify the trip and the mode.
        time : str or list of str, optional
            Columns of the travel times to value.
        cost : str, optional
            Column of the cost.
        time_unit : {"hours", "minutes"}, optional
            Unit of the travel times; required with `time`.
        available : str, optional
            Column that is 0 for an unavailable mode. An absent row is one too.
        nests : dict, optional
            Modes by the name of their nest, for a nested logit.
        fixed : dict, optional
            Values to hold, by parameter name.
        weights : str, optional
            Column of survey weights, one per trip; they are scaled to a mean of 1.
        missing : {"drop", "raise"}
            What to do with a trip that lacks a value on an available mode.

        Returns
        -------
        ModeChoiceModel

        Raises
        ------
        DataError, SpecificationError
            With the cause, the column, some rows and the remedy.
        """
        spec = Specification.of(
            formula=formula,
            trip=trip,
            mode=mode,
            time=time,
            cost=cost,
            time_unit=time_unit,
            available=available,
            nests=nests,
            fixed=fixed,
            weights=weights,
            missing=missing,
        )
        return cls(
            *design.build(spec, Source.of(data, subset, repeatable=False))
        )._checked()

    @property
    def _sample(self) -> design.Sample:
        return still_there(self._kept_sample)

    @property
    def _likelihood(self) -> ChoiceLikelihood:
        return still_there(self._built)

    @cached_property
    def _state(self) -> TripState:
        return TripState(self._structure, self._sample, self._sample)

    @property
    def _savings(self) -> Savings:
        return self._state.savings

    @property
    def modes(self) -> list[Any]:
        """The modes, in order."""
        return list(self._structure.modes)

    @property
    def dropped(self) -> pd.DataFrame:
        """The rows left out, by label: ``position``, ``reason`` and ``column``."""
        return self._sample.screening.dropped()

    @property
    def _pseudo(self) -> str:
        return "" if self._spec.weights is None else "survey weights"

    def _start(self, known: Mapping[int, float]) -> Floats:
        return self._likelihood.starting_values(known)

    def _structural(self) -> list[int]:
        return list(range(len(self._layout.names)))

    def _per_unit(self, source: Any) -> pd.Series:
        return self._sample.per_trip(source)

    def _unit_names(self, units: Ints) -> str:
        return f"{self._spec.trip}: {listed(self._sample.trip_labels[units])}"

    def _data_warnings(self) -> list[str]:
        return self._sample.screening.warnings("trips")

    def _facts(self) -> dict[str, str]:
        spec, dropped = self._spec, counted(len(self.dropped), "row")
        nests = [f"{name}: {listed(modes, 20)}" for name, modes in spec.nests.items()]
        facts = {
            "Utility": spec.formula,
            "Modes": listed(self.modes, 20),
            "Nests": "; ".join(nests),
            "Trips": f"{self.nobs:,} ({dropped} dropped)",
            "Units": f"{spec.time_unit} and money per trip"
            if spec.time
            else "as in the data",
            "Weights": "" if spec.weights is None else str(spec.weights),
        }
        return {name: text for name, text in facts.items() if text}

    def _null_fit(self, weights: Floats) -> float:
        trips = self._sample.trips
        constants = (trips.mode == np.arange(1, trips.n_modes)[:, None]).astype(float)
        blocks = replace(trips, design=constants).blocks(self._sample.chosen)
        null, each = (
            ChoiceLikelihood(Logit(), blocks, weights),
            np.arange(len(constants)),
        )
        return maximise(null, np.zeros(len(each)), each).evaluation.value

    def _probabilities(self, params: Floats) -> Floats:
        """By mode and trip."""
        return np.exp(self._sample.trips.choice(self._structure.kernel, params)[0])

    def _predictor(self, data: Any, **options: Any) -> Predictor:
        if options and options != {"which": "probabilities"}:
            raise SpecificationError(f"predict() does not know {options}.")
        found: design.Alternatives
        if data is None:
            found = self._sample
            index, rows = found.rows.labels, np.arange(len(found.rows.used))
            blank = np.zeros(len(index))
        else:
            frame = as_frame(data)
            fitted = None if self._kept_sample is None else self._sample.rows
            found = design.read_new(self._structure, Rows.all_of(frame), fitted, "drop")
            for item in found.screening.findings:
                if item.reason == "new mode":
                    warn(found.screening.describe(item), DataWarning)
            index, rows = frame.index, found.rows.used
            blank = np.where(found.screening.flagged("drop"), np.nan, 0.0)
            if np.isnan(blank).any():
                reasons = " ".join(found.screening.texts("drop"))
                warn(f"Some trips get no prediction (NaN). {reasons}", DataWarning)

        kernel = self._structure.kernel_for(len(found.modes))

        def predict(params: Floats) -> Floats:
            log_p, _ = found.trips.choice(kernel, params)
            predicted = blank.copy()
            predicted[rows] = np.exp(log_p[found.trips.mode, found.trips.trip])
            return predicted

        return predict, lambda values: pd.Series(values, index, name="probability")

    def _row_weights(self, data: Any, **options: Any) -> pd.Series:
        if data is None:
            sample = self._sample
            return pd.Series(sample.weights[sample.trips.trip], sample.rows.labels)
        return survey_weights(as_frame(data), self._spec.weights)

    def _with_choices(self, modes: Ints) -> pd.DataFrame:
        """The rows in use, with these modes chosen."""
        frame, trips = self._sample.rows.table(), self._sample.trips
        name = self._structure.chosen
        # The table's own two values, whatever their dtype.
        marks = np.array([self.endog.argmin(), self.endog.argmax()])
        frame[name] = frame[name].array.take(
            marks[1 * (trips.mode == modes[trips.trip])]
        )
        return frame

    def _simulate(self, params: Floats, rng: np.random.Generator) -> pd.DataFrame:
        return self._with_choices(draw_modes(self._probabilities(params), rng))

    def _difference(self, other: Self) -> str:
        found = self._choices_difference(other)
        if not found and not np.allclose(
            self._sample.weights, other._sample.weights[self._places_in(other)]
        ):
            return "the models weight the rows differently."
        return found

    def _choices_difference(self, other: Self) -> str:
        ours, theirs = self._sample, other._sample
        if self.nobs != other.nobs or (self._places_in(other) < 0).any():
            return (
                f"the models use different rows ({self.nobs:,} and {other.nobs:,} "
                "trips, not all the same). Look at model.dropped, and fit both on one "
                "subset."
            )
        if set(self.modes) != set(other.modes):
            return "the models explain different outcomes: their modes differ."
        order = [other.modes.index(mode) for mode in self.modes]
        table = theirs.trips.by_mode(other.endog, -1)[order][:, self._places_in(other)]
        if not np.array_equal(ours.trips.by_mode(self.endog, -1), table):
            return "the models explain different outcomes: choices or choice sets."
        return ""

    def _places_in(self, other: Self) -> Ints:
        return positions_in(
            other._sample.trip_labels, pd.Series(self._sample.trip_labels)
        )

    def _embed(self, other: Self, params: Floats) -> Floats:
        order = [other.modes.index(mode) for mode in self.modes]
        sample, trips = self._sample, self._sample.trips
        target = other._sample.trips.utilities(params)[order][
            trips.mode, self._places_in(other)[trips.trip]
        ]
        own = sample.chosen_row[trips.trip]
        embedded = np.zeros(len(self._layout.names))
        embedded[list(self._layout.held)] = list(self._layout.held.values())
        size = len(trips.design)
        target = target - embedded[:size] @ trips.design
        free = self._layout.free[self._layout.free < size]
        columns = trips.design[free]
        embedded[free] = least_squares(columns - columns[:, own], target - target[own])
        first = len(other._sample.trips.design)
        lambdas = dict(
            zip(map(frozenset, other._spec.nests.values()), params[first:], strict=True)
        )
        embedded[size:] = [
            lambdas.get(frozenset(m), 1.0) for m in self._spec.nests.values()
        ]
        return embedded

    def _record(self, with_data: bool, outside: dict[str, Any]) -> dict[str, Any]:
        structure, sample = self._structure, self._sample if with_data else None
        factors, omitted = structure.encoder.factors.values(), structure.omitted
        return {
            "specification": asdict(self._spec),
            "nobs": self.nobs,
            "data": sample
            and schema.write_data(sample.source, sample.rows, sample.screening),
            "formulas": schema.write_formulas(
                structure.variables, factors, with_data, outside
            ),
            "modes": structure.modes,
            "columns": schema.write_columns(structure.encoder),
            "omitted": {
                "columns": schema.write_columns(omitted.encoder),
                "relations": omitted.relations,
                "empty": omitted.empty,
            },
        }

    @classmethod
    def _restore(cls, record: dict[str, Any], outside: Mapping[str, Any]) -> Self:
        spec, gone = Specification(**record["specification"]), record["omitted"]
        variables, factors = schema.read_formulas(
            record["formulas"], spec.reading, outside
        )
        encoder = schema.read_columns(record["columns"], factors)
        omitted = Omitted(
            schema.read_columns(gone["columns"], factors),
            gone["relations"],
            gone["empty"],
        )
        structure = Structure(spec, variables, record["modes"], encoder, omitted)
        if record["data"] is None:
            return cls(structure, record["nobs"])
        data = schema.read_data(record["data"], variables.namespace)
        return cls(structure, design.reassemble(structure, *data))
