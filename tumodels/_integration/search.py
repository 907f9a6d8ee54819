"""Maximum simulated likelihood, by Newton steps between refits of the proposal.

On one proposal the simulated likelihood is smooth, but it is exact only near the
parameters that the proposal was fitted at. So the search alternates short runs of
Newton steps with new proposals: rough ones on few draws at first, and a careful one
near the top.

It moves the correlations as angles of their Cholesky factor, and lets a standard
deviation pass through 0. Neither then has a boundary, so one that the maximum lies on
is found at the end, by trying whether the likelihood is as high there.

Where some correlations are not free, the others do have a boundary, on which their
matrix is singular. Newton's method would crawl along that. So it is kept away by a
logarithmic barrier, as in an interior-point method: a multiple of the matrix's log
determinant, which shrinks as the search goes on. It ends at 0, unless the maximum lies
on that boundary.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._integration.accuracy import Accuracy
from tumodels._integration.cholesky import LEAST
from tumodels._integration.draws import Draws
from tumodels._integration.likelihood import SUITS, IntegratedLikelihood
from tumodels._integration.proposal import fit_proposal
from tumodels._optimisation.likelihood import (
    Boundary,
    Evaluation,
    IntegrationRule,
    OutsideDomain,
)
from tumodels._optimisation.linalg import NEARLY_SINGULAR
from tumodels._optimisation.newton import (
    EXACT,
    ROUGH,
    Optimum,
    concave_root,
    newton_search,
)
from tumodels._optimisation.progress import progress
from tumodels._optimisation.reparameterisation import Reparameterisation

_TRUSTED = 1.5  # the distortion beyond which draws say nothing
_ROUGH_DECREMENT, _MIDDLE_DECREMENT = 2.0, 0.05
# The last is about the log-likelihood that a maximum on the boundary loses by it.
_ROUGH_BARRIER, _MIDDLE_BARRIER, _LAST_BARRIER = 5.0, 0.5, 0.02
_MANY = 2048  # draws
# On that many, a hundredth of a standard error: a tenth of the simulation's own noise.
_DECREMENT_ON_MANY = 1e-4
_WORSE = 2  # times the error at their centre, from which draws are placed anew
_ROUGH_ROUNDS, _MIDDLE_ROUNDS, _FINE_ROUNDS, _FINE_STEPS = 60, 2, 10, 30
# Between a maximum and a boundary: half the integration error, within these limits.
_NEGLIGIBLE = 1e-4, 0.02
# The text and the advice of each kind of `Boundary`.
_NO_DEVIATION = (
    "the standard deviation is 0, so the data show no differences between people in "
    "this coefficient.",
    "Take it out of random=.",
)
_SINGULAR = (
    "the correlation matrix is singular, as at a correlation of 1, so one random "
    "coefficient follows from the rest.",
    "Free fewer correlations.",
)


@dataclass(frozen=True)
class _Stage:
    """The likelihood on one set of draws, with the free correlations as angles.

    It adds `barrier` times the log determinant of the correlations.
    """

    likelihood: IntegratedLikelihood
    draws: Draws
    angles: list[int]
    barrier: float = 0.0

    def _trusted(self, inner: Floats) -> Draws:
        if not self.draws.proposal.distortion(inner) < _TRUSTED:
            raise OutsideDomain("the draws are too far from the posterior")
        return self.draws

    def evaluate(self, params: Floats) -> Evaluation:
        total = self.likelihood.evaluate_on(params, self.angles, self._trusted)
        if self.barrier:
            term = self.barrier_term(params)
            total.value += term.value
            total.gradient += term.gradient
            total.hessian += term.hessian
        return total

    def barrier_term(self, params: Floats) -> Evaluation:
        cholesky, term = self.likelihood.cholesky, Evaluation.zero(len(params))
        dual = cholesky.log_determinant(params, self.angles)
        term.value = self.barrier * dual.value
        term.gradient[cholesky.positions] = self.barrier * dual.gradient
        term.hessian[np.ix_(*[cholesky.positions] * 2)] = self.barrier * dual.hessian
        return term

    def reparameterise(self, params: Floats) -> Reparameterisation:
        coordinates = self.likelihood.reparameterise(params)
        coordinates.bounded[self.angles], coordinates.scale[self.angles] = False, 1.0
        return coordinates

    def boundaries(self, params: Floats) -> list[Boundary]:
        return self.likelihood.boundaries(
            self.likelihood.cholesky.from_angles(params, self.angles)[0]
        )


def _enough(tolerance: float, draws: Draws) -> float:
    """The Newton decrement at which a search on these draws has converged.

    It is the user's `tolerance` if one was given. The default for a closed form is
    far below the simulation's noise, so a looser one takes its place.
    """
    if tolerance != EXACT:
        return tolerance
    return ROUGH if draws.count < _MANY else _DECREMENT_ON_MANY


class _Search:
    """A search in progress. `params` are always the model's own."""

    def __init__(
        self,
        likelihood: IntegratedLikelihood,
        start: Floats,
        free: Ints,
        maxiter: int,
        tell: Callable[[Floats, float, int], None],
    ) -> None:
        self.likelihood, self.cholesky = likelihood, likelihood.cholesky
        self.params, self.free, self.steps_left, self.tell = start, free, maxiter, tell
        self.angles = [
            position
            for (row, _), position in self.cholesky.pairs.items()
            if row >= self.cholesky.n_known and position in free
        ]
        self.boundaries: list[Boundary] = []
        self.fixed: list[int] = []
        likelihood.require_defined(start)
        if maxiter:
            self.params = self._inside(start)

    def _inside(self, params: Floats) -> Floats:
        """A point off the boundaries, where by symmetry no gradient would lead away."""
        deviations = np.intersect1d(self.cholesky.deviations, self.free)
        in_angles, none = (
            self.cholesky.in_angles(params, self.angles),
            deviations[params[deviations] == 0],
        )
        singular = [i for i in self.angles if np.cos(in_angles[i]) < 2 * LEAST]
        if not len(none) and not singular:
            return params
        in_angles[none] = self.likelihood.reparameterise(params).scale[none] / 2
        in_angles[singular] *= 0.8
        return self.cholesky.from_angles(in_angles, self.angles)[0]

    def _inner(self) -> Floats:
        in_angles = self.cholesky.in_angles(self.params, self.angles)
        return self.likelihood.inner(in_angles, self.angles)[0]

    def _climb(
        self, draws: Draws, steps: int, tolerance: float, barrier: float = 0.0
    ) -> Optimum:
        optimum = newton_search(
            _Stage(self.likelihood, draws, self.angles, barrier),
            self.cholesky.in_angles(self.params, self.angles),
            np.setdiff1d(self.free, self.fixed),
            min(steps, self.steps_left),
            tolerance,
        )
        self.steps_left -= optimum.iterations
        self.params = self.cholesky.from_angles(optimum.params, self.angles)[0]
        self.tell(self.params[self.free], optimum.evaluation.value, int(draws.count))
        return optimum

    @cached_property
    def _needs_barrier(self) -> bool:
        """Whether some angles give no valid matrix.

        That is so if two rows are correlated with a third, and their own correlation is
        not free.
        """
        pairs = self.cholesky.pairs
        return any(
            (between, column) in pairs and pairs.get((row, between)) not in self.angles
            for (row, column), position in pairs.items()
            if position in self.angles
            for between in range(column + 1, row)
        )

    def _last_barrier(self, draws: Draws) -> float:
        """The weakest barrier if a Newton step heads out of the domain, and else 0."""
        if not self._needs_barrier:
            return 0.0
        params = self.cholesky.in_angles(self.params, self.angles)
        at = _Stage(self.likelihood, draws, self.angles).evaluate(params)
        free = np.setdiff1d(self.free, self.fixed)
        root = concave_root(at.hessian[np.ix_(free, free)])
        params[free] += 1.5 * root @ (root.T @ at.gradient[free])
        try:
            self.cholesky.at(params, self.angles)
        except OutsideDomain:
            return _LAST_BARRIER
        return 0.0

    def approach(self) -> None:
        """Come near the top, on rough proposals and few draws."""
        likelihood, proposal = self.likelihood, None
        count = 16 << len(self.cholesky.deviations).bit_length() // 2
        if len(likelihood.integral.nonlinear):
            count *= 2
        barrier = _ROUGH_BARRIER * self._needs_barrier
        for _ in range(_ROUGH_ROUNDS if self.steps_left else 0):
            proposal = fit_proposal(
                likelihood.integral, self._inner(), likelihood.seed, True, proposal
            )
            draws = Draws(proposal, count, likelihood.seed)
            optimum = self._climb(draws, 2, _ROUGH_DECREMENT, barrier)
            suits = proposal.distortion(self._inner()) < SUITS
            if (
                not optimum.iterations
                or optimum.status == "edge"
                or (suits and optimum.decrement < _ROUGH_DECREMENT)
            ):
                return

    def _fine_draws(self) -> tuple[Draws, Accuracy]:
        """The draws for the last Newton steps, and their expected accuracy.

        If they are many, some steps on an eighth of them first bring the search closer.
        """
        likelihood = self.likelihood
        draws, accuracy = likelihood.search_draws(self._inner())
        if draws.count < _MANY or not self.steps_left:
            return draws, accuracy
        few = replace(draws, count=draws.count // 8)
        barrier = _MIDDLE_BARRIER * self._needs_barrier
        for _ in range(_MIDDLE_ROUNDS):
            self._climb(few, 3, _MIDDLE_DECREMENT, barrier)
            if few.proposal.distortion(self._inner()) < SUITS / 2:
                break
            few = likelihood.centred_at(self._inner(), int(few.count))
        if few.proposal is draws.proposal:
            return draws, accuracy
        return likelihood.search_draws(few.proposal.centre)

    def _limits(self, in_angles: Floats) -> dict[int, tuple[float, Boundary]]:
        """Each boundary by its parameter, with that parameter's value there."""
        limits, pairs = {}, self.cholesky.pairs
        for row, position in enumerate(self.cholesky.deviations, self.cholesky.n_known):
            if not any(row in pair and pairs[pair] in self.angles for pair in pairs):
                limits[int(position)] = 0.0, Boundary([int(position)], *_NO_DEVIATION)
        for (row, column), position in pairs.items():
            if position in self.angles:
                later = [p for (i, j), p in pairs.items() if i == row and j >= column]
                side = np.copysign(np.pi / 2 - LEAST, np.sin(in_angles[position]))
                limits[position] = side, Boundary(later, *_SINGULAR)
        return limits

    def _fix_at_boundary(
        self, optimum: Optimum, draws: Draws, error: float, barrier: float
    ) -> bool:
        """Fix a parameter at its boundary, if that is as high as the maximum."""
        stage = _Stage(self.likelihood, draws, self.angles, barrier)
        negligible = float(np.clip(error / 2, *_NEGLIGIBLE))
        for position, (limit, boundary) in self._limits(optimum.params).items():
            if position in self.fixed or position not in self.free:
                continue
            gap = (optimum.params[position] - limit) ** 2
            if position in self.angles:
                gap = np.cos(optimum.params[position]) ** 2
            if (
                gap * abs(optimum.evaluation.hessian[position, position])
                > 8 * negligible
            ):
                continue
            moved = optimum.params.copy()
            moved[position] = limit
            try:
                loss = optimum.evaluation.value - stage.evaluate(moved).value
            except OutsideDomain:
                continue
            if loss < negligible:
                self.params = self.cholesky.from_angles(moved, self.angles)[0]
                self.fixed += boundary.parameters
                self.boundaries.append(boundary)
                return True
        return False

    def finish(self, tolerance: float) -> Optimum:
        """Reach the top on enough draws.

        A likelihood that has a fit's rule starts on those draws and keeps their number,
        as a bootstrap replicate does. Any other ends with a rule of its own.
        """
        likelihood, rule = self.likelihood, self.likelihood.rule
        draws = None if rule is None else likelihood.centred_at(rule.centre, rule.draws)
        error, accuracy = 0.0 if rule is None else rule.error, None
        for _ in range(_FINE_ROUNDS + len(self.cholesky.positions)):
            if draws is None or not draws.proposal.distortion(self._inner()) < SUITS:
                if rule is None:
                    draws, at_centre = self._fine_draws()
                    error = at_centre.error
                else:
                    draws = likelihood.centred_at(self._inner(), rule.draws, "last")
            used, accuracy, barrier = draws, None, self._last_barrier(draws)
            optimum = self._climb(
                draws, _FINE_STEPS, _enough(tolerance, draws), barrier
            )
            reached = likelihood.inner(optimum.params, self.angles)[0]
            if (
                optimum.decrement < _ROUGH_DECREMENT
                and self.steps_left
                and self._fix_at_boundary(optimum, draws, error, barrier)
            ):
                continue
            # A standard deviation that changed its sign has left the draws mirrored.
            inner = self._inner()
            limit = SUITS if rule is None else 2 * SUITS
            if (
                np.allclose(inner, reached, 1e-9, 1e-12)
                and draws.proposal.distortion(inner) < limit
            ):
                if barrier and self.steps_left and not self._last_barrier(draws):
                    continue  # the maximum is an interior one after all
                if rule is not None:
                    break
                # What counts is the error at the estimates, not at the centre.
                reached = likelihood.as_reported(reached, optimum.params, self.angles)
                accuracy = likelihood.accuracy_at(reached, draws)
                if not accuracy.error > _WORSE * error + 1e-3:
                    break
                draws = None
            if not self.steps_left or optimum.status == "edge":
                break
        else:
            optimum = replace(optimum, status="stalled")
        stage = _Stage(likelihood, used, self.angles)
        if barrier:
            optimum = replace(optimum, evaluation=stage.evaluate(optimum.params))
        if rule is None:
            optimum, rule = self._with_final_pass(optimum, used, reached, accuracy)
        if barrier:  # with its curvature, the errors take the boundary as given
            term = replace(stage, barrier=barrier).barrier_term(optimum.params)
            optimum.evaluation.hessian += term.hessian
            self.boundaries.append(Boundary(self._in_singularity(), *_SINGULAR))
        return replace(self._concluded(optimum), integration=rule)

    def _in_singularity(self) -> list[int]:
        """The free correlations that do most to make their matrix singular."""
        weakest = np.linalg.eigh(self.cholesky.correlations(self.params))[1][:, 0]
        shares = {
            position: abs(weakest[row] * weakest[column] * self.params[position])
            for (row, column), position in self.cholesky.pairs.items()
            if position in self.angles
        }
        return [p for p, share in shares.items() if share > max(shares.values()) / 4]

    def _with_final_pass(
        self, optimum: Optimum, draws: Draws, inner: Floats, accuracy: Accuracy | None
    ) -> tuple[Optimum, IntegrationRule]:
        """The optimum with its exact value, and the rule that gives it.

        Only a search that ended where its draws suit has an `accuracy`. Any other gets
        the error of its last draws, and no final pass.
        """
        likelihood = self.likelihood
        if accuracy is None:
            error = likelihood.accuracy_at(inner, draws).error
            return optimum, likelihood.rule_of(draws, error)
        rule = likelihood.final_rule(inner, draws, accuracy)
        exact = likelihood.with_rule(rule).evaluate_on(
            optimum.params, self.angles, lambda _: draws
        )
        return replace(optimum, evaluation=exact), rule

    def _concluded(self, optimum: Optimum) -> Optimum:
        """The optimum in the model's own parameters."""
        free, hessian = self.free, optimum.evaluation.hessian.copy()
        cells = np.ix_(free, free)
        if self.boundaries and optimum.status != "edge" and optimum.decrement < 1e-3:
            # The others' errors are those with the boundary given.
            diagonal = hessian.diagonal().copy()
            hessian[self.fixed], hessian[:, self.fixed] = 0, 0
            hessian[self.fixed, self.fixed] = diagonal[self.fixed]
            root = concave_root(hessian[cells])
            hessian[cells] = -np.linalg.inv(root @ root.T)
            running = np.setdiff1d(optimum.moving, self.cholesky.positions)
            if optimum.status != "runaway" or not len(running):
                optimum = replace(
                    optimum, status="boundary", boundaries=self.boundaries
                )
        singular = (
            self.cholesky.root(self.params).diagonal().min() ** 2 < NEARLY_SINGULAR
        )
        if singular and optimum.status in ("stalled", "maxiter", "runaway"):
            boundary = Boundary(
                [p for p in self.cholesky.pairs.values() if p in free], *_SINGULAR
            )
            optimum = replace(optimum, status="edge", boundaries=[boundary])
        jacobian = self.cholesky.from_angles(optimum.params, self.angles)[1]
        back = np.linalg.pinv(jacobian)
        evaluation = Evaluation(
            optimum.evaluation.value,
            optimum.evaluation.gradient @ back,
            back.T @ hessian @ back,
        )
        return replace(optimum, params=self.params, evaluation=evaluation)


def search(
    likelihood: IntegratedLikelihood,
    start: Floats,
    free: Ints,
    maxiter: int,
    tolerance: float,
    callback: Callable[[Floats], object] | None,
) -> Optimum:
    """Maximise a simulated likelihood. One that has a fit's draws starts on those."""
    with progress("Integrating", quiet=likelihood.rule is not None) as bar:

        def tell(params: Floats, value: float, draws: int) -> None:
            bar.update(status=f"llf {value:.2f} on {draws:,} draws")
            if callback is not None:
                callback(params)

        running = _Search(likelihood, start, free, maxiter, tell)
        if likelihood.rule is None:
            running.approach()
        optimum = running.finish(tolerance)
    return replace(optimum, iterations=maxiter - running.steps_left)
