"""The formula of class membership, which gives the columns of a multinomial logit."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import patsy

from tumodels._arrays import Floats, Ints
from tumodels._fit.scenario_outcomes import ClassShare, Mixture
from tumodels._formulas.columns import Perturbation, Reading
from tumodels._formulas.encoder import Encoder
from tumodels._formulas.parsing import parse
from tumodels._formulas.variables import Variables
from tumodels._input.rows import Rows
from tumodels._input.screening import Action, Screening
from tumodels._latent.likelihood.mixture import ClassPositions
from tumodels._storage import schema
from tumodels._storage.schema import Record
from tumodels.exceptions import SpecificationError


def terms_of(formula: object) -> list[patsy.Term]:
    """The terms of a formula of membership."""
    parsed = parse(formula) if isinstance(formula, str) else None
    if (
        parsed is None
        or parsed.lhs_termlist
        or patsy.INTERCEPT not in parsed.rhs_termlist
    ):
        raise SpecificationError(
            'membership must be a formula such as "~ C(gender) + age", with nothing on '
            f"its left and with its intercept. Got {formula!r}."
        )
    return parsed.rhs_termlist


@dataclass(frozen=True)
class Membership:
    """A formula that was learnt on one row for each person."""

    formula: str
    variables: Variables
    encoder: Encoder

    @classmethod
    def learn(cls, formula: str, variables: Variables, people: Rows) -> Self:
        """Check the people's rows, none of which may be dropped, and code them."""
        screening = Screening(people.frame, people.mask)
        variables.screen_columns(screening)
        variables.screen_computed(screening)
        screening.settle()
        screening.announce(
            "hidden_missing_value", "numbers_as_categories", "label_among_numbers"
        )
        data = variables.read(people, people)
        encoder = Encoder.learn(terms_of(formula), variables.learn(data), data)
        return cls(formula, variables, encoder)

    def design(
        self, rows: Rows, fitted: Rows | None, perturbation: Perturbation | None = None
    ) -> Floats:
        """A constant and the columns, for rows that were checked."""
        columns = self.encoder.encode(self.variables.read(rows, fitted, perturbation))
        return np.vstack([np.ones(len(rows.used)), columns])

    def new_design(
        self, rows: Rows, fitted: Rows | None, missing: Action
    ) -> tuple[Floats, str]:
        """The design for new rows, with NaN for those that lack a value; and why."""
        screening = Screening(rows.frame, rows.mask, missing)
        self.variables.screen_columns(screening)
        self.variables.screen_computed(screening, self.encoder.factors, fitted)
        known = screening.settle()[rows.used]
        screening.announce("hidden_missing_value")
        design = np.full((1 + len(self.encoder.columns), len(known)), np.nan)
        design[:, known] = self.design(rows.take(known), fitted)
        return design, " ".join(screening.texts("drop"))

    def record(self, with_data: bool, outside: Record) -> Record:
        """The formula and what it learnt, in the saved format."""
        factors = self.encoder.factors.values()
        return {
            "membership": self.formula,
            "formulas": schema.write_formulas(
                self.variables, factors, with_data, outside
            ),
            "columns": schema.write_columns(self.encoder),
        }

    @classmethod
    def restore(
        cls, record: Record, reading: Reading, outside: Mapping[str, Any]
    ) -> Self:
        """The inverse of `record`."""
        variables, factors = schema.read_formulas(record["formulas"], reading, outside)
        encoder = schema.read_columns(record["columns"], factors)
        return cls(record["membership"], variables, encoder)


class Regrouping(Mixture):
    """The classes in a scenario, where a change in a trait moves the membership.

    `people` are the rows that it was learnt on, and `person` has each unit's.
    """

    def __init__(
        self, membership: Membership, places: ClassPositions, people: Rows, person: Ints
    ) -> None:
        self.membership, self.places = membership, places
        self.people, self.units = people, people.take(person)
        self.columns = membership.variables.columns

    def varies_with(self, name: Hashable) -> bool:
        """Whether the membership has a derivative in a column."""
        return bool(self.membership.encoder.varying_with(name))

    def classes(
        self, rows: Rows, perturbation: Perturbation | None
    ) -> Callable[[Floats], list[ClassShare]]:
        """A function from the parameters to each class's shares, before and after.

        `rows` has each unit's row in the scenario.
        """
        membership, places = self.membership, self.places
        before = after = membership.design(self.units, self.people)
        if perturbation is not None:
            after = membership.design(self.units, self.people, perturbation)
        elif rows.frame is not self.people.frame:
            after = membership.new_design(rows, self.people, "error")[0]

        def classes(params: Floats) -> list[ClassShare]:
            shares = places.priors(params, before), places.priors(params, after)
            return list(map(ClassShare, params[places.classes], *shares))

        return classes
