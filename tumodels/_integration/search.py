"""The search for the maximum of an integrated likelihood.

Newton steps are taken on points that stand still but for their transport, and the
points are placed anew between short searches: few of them at first, and as many as
the error asks for near the top.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._integration.cholesky import LEAST
from tumodels._integration.integral import Points
from tumodels._integration.likelihood import SUITS, TARGET, IntegratedLikelihood
from tumodels._integration.proposal import centred
from tumodels._optimisation.correlation import NEARLY_SINGULAR
from tumodels._optimisation.likelihood import (
    Boundary,
    Evaluation,
    IntegrationRule,
    OutsideDomain,
)
from tumodels._optimisation.newton import (
    EXACT,
    ROUGH,
    Optimum,
    concave_root,
    newton_search,
)
from tumodels._optimisation.progress import progress
from tumodels._optimisation.reparameterisation import Reparameterisation

_TRUSTED = 1.5  # the strain beyond which points say nothing
_ROUGH_GAIN = 2.0
_ALIKE = 1.15  # two measurements of one error differ by less
_WORSE = 2  # times the error at their centre, from which points are placed anew
_ROUGH_ROUNDS, _FINE_ROUNDS, _FINE_STEPS = 60, 10, 30
# Between a maximum and a boundary: half the integration error, within these limits.
_NEGLIGIBLE = 1e-4, 0.02
_NO_SPREAD = (
    "the spread is 0, so the data show no differences between people in this "
    "coefficient. Take it out of random=."
)
_SINGULAR = (
    "the correlation matrix is singular, as at a correlation of 1, so one random "
    "coefficient follows from the rest. Free fewer correlations."
)


@dataclass(frozen=True)
class _Stage:
    """The likelihood on one set of points, with the free correlations as angles."""

    likelihood: IntegratedLikelihood
    points: Points
    angles: list[int]

    def _trusted(self, inner: Floats) -> Points:
        if not self.points.strain(inner) < _TRUSTED:
            raise OutsideDomain("the points are too far from the posterior")
        return self.points

    def evaluate(self, params: Floats) -> Evaluation:
        return self.likelihood.evaluate_on(params, self.angles, self._trusted)

    def reparameterise(self, params: Floats) -> Reparameterisation:
        coordinates = self.likelihood.reparameterise(params)
        coordinates.bounded[self.angles], coordinates.scale[self.angles] = False, 1.0
        return coordinates

    def boundaries(self, params: Floats) -> list[Boundary]:
        return self.likelihood.boundaries(
            self.likelihood.cholesky.from_angles(params, self.angles)[0]
        )


class _Climber:
    """A search in progress. `params` are always the model's own."""

    def __init__(
        self,
        likelihood: IntegratedLikelihood,
        start: Floats,
        free: Ints,
        maxiter: int,
        tell: Any,
    ) -> None:
        self.likelihood, self.cholesky = likelihood, likelihood.cholesky
        self.params, self.free, self.steps_left, self.tell = start, free, maxiter, tell
        self.angles = [
            position
            for (row, _), position in self.cholesky.pairs.items()
            if row >= self.cholesky.n_known and position in free
        ]
        self.boundaries: list[Boundary] = []
        self.held: list[int] = []
        likelihood.require_defined(start)
        if maxiter:
            self.params = self._inside(start)

    def _inside(self, params: Floats) -> Floats:
        """A point off the boundaries, where by symmetry no slope would lead away."""
        own = np.intersect1d(self.cholesky.deviations, self.free)
        turned, none = (
            self.cholesky.in_angles(params, self.angles),
            own[params[own] == 0],
        )
        singular = [i for i in self.angles if np.cos(turned[i]) < 2 * LEAST]
        if not len(none) and not singular:
            return params
        turned[none] = self.likelihood.reparameterise(params).scale[none] / 2
        turned[singular] *= 0.8
        return self.cholesky.from_angles(turned, self.angles)[0]

    def _inner(self) -> Floats:
        turned = self.cholesky.in_angles(self.params, self.angles)
        return self.likelihood.inner(turned, self.angles)[0]

    def _climb(self, points: Points, steps: int, tolerance: float) -> Optimum:
        found = newton_search(
            _Stage(self.likelihood, points, self.angles),
            self.cholesky.in_angles(self.params, self.angles),
            np.setdiff1d(self.free, self.held),
            min(steps, self.steps_left),
            tolerance,
        )
        self.steps_left -= found.iterations
        self.params = self.cholesky.from_angles(found.params, self.angles)[0]
        self.tell(self.params[self.free], found.evaluation.value, points.draws)
        return found

    def approach(self) -> None:
        """Come near the top on few points."""
        likelihood, points = self.likelihood, None
        draws = 16 << len(self.cholesky.deviations).bit_length() // 2
        for _ in range(_ROUGH_ROUNDS if self.steps_left else 0):
            points = centred(
                likelihood.integral, self._inner(), likelihood.seed, True, points
            )
            found = self._climb(replace(points, draws=draws), 2, _ROUGH_GAIN)
            near = found.gain < _ROUGH_GAIN and points.strain(self._inner()) < SUITS
            if near or not found.iterations or found.status == "edge":
                return

    def _limits(self, turned: Floats) -> dict[int, tuple[float, Boundary]]:
        """For each parameter with a boundary: its value there, and what that holds."""
        limits, pairs = {}, self.cholesky.pairs
        for row, position in enumerate(self.cholesky.deviations, self.cholesky.n_known):
            if not any(row in pair and pairs[pair] in self.angles for pair in pairs):
                limits[int(position)] = 0.0, Boundary([int(position)], _NO_SPREAD)
        for (row, column), position in pairs.items():
            if position in self.angles:
                later = [p for (i, j), p in pairs.items() if i == row and j >= column]
                side = np.copysign(np.pi / 2 - LEAST, np.sin(turned[position]))
                limits[position] = side, Boundary(later, _SINGULAR)
        return limits

    def _snap(self, found: Optimum, points: Points, error: float) -> bool:
        """Hold a parameter at its boundary, if that is as high as the maximum."""
        stage = _Stage(self.likelihood, points, self.angles)
        negligible = float(np.clip(error / 2, *_NEGLIGIBLE))
        for position, (limit, boundary) in self._limits(found.params).items():
            if position in self.held or position not in self.free:
                continue
            gap = (found.params[position] - limit) ** 2
            if position in self.angles:
                gap = np.cos(found.params[position]) ** 2
            if gap * abs(found.evaluation.hessian[position, position]) > 8 * negligible:
                continue
            moved = found.params.copy()
            moved[position] = limit
            try:
                loss = found.evaluation.value - stage.evaluate(moved).value
            except OutsideDomain:
                continue
            if loss < negligible:
                self.params = self.cholesky.from_angles(moved, self.angles)[0]
                self.held += boundary.parameters
                self.boundaries.append(boundary)
                return True
        return False

    def finish(self, rule: IntegrationRule | None, tolerance: float) -> Optimum:
        """Reach the top on enough points."""
        likelihood, own = self.likelihood, self.likelihood.home is None
        slot, points, fewest = "home" if own else "last", None, 0
        if rule is not None:
            points = likelihood.centred_at(rule.centre, rule.draws)
        for _ in range(_FINE_ROUNDS + len(self.cholesky.positions)):
            if points is None or not points.strain(self._inner()) < SUITS:
                points = likelihood.centred_at(
                    self._inner(), likelihood.draws or 0, slot
                )
                if own:
                    rule = likelihood.measured(points, fewest)
                    points = replace(points, draws=rule.draws)
            found = self._climb(points, _FINE_STEPS, tolerance)
            if (
                found.gain < _ROUGH_GAIN
                and self.steps_left
                and self._snap(found, points, rule.error if rule else 0)
            ):
                continue
            inner = self._inner()
            # A deviation that changed its sign has left the points mirrored.
            reached = likelihood.inner(found.params, self.angles)[0]
            same = np.allclose(inner, reached, 1e-9, 1e-12)
            if same and points.strain(inner) < SUITS * (1 if own else 2):
                if not own or rule is None:
                    break
                # What counts is the error at the estimates, not at the centre.
                reached = likelihood.as_reported(reached, found.params, self.angles)
                error = likelihood.error_at(reached, points)
                if error < _ALIKE * rule.error:
                    break
                worse = error > _WORSE * rule.error + 1e-3
                short = error >= TARGET and not (likelihood.draws or rule.capped)
                rule = replace(rule, error=error)
                if not ((worse or short) and self.steps_left):
                    break
                fewest = points.draws << (short and not worse)
                points = None
            if not self.steps_left or found.status == "edge":
                break
        else:
            found = replace(found, status="stalled")
        return replace(self._concluded(found), integration=rule)

    def _concluded(self, found: Optimum) -> Optimum:
        """The optimum in the model's own parameters."""
        free, hessian = self.free, found.evaluation.hessian.copy()
        cells = np.ix_(free, free)
        if self.boundaries and found.status != "edge" and found.gain < 1e-3:
            # The others' errors are those with the boundary given.
            diagonal = hessian.diagonal().copy()
            hessian[self.held], hessian[:, self.held] = 0, 0
            hessian[self.held, self.held] = diagonal[self.held]
            root = concave_root(hessian[cells])
            hessian[cells] = -np.linalg.inv(root @ root.T)
            running = np.setdiff1d(found.moving, self.cholesky.positions)
            if found.status != "runaway" or not len(running):
                found = replace(found, status="boundary", boundaries=self.boundaries)
        singular = (
            self.cholesky.root(self.params).diagonal().min() ** 2 < NEARLY_SINGULAR
        )
        if singular and found.status in ("stalled", "maxiter", "runaway"):
            boundary = Boundary(
                [p for p in self.cholesky.pairs.values() if p in free], _SINGULAR
            )
            found = replace(found, status="edge", boundaries=[boundary])
        jacobian = self.cholesky.from_angles(found.params, self.angles)[1]
        back = np.linalg.pinv(jacobian)
        evaluation = Evaluation(
            found.evaluation.value,
            found.evaluation.gradient @ back,
            back.T @ hessian @ back,
        )
        return replace(found, params=self.params, evaluation=evaluation)


def search(
    likelihood: IntegratedLikelihood,
    start: Floats,
    free: Ints,
    maxiter: int,
    tolerance: float,
    callback: Callable[[Floats], object] | None,
) -> Optimum:
    """As `maximise`. A likelihood that has a fit's points starts on those."""
    with progress("Integrating", quiet=likelihood.home is not None) as bar:

        def tell(params: Floats, value: float, draws: int) -> None:
            bar.update(status=f"llf {value:.2f} on {draws:,} draws")
            if callback is not None:
                callback(params)

        climber = _Climber(likelihood, start, free, maxiter, tell)
        if likelihood.home is None:
            climber.approach()
        # The points' own noise in the estimates is far above the rough tolerance.
        tolerance = ROUGH if tolerance == EXACT else tolerance
        found = climber.finish(likelihood.home, tolerance)
    return replace(found, iterations=maxiter - climber.steps_left)
