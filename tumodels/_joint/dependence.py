"""The two ways in which mode choice can depend on the errors of the time equations.

A mode model with random coefficients is joined by person effects, and any other by
Lee's term. `dependence_for` makes that choice once, for the whole joint model.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import cast

import numpy as np
import pandas as pd

from tumodels._arrays import Floats, Ints
from tumodels._integration.cholesky import CholeskyFactor
from tumodels._joint.likelihood.base import JointLikelihood, UnlinkedLikelihood
from tumodels._joint.likelihood.lee import LeeLikelihood
from tumodels._joint.likelihood.lee_transformation import Correlations, simulate_lee
from tumodels._joint.likelihood.person_effects import (
    PersonEffectsLikelihood,
    joint_cholesky,
)
from tumodels._joint.linkage import Linkage
from tumodels._joint.postestimation.submodel import (
    EffectsSubmodel,
    LeeSubmodel,
    LinkSubmodel,
)
from tumodels._mode_choice.specification.structure import ChoiceStructure
from tumodels._time_use.specification import TimeStructure

#: The free correlations, each as the positions of an equation and of its partner.
Positions = list[tuple[int, int]]


class Dependence(ABC):
    """All that differs between Lee's term and person effects."""

    #: The class that writes the notes on the correlations.
    submodel: type[LinkSubmodel]

    @abstractmethod
    def partners(self) -> list[Hashable]:
        """The names of what the equations can be correlated with."""

    @abstractmethod
    def partner_positions(self, name: Hashable) -> list[int]:
        """The positions among `partners` of a name in ``correlations=``."""

    @abstractmethod
    def cholesky(
        self, time: TimeStructure, span: slice, pairs: Positions
    ) -> CholeskyFactor | None:
        """The joint Cholesky factor of residuals and random coefficients, if any."""

    @abstractmethod
    def likelihood(self, link: Linkage, pairs: Positions) -> JointLikelihood:
        """The likelihood of the people and their trips."""

    @abstractmethod
    def is_composite(self, person: Ints) -> bool:
        """Whether the likelihood is only a composite one, given each trip's person."""

    @abstractmethod
    def trip_weights(self, weights: Floats, person: Ints) -> Floats:
        """The weight of each trip in the likelihood, from that of its person."""

    @abstractmethod
    def simulate(
        self,
        likelihood: JointLikelihood,
        link: Linkage,
        params: Floats,
        rng: np.random.Generator,
    ) -> tuple[Floats, pd.DataFrame]:
        """Draw the standardised errors of the equations, and a table of trips."""


class LeeTerm(Dependence):
    """The errors are correlated with each mode's transformed choice error."""

    submodel = LeeSubmodel

    def __init__(self, choice: ChoiceStructure) -> None:
        self.choice = choice

    def partners(self) -> list[Hashable]:
        """The modes."""
        return list(self.choice.modes)

    def partner_positions(self, name: Hashable) -> list[int]:
        """The position of the mode with this name."""
        return [self.choice.mode_position(name, "correlations")]

    def cholesky(self, time: TimeStructure, span: slice, pairs: Positions) -> None:
        """None, since no coefficient is random."""

    def likelihood(self, link: Linkage, pairs: Positions) -> JointLikelihood:
        """The density of the residuals, with Lee's term for each trip."""
        if link.time.spec.has_error:
            return UnlinkedLikelihood(
                link.time.likelihood, link.choice.likelihood, link.person, link.span
            )
        equations = link.time.structure.equations
        correlations = Correlations.of(
            equations.count, equations.n_correlations, len(self.choice.modes), pairs
        )
        return LeeLikelihood(
            link.time.likelihood,
            link.choice.likelihood,
            correlations,
            link.person,
            forced=np.flatnonzero(link.choice.sample.trips.sizes == 1),
        )

    def is_composite(self, person: Ints) -> bool:
        """Whether anyone has several trips, whose terms are then averaged."""
        return bool(np.bincount(person).max() > 1)

    def trip_weights(self, weights: Floats, person: Ints) -> Floats:
        """The person's weight, divided among their trips."""
        return weights / np.bincount(person)[person]

    def simulate(
        self,
        likelihood: JointLikelihood,
        link: Linkage,
        params: Floats,
        rng: np.random.Generator,
    ) -> tuple[Floats, pd.DataFrame]:
        """Draw errors and modes as `simulate_lee` describes."""
        lee = cast(LeeLikelihood, likelihood)
        log_p, _ = link.choice.demand.kernel.of_trips(
            link.choice.sample.trips,
            self.choice.utility.design_coefficients(params[link.span]),
        )
        errors, modes = simulate_lee(
            lee.correlations, params[lee.in_rho], log_p, lee.person, lee.n_persons, rng
        )
        return errors, link.choice.with_choices(modes)


class PersonEffects(Dependence):
    """The errors are jointly normal with the normals behind the random coefficients."""

    submodel = EffectsSubmodel

    def __init__(self, choice: ChoiceStructure) -> None:
        self.choice = choice

    def partners(self) -> list[Hashable]:
        """The random coefficients."""
        return list(self.choice.random_names)

    def partner_positions(self, name: Hashable) -> list[int]:
        """The positions of the random coefficients that this name stands for."""
        return self.choice.effect_positions(name, "correlations")

    def cholesky(
        self, time: TimeStructure, span: slice, pairs: Positions
    ) -> CholeskyFactor | None:
        """The joint Cholesky factor; None if the two parts are independent."""
        return joint_cholesky(time, self.choice, span, pairs) if pairs else None

    def likelihood(self, link: Linkage, pairs: Positions) -> PersonEffectsLikelihood:
        """The density of the residuals, times the mixed logit given them."""
        return PersonEffectsLikelihood(link, pairs)

    def is_composite(self, person: Ints) -> bool:
        """False: the likelihood is a true one for any number of trips."""
        return False

    def trip_weights(self, weights: Floats, person: Ints) -> Floats:
        """The person's whole weight, for each of their trips."""
        return weights

    def simulate(
        self,
        likelihood: JointLikelihood,
        link: Linkage,
        params: Floats,
        rng: np.random.Generator,
    ) -> tuple[Floats, pd.DataFrame]:
        """Draw errors and coefficients together, and then a mode for each trip."""
        errors, underlying = cast(PersonEffectsLikelihood, likelihood).draw(params, rng)
        return errors, link.choice.choices_at(underlying, rng)


def dependence_for(choice: ChoiceStructure) -> Dependence:
    """The kind of dependence that a mode model calls for."""
    return PersonEffects(choice) if choice.spec.random else LeeTerm(choice)
