"""The joint model, as the parts that fits are made of."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from tumodels._arrays import Floats
from tumodels._fit.cov_type import whole_column
from tumodels._fit.family import Family, Fit
from tumodels._fit.protocols import Identity, Predictor, Units, require_data
from tumodels._fit.segments import Segment, split
from tumodels._input.frames import positions_in
from tumodels._joint.likelihood.lee import LeeLikelihood
from tumodels._joint.likelihood.lee_transformation import Correlations, simulate_lee
from tumodels._joint.likelihood.person_effects import (
    PersonEffectsLikelihood,
    joint_loadings,
)
from tumodels._joint.linkage import Linkage
from tumodels._joint.postestimation.marginal import Marginal, ResidualMoments
from tumodels._joint.postestimation.part import EffectsPart, LeePart, LinkPart
from tumodels._joint.postestimation.scenarios import JointScenarios
from tumodels._joint.restrictions import JointRestrictions
from tumodels._messages import counted, require_option, suggestion
from tumodels._mode_choice.family import ChoiceFamily
from tumodels._mode_choice.postestimation.part import ChoicePart, WeightedTrips
from tumodels._mode_choice.specification.structure import ChoiceStructure
from tumodels._parameters import MODE_CORRELATIONS, Layout, Parameter
from tumodels._postestimation.prediction import survey_weights
from tumodels._time_use.family import TimeFamily
from tumodels._time_use.postestimation.part import TimePart
from tumodels.exceptions import DataError, SpecificationError

Pairs = str | Sequence[tuple[Any, Any]] | None


def _partners(structure: ChoiceStructure) -> list[Any]:
    """What the equations correlate with: the random coefficients, or else the modes."""
    return structure.random_names or structure.modes


def _pairs(
    outcomes: list[Any], structure: ChoiceStructure, correlations: Pairs
) -> list[tuple[int, int]]:
    """Positions (equation, partner), by partner and then by equation."""
    partners = _partners(structure)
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
        found = (
            structure.effect_positions(pair[1], "correlations")
            if structure.spec.random
            else [structure.mode_position(pair[1], "correlations")]
        )
        pairs |= {(partner, outcomes.index(pair[0])) for partner in found}
    return [(equation, mode) for mode, equation in sorted(pairs)]


class JointFamily(Family):
    """Two families, linked by Lee's term or by random coefficients.

    `choice` is `mode` on the trips of people in use.
    """

    def __init__(
        self, time: TimeFamily, mode: ChoiceFamily, on: Any, correlations: Pairs
    ) -> None:
        self.time, self.mode, self.on = time, mode, on
        with_data = time.data is not None or mode.data is not None
        self.data = link = Linkage.of(time, mode, on) if with_data else None
        self.choice = choice = mode if link is None else link.choice
        outcomes, modes = time.spec.outcomes, _partners(choice.structure)
        pairs = _pairs(outcomes, choice.structure, correlations)
        self.correlations = [(outcomes[e], modes[m]) for e, m in pairs]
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
        cholesky = None
        if choice.spec.random and pairs:
            cholesky = joint_loadings(
                time.structure, choice.structure, self.span, pairs
            )
        self.marginal = Marginal(self.span, choice.structure.utility, cholesky)
        self.observations = None
        if link is not None:
            self.likelihood = self._likelihood(link, pairs)
            people, trips = (require_data(part.observations) for part in (time, mode))
            repeated = "several trips per person" * bool(
                np.bincount(link.person).max() > 1 and not choice.spec.random
            )
            self.observations = replace(
                people,
                likelihood=self.likelihood,
                pseudo=" and ".join(filter(None, [repeated, people.pseudo])),
                warnings=people.warnings
                + trips.warnings
                + link.screening.warnings("trips"),
            )

    @staticmethod
    def _likelihood(
        link: Linkage, pairs: list[tuple[int, int]]
    ) -> LeeLikelihood | PersonEffectsLikelihood:
        choice, equations = link.choice, link.time.structure.equations
        if choice.spec.random:
            return PersonEffectsLikelihood(link, pairs)
        sizes = equations.count, equations.n_correlations, len(choice.structure.modes)
        return LeeLikelihood(
            link.time.likelihood,
            choice.likelihood,
            Correlations.of(*sizes, pairs),
            link.person,
            np.flatnonzero(choice.sample.trips.sizes == 1),
        )

    def at(self, params: Floats) -> Self:
        """The same, with the moments of the residuals at some parameters."""
        if self.marginal.cholesky is None or self.data is None:
            return self
        time, own = self.time.likelihood, params[: self.span.start]
        with np.errstate(all="ignore"):
            optimum = time.equations.allocate(own, time.persons)
            z = (time.persons.outcomes - optimum.means()) / optimum.sigmas()
        return self.with_moments(
            ResidualMoments.of(z, time.weights, time.correlations(own))
        )

    def with_moments(self, moments: ResidualMoments) -> Self:
        """The same, for people whose residuals have these moments."""
        other = copy.copy(self)
        other.marginal = replace(self.marginal, moments=moments)
        return other

    def with_correlations(self, correlations: Pairs) -> Self:
        """The same parts with other correlations."""
        return type(self)(self.time, self.mode, self.on, correlations)

    def with_time(self, time: TimeFamily) -> Self:
        """The model with other time equations, and the correlations that remain."""
        pairs = [pair for pair in self.correlations if pair[0] in time.spec.outcomes]
        return type(self)(time, self.mode, self.on, pairs)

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
        """Columns for all people; one of the trips is read from each one's first."""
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
        """Its relation to other models."""
        return JointRestrictions(self.link, self.correlations)

    @property
    def scenarios(self) -> JointScenarios:
        """Its answer to changes."""
        return JointScenarios(self.link, self.marginal)

    def parts(self, fit: Fit) -> tuple[LinkPart, TimePart, ChoicePart]:
        """Its outputs at a fit. In shares, each person's trips count as one."""
        (time,), counted = self.time.parts(fit), None
        if self.data is not None:
            person = self.link.person
            weights = self.likelihood.weights[person]
            by_person = weights / np.bincount(person)[person]
            counted = WeightedTrips(
                self.choice.demand,
                self.choice.likelihood.reweighted(
                    weights if self.choice.spec.random else by_person
                ),
                person,
                lambda: pd.Index(self.time.sample.rows.column(self.on)),
                by_person,
            )
        choice = ChoicePart(
            fit, self.choice.structure, self.span, counted, marginal=self.marginal
        )
        kind = EffectsPart if self.choice.spec.random else LeePart
        return kind(time, choice, self.correlations), time, choice

    def _of_trips(self, source: Any) -> bool:
        """Whether a column name, a Series or an array belongs to the trips."""
        people, trips = self.time.sample.rows, self.mode.sample.rows
        ours, theirs = (
            people.claim(source),
            max(trips.claim(source), self.choice.sample.rows.claim(source)),
        )
        if ours == theirs == 1 and not pd.api.types.is_scalar(source):
            raise DataError(
                "These values could belong to the persons or to the trips. Give the "
                "name of a column."
            )
        return theirs > ours

    def _per_person(self, source: Any) -> pd.Series:
        if not self._of_trips(source):
            return self.time.units.lookup(source)
        values, person = self.choice.sample.per_trip(source), self.link.person
        codes, first = pd.factorize(values)[0], np.full(self.identity.nobs, -1)
        first[person] = np.arange(len(person))
        if (first < 0).any() or (codes != codes[first[person]]).any():
            raise DataError(
                f"{values.name!r} comes from the trips, and does not give each person "
                "one value. Make it a column of the persons."
            )
        return values.iloc[first]

    def segments(self, sources: list[Any]) -> tuple[list[Any], list[Segment]]:
        """Segments of the people, or of the trips."""
        person = self.link.person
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

    def dropped(self) -> pd.DataFrame:
        """The rows that were left out, with the table of each."""
        trips = [self.mode.dropped(), self.link.screening.dropped()]
        parts = [self.time.dropped().assign(table="persons")]
        parts += [part.assign(table="trips") for part in trips]
        return pd.concat([part for part in parts if len(part)] or parts[:1])

    def facts(self) -> dict[str, str]:
        """The lines at the top of the summary."""
        time, choice = self.time.facts(), self.choice.facts()
        travellers = counted(len(np.unique(self.link.person)), "person", "people")
        dropped = counted(len(self.dropped()) - len(self.time.dropped()), "row")
        choice["Trips"] = (
            f"{self.choice.identity.nobs:,}, by {travellers} ({dropped} dropped)"
        )
        units = f"{time.pop('Units')}; {choice.pop('Units')}"
        choice.pop("Weights", None)
        return {**time, **choice, "Units": units}

    def predictor(self, data: Any, which: str | None) -> Predictor:
        """Allocations or probabilities; by default, what the table has rows for."""
        spec = self.choice.spec
        of_trips = data is not None and {spec.trip, spec.mode} <= set(data.columns)
        which = which or ("probabilities" if of_trips else "allocations")
        require_option("which", which, ("allocations", "probabilities", "logsum"))
        if which == "allocations":
            return self.time.predictor(data, which)
        own, weights = (
            self.choice.predictor(data, which),
            partial(self._trip_weights, data, which),
        )
        return replace(
            own,
            compute=lambda params: own.compute(self.marginal(params)),
            weights=weights,
        )

    def _trip_weights(self, data: Any, which: str) -> pd.Series:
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
        likelihood, choice = self.likelihood, self.choice
        if isinstance(likelihood, PersonEffectsLikelihood):
            errors, underlying = likelihood.draw(params, rng)
            return self.time.with_errors(params, errors), choice.choices_at(
                underlying, rng
            )
        log_p, _ = choice.demand.kernel.of_trips(
            choice.sample.trips,
            choice.structure.utility.design_coefficients(params[self.span]),
        )
        errors, modes = simulate_lee(
            likelihood.correlations,
            params[likelihood.in_rho],
            log_p,
            likelihood.person,
            self.identity.nobs,
            rng,
        )
        return self.time.with_errors(params, errors), choice.with_choices(modes)

    def record(self, with_data: bool, outside: dict[str, Any]) -> dict[str, Any]:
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
    def restore(cls, record: dict[str, Any], outside: Mapping[str, Any]) -> Self:
        """The inverse of `record`."""
        time = TimeFamily.restore(record["time_model"], outside)
        mode = ChoiceFamily.restore(record["mode_model"], outside)
        family = cls(time, mode, record["on"], record["correlations"])
        if moments := record.get("residual_moments"):
            return family.with_moments(ResidualMoments(*moments))
        return family
