"""The mode choice model, as the parts that fits are made of."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from tumodels._arrays import Floats, Ints
from tumodels._fit.design import whole_column
from tumodels._fit.family import (
    Family,
    Fit,
    Identity,
    Observations,
    Part,
    Predictor,
    Units,
    still_there,
)
from tumodels._fit.prediction import survey_weights
from tumodels._formulas.variables import HIDDEN
from tumodels._input.frames import categories, positions_in
from tumodels._input.rows import Rows
from tumodels._input.screening import Screening
from tumodels._integration.integral import Integral
from tumodels._messages import counted, listed, require_option, warn
from tumodels._mode_choice import design, saved
from tumodels._mode_choice.averages import Averages
from tumodels._mode_choice.factored import pieces
from tumodels._mode_choice.likelihood import ChoiceLikelihood
from tumodels._mode_choice.mixed import MixedLikelihood
from tumodels._mode_choice.mixing import require_identified
from tumodels._mode_choice.nesting import ChoiceNesting
from tumodels._mode_choice.part import ChoicePart, Counted
from tumodels._mode_choice.scenario import ChoiceScenarios
from tumodels._mode_choice.specification import Structure
from tumodels._mode_choice.state import TripState
from tumodels._mode_choice.trips import draw_modes
from tumodels._parameters import require_enough
from tumodels._search.likelihood import Likelihood
from tumodels._search.linalg import require_full_rank
from tumodels._values.means import Segment, split
from tumodels.exceptions import DataError, DataWarning, SpecificationError

_FAR = 30  # standard deviations, as a calendar year is from 0


@dataclass(frozen=True)
class _Independence(Part):
    """What holds only where the trips are the units."""

    fit: Fit

    def notes(self) -> list[str]:
        """That the errors take no account of people."""
        note = (
            "The errors treat trips as independent. If people make several, name their "
            "column with person=."
        )
        return [note] * (self.fit.sampling.df is None)


class ChoiceFamily(Family):
    """A structure with its trips; with their number alone, once the data has gone."""

    def __init__(self, structure: Structure, sample: design.Sample | int) -> None:
        self.structure, self.spec = structure, structure.spec
        self.data = self.observations = None
        if not isinstance(sample, int):
            self.data, self.state = sample, TripState(structure, sample, sample)
            utility, people = structure.utility, self._people(sample)
            blocks = sample.trips.blocks(sample.chosen)
            self.likelihood = ChoiceLikelihood(
                utility, structure.kernel, blocks, sample.weights
            )
            #: Each trip's unit.
            self.unit = np.arange(sample.trips.n_trips)
            likelihood: Likelihood = self.likelihood
            if self.spec.random:
                self.unit, people = self.unit if people is None else people, None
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

    def _people(self, sample: design.Sample) -> Ints | None:
        if self.spec.person is None:
            return None
        return categories(sample.rows.column(self.spec.person).iloc[sample.chosen_row])[
            0
        ]

    def _mixed(self, sample: design.Sample) -> MixedLikelihood:
        utility, weights = self.structure.utility, np.empty(self.unit.max() + 1)
        weights[self.unit] = sample.weights
        integral = self.integral(self.unit, len(weights))
        return MixedLikelihood(integral, utility, self.likelihood, self.unit, weights)

    def integral(self, person: Ints, count: int) -> Integral:
        """The probability of all choices of each of some people, given each trip's."""
        utility, sample = self.structure.utility, self.sample
        return Integral(
            pieces(utility, sample.trips, sample.chosen, person, count),
            utility.size,
            utility.random,
            utility.loadings.cells,
            utility.skewed,
        )

    def with_sample(self, **changes: Any) -> Self:
        """The same rows, with other weights or choices."""
        return type(self)(self.structure, replace(self.sample, **changes))

    def with_outcomes(self, table: pd.DataFrame) -> Self:
        """The same model on a table that `simulate` gave."""
        picks = np.flatnonzero(Screening.of(table).flags(self.structure.chosen))
        return self.with_sample(
            chosen_row=picks[self.sample.trips.trip[picks].argsort()]
        )

    @property
    def by_person(self) -> bool:
        """Whether the units are people."""
        return bool(self.spec.random) and self.spec.person is not None

    def checked(self) -> Self:
        """Itself, if its parameters can be estimated."""
        layout = self.structure.layout
        require_enough(
            layout,
            self.identity.nobs,
            ("trip", "trips"),
            self.sample.screening.warnings("trips"),
        )
        free = layout.free[layout.free < self.likelihood.n_columns]
        people = self._people(self.sample)
        if people is not None and not people.any():
            raise DataError(
                f"Column {self.spec.person!r} has one person only, which gives no "
                "errors over people. Leave person= out."
            )
        require_full_rank(
            self.likelihood.gram[free][:, free],
            [layout.names[i] for i in free],
            "Only differences between the modes of a trip count. Remove one of these "
            "terms, or hold a parameter at 0 with fixed=.",
        )
        utility, trips = self.structure.utility, self.sample.trips
        if free_scaling := [i for i in utility.scaling if i in layout.free]:
            values = trips.scaling[np.array(free_scaling) - utility.n_columns]
            far = np.abs(values.mean(axis=1)) > _FAR * values.std(axis=1)
            for position in np.array(free_scaling)[far & (np.ptp(values, axis=1) > 0)]:
                raise SpecificationError(
                    f"The column of {layout.names[position]} lies far from 0, where "
                    "the scale is 1, so the coefficients would be out of all "
                    "proportion. Put it in center(), or in C()."
                )
            if not any(layout.held.get(i) for i in range(utility.n_columns)):
                values = values - values[:, :1]
            require_full_rank(
                values @ values.T,
                [layout.names[i] for i in free_scaling],
                "One group of trips must keep a scale of 1: leave the intercept in "
                "scale=, and take out what is the same on all trips.",
            )
        if self.by_person and self.spec.weights is not None:
            self.sample.per_person(self.spec.weights, self.unit, "weight")
        if self.spec.random:
            require_identified(utility, layout, trips, self.unit)
        return self

    @cached_property
    def unit_labels(self) -> pd.Index:
        """The people, or the trips."""
        if not self.by_person:
            return self.sample.trip_labels.rename(self.spec.trip)
        return pd.Index(self.sample.per_person(self.spec.person, self.unit, "id"))

    @property
    def units(self) -> Units:
        """The trips; or the people, if they have random coefficients."""

        def lookup(source: Any) -> pd.Series:
            if self.by_person:
                return self.sample.per_person(source, self.unit, "value")
            return self.sample.per_trip(source)

        return Units(
            ("person", "people") if self.by_person else ("trip", "trips"),
            lookup,
            lambda units: f"{self.unit_labels.name}: {listed(self.unit_labels[units])}",
            self._whole_table,
        )

    def _whole_table(self, sources: list[Any]) -> list[pd.Series]:
        key = self.spec.trip if self.spec.person is None else self.spec.person
        rows = self.sample.rows
        return [whole_column(rows, key if s is None else s) for s in sources]

    @property
    def nesting(self) -> ChoiceNesting:
        """Its relation to other models."""
        return ChoiceNesting(self.structure, self.sample, self.unit)

    @property
    def scenarios(self) -> ChoiceScenarios:
        """Its answer to changes."""
        still_there(self.data)
        return ChoiceScenarios(self.state)

    def parts(self, fit: Fit) -> tuple[ChoicePart, Part]:
        """Its outputs at a fit."""
        counted = None
        if self.data is not None:
            counted = Counted(
                self.state, self.likelihood, self.unit, lambda: self.unit_labels
            )
        choice = ChoicePart(fit, self.structure, slice(0, len(fit.params)), counted)
        return choice, Part() if self.by_person else _Independence(fit)

    def segments(self, sources: list[Any]) -> tuple[list[Any], list[Segment]]:
        """Segments of the trips."""
        columns = [self.sample.per_trip(source) for source in sources]
        segments = [Segment(key, trips=mask) for key, mask in split(columns)]
        return [values.name for values in columns], segments

    def facts(self) -> dict[str, str]:
        """The lines at the top of the summary."""
        spec, dropped = self.spec, counted(len(self.dropped()), "row")
        nests = [f"{name}: {listed(modes, 20)}" for name, modes in spec.nests.items()]
        facts = {
            "Utility": spec.formula,
            "Modes": listed(self.structure.modes, 20),
            "Nests": "; ".join(nests),
            "Space": "money" * (spec.space == "money"),
            "Scale": spec.scale or "",
            "Random": "; ".join(f"{key}: {how}" for key, how in spec.random.items()),
            "Trips": f"{self.identity.nobs:,} ({dropped} dropped)",
            "Units": f"{spec.time_unit} and money per trip"
            if spec.time
            else "as in the data",
            "Person": "" if self.spec.person is None else str(self.spec.person),
            "Weights": "" if spec.weights is None else str(spec.weights),
        }
        return {name: text for name, text in facts.items() if text}

    def predictor(self, data: Any, which: str | None) -> Predictor:
        """Probabilities or logsums, for new trips or for those of the fit."""
        require_option("which", which or "probabilities", ["probabilities", "logsum"])
        found: design.Alternatives
        if data is None:
            found = self.sample
            index, rows = found.rows.labels, np.arange(len(found.rows.used))
            blank = np.zeros(len(index))
        else:
            fitted = None if self.data is None else self.sample.rows
            found = design.read_new(self.structure, Rows.all_of(data), fitted, "drop")
            found.screening.announce("new mode", HIDDEN)
            index, rows = data.index, found.rows.used
            blank = np.where(found.screening.flagged("drop"), np.nan, 0.0)
            if np.isnan(blank).any():
                reasons = " ".join(found.screening.texts("drop"))
                warn(f"Some trips get no prediction (NaN). {reasons}", DataWarning)

        kernel = self.structure.kernel_for(len(found.modes))

        means = Averages(found.trips, kernel, self.structure.utility)

        def predict(params: Floats) -> Floats:
            predicted = blank.copy()
            predicted[rows] = means(params)[0][found.trips.mode, found.trips.trip]
            return predicted

        def weights() -> pd.Series:
            if data is None:
                return pd.Series(self.sample.weights[found.trips.trip], index)
            return survey_weights(data, self.spec.weights)

        if which != "logsum":
            label = partial(pd.Series, index=index, name="probability")
            return Predictor(predict, label, weights, (0.0, 1.0))
        trips = found.trip_labels.rename(self.spec.trip)
        everyone = trips if data is None else categories(data[self.spec.trip])[1]
        places = positions_in(trips, pd.Series(everyone))
        first = rows[np.unique(found.trips.trip, return_index=True)[1]]

        def by_trip(values: Floats) -> Floats:
            return np.append(values, np.nan)[places]

        label = partial(pd.Series, index=everyone.rename(self.spec.trip), name="logsum")
        return Predictor(
            lambda params: by_trip(means(params)[1]),
            label,
            lambda: label(by_trip(weights().to_numpy()[first])),
        )

    def with_choices(self, modes: Ints) -> pd.DataFrame:
        """The rows in use, with these modes chosen."""
        frame, trips = self.sample.rows.table(), self.sample.trips
        name = self.structure.chosen
        # The table's own two values, whatever their dtype.
        marks = np.array([self.sample.endog.argmin(), self.sample.endog.argmax()])
        frame[name] = frame[name].array.take(
            marks[1 * (trips.mode == modes[trips.trip])]
        )
        return frame

    def simulate(self, params: Floats, rng: np.random.Generator) -> pd.DataFrame:
        """The rows in use, with new choices."""
        shape = len(self.structure.utility.random), self.unit.max() + 1
        inputs = self.structure.utility.drawn(params, rng.standard_normal(shape))
        return self.choices_at(inputs[:, self.unit], rng)

    def choices_at(self, inputs: Floats, rng: np.random.Generator) -> pd.DataFrame:
        """The same, given the utility's inputs on each trip."""
        trips, own = self.sample.trips, self.structure.utility.coefficients(inputs)
        pairs = zip(trips.design, own, strict=False)
        values = sum(x * beta[trips.trip] for x, beta in pairs) * trips.scales(
            own[:, 0]
        )
        with np.errstate(all="ignore"):
            log_p, _ = self.structure.kernel.log_probabilities(
                own[:, 0], trips.by_mode(values, -np.inf)
            )
        return self.with_choices(draw_modes(np.exp(log_p), rng))

    @property
    def sample(self) -> design.Sample:
        """The rows of the fit, or an error that says where they went."""
        return still_there(self.data)

    def dropped(self) -> pd.DataFrame:
        """The rows that were left out."""
        return self.sample.screening.dropped()

    def record(self, with_data: bool, outside: dict[str, Any]) -> dict[str, Any]:
        """The model in the saved format."""
        sample = self.sample if with_data else None
        return saved.write(self.structure, sample, self.identity.nobs, outside)

    @classmethod
    def restore(cls, record: dict[str, Any], outside: Mapping[str, Any]) -> Self:
        """The inverse of `record`."""
        return cls(*saved.read(record, outside))
