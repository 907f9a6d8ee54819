"""The latent class model, as the parts that fits are made of."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from tumodels._arrays import Floats, Ints
from tumodels._fit.family import Family, Fit, Part
from tumodels._fit.protocols import Identity, Predictor, Units, require_data
from tumodels._fit.segments import Segment
from tumodels._formulas.columns import Reading
from tumodels._formulas.variables import Variables
from tumodels._input.frames import as_names, positions_in
from tumodels._input.rows import Rows
from tumodels._input.source import SIMULATED_MINIMA
from tumodels._latent.likelihood import LatentLikelihood
from tumodels._latent.membership import Membership, Regrouping, terms_of
from tumodels._latent.parameters import laid_out, specific_names
from tumodels._latent.postestimation import Classes, ClassPart, LatentChoice, LatentTime
from tumodels._latent.restrictions import LatentRestrictions
from tumodels._messages import listed, warn
from tumodels._mode_choice.data.design_matrix import draw_modes
from tumodels._mode_choice.family import ChoiceFamily
from tumodels._mode_choice.postestimation.part import WeightedTrips
from tumodels._optimisation.linalg import require_full_rank
from tumodels._parameters import require_enough
from tumodels._time_use.family import TimeFamily
from tumodels.exceptions import DataError, DataWarning, SpecificationError

Inner = TimeFamily | ChoiceFamily


class People:
    """The people behind a model's units, with one of its `rows` for each."""

    def __init__(self, inner: Inner) -> None:
        self.inner, rows = inner, inner.sample.rows
        self.person = self.unit_of_row = self.row_of_unit = np.arange(len(rows.used))
        self.labels = rows.labels
        if isinstance(inner, ChoiceFamily):
            self.row_of_unit = inner.sample.chosen_row
            self.person = require_data(require_data(inner.observations).people)
            self.unit_of_row = inner.sample.trips.trip
            self.labels = pd.Index(self.lookup(inner.spec.person))
        first = np.unique(self.person, return_index=True)[1]
        self.rows = rows.take(self.row_of_unit[first])

    def lookup(self, source: Any, what: str = "value") -> pd.Series:
        """A value per person, from a column name or a value per row."""
        if isinstance(self.inner, ChoiceFamily):
            return self.inner.sample.per_person(source, self.person, what)
        return self.inner.units.lookup(source)


def _reading(inner: Inner) -> Reading:
    return replace(inner.spec.reading, group=None, mode=None)


class LatentFamily(Family):
    """A family whose people fall into classes, with some parameters for each."""

    def __init__(
        self, inner: Inner, count: int, membership: Membership, specific: list[str]
    ) -> None:
        self.inner, self.membership, self.specific = inner, membership, specific
        own = inner.identity
        layout, self.places = laid_out(own.layout, count, specific, membership.encoder)
        title = f"Latent class {own.title.lower()}"
        self.identity = Identity(
            "latent_class",
            title,
            own.outcomes,
            layout,
            own.nobs,
            own.counts,
            count,
            has_local_maxima=True,
        )
        self.observations = self.data = None
        if (data := inner.observations) is not None:
            self.data = people = People(inner)
            design = membership.design(people.rows, people.rows)
            self.likelihood = LatentLikelihood(
                data.likelihood, people.person, self.places, design
            )
            self.observations = replace(data, likelihood=self.likelihood, people=None)

    @classmethod
    def of(
        cls,
        inner: Inner,
        count: int,
        formula: str,
        specific: Any,
        scope: Mapping[str, Any],
    ) -> Self:
        """From the user's arguments, if the parameters can be estimated."""
        people, terms = People(inner), terms_of(formula)
        variables = Variables.of(terms, people.rows.frame, scope, _reading(inner))
        for name in variables.columns:
            if name in as_names(inner.identity.outcomes):
                raise SpecificationError(
                    f"membership uses {name!r}, which the model explains, so the "
                    "result would be no likelihood. Take it out; class_profile() "
                    "describes the classes by their outcomes."
                )
            people.lookup(name, "value, or take the column out of membership=")
        if inner.spec.weights is not None:
            people.lookup(inner.spec.weights, "weight")
        membership = Membership.learn(formula, variables, people.rows)
        names = specific_names(inner.identity.layout, specific)
        family = cls(inner, count, membership, names)
        layout, design = family.identity.layout, family.likelihood.design
        require_enough(layout, family.identity.nobs, inner.units.noun)
        if design.shape[1] < 3 * count:
            raise DataError(
                f"{design.shape[1]} people cannot make {count} classes. Fit fewer."
            )
        for at in family.places.membership[:1]:
            remedy = "Remove one of these terms from membership=."
            require_full_rank(design @ design.T, [layout.names[i] for i in at], remedy)
        return family

    def with_classes(self, count: int) -> Self:
        """The same model with another number of classes."""
        return type(self)(self.inner, count, self.membership, self.specific)

    def with_time(self, inner: Inner) -> Self:
        """The same classes over another model, whose new parameters are common.

        If all parameters were specific, the new ones are so too.
        """
        names = inner.identity.layout.free_names
        if self.specific != self.inner.identity.layout.free_names:
            names = [name for name in names if name in self.specific]
        names = specific_names(inner.identity.layout, names)
        return type(self)(inner, self.identity.classes, self.membership, names)

    @property
    def people(self) -> People:
        """The people, or an error that says where they went."""
        return require_data(self.data)

    @property
    def units(self) -> Units:
        """The people."""

        def name(units: Ints) -> str:
            labels = self.people.labels
            return f"{labels.name or 'index'} {listed(labels[units])}"

        return replace(
            self.inner.units,
            noun=("person", "people"),
            lookup=lambda by: self.people.lookup(by),
            name=name,
            robust_remedy=Units.robust_remedy,
        )

    @property
    def restrictions(self) -> LatentRestrictions:
        """Its relation to other models."""
        return LatentRestrictions(self.inner.restrictions, self.likelihood)

    @property
    def scenarios(self) -> Any:
        """Its answer to changes."""
        rows, person = self.people.rows, self.people.person
        mixture = Regrouping(self.membership, self.places, rows, person)
        return replace(self.inner.scenarios, mixture=mixture)

    def parts(self, fit: Fit) -> tuple[Part, ...]:
        """Its outputs at a fit."""
        inner, classes = self.inner, Classes(fit, self.inner, self.places)
        if isinstance(inner, TimeFamily):
            return LatentTime(fit, inner.structure, inner.data, classes), ClassPart(
                classes
            )
        counted = None
        if (people := self.data) is not None:
            counted = WeightedTrips(
                inner.demand, inner.likelihood, people.person, lambda: people.labels
            )
        choice = LatentChoice(fit, inner.structure, slice(None), counted, classes)
        return choice, ClassPart(classes)

    def segments(self, sources: list[Any]) -> tuple[list[Any], list[Segment]]:
        """The model's own segments; the name ``"class"`` splits them by class."""
        marks = [isinstance(source, str) and source == "class" for source in sources]
        if not any(marks):
            return self.inner.segments(sources)
        rest = [source for source, mark in zip(sources, marks, strict=True) if not mark]
        names, segments = self.inner.segments(rest) if rest else ([], [Segment()])
        at = marks.index(True)
        found = [
            replace(s, key=(*s.key[:at], k + 1, *s.key[at:]), latent=k)
            for k in range(self.identity.classes)
            for s in segments
        ]
        order = list(dict.fromkeys(s.key[:at] for s in segments))
        found.sort(key=lambda segment: order.index(segment.key[:at]))
        return [*names[:at], "class", *names[at:]], found

    def facts(self) -> dict[str, str]:
        """The lines at the top of the summary."""
        count, formula = self.identity.classes, self.membership.formula.strip()
        people = f"{count}, of {len(self.people.labels):,} people"
        return self.inner.facts() | {"Classes": f"{people}; membership {formula}"}

    def dropped(self) -> pd.DataFrame:
        """The rows that were left out."""
        return self.inner.dropped()

    def _design_by_row(self, data: Any, by_trip: pd.Index | None) -> Floats:
        """The membership of each row of a table, or of each of some trips in it."""
        if data is None:
            design = self.likelihood.design[:, self.people.person]
            return design if by_trip is not None else design[:, self.people.unit_of_row]
        fitted = None if self.data is None else self.data.rows
        design, reasons = self.membership.new_design(Rows.all_of(data), fitted, "drop")
        if isinstance(self.inner, ChoiceFamily):
            ids = data[self.inner.spec.trip]
            # An unavailable mode's row may be blank.
            known = pd.DataFrame(design.T).groupby(ids.to_numpy(), sort=False).first()
            table = np.vstack([known, np.full(len(design), np.nan)])
            wanted = ids if by_trip is None else pd.Series(by_trip)
            design = table[positions_in(known.index, wanted)].T
        if reasons and np.isnan(design).any():
            warn(f"Some rows have no class, so no prediction. {reasons}", DataWarning)
        return design

    def predictor(self, data: Any, which: str | None) -> Predictor:
        """The classes' predictions, weighted by the prior."""
        own, places = self.inner.predictor(data, which), self.places
        blank: Any = np.nan
        trips = own.label(blank).index if which == "logsum" else None
        design = self._design_by_row(data, trips)

        def predict(params: Floats) -> Floats:
            found = [own.compute(params[at]) for at in places.classes]
            return np.einsum("kn,kn...->n...", places.priors(params, design), found)

        return replace(own, compute=predict)

    def simulate(self, params: Floats, rng: np.random.Generator) -> pd.DataFrame:
        """The rows in use, with a class for each person and then new outcomes."""
        people, places = self.people, self.places
        drawn = draw_modes(places.priors(params, self.likelihood.design), rng)
        own = drawn[people.person[people.unit_of_row]]
        tables = [self.inner.simulate(params[at], rng) for at in places.classes]
        table = pd.concat(tables).take(own * len(own) + np.arange(len(own)))
        table.attrs = dict(tables[0].attrs)
        if isinstance(self.inner, TimeFamily):
            table.attrs[SIMULATED_MINIMA] = (
                table[self.inner.spec.outcomes].min().to_dict()
            )
        return table

    def record(self, with_data: bool, outside: dict[str, Any]) -> dict[str, Any]:
        """The model in the saved format."""
        return self.membership.record(with_data, outside) | {
            "kind": self.inner.identity.kind,
            "model": self.inner.record(with_data, outside),
            "classes": self.identity.classes,
            "specific": self.specific,
        }

    @classmethod
    def restore(cls, record: dict[str, Any], outside: Mapping[str, Any]) -> Self:
        """The inverse of `record`."""
        kind: Any = ChoiceFamily if record["kind"] == "mode_choice" else TimeFamily
        inner = kind.restore(record["model"], outside)
        membership = Membership.restore(record, _reading(inner), outside)
        return cls(inner, record["classes"], membership, record["specific"])
