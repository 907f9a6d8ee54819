"""Newton-Raphson maximisation with a line search, and a diagnosis of where it ended.

Each iteration works in the unconstrained coordinates of a `Reparameterisation`::

    step = inverse(-hessian) @ gradient
    decrement = gradient @ step

The (squared) Newton `decrement` is twice the gain in log-likelihood that the quadratic
model predicts. It is also the squared distance to the maximum, in standard errors.
Where the Hessian is not negative definite, its eigenvalues are replaced by minus their
absolute values, so that the step still goes uphill.

The line search halves `length` until Armijo's condition holds::

    value(length * step) >= value(0) + 1e-4 * length * decrement

A search ends with one of these statuses:

- "converged": the decrement and the step have vanished, and the function is concave.
- "flat": both have vanished, but it is not concave, so something is not identified.
- "runaway": the decrement has vanished but the parameters keep moving. The likelihood
  rises toward a limit, and has no maximum.
- "stalled": the line search found no higher point.
- "maxiter": the iterations ran out.
- "edge": it ended on a boundary of the domain, whatever else holds.
- "boundary": a maximum on a boundary that is allowed, such as a standard deviation of
  0. Only the search of a simulated likelihood gives this.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, Protocol

import numpy as np
from scipy.linalg import lapack

from tumodels._arrays import Bools, Floats, Ints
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
# Tolerances on the decrement, the squared distance to the maximum in standard errors.
EXACT = 1e-16
ROUGH = 1e-6
_LEVELLED = 1e-5  # with a smaller decrement, the likelihood has levelled off
_ROUNDING = 1e-9  # below this, a decrement that stops shrinking is rounding noise
_MAX_MOVE = 1.5  # the most that one step may change a logarithm or an arctanh
_RIDGE_STEPS = 25  # level steps in a row that show a ridge; a maximum takes about three
_MOST_PARTS = 30  # in which a search may go from its start to its constraints
_FAR = 3  # a total move of this many scales: a factor of 20 in a positive parameter


class Objective(Protocol):
    """What Newton's method needs of a `Likelihood`."""

    def evaluate(self, params: Floats) -> Evaluation:
        """The log-likelihood with its gradient and its Hessian."""

    def reparameterise(self, params: Floats) -> Reparameterisation:
        """Unconstrained coordinates that are centred on `params`."""

    def boundaries(self, params: Floats) -> list[Boundary]:
        """The boundaries that the point lies on."""


@dataclass(frozen=True)
class Optimum:
    """Where a search ended, and its `status` there.

    `decrement` is the last Newton decrement. `moving` has the positions of the
    parameters that had not settled. `integration` is the rule of a simulated
    likelihood.
    """

    params: Floats
    evaluation: Evaluation
    status: Status
    iterations: int
    decrement: float
    moving: Ints
    boundaries: list[Boundary]
    integration: IntegrationRule | None = None

    @property
    def is_maximum(self) -> bool:
        """Whether this is a maximum, interior or on an allowed boundary."""
        return self.status in ("converged", "boundary")

    @property
    def converged(self) -> bool:
        """Whether this is an interior maximum."""
        return self.status == "converged"


def boundaries_reached(
    likelihood: Objective, params: Floats, free: Ints
) -> list[Boundary]:
    """The boundaries that a point lies on, and that concern a free parameter."""
    return [
        boundary
        for boundary in likelihood.boundaries(params)
        if np.isin(boundary.parameters, free).any()
    ]


def try_evaluate(likelihood: Objective, params: Floats) -> Evaluation | None:
    """The evaluation, or None where it is not defined or not finite."""
    try:
        evaluation = likelihood.evaluate(params)
    except OutsideDomain:
        return None
    return (
        evaluation if np.isfinite(evaluation.value + evaluation.hessian.sum()) else None
    )


def concave_root(hessian: Floats) -> Floats:
    """A square root of ``inverse(-hessian)``, with that made positive definite.

    On a unit diagonal, ``-hessian = vectors @ diag(values) @ vectors.T``. The result is
    ``root = scale * vectors / sqrt(abs(values))``. So ``root @ root.T`` is always
    positive definite, and is ``inverse(-hessian)`` wherever the function is concave.
    """
    scaled, scale = unit_diagonal(-hessian)
    values, vectors = np.linalg.eigh(scaled)
    return scale[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1e-13))


def _direction(gradient: Floats, hessian: Floats) -> tuple[Floats, bool]:
    """The Newton step ``inverse(-hessian) @ gradient``, and whether it is concave here.

    It solves by Cholesky. If that fails, `concave_root` gives a step that still goes
    uphill.
    """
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
    """Maximise a likelihood by its own search if it has one, or by `newton_search`."""
    search = likelihood.searcher() or newton_search
    if likelihood.constraints is not None:
        search = _constrained_search
    return search(likelihood, start, free, maxiter, tolerance, callback)


@dataclass(frozen=True)
class _Along:
    """A likelihood on the plane ``origin + directions @ coordinates``."""

    likelihood: Likelihood
    origin: Floats
    directions: Floats

    def point(self, coordinates: Floats) -> Floats:
        return self.origin + self.directions @ coordinates

    def evaluate(self, params: Floats) -> Evaluation:
        full, D = self.likelihood.evaluate(self.point(params)), self.directions
        return Evaluation(full.value, full.gradient @ D, D.T @ full.hessian @ D)

    def reparameterise(self, params: Floats) -> Reparameterisation:
        size = len(params)
        return Reparameterisation(
            params, np.zeros((size, size)), np.zeros(size, bool), np.ones(size)
        )

    def boundaries(self, params: Floats) -> list[Boundary]:
        return []


def _constrained_search(
    likelihood: Likelihood,
    start: Floats,
    free: Ints,
    maxiter: int,
    tolerance: float,
    callback: Callable[[Floats], object] | None,
) -> Optimum:
    """Maximise under the likelihood's linear constraints, which `start` need not meet.

    The search runs in their null space. It gets there by the step that loses least
    under the quadratic model, or by parts of that step if it would leave the domain.
    """
    constraints, params = likelihood.constraints, start.copy()
    assert constraints is not None
    R, iterations = constraints.matrix, 0
    for _ in range(_MOST_PARTS):
        root = concave_root(likelihood.evaluate(params).hessian[free][:, free])
        towards = root @ np.linalg.pinv(R @ root)
        step, share = towards @ (constraints.values - R @ params[free]), 1.0
        origin = params.copy()
        origin[free] += step
        while try_evaluate(likelihood, origin) is None and share > 1e-6:
            share /= 2
            origin[free] = params[free] + share * step
        directions = np.zeros((len(params), len(free) - len(R)))
        scale = likelihood.reparameterise(origin).scale[free]
        directions[free] = constraints.directions(scale)
        plane = _Along(likelihood, origin, directions)
        size = directions.shape[1]
        optimum = newton_search(
            plane, np.zeros(size), np.arange(size), maxiter, tolerance
        )
        params, iterations = (
            plane.point(optimum.params),
            iterations + optimum.iterations,
        )
        if share == 1:
            moving = np.flatnonzero(directions[:, optimum.moving].any(axis=1))
            boundaries = likelihood.boundaries(params)
            status = "edge" if boundaries else optimum.status
            evaluation = likelihood.evaluate(params)
            return Optimum(
                params,
                evaluation,
                status,
                iterations,
                optimum.decrement,
                moving,
                boundaries,
            )
    raise OutsideDomain("no valid parameters meet the constraints")


def _line_search(
    likelihood: Objective,
    params: Floats,
    free: Ints,
    reparameterisation: Reparameterisation,
    step: Floats,
    value: float,
    decrement: float,
) -> tuple[float, Floats, Evaluation] | None:
    """Backtrack along `step` from `params`, where the log-likelihood is `value`.

    The first `length` is 1, or less if that would exceed `_MAX_MOVE`. It is halved
    until the point is in the domain and gains ``1e-4 * length * decrement`` (Armijo's
    condition). The result is that length, the point and its evaluation; or None.
    """
    length = _MAX_MOVE / max(reparameterisation.largest_move(step), _MAX_MOVE)
    floor = value - 1e-13 * (1 + abs(value))  # allows for rounding near the maximum
    for _ in range(40):
        trial = params.copy()
        trial[free] = reparameterisation.point(length * step)
        evaluation = try_evaluate(likelihood, trial)
        if (
            evaluation is not None
            and evaluation.value >= floor + 1e-4 * length * decrement
        ):
            return length, trial, evaluation
        length /= 2
    return None


def _diverging(moves: list[Floats]) -> Bools:
    """The parameters that have moved far, and kept going that way in the later half.

    `moves` has each iteration's step, in units of each parameter's scale.
    """
    total = np.sum(moves, axis=0)
    later = np.sum(moves[len(moves) // 2 :], axis=0)
    return (np.abs(total) > _FAR) & (later * np.sign(total) > 0.1)


def newton_search(
    likelihood: Objective,
    start: Floats,
    free: Ints,
    maxiter: int = MAXITER,
    tolerance: float = EXACT,
    callback: Callable[[Floats], object] | None = None,
) -> Optimum:
    """Maximise over the `free` parameters by Newton's method, from a feasible `start`.

    Each iteration takes ``step = inverse(-hessian) @ gradient``, shortened by a line
    search. It stops once ``decrement = gradient @ step`` is below `tolerance`, and no
    parameter would move by 5% of its scale. Both are needed: where the likelihood only
    rises toward a limit, the decrement vanishes but the step does not.

    `callback` gets the free parameters after each step.
    """
    params = start
    current = likelihood.evaluate(start)
    if not np.isfinite(current.value + current.hessian.sum()):
        raise OutsideDomain("the likelihood overflows")
    status: Status = "maxiter"
    last_decrement = np.inf
    level_steps = 0  # steps in a row that gained next to nothing
    long_level_steps = 0  # such steps in a row that also moved a parameter far
    moves = [np.zeros(len(free))]  # each step, in units of the parameters' scales
    for iteration in range(maxiter + 1):
        reparameterisation = likelihood.reparameterise(params).only(free)
        gradient = current.gradient[free]
        correction = reparameterisation.hessian_correction(gradient)
        hessian = current.hessian[free][:, free] + correction
        step, concave = _direction(gradient, hessian)
        decrement = float(gradient @ step)
        moving = np.abs(step) > 0.05 * reparameterisation.scale
        settled = not moving.any()
        # Near a maximum the decrement falls quadratically, until rounding stops it.
        at_rounding = last_decrement / 4 < decrement < _ROUNDING
        if settled and (decrement < tolerance or at_rounding):
            status = "converged" if concave else "flat"
            break
        levelled = decrement < _LEVELLED
        long_level_steps = long_level_steps + 1 if levelled and not settled else 0
        if long_level_steps == 3:
            status = "runaway"
            break
        # Along a curved ridge the steps stay small, but they never turn or shrink away.
        level_steps = level_steps + 1 if levelled else 0
        if level_steps == _RIDGE_STEPS:
            drift = np.abs(np.sum(moves[-_RIDGE_STEPS:], axis=0))
            status = "runaway"
            moving = drift > 0.2 * drift.max()
            break
        if iteration == maxiter:
            break
        accepted = _line_search(
            likelihood, params, free, reparameterisation, step, current.value, decrement
        )
        if accepted is None:
            status = "runaway" if long_level_steps else "stalled"
            break
        length, params, current = accepted
        last_decrement = decrement
        moves.append(length * step / reparameterisation.scale)
        if callback is not None:
            callback(params[free])
    # A long search that failed may have been following a runaway all along.
    stalled_late = status == "stalled" and iteration >= 10
    if stalled_late or (status == "maxiter" and iteration >= 2 * _RIDGE_STEPS):
        diverging = _diverging(moves)
        if diverging.any():
            status = "runaway"
            moving = diverging
    boundaries = boundaries_reached(likelihood, params, free)
    if boundaries:
        status = "edge"
    return Optimum(
        params, current, status, iteration, decrement, free[moving], boundaries
    )


def restated(
    likelihood: Likelihood, optimum: Optimum, params: Floats, free: Ints
) -> Optimum:
    """An optimum at equivalent `params`, such as with its latent classes reordered.

    The derivatives are evaluated again there. The status and the iterations are kept,
    and the `moving` parameters are followed to their new places by their values.
    """
    if params is optimum.params:
        return optimum
    relabelled = maximise(likelihood, params, free, maxiter=0)
    values = optimum.params[optimum.moving]
    moving = np.isin(params, values)
    if not np.isin(values, params).all():  # as a logit against a new reference class
        moving |= ~np.isin(params, optimum.params)
    return replace(
        relabelled,
        status=optimum.status,
        iterations=optimum.iterations,
        moving=free[moving[free]],
    )


def improved(likelihood: Likelihood, start: Floats, free: Ints) -> Floats:
    """Better starting values from a rough search over some parameters."""
    if not len(free):
        return start
    optimum = maximise(likelihood, start, free, tolerance=1e-2)
    return optimum.params if optimum.status in ("converged", "maxiter") else start
