"""Placing each unit's points on its posterior."""

from dataclasses import replace
from typing import Any

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._integration.integral import Bend, Integral, Place, Points, Terms
from tumodels._optimisation.likelihood import OutsideDomain

_NEAR = 0.02  # squared distance to the mode, in the posterior's deviations
_MOST_STEPS = 40
_LONGEST_STEP = 2.0
_LEAST_CURVATURE = 0.5  # the prior alone has 1; a lognormal can take some away


def _clipped(matrices: Floats, low: float, high: float, power: float) -> Floats:
    """A power of symmetric matrices, with their eigenvalues kept within limits."""
    if not np.isfinite(matrices).all():
        raise OutsideDomain("the likelihood overflows")
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * values.clip(low, high)[:, None] ** power) @ vectors.swapaxes(1, 2)


def _modes(integral: Integral, place: Place) -> tuple[Floats, Floats, Floats]:
    """Each posterior's mode, Laplace's covariance and the integrand's Hessian."""
    cholesky = place.cholesky[:, integral.n_known :]

    def at(e: Floats) -> list[Floats]:
        inputs = (place.location + e @ cholesky.T)[..., None]

        def task(batch: Any) -> tuple[Ints, Floats, Floats, Floats]:
            piece, some, _ = batch
            units = piece.units[some]
            found = piece.terms(some, inputs[units], 2)
            bent = found.second()[:, found.rows, 0]
            return units, found.value[:, 0], found.gradient[..., 0], bent

        value, gradient, hessian = integral.gathered(task, 1)
        return [value - (e**2).sum(axis=1) / 2, gradient @ cholesky - e, hessian]

    mode, length = place.points.mean, np.ones(integral.n_units)
    state = at(mode)
    for _ in range(_MOST_STEPS):
        precision = np.eye(mode.shape[1]) - cholesky.T @ state[2] @ cholesky
        covariance = _clipped(precision, _LEAST_CURVATURE, 1e10, -1)
        step = (covariance @ state[1][..., None])[..., 0]
        if (step * state[1]).sum(axis=1).max() < _NEAR:
            return mode + step, covariance, state[2]
        size = np.linalg.norm(step, axis=1) / _LONGEST_STEP
        trial = mode + step * (length / np.maximum(size, 1))[:, None]
        found = at(trial)
        better = found[0] >= state[0] - 1e-9
        mode, length = (
            np.where(better[:, None], trial, mode),
            np.where(better, 1, length / 3),
        )
        for old, new in zip(state, found, strict=True):
            old[better] = new[better]
    return mode, covariance, state[2]


def _root(integral: Integral, place: Place, covariance: Floats) -> Floats:
    """A root whose first columns are all that moves the skewed inputs."""
    root: Any = np.linalg.cholesky(covariance)
    if not len(integral.skewed):
        return root
    moves = place.cholesky[integral.skewed, integral.n_known :] @ root
    turn, upper = np.linalg.qr(moves.swapaxes(1, 2), "complete")
    turn[..., : len(integral.skewed)] *= np.copysign(1, upper.diagonal(0, 1, 2))[
        :, None
    ]
    return root @ turn


def _covariance(mean: Floats, second: Floats) -> Floats:
    return second - mean[:, :, None] * mean[:, None]


def _matched(integral: Integral, place: Place) -> Points:
    """Points with the moments that a pilot finds, and their best moves.

    The slope of a log posterior has mean 0, and covariance -1 with its variable.
    What the points show of those corrects their moments: exactly, for a normal.
    """
    pilot, count, metrics = place.points, len(integral.random), {}
    cholesky, ridge = place.cholesky[:, integral.n_known :], 1e-6 * np.eye(count)

    def task(batch: Any) -> tuple[Any, ...]:
        units = batch[0].units[batch[1]]
        root = pilot.root[units]
        white = np.linalg.inv(root)

        def summand(weights: Floats, terms: Terms, e: Floats, _: Any) -> list[Floats]:
            straight, slope = e, cholesky.T @ terms.gradient - e
            if (bend := pilot.bend) is not None:
                shear, rates = bend.at(units, e)
                along = bend.directions[units].swapaxes(1, 2) @ slope
                straight, slope = e - shear, slope + bend.lean.T @ (rates * along)
            t = white @ (straight - pilot.mean[units, :, None])
            both = np.concatenate([t, root.swapaxes(1, 2) @ slope], axis=1)
            weighted = both * weights[:, None]
            sums = [weighted.sum(axis=2), weighted @ both.swapaxes(1, 2)]
            return sums + integral.moments(weights, terms, e, None)

        sums = integral.sums(place, summand, 1, batch)[2]
        of_t, of_slope = np.split(_covariance(*sums[:2])[..., :count], 2, axis=1)
        ratio = np.linalg.solve(ridge - of_slope.swapaxes(1, 2), of_t + ridge)
        ratio = _clipped((ratio + ratio.swapaxes(1, 2)) / 2, 0.3, 20, 1)
        # On a cliff one point's slope can be of any size.
        correction = ratio @ sums[0][:, count:, None]
        correction /= np.linalg.norm(correction, axis=1, keepdims=True).clip(1)
        shift = sums[0][:, :count, None] + correction
        covariance = root @ ratio @ root.swapaxes(1, 2)

        # The move that leaves the weights as even as can be.
        spread, jacobian = _covariance(*sums[2:]), integral.jacobians(place, units)[1]
        move = np.zeros((spread.shape[1], count))
        move[: integral.n_inputs], move[-count:] = cholesky, np.eye(count)
        with_move = move.T @ spread
        transport = -np.linalg.solve(with_move @ move + ridge, with_move @ jacobian)
        jacobian += move @ transport
        right = (spread @ jacobian).reshape(-1, integral.size)
        metrics[int(units[0])] = jacobian.reshape(-1, integral.size).T @ right
        return units, (root @ shift)[..., 0], covariance, transport

    shift, covariance, transport = integral.gathered(task, pilot.draws)
    return replace(
        pilot,
        mean=pilot.mean + shift,
        root=_root(integral, place, covariance),
        transport=transport,
        metric=np.sum([metrics[key] for key in sorted(metrics)], axis=0) / len(shift),
    )


def _narrowing(integral: Integral, hessian: Floats, covariance: Floats) -> Floats:
    """The mean relative gain in precision, as a form in a change of loadings."""
    own = np.flatnonzero(integral.cells[1] >= integral.n_known)
    rows = integral.random[integral.cells[0, own]]
    columns = integral.cells[1, own] - integral.n_known
    products = (
        hessian[:, rows[:, None], rows] * covariance[:, columns[:, None], columns]
    )
    form, places = (
        np.zeros((integral.size,) * 2),
        integral.n_first + integral.n_inputs + own,
    )
    form[np.ix_(places, places)] = -products.mean(axis=0)
    return form


def centred(
    integral: Integral,
    params: Floats,
    seed: int,
    rough: bool = False,
    like: Points | None = None,
) -> Points:
    """Points with each posterior's mean and covariance, and how its mean moves.

    They depend on the parameters and the seed alone, unless they start from points
    `like` them. Their number is for the caller to set.
    """
    count, skewed = len(integral.random), integral.skewed
    still = np.zeros((integral.n_units, count, integral.size))
    start = still[..., 0]
    if like is not None:
        start = like.mean + like.transport @ (params - like.centre)
    size = 16 << (count > 2 and not rough) + (count > 4) + (count > 7)
    points = Points(params, start, still, still, still, size, seed, stream=1)
    place = integral.place(params, points)
    mode, covariance, hessian = _modes(integral, place)
    points = replace(points, mean=mode, root=_root(integral, place, covariance))
    if 0 < len(skewed) < count:
        cholesky = place.cholesky[:, integral.n_known :]
        rest = points.root[..., len(skewed) :]
        directions = rest @ (cholesky @ rest).swapaxes(1, 2) @ hessian[..., skewed]
        points = replace(points, bend=Bend(cholesky[skewed], mode, directions))
    points = _matched(integral, replace(place, points=points))
    if len(skewed) and not rough:  # Laplace's points barely reach a shelf
        points = replace(points, draws=4 * size, transport=still)
        points = _matched(integral, replace(place, points=points))
    narrowing = _narrowing(integral, hessian, covariance)
    return replace(points, stream=0, rough=rough, narrowing=narrowing)
