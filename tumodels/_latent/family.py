"""The latent class model as a `Family`: its likelihood, predictions and outputs."""

import copy
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from tumodels._arrays import Floats, Ints
from tumodels._fit.family import (
    Family,
    Fit,
    Identity,
    Margins,
    Predictor,
    Scenarios,
    Submodel,
    Units,
    require_data,
)
from tumodels._fit.observed import Observed, numeric_columns
from tumodels._fit.segments import Segment
from tumodels._formulas.columns import Reading
from tumodels._formulas.parsing import refuse_bars
from tumodels._formulas.variables import Variables
from tumodels._input.frames import as_names
from tumodels._input.rows import Rows
from tumodels._latent.base_models import People, base_model_for
from tumodels._latent.likelihood.latent import LatentLikelihood
from tumodels._latent.membership import Membership, Regrouping, terms_of
from tumodels._latent.parameters import laid_out, specific_names
from tumodels._latent.postestimation import (
    Classes,
    ClassSubmodel,
    Inner,
)
from tumodels._latent.restrictions import LatentRestrictions
from tumodels._messages import Message, listed, warn
from tumodels._mode_choice.data.design_matrix import draw_modes
from tumodels._mode_choice.family import ChoiceFamily
from tumodels._optimisation.linalg import require_full_rank
from tumodels._optimisation.memo import Memo
from tumodels._parameters import require_enough
from tumodels._storage.schema import Record
from tumodels._time_use.family import TimeFamily
from tumodels.exceptions import DataError, DataWarning, SpecificationError

# The families that can have classes, by their kind in a saved file.
_KINDS: dict[str, type[Inner]] = {
    "time_assignment": TimeFamily,
    "mode_choice": ChoiceFamily,
}


def _reading(inner: Inner) -> Reading:
    """How the membership formula reads columns: as the base model, but by person."""
    return replace(
        inner.spec.reading, group=None, mode=None, may_be_infinite=frozenset()
    )


class LatentFamily(Family):
    """A base model, `inner`, whose people fall into `count` latent classes.

    `specific` names the parameters that differ by class, and `places` has their
    positions. `fixed` has the values that are fixed beyond those of the base model.
    """

    def __init__(
        self,
        inner: Inner,
        count: int,
        membership: Membership,
        specific: list[str],
        fixed: Mapping[str, float],
    ) -> None:
        self.inner, self.membership, self.specific = inner, membership, specific
        if isinstance(inner, TimeFamily) and inner.spec.has_error:
            raise SpecificationError(
                "A model with measurement_error= cannot have latent classes, since "
                "the classes and the error would explain the same scatter."
            )
        inner.require_built_in("A latent class model")
        self.base = base_model_for(inner)
        self.memo = Memo()
        identity = inner.identity
        layout, self.places = laid_out(
            identity.layout, count, specific, membership.encoder, fixed
        )
        self.fixed = {name: layout.fixed[name] for name in fixed}
        title = f"Latent class {identity.title.lower()}"
        self.identity = Identity(
            "latent_class",
            title,
            identity.outcomes,
            layout,
            identity.nobs,
            identity.counts,
            count,
            has_local_maxima=True,
        )
        self.observations = self.data = None
        if (data := inner.observations) is not None:
            self.data = people = self.base.people()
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
        specific: str | Sequence[str] | None,
        fixed: Mapping[str, float],
        scope: Mapping[str, Any],
    ) -> Self:
        """Build the family from the user's arguments, if it can be estimated."""
        base = base_model_for(inner)
        people = base.people()
        refuse_bars(formula, people.rows.frame)
        terms = terms_of(formula)
        variables = Variables.of(terms, people.rows.frame, scope, _reading(inner))
        for name in variables.columns:
            if name in as_names(inner.identity.outcomes):
                raise SpecificationError(
                    f"membership uses {name!r}, which the model explains, so the "
                    "result would be no likelihood. Take it out; class_profile() "
                    "describes the classes by their outcomes."
                )
            base.per_person(name, "value, or take the column out of membership=")
        if inner.spec.weights is not None:
            base.per_person(inner.spec.weights, "weight")
        membership = Membership.learn(formula, variables, people.rows)
        names = specific_names(inner.identity.layout, specific)
        family = cls(inner, count, membership, names, fixed)
        layout, design = family.identity.layout, family.likelihood.design
        require_enough(layout, family.identity.nobs, inner.units.noun)
        if design.shape[1] < 3 * count:
            raise DataError(
                f"{design.shape[1]} people cannot make {count} classes. Fit fewer."
            )
        family._require_effects()
        for at in family.places.membership[:1]:
            remedy = "Remove one of these terms from membership=."
            require_full_rank(design @ design.T, [layout.names[i] for i in at], remedy)
        return family

    def _require_effects(self) -> None:
        """Raise for free parameters that the fixed values leave with no effect."""
        layout = self.identity.layout
        zeros = [position for position, value in layout.fixed_at.items() if not value]
        active = [
            np.delete(at, self.base.idle_without(np.flatnonzero(np.isin(at, zeros))))
            for at in self.places.classes
        ]
        in_use = np.concatenate([*active, self.places.membership.ravel()])
        if idle := [layout.names[i] for i in np.setdiff1d(layout.free, in_use)]:
            raise SpecificationError(
                f"{listed(idle, 10)} would multiply a term that is fixed at 0 in that "
                f"class. Add {dict.fromkeys(idle, 0)} to fixed=."
            )

    def at(self, params: Floats) -> Self:
        """A copy for one fit, with a memo of its own for that fit's classes."""
        other = copy.copy(self)
        other.memo = Memo()
        return other

    def _rebuilt(self, inner: Inner, count: int, specific: list[str]) -> Self:
        """Another such model, with the fixed values that it has a place for."""
        encoder = self.membership.encoder
        layout = laid_out(inner.identity.layout, count, specific, encoder, {})[0]
        fixed = {n: value for n, value in self.fixed.items() if n in layout.free_names}
        return type(self)(inner, count, self.membership, specific, fixed)

    def on_new_rows(self, data: Any) -> tuple[Self, pd.Index]:
        """The model on other people; and their labels."""
        inner = self.inner.on_new_rows(data)[0]
        family = self._rebuilt(inner, self.identity.classes, self.specific)
        return family, family.people.labels

    def margins(self, which: str | None) -> Margins:
        """The base model's variables, and the columns of the membership."""
        margins = self.inner.margins(which)
        known = {name for name, _ in margins.variables.values()}
        traits = {
            str(name): (name, margins.unit >= 0)
            for name in self.membership.variables.columns
            if name not in known
        }
        return replace(margins, variables=margins.variables | traits)

    def with_classes(self, count: int) -> Self:
        """A copy of the model with another number of classes."""
        return self._rebuilt(self.inner, count, self.specific)

    def with_time(self, inner: Inner) -> Self:
        """These classes over another base model, whose new parameters are common.

        If all parameters were specific, the new ones are so too.
        """
        names = inner.identity.layout.free_names
        if self.specific != self.inner.identity.layout.free_names:
            names = [name for name in names if name in self.specific]
        names = specific_names(inner.identity.layout, names)
        return self._rebuilt(inner, self.identity.classes, names)

    def under_identity_link(self, params: Floats) -> tuple[Self, Floats]:
        """The model and `params` with the identity link wherever it fits the same.

        It does not if a factor that the classes share would become a shift by class.
        """
        classes = self.places.classes
        inners, by_class = zip(
            *(self.inner.under_identity_link(params[at]) for at in classes), strict=True
        )
        relinked = params.copy()
        relinked[classes] = by_class
        if inners[0] is self.inner or not np.allclose(relinked[classes], by_class):
            return self, params
        return self._rebuilt(inners[0], len(classes), self.specific), relinked

    def over(self, trips: str | pd.DataFrame) -> Self:
        """A copy whose values of travel time are averaged over these `trips`."""
        other = copy.copy(self)
        other.inner = cast(Inner, self.inner.over(trips))
        other.base = base_model_for(other.inner)
        return other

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
            lookup=self.base.per_person,
            name=name,
            robust_remedy=Units.robust_remedy,
        )

    @property
    def restrictions(self) -> LatentRestrictions:
        """What tests need to compare this model with another."""
        return LatentRestrictions(
            self.inner.restrictions, self.likelihood, self.identity.layout.fixed_at
        )

    @property
    def scenarios(self) -> Scenarios:
        """The base model's response to changes, averaged over the classes."""
        self.require_parent_likelihood("A prediction")
        rows, person = self.people.rows, self.people.person
        mixture = Regrouping(self.membership, self.places, rows, person)
        return replace(self.inner.scenarios, mixture=mixture)

    def submodels(self, fit: Fit) -> tuple[Submodel, ...]:
        """The base model's outputs over all classes, and those of the classes."""
        classes = Classes(fit, self.inner, self.places, self.membership, self.memo)
        return self.base.submodel(fit, classes, self.data), ClassSubmodel(classes)

    def observed(self) -> list[Observed]:
        """The variables of the base model and of the membership formula."""
        return with_membership(self.inner.observed(), self.membership, self.people)

    def segments(self, sources: list[Any]) -> tuple[Sequence[Hashable], list[Segment]]:
        """The model's own segments; the name ``"class"`` splits them by class."""
        marks = [isinstance(source, str) and source == "class" for source in sources]
        if not any(marks):
            return self.inner.segments(sources)
        rest = [source for source, mark in zip(sources, marks, strict=True) if not mark]
        names, segments = self.inner.segments(rest) if rest else ([], [Segment()])
        at = marks.index(True)
        by_class = [
            replace(s, key=(*s.key[:at], k + 1, *s.key[at:]), latent=k)
            for k in range(self.identity.classes)
            for s in segments
        ]
        order = list(dict.fromkeys(s.key[:at] for s in segments))
        by_class.sort(key=lambda segment: order.index(segment.key[:at]))
        return [*names[:at], "class", *names[at:]], by_class

    def units_in(self, currency: str) -> str:
        """The units of time and money, in words."""
        return self.inner.units_in(currency)

    def facts(self) -> dict[str, str]:
        """The lines at the top of the summary."""
        count = self.identity.classes
        formula = self.membership.formula.strip()
        people = f"{count}, of {len(self.people.labels):,} people"
        return self.inner.facts() | {"Classes": f"{people}; membership {formula}"}

    def dropped(self) -> pd.DataFrame:
        """The rows that were left out."""
        return self.inner.dropped()

    def _design_by_row(
        self, data: pd.DataFrame | None, by_trip: pd.Index | None
    ) -> Floats:
        """The membership of each row of a table, or of each of some trips in it."""
        if data is None:
            design = self.likelihood.design[:, self.people.person]
            return design if by_trip is not None else design[:, self.people.unit_of_row]
        fitted = None if self.data is None else self.data.rows
        design, reasons = self.membership.new_design(Rows.all_of(data), fitted, "drop")
        design = self.base.aligned_design(design, data, by_trip)
        if reasons and np.isnan(design).any():
            text = "Some rows have no class, so no prediction."
            warn(Message("no_prediction", text, advice=reasons), DataWarning)
        return design

    def predictor(self, data: pd.DataFrame | None, which: str | None) -> Predictor:
        """The classes' predictions, weighted by the prior."""
        in_class = self.inner.predictor(data, which)
        places = self.places
        blank: Any = np.nan
        trips = in_class.label(blank).index if which == "logsum" else None
        design = self._design_by_row(data, trips)

        def predict(params: Floats) -> Floats:
            by_class = [in_class.compute(params[at]) for at in places.classes]
            return np.einsum("kn,kn...->n...", places.priors(params, design), by_class)

        return replace(in_class, compute=predict)

    def conditional_predictor(self, fit: Fit, data: pd.DataFrame | None) -> Predictor:
        """The classes' predictions, weighted by each person's posterior."""
        in_class, people = self.inner.predictor(data, None), self.people
        if data is None:
            person = people.person[people.unit_of_row]
        else:
            person = self.base.people_of_rows(people, data)

        def predict(params: Floats) -> Floats:
            by_class = [in_class.compute(params[at]) for at in self.places.classes]
            posterior = self.likelihood.posterior(params)[:, person]
            return np.einsum("kn,kn...->n...", posterior, by_class)

        return replace(in_class, compute=predict)

    def simulate(self, params: Floats, rng: np.random.Generator) -> pd.DataFrame:
        """The rows in use, with a class for each person and then new outcomes."""
        people, places = self.people, self.places
        drawn = draw_modes(places.priors(params, self.likelihood.design), rng)
        class_of_row = drawn[people.person[people.unit_of_row]]
        tables = [self.inner.simulate(params[at], rng) for at in places.classes]
        # Stack the classes' tables, and take each row from that of its person's class.
        table = pd.concat(tables).take(
            class_of_row * len(class_of_row) + np.arange(len(class_of_row))
        )
        table.attrs = dict(tables[0].attrs)
        self.base.mark_simulated(table)
        return table

    def record(self, with_data: bool, outside: Record) -> Record:
        """The model in the saved format."""
        return self.membership.record(with_data, outside) | {
            "kind": self.inner.identity.kind,
            "model": self.inner.record(with_data, outside),
            "classes": self.identity.classes,
            "specific": self.specific,
            "fixed": self.fixed,
        }

    @classmethod
    def restore(cls, record: Record, outside: Mapping[str, Any]) -> Self:
        """The inverse of `record`."""
        inner = _KINDS[record["kind"]].restore(record["model"], outside)
        membership = Membership.restore(record, _reading(inner), outside)
        fixed = record.get("fixed", {})
        return cls(inner, record["classes"], membership, record["specific"], fixed)


def with_membership(
    observed: list[Observed], membership: Membership, people: People
) -> list[Observed]:
    """The base model's variables, and then those of the membership formula.

    These go by the base model's units too, so under a mode model each trip counts.
    """
    variables, like = membership.variables, observed[0]
    known = {item.name for item in observed}
    columns = numeric_columns(variables, people.rows, variables.columns)
    return observed + [
        Observed(name, by_person[people.person], like.weights, like.of)
        for name, by_person in columns.items()
        if name not in known
    ]
