"""The joint model as a `Family`: its likelihood, predictions and outputs."""

import copy
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from tumodels._arrays import Floats
from tumodels._fit.cov_type import whole_column
from tumodels._fit.family import (
    Family,
    Fit,
    Identity,
    Margins,
    Predictor,
    Units,
    require_data,
)
from tumodels._fit.observed import Observed
from tumodels._fit.segments import Segment, split
from tumodels._input.frames import as_frame, positions_in
from tumodels._joint.dependence import Dependence, Positions, dependence_for
from tumodels._joint.linkage import Linkage
from tumodels._joint.postestimation.marginal import Marginal, ResidualMoments
from tumodels._joint.postestimation.scenarios import JointScenarios
from tumodels._joint.postestimation.submodel import LinkSubmodel
from tumodels._joint.restrictions import JointRestrictions
from tumodels._messages import counted, require_option, suggestion
from tumodels._mode_choice.family import ChoiceFamily
from tumodels._mode_choice.postestimation.submodel import ChoiceSubmodel, WeightedTrips
from tumodels._parameters import MODE_CORRELATIONS, Layout, Parameter
from tumodels._postestimation.prediction import survey_weights
from tumodels._storage.schema import Record
from tumodels._time_use.family import TimeFamily
from tumodels._time_use.postestimation.submodel import TimeSubmodel
from tumodels.exceptions import DataError, SpecificationError

Pairs = str | Sequence[tuple[Hashable, Hashable]] | None


def _pairs(
    outcomes: list[Hashable], dependence: Dependence, correlations: Pairs
) -> Positions:
    """The positions (equation, partner) that the user named, sorted by partner."""
    partners = dependence.partners()
    if isinstance(correlations, str):
        require_option("correlations", correlations, ("all", None))
        correlations = [(name, mode) for name in outcomes for mode in partners]
    pairs: set[tuple[int, int]] = set()
    for pair in correlations or []:
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise SpecificationError(
                'correlations must be "all", None or a list of pairs such as '
                f'[("Tw", "{partners[-1]}")]. It holds {pair!r}.'
            )
        if pair[0] not in outcomes:
            raise SpecificationError(
                f"correlations names the equation {pair[0]!r}, which the time "
                f"model lacks. {suggestion(pair[0], outcomes)}"
            )
        equation = outcomes.index(pair[0])
        pairs |= {
            (partner, equation) for partner in dependence.partner_positions(pair[1])
        }
    return [(equation, mode) for mode, equation in sorted(pairs)]


class JointFamily(Family):
    """A time model and a mode model, joined by Lee's term or by person effects.

    `mode` is the mode model as it was given, and `choice` is that model on the trips of
    the people whom the time model uses. `span` has the positions of its parameters.
    """

    def __init__(
        self, time: TimeFamily, mode: ChoiceFamily, on: Hashable, correlations: Pairs
    ) -> None:
        for submodel in (time, mode):
            submodel.require_built_in("A joint model")
        self.time, self.mode, self.on = time, mode, on
        with_data = time.data is not None or mode.data is not None
        self.data = link = Linkage.of(time, mode, on) if with_data else None
        self.choice = choice = mode if link is None else link.choice
        self.dependence = dependence_for(choice.structure)
        outcomes = time.spec.outcomes
        partners = self.dependence.partners()
        pairs = _pairs(outcomes, self.dependence, correlations)
        if pairs and time.spec.has_error:
            raise SpecificationError(
                "With measurement_error= the residuals of the time equations are not "
                "normal, so they cannot be correlated with the mode choice. Pass "
                "correlations=None, which still gives the VTAT."
            )
        self.correlations = [(outcomes[e], partners[m]) for e, m in pairs]
        first, second = time.identity, choice.identity
        parameters = [*first.layout.parameters, *second.layout.parameters]
        self.span = slice(len(first.layout.names), len(parameters))
        parameters += [
            Parameter.symbol(MODE_CORRELATIONS, "rho", *p) for p in self.correlations
        ]
        self.identity = Identity(
            "joint",
            "Joint time assignment and mode choice model",
            [*outcomes, second.outcomes],
            Layout(parameters, first.layout.fixed | second.layout.fixed),
            first.nobs,
            first.counts | second.counts,
        )
        cholesky = self.dependence.cholesky(time.structure, self.span, pairs)
        self.marginal = Marginal(self.span, choice.structure.utility, cholesky)
        self.observations = None
        if link is not None:
            self.likelihood = self.dependence.likelihood(link, pairs)
            people, trips = (require_data(part.observations) for part in (time, mode))
            repeated = ""
            if self.dependence.is_composite(link.person):
                repeated = "several trips per person"
            self.observations = replace(
                people,
                likelihood=self.likelihood,
                pseudo=" and ".join(filter(None, [repeated, people.pseudo])),
                warnings=people.warnings
                + trips.warnings
                + link.screening.warnings("trips"),
            )

    def at(self, params: Floats) -> Self:
        """A copy that knows the moments of the residuals at these parameters."""
        if self.marginal.cholesky is None or self.data is None:
            return self
        time = self.time.likelihood
        time_params = params[: self.span.start]
        with np.errstate(all="ignore"):
            optimum = time.equations.allocate(time_params, time.persons)
            z = (time.persons.outcomes - optimum.means()) / optimum.sigmas()
        return self.with_moments(
            ResidualMoments.of(z, time.weights, time.correlations(time_params))
        )

    def with_moments(self, moments: ResidualMoments) -> Self:
        """A copy for people whose residuals have these moments."""
        other = copy.copy(self)
        other.marginal = replace(self.marginal, moments=moments)
        return other

    def over(self, trips: str | pd.DataFrame) -> Self:
        """A copy whose values of travel time are averaged over these `trips`."""
        other = copy.copy(self)
        weights_of = partial(self._trip_weights, which="probabilities")
        other.choice = self.choice.over(trips, weights_of)
        return other

    def with_correlations(self, correlations: Pairs) -> Self:
        """A joint model of these two parts, with other correlations."""
        return type(self)(self.time, self.mode, self.on, correlations)

    def on_new_rows(self, data: Any) -> tuple["JointFamily", pd.Index]:
        """The model on other people and their trips; and the people's labels."""
        if not isinstance(data, tuple | list) or len(data) != 2:
            raise SpecificationError("A joint model takes the pair (persons, trips).")
        time, labels = self.time.on_new_rows(data[0])
        trips = as_frame(data[1])
        left_out = time.sample.rows.frame[self.on][~time.sample.rows.mask]
        mode = self.choice.on_new_rows(trips[~trips[self.on].isin(left_out)])[0]
        return JointFamily(time, mode, self.on, self.correlations), labels

    def margins(self, which: str | None) -> Margins:
        """What marginal effects need, of time use or, if `which` asks, of choices."""
        if which != "probabilities":
            return self.time.margins(which)
        person = self.link.person
        weights = (
            self.time.sample.weights
            / np.maximum(np.bincount(person, minlength=self.identity.nobs), 1)
        )[person]
        return replace(self.choice.margins(which), weights=weights)

    def with_time(self, time: TimeFamily) -> Self:
        """The model with other time equations, and the correlations that remain."""
        pairs = [pair for pair in self.correlations if pair[0] in time.spec.outcomes]
        return type(self)(time, self.mode, self.on, pairs)

    def under_identity_link(self, params: Floats) -> tuple[Self, Floats]:
        """The model and `params` with the identity link wherever it fits the same."""
        time, params = self.time.under_identity_link(params)
        return self if time is self.time else self.with_time(time), params

    def conditioned_like(self, full: Any) -> Self:
        """The model whose measurement error rests on the covariates of a fuller one."""
        time = self.time.conditioned_like(full.time)
        return self if time is self.time else self.with_time(time)

    @property
    def link(self) -> Linkage:
        """Who made each trip, or an error that says where the data went."""
        return require_data(self.data)

    @property
    def units(self) -> Units:
        """The people, each with their trips."""
        return replace(
            self.time.units, lookup=self._per_person, whole_table=self._whole_table
        )

    def _whole_table(self, sources: list[Any]) -> list[pd.Series]:
        """Columns for all people; a column of the trips is read from their first."""
        people, trips = self.time.sample.rows, self.mode.sample.rows
        columns = []
        for source in sources:
            if source is None or not self._of_trips(source):
                columns += self.time.whole_table([source])
                continue
            values = whole_column(trips, source).reset_index(drop=True)
            owners = trips.frame[self.on].reset_index(drop=True)[values.notna()]
            owners = owners.dropna().drop_duplicates()
            first = positions_in(owners, people.frame[self.on])
            columns.append(values.reindex(np.append(owners.index, -1)[first]))
        return columns

    @property
    def restrictions(self) -> JointRestrictions:
        """What tests need to compare this model with another."""
        return JointRestrictions(self.link, self.correlations)

    @property
    def scenarios(self) -> JointScenarios:
        """The model's response to changes in people and in trips."""
        self.require_parent_likelihood("A prediction of choices")
        return JointScenarios(self.link, self.marginal)

    def submodels(self, fit: Fit) -> tuple[LinkSubmodel, TimeSubmodel, ChoiceSubmodel]:
        """The outputs at a fit. In mode shares, each person's trips count as one."""
        (time,) = self.time.submodels(fit)
        trips = None
        if self.data is not None:
            person = self.link.person
            weights = self.likelihood.weights[person]
            by_person = weights / np.bincount(person)[person]
            trips = WeightedTrips(
                self.choice.demand,
                self.choice.likelihood.reweighted(
                    self.dependence.trip_weights(weights, person)
                ),
                person,
                lambda: pd.Index(self.time.sample.rows.column(self.on)),
                by_person,
                self.choice.valued,
            )
        choice = ChoiceSubmodel(
            fit, self.choice.structure, self.span, trips, marginal=self.marginal
        )
        return self.dependence.submodel(time, choice, self.correlations), time, choice

    def _of_trips(self, source: object) -> bool:
        """Whether a column name, a Series or an array belongs to the trips."""
        people, trips = self.time.sample.rows, self.mode.sample.rows
        people_claim = people.claim(source)
        trips_claim = max(trips.claim(source), self.choice.sample.rows.claim(source))
        if people_claim == trips_claim == 1 and not pd.api.types.is_scalar(source):
            raise DataError(
                "These values could belong to the persons or to the trips. Give the "
                "name of a column."
            )
        return trips_claim > people_claim

    def _per_person(self, source: object) -> pd.Series:
        """A value per person, from the people or from what all their trips share."""
        if not self._of_trips(source):
            return self.time.units.lookup(source)
        values = self.choice.sample.per_trip(source)
        person = self.link.person
        codes = pd.factorize(values)[0]
        first = np.full(self.identity.nobs, -1)
        first[person] = np.arange(len(person))
        if (first < 0).any() or (codes != codes[first[person]]).any():
            raise DataError(
                f"{values.name!r} comes from the trips, and does not give each person "
                "one value. Make it a column of the persons."
            )
        return values.iloc[first]

    def observed(self) -> list[Observed]:
        """The variables of both parts. A trip has the weight of its person."""
        weights = self.time.sample.weights[self.link.person]
        trips = [replace(item, weights=weights) for item in self.choice.observed()]
        return self.time.observed() + trips

    def segments(self, sources: list[Any]) -> tuple[list[Hashable], list[Segment]]:
        """Segments of the people, or of the trips."""
        person = self.link.person
        if not isinstance(self.choice.valued, str):
            return self._reference_segments(sources)
        if not any(map(self._of_trips, sources)):
            columns = [self.time.units.lookup(source) for source in sources]
            segments = [
                Segment(key, mask, mask[person]) for key, mask in split(columns)
            ]
            return [values.name for values in columns], segments
        columns = [
            self.choice.sample.per_trip(source)
            if self._of_trips(source)
            else self.time.units.lookup(source).iloc[person]
            for source in sources
        ]
        # The VoL of a kind of trip is that of the people who make such trips.
        segments = [
            Segment(
                key, np.bincount(person[mask], minlength=self.identity.nobs) > 0, mask
            )
            for key, mask in split(columns)
        ]
        return [values.name for values in columns], segments

    def _reference_segments(
        self, sources: list[Any]
    ) -> tuple[list[Hashable], list[Segment]]:
        """Segments of reference trips, with the people who share their traits.

        Only the columns that the people have too can tell people apart.
        """
        names, segments = self.choice.segments(sources)
        people = self.time.sample.rows
        shared = [i for i, name in enumerate(names) if name in people.frame.columns]
        if shared:
            masks = dict(split([people.column(names[i]) for i in shared]))
            nobody = np.zeros(self.identity.nobs, bool)
            segments = [
                replace(s, persons=masks.get(tuple(s.key[i] for i in shared), nobody))
                for s in segments
            ]
        return names, segments

    def dropped(self) -> pd.DataFrame:
        """The rows that were left out, with the table of each."""
        trips = [self.mode.dropped(), self.link.screening.dropped()]
        parts = [self.time.dropped().assign(table="persons")]
        parts += [part.assign(table="trips") for part in trips]
        return pd.concat([part for part in parts if len(part)] or parts[:1])

    def units_in(self, currency: str) -> str:
        """The units of time and money, in words."""
        return f"{self.time.units_in(currency)}; {self.choice.units_in(currency)}"

    def facts(self) -> dict[str, str]:
        """The lines at the top of the summary."""
        time, choice = self.time.facts(), self.choice.facts()
        travellers = counted(len(np.unique(self.link.person)), "person", "people")
        dropped = counted(len(self.dropped()) - len(self.time.dropped()), "row")
        choice["Trips"] = (
            f"{self.choice.identity.nobs:,}, by {travellers} ({dropped} dropped)"
        )
        del time["Units"], choice["Units"]
        choice.pop("Weights", None)
        return {**time, **choice, "Units": self.units_in("money")}

    def predictor(self, data: pd.DataFrame | None, which: str | None) -> Predictor:
        """Allocations or probabilities; by default, what the table has rows for."""
        spec = self.choice.spec
        of_trips = data is not None and {spec.trip, spec.mode} <= set(data.columns)
        which = which or ("probabilities" if of_trips else "allocations")
        require_option("which", which, ("allocations", "probabilities", "logsum"))
        if which == "allocations":
            return self.time.predictor(data, which)
        mode_predictor = self.choice.predictor(data, which)
        weights = partial(self._trip_weights, data, which)
        return replace(
            mode_predictor,
            compute=lambda params: mode_predictor.compute(self.marginal(params)),
            weights=weights,
        )

    def conditional_predictor(self, fit: Fit, data: pd.DataFrame | None) -> Predictor:
        """Probabilities for people of the sample, given their trips and week."""
        predictor = self.choice.predictor(data, None, self.submodels(fit)[2])
        weights = partial(self._trip_weights, data, "probabilities")
        return replace(predictor, weights=weights)

    def _trip_weights(self, data: pd.DataFrame | None, which: str) -> pd.Series:
        """The survey weight of each predicted row or trip, which is its person's."""
        if which == "logsum":
            table = self.choice.sample.rows.table() if data is None else data
            by_row = self._trip_weights(data, "probabilities")
            return by_row.groupby(
                table[self.choice.spec.trip].to_numpy(), observed=True
            ).first()
        name = self.time.spec.weights
        if data is not None and (
            name is None or name in data.columns or self.on not in data.columns
        ):
            return survey_weights(data, name)
        keys = (
            self.choice.sample.rows.column(self.on) if data is None else data[self.on]
        )
        person = positions_in(self.time.sample.rows.column(self.on), keys)
        if (person < 0).any():
            return survey_weights(data, name)
        return pd.Series(self.time.sample.weights[person], keys.index)

    def simulate(
        self, params: Floats, rng: np.random.Generator
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Both tables, with new outcomes."""
        if self.time.spec.has_error:
            people = self.time.simulate(params[: self.span.start], rng)
            return people, self.choice.simulate(params[self.span], rng)
        errors, trips = self.dependence.simulate(
            self.likelihood, self.link, params, rng
        )
        return self.time.with_errors(params, errors), trips

    def record(self, with_data: bool, outside: Record) -> Record:
        """The model in the saved format."""
        moments = None if with_data else self.marginal.moments
        return {
            "time_model": self.time.record(with_data, outside),
            "mode_model": (self.mode if with_data else self.choice).record(
                with_data, outside
            ),
            "on": self.on,
            "correlations": self.correlations,
            "residual_moments": moments and [moments.mean, moments.excess],
        }

    @classmethod
    def restore(cls, record: Record, outside: Mapping[str, Any]) -> Self:
        """The inverse of `record`."""
        time = TimeFamily.restore(record["time_model"], outside)
        mode = ChoiceFamily.restore(record["mode_model"], outside)
        family = cls(time, mode, record["on"], record["correlations"])
        if moments := record.get("residual_moments"):
            return family.with_moments(ResidualMoments(*moments))
        return family
