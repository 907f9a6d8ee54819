"""The joint model of time assignment and mode choice."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from tumodels._core.arrays import Floats, Ints
from tumodels._core.frames import as_frame, column, positions_in
from tumodels._core.messages import counted, require_option, suggestion
from tumodels._core.model import Model, Predictor, still_there, survey_weights
from tumodels._core.parameters import (
    MODE_CORRELATIONS,
    Layout,
    Parameter,
    require_enough,
)
from tumodels._joint import lee
from tumodels._joint.likelihood import JointLikelihood
from tumodels._joint.linkage import Linkage
from tumodels._joint.results import JointTimeModeResults
from tumodels._mode_choice.model import ModeChoiceModel
from tumodels._time_use.model import TimeAssignmentModel
from tumodels.exceptions import DataError, SpecificationError

Pairs = str | Sequence[tuple[Any, Any]] | None


class JointTimeModeModel(Model[JointTimeModeResults]):
    """Time assignment and mode choice with correlated errors, after Lee (1983).

    With several trips per person, each person counts once, with the mean over
    their trips. That is a composite likelihood, and errors are then the sandwich.

    Parameters
    ----------
    time_model : TimeAssignmentModel
        Its survey weights, if any, are the joint model's.
    mode_model : ModeChoiceModel
        A logit or a nested logit.
    on : str
        The column of both tables that gives each trip its row of the time model.
    correlations : "all", None or list of pairs
        Which correlations to estimate, as in ``[("Tw", "car")]``. The rest are 0.

    Attributes
    ----------
    correlations : list of pairs
        The (equation, mode) pairs that are estimated.
    nobs : int
        The number of people in use.
    """

    _kind, _title = "joint", "Joint time assignment and mode choice model"
    _unit = ("person", "people")
    results_class = JointTimeModeResults
    _built: JointLikelihood | None

    def __init__(
        self,
        time_model: TimeAssignmentModel,
        mode_model: ModeChoiceModel,
        *,
        on: str,
        correlations: Pairs = "all",
    ) -> None:
        if not (
            isinstance(time_model, TimeAssignmentModel)
            and isinstance(mode_model, ModeChoiceModel)
        ):
            raise SpecificationError(
                "Give a TimeAssignmentModel and then a ModeChoiceModel; for fitted "
                "results, pass results.model."
            )
        self.time_model, self.mode_model, self.on = time_model, mode_model, on
        self._kept_link = self._built = None
        # The mode choice model on the trips in use: `mode_model`, unless some go.
        self._choice = mode_model
        if time_model._built is not None or mode_model._built is not None:
            self._kept_link = Linkage.of(time_model, mode_model, on)
            self._choice = self._kept_link.choice
        outcomes, choice = time_model._spec.outcomes, self._choice
        pairs = self._pairs(correlations)
        self.correlations = [(outcomes[e], choice.modes[m]) for e, m in pairs]
        parameters = [*time_model._layout.parameters, *choice._layout.parameters]
        parameters += [
            Parameter.symbol(MODE_CORRELATIONS, "rho", *p) for p in self.correlations
        ]
        layout = Layout(parameters, {**time_model.fixed, **choice.fixed})
        require_enough(layout, time_model.nobs, self._unit)
        arrays = time_model.endog, time_model.exog
        self._declare(layout, [*outcomes, choice.endog_names], time_model.nobs, arrays)
        if self._kept_link is not None:
            n_between = time_model._structure.equations.n_correlations
            self._built = JointLikelihood(
                time_model._likelihood,
                choice._likelihood,
                lee.Correlations.of(len(outcomes), n_between, len(choice.modes), pairs),
                self._kept_link.person,
                np.flatnonzero(choice._sample.trips.sizes == 1),
            )

    def _pairs(self, correlations: Pairs) -> list[tuple[int, int]]:
        """Positions (equation, mode), by mode and then by equation."""
        outcomes, structure = self.time_model._spec.outcomes, self._choice._structure
        if isinstance(correlations, str):
            require_option("correlations", correlations, ("all", None))
            correlations = [
                (name, mode) for name in outcomes for mode in structure.modes
            ]
        pairs = set()
        for pair in correlations or []:
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise SpecificationError(
                    'correlations must be "all", None or a list of pairs such as '
                    f'[("Tw", "car")]. It holds {pair!r}.'
                )
            if pair[0] not in outcomes:
                raise SpecificationError(
                    f"correlations names the equation {pair[0]!r}, which the time "
                    f"model lacks. {suggestion(pair[0], outcomes)}"
                )
            pairs.add(
                (
                    structure.mode_position(pair[1], "correlations"),
                    outcomes.index(pair[0]),
                )
            )
        return [(equation, mode) for mode, equation in sorted(pairs)]

    @classmethod
    def from_formula(
        cls,
        time_formula: str | Sequence[str],
        persons: Any,
        mode_formula: str,
        trips: Any,
        *,
        on: str,
        time_kwds: Mapping[str, Any],
        mode_kwds: Mapping[str, Any],
        correlations: Pairs = "all",
    ) -> Self:
        """Build both parts and join them.

        Parameters
        ----------
        time_formula, persons
            The formula and the data of `TimeAssignmentModel.from_formula`.
        mode_formula, trips
            The formula and the data of `ModeChoiceModel.from_formula`.
        on, correlations
            As in `JointTimeModeModel`.
        time_kwds, mode_kwds : dict
            The other arguments of each part.

        Returns
        -------
        JointTimeModeModel
        """
        return cls(
            TimeAssignmentModel.from_formula(time_formula, persons, **time_kwds),
            ModeChoiceModel.from_formula(mode_formula, trips, **mode_kwds),
            on=on,
            correlations=correlations,
        )

    def _with(self, correlations: Pairs) -> Self:
        """The same parts with other correlations."""
        return type(self)(
            self.time_model, self.mode_model, on=self.on, correlations=correlations
        )

    @property
    def _link(self) -> Linkage:
        return still_there(self._kept_link)

    @property
    def _likelihood(self) -> JointLikelihood:
        return still_there(self._built)

    @property
    def _choice_span(self) -> slice:
        first = len(self.time_model._layout.names)
        return slice(first, first + len(self._choice._layout.names))

    @property
    def dropped(self) -> pd.DataFrame:
        """The rows left out, as in both parts, with the ``table`` of each."""
        trips = [self.mode_model.dropped, self._link.screening.dropped()]
        parts = [self.time_model.dropped.assign(table="persons")]
        parts += [part.assign(table="trips") for part in trips]
        return pd.concat([part for part in parts if len(part)] or parts[:1])

    @property
    def _pseudo(self) -> str:
        repeated = bool(np.bincount(self._link.person).max() > 1)
        reasons = ["several trips per person" * repeated, self.time_model._pseudo]
        return " and ".join(filter(None, reasons))

    def _start(self, known: Mapping[int, float]) -> Floats:
        return self._likelihood.starting_values(known)

    def _completed(self, params: Any) -> Floats:
        # The time model fills in its own errors; a search here would move them.
        known, first = self._stated(params), self._choice_span.start
        own = self.time_model._start({i: v for i, v in known.items() if i < first})
        return np.append(own, [known[i] for i in range(first, len(self._layout.names))])

    def _structural(self) -> list[int]:
        rest = range(self._choice_span.start, len(self._layout.names))
        return [*self.time_model._structural(), *rest]

    def _per_unit(self, source: Any) -> pd.Series:
        if not self._of_trips(source):
            return self.time_model._per_unit(source)
        values, person = self._choice._per_unit(source), self._link.person
        codes, first = pd.factorize(values)[0], np.full(self.nobs, -1)
        first[person] = np.arange(len(person))
        if (first < 0).any() or (codes != codes[first[person]]).any():
            raise DataError(
                f"{values.name!r} comes from the trips, and does not give each person "
                "one value. Make it a column of the persons."
            )
        return values.iloc[first]

    def _of_trips(self, source: Any) -> bool:
        """Whether a column name, a Series or an array belongs to the trips."""
        people, trips = self.time_model._sample.rows, self.mode_model._sample.rows
        ours, theirs = (
            people.claim(source),
            max(trips.claim(source), self._choice._sample.rows.claim(source)),
        )
        if ours == theirs == 1 and not pd.api.types.is_scalar(source):
            raise DataError(
                "These values could belong to the persons or to the trips. Give the "
                "name of a column."
            )
        return theirs > ours

    def _unit_names(self, units: Ints) -> str:
        return self.time_model._unit_names(units)

    def _data_warnings(self) -> list[str]:
        parts = self.time_model._data_warnings() + self.mode_model._data_warnings()
        return parts + self._link.screening.warnings("trips")

    def _facts(self) -> dict[str, str]:
        time, choice = self.time_model._facts(), self._choice._facts()
        travellers = counted(len(np.unique(self._link.person)), "person", "people")
        dropped = counted(len(self.dropped) - len(self.time_model.dropped), "row")
        choice["Trips"] = f"{self._choice.nobs:,}, by {travellers} ({dropped} dropped)"
        units = f"{time.pop('Units')}; {choice.pop('Units')}"
        choice.pop("Weights", None)
        return {**time, **choice, "Units": units}

    def _null_fit(self, weights: Floats) -> float:
        by_trip = weights[self._link.person] * self._likelihood.share
        return self.time_model._null_fit(weights) + self._choice._null_fit(by_trip)

    def _predicts_trips(self, data: Any, which: str | None = None) -> bool:
        spec = self._choice._spec
        if which is None:
            return data is not None and {spec.trip, spec.mode} <= set(
                as_frame(data).columns
            )
        require_option("which", which, ("allocations", "probabilities"))
        return which == "probabilities"

    def _predictor(self, data: Any, **options: Any) -> Predictor:
        if not self._predicts_trips(data, options.pop("which", None)):
            return self.time_model._predictor(data, **options)
        predict, label = self._choice._predictor(data, **options)
        return lambda params: predict(params[self._choice_span]), label

    def _row_weights(self, data: Any, **options: Any) -> pd.Series:
        if not self._predicts_trips(data, options.get("which")):
            return self.time_model._row_weights(data)
        name = self.time_model._spec.weights
        if data is not None and (name is None or name in as_frame(data).columns):
            return survey_weights(as_frame(data), name)
        people, rows = self.time_model._sample, self._choice._sample.rows
        keys = rows.column(self.on) if data is None else column(as_frame(data), self.on)
        person = positions_in(people.rows.column(self.on), keys)
        if (person < 0).any():
            return survey_weights(as_frame(data), name)
        return pd.Series(people.weights[person], keys.index)

    def _simulate(
        self, params: Floats, rng: np.random.Generator
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        likelihood, choice = self._likelihood, self._choice
        log_p, _ = choice._sample.trips.choice(
            choice._structure.kernel, params[self._choice_span]
        )
        errors, modes = lee.draw(
            likelihood.correlations,
            params[likelihood.in_rho],
            log_p,
            likelihood.person,
            self.nobs,
            rng,
        )
        return self.time_model._with_errors(params, errors), choice._with_choices(modes)

    def _difference(self, other: Self) -> str:
        found = self.time_model._difference(other.time_model)
        found = found or self._choice._choices_difference(other._choice)
        if found:
            return found
        theirs = other._link.person[self._choice._places_in(other._choice)]
        same = np.array_equal(self._places_in(other)[self._link.person], theirs)
        return "" if same else "the models give the trips to different people."

    def _places_in(self, other: Self) -> Ints:
        return self.time_model._places_in(other.time_model)

    def _embed(self, other: Self, params: Floats) -> Floats:
        span = other._choice_span
        rho = dict(zip(other.correlations, params[span.stop :], strict=True))
        return np.concatenate(
            [
                self.time_model._embed(other.time_model, params[: span.start]),
                self._choice._embed(other._choice, params[span]),
                [rho.get(pair, 0.0) for pair in self.correlations],
            ]
        )

    def _record(self, with_data: bool, outside: dict[str, Any]) -> dict[str, Any]:
        choice = self.mode_model if with_data else self._choice
        return {
            "time_model": self.time_model._record(with_data, outside),
            "mode_model": choice._record(with_data, outside),
            "on": self.on,
            "correlations": self.correlations,
        }

    @classmethod
    def _restore(cls, record: dict[str, Any], outside: Mapping[str, Any]) -> Self:
        return cls(
            TimeAssignmentModel._restore(record["time_model"], outside),
            ModeChoiceModel._restore(record["mode_model"], outside),
            on=record["on"],
            correlations=record["correlations"],
        )
