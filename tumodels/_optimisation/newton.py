"""Newton's method, with a verdict on where it ended."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, Protocol

import numpy as np
from scipy.linalg import lapack

from tumodels._arrays import Floats, Ints
from tumodels._optimisation.likelihood import (
    Boundary,
    Evaluation,
    IntegrationRule,
    Likelihood,
    OutsideDomain,
)
from tumodels._optimisation.linalg import cholesky, unit_diagonal
from tumodels._optimisation.reparameterisation import Reparameterisation

Status = Literal[
    "converged", "boundary", "runaway", "edge", "flat", "stalled", "maxiter"
]

MAXITER = 200
# Tolerances on g' inv(-H) g, the squared distance to the top in standard errors.
EXACT, ROUGH = 1e-16, 1e-6
_LEVEL = 1e-5  # a likelihood that gains less than this per step has levelled off
_ROUNDING = 1e-9  # below this, a gain that stops shrinking is rounding noise
_MAX_REACH = 1.5
_CRAWL = 25  # steps with no gain to speak of; near a maximum, three are enough
_FAR = 3  # large changes, all one way: a factor of 20 in a positive parameter


class Objective(Protocol):
    """What Newton's method needs of a `Likelihood`."""

    def evaluate(self, params: Floats) -> Evaluation:
        """The value and its two derivatives."""

    def reparameterise(self, params: Floats) -> Reparameterisation:
        """Search coordinates around a point."""

    def boundaries(self, params: Floats) -> list[Boundary]:
        """The boundaries that the point lies on."""


@dataclass(frozen=True)
class Optimum:
    """Where a search ended. `moving` lists the parameters that had not settled."""

    params: Floats
    evaluation: Evaluation
    status: Status
    iterations: int
    gain: float
    moving: Ints
    boundaries: list[Boundary]
    integration: IntegrationRule | None = None

    @property
    def is_maximum(self) -> bool:
        """Whether this is a maximum, inside or on a boundary of a spread."""
        return self.status in ("converged", "boundary")

    @property
    def converged(self) -> bool:
        """Whether this is an interior maximum."""
        return self.status == "converged"


def try_evaluate(likelihood: Objective, params: Floats) -> Evaluation | None:
    """The evaluation, or None where it is not defined or not finite."""
    try:
        found = likelihood.evaluate(params)
    except OutsideDomain:
        return None
    return found if np.isfinite(found.value + found.hessian.sum()) else None


def concave_root(hessian: Floats) -> Floats:
    """W such that W W' inverts the Hessian with its curvatures all made downward."""
    scaled, scale = unit_diagonal(-hessian)
    values, vectors = np.linalg.eigh(scaled)
    return scale[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1e-13))


def _direction(gradient: Floats, hessian: Floats) -> tuple[Floats, bool]:
    """An uphill step, and whether the function is concave here."""
    scaled, scale = unit_diagonal(-hessian)
    factor = cholesky(scaled)
    if factor is not None:
        return scale * lapack.dpotrs(factor, scale * gradient, lower=1)[0], True
    root = concave_root(hessian)
    return root @ (root.T @ gradient), False


@np.errstate(all="ignore")
def maximise(
    likelihood: Likelihood,
    start: Floats,
    free: Ints,
    maxiter: int = MAXITER,
    tolerance: float = EXACT,
    callback: Callable[[Floats], object] | None = None,
) -> Optimum:
    """`newton_search`, or the likelihood's own search."""
    search = likelihood.searcher() or newton_search
    return search(likelihood, start, free, maxiter, tolerance, callback)


def newton_search(
    likelihood: Objective,
    start: Floats,
    free: Ints,
    maxiter: int = MAXITER,
    tolerance: float = EXACT,
    callback: Callable[[Floats], object] | None = None,
) -> Optimum:
    """Climb from a start inside the domain, moving the `free` parameters.

    At a maximum both the gain and the step vanish. Where there is none the gain
    vanishes but the step does not, which is how a runaway is told from a top.
    """
    params, current = start, likelihood.evaluate(start)
    if not np.isfinite(current.value + current.hessian.sum()):
        raise OutsideDomain("the likelihood overflows")
    status: Status = "maxiter"
    level_steps, last_gain, crawl = 0, np.inf, 0
    moves = [np.zeros(len(free))]  # each step, in units of a large change
    for iteration in range(maxiter + 1):
        coordinates = likelihood.reparameterise(params).only(free)
        gradient = current.gradient[free]
        hessian = current.hessian[free][:, free] + coordinates.hessian_correction(
            gradient
        )
        step, concave = _direction(gradient, hessian)
        gain = float(gradient @ step)
        moving = np.abs(step) > 0.05 * coordinates.scale
        settled = not moving.any()
        if settled and (gain < tolerance or last_gain / 4 < gain < _ROUNDING):
            status = "converged" if concave else "flat"
            break
        level_steps = level_steps + 1 if gain < _LEVEL and not settled else 0
        if level_steps == 3:
            status = "runaway"
            break
        # Along a curved ridge the steps stay small, but they never turn or shrink away.
        crawl = crawl + 1 if gain < _LEVEL else 0
        if crawl == _CRAWL:
            drift = np.abs(np.sum(moves[-_CRAWL:], axis=0))
            status, moving = "runaway", drift > 0.2 * drift.max()
            break
        if iteration == maxiter:
            break
        length = _MAX_REACH / max(coordinates.largest_move(step), _MAX_REACH)
        floor = current.value - 1e-13 * (1 + abs(current.value))
        for _ in range(40):
            trial = params.copy()
            trial[free] = coordinates.point(length * step)
            found = try_evaluate(likelihood, trial)
            if found is not None and found.value >= floor + 1e-4 * length * gain:
                break
            length /= 2
        else:
            status = "runaway" if level_steps else "stalled"
            break
        params, current, last_gain = trial, found, gain
        moves.append(length * step / coordinates.scale)
        if callback is not None:
            callback(params[free])
    if iteration >= {"stalled": 10, "maxiter": 2 * _CRAWL}.get(status, np.inf):
        whole, late = np.sum(moves, axis=0), np.sum(moves[len(moves) // 2 :], axis=0)
        leaving = (np.abs(whole) > _FAR) & (late * np.sign(whole) > 0.1)
        status, moving = ("runaway", leaving) if leaving.any() else (status, moving)
    boundaries = [
        boundary
        for boundary in likelihood.boundaries(params)
        if np.isin(boundary.parameters, free).any()
    ]
    status = "edge" if boundaries else status
    return Optimum(params, current, status, iteration, gain, free[moving], boundaries)


def restated(
    likelihood: Likelihood, found: Optimum, params: Floats, free: Ints
) -> Optimum:
    """The same end and verdict, at `params` that only name its parts otherwise."""
    if params is found.params:
        return found
    again = maximise(likelihood, params, free, maxiter=0)
    return replace(again, status=found.status, iterations=found.iterations)


def improved(likelihood: Likelihood, start: Floats, free: Ints) -> Floats:
    """Better starting values from a rough search over some parameters."""
    if not len(free):
        return start
    found = maximise(likelihood, start, free, tolerance=1e-2)
    return found.params if found.status in ("converged", "maxiter") else start
