"""The joint likelihood with person effects.

A person's standardised residuals ``z`` and the normals behind their random coefficients
are jointly normal, with correlations ``R`` within ``z``, ``Q`` within the normals and
``K`` between them. The person contributes the density of the residuals, times the mixed
logit's integral over ::

    normals ~ Normal(K' inv(R) z, Q - K' inv(R) K)
"""

import copy
import itertools
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._integration.cholesky import CholeskyFactor
from tumodels._integration.likelihood import IntegratedLikelihood
from tumodels._integration.search import search
from tumodels._joint.likelihood.base import JointLikelihood
from tumodels._joint.linkage import Linkage
from tumodels._mode_choice.specification.structure import ChoiceStructure
from tumodels._optimisation.likelihood import Likelihood, Searcher, SignProblem
from tumodels._optimisation.memo import Memo
from tumodels._optimisation.reparameterisation import Reparameterisation
from tumodels._time_use.likelihood.residuals import Residuals
from tumodels._time_use.specification import TimeStructure
from tumodels.exceptions import SpecificationError


def joint_cholesky(
    time: TimeStructure,
    choice: ChoiceStructure,
    span: slice,
    links: list[tuple[int, int]],
) -> CholeskyFactor:
    """One correlation matrix: of the residuals, and then of the random coefficients."""
    equations, own = time.equations, choice.utility.cholesky
    # Under measurement error the residuals are not normal, and are linked to nothing.
    count = 0 if time.spec.has_error else equations.count
    between = list(itertools.combinations(range(count), 2))[: equations.n_correlations]
    pairs = {(j, i): k for k, (i, j) in enumerate(between, equations.n_mean)}
    pairs |= {(count + i, count + j): span.start + k for (i, j), k in own.pairs.items()}
    pairs |= {(count + j, i): k for k, (i, j) in enumerate(links, span.stop)}
    return CholeskyFactor(span.start + own.deviations, pairs, count, own.unscaled)


def _owners(link: Linkage) -> Ints:
    """The person of each of the mode model's units; then the people with no trip."""
    unit, spec = link.choice.unit, link.choice.spec
    owners = np.empty(unit.max() + 1, np.intp)
    owners[unit] = link.person
    if (owners[unit] != link.person).any() or len(np.unique(owners)) < len(owners):
        raise SpecificationError(
            "Random coefficients are linked to a person's week, so the mode model must "
            f"draw them by {link.on!r}, not by {spec.person or spec.trip!r}. Build it "
            f"with person={link.on!r}."
        )
    return np.append(owners, np.setdiff1d(np.arange(link.time.identity.nobs), owners))


class PersonEffectsLikelihood(JointLikelihood, IntegratedLikelihood):
    """The density of the residuals, times the mixed logit's integral given them."""

    def __init__(self, link: Linkage, links: list[tuple[int, int]]) -> None:
        self.time = time = link.time.likelihood
        self.choice, self.unit = link.choice.mixed, link.choice.unit
        self.in_time, self.in_choice = slice(0, link.span.start), link.span
        self.n_persons, cholesky = (
            len(time.weights),
            joint_cholesky(
                link.time.structure, link.choice.structure, link.span, links
            ),
        )
        owners = _owners(link)
        residuals = partial(Residuals, time.equations, time.persons)
        integral = replace(
            link.choice.integral(self.unit, self.n_persons),
            cells=cholesky.cells,
            residuals=residuals if cholesky.n_known else None,
            owners=owners,
            n_known=cholesky.n_known,
            n_first=time.equations.n_mean if cholesky.n_known else 0,
        )
        IntegratedLikelihood.__init__(
            self, integral, cholesky, link.span.start, time.weights
        )
        self.person = link.person

    @property
    def closed_form(self) -> Likelihood:  # type: ignore[override]
        """The density of the time equations."""
        return self.time

    def searcher(self) -> Searcher:
        """The search that refits the proposal as it goes."""
        return search

    def reassigned(self, new_owners: Ints) -> Self:
        """A copy with all trips of person ``i`` given to ``new_owners[i]``."""
        other = copy.copy(self)
        other.owners, other.person = new_owners[self.owners], new_owners[self.person]
        other.integral = replace(self.integral, owners=other.owners)
        other.memo = Memo()
        return other

    def _trips(self) -> Likelihood:
        return self.choice.reweighted(self.weights[self.owners[: self.unit.max() + 1]])

    def reparameterise_means(self, params: Floats) -> Reparameterisation:
        """The search coordinates of both parts."""
        return Reparameterisation.joined(
            self.time.reparameterise(params[self.in_time]),
            self.choice.reparameterise_means(params[self.in_choice]),
        )

    def starting_values(self, known: Mapping[int, float]) -> Floats:
        """The time model near its maximum, the mixed logit's start, and no links."""
        return self._starts(known, improve_choice=False)

    def sign_problems(
        self, fixed: Mapping[int, float], params: Floats | None, at_maximum: bool
    ) -> list[SignProblem]:
        """The mixed logit's wrong signs."""
        span = self.in_choice
        own = {
            i - span.start: v for i, v in fixed.items() if span.start <= i < span.stop
        }
        problems = self._trips().sign_problems(
            own, None if params is None else params[span], at_maximum
        )
        return [replace(p, position=p.position + span.start) for p in problems]

    def draw(self, params: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Standardised residuals by person, and the underlying values by trip."""
        count, utility = self.cholesky.n_known, self.choice.utility
        normals = rng.standard_normal((self.cholesky.size, self.n_persons))
        z, effects = np.split(self.cholesky.root(params) @ normals, [count])
        underlying = utility.at_normals(params[self.in_choice], effects)
        return z, underlying[:, self.person]
