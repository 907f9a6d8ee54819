"""Quasi-random points for integrals over nearly standard normal variables.

They are Sobol points under a logistic distribution. Its tails are about those of a
t(7), so the weights fall to 0 at the ends and cover a one-sided posterior too.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.stats import qmc

from tumodels._arrays import Floats

BITS = 30
Bits = NDArray[np.int32]
_RULE = 1024
_GRIDS = {1: (12, 193), 2: (7.2, 37)}  # by dimensions: the reach, and nodes a side


def sobol(dimensions: int, first: int, count: int) -> Bits:
    """A stretch of the sequence as whole numbers, a row per dimension."""
    return _opening(dimensions, count) ^ _single(dimensions, first)


@cache
def _opening(dimensions: int, count: int) -> Bits:
    size = 1 << (count - 1).bit_length()
    points = qmc.Sobol(dimensions, scramble=False, bits=BITS).random(size)[:count]
    return (points.T * 2**BITS).astype(np.int32, order="C")


@cache
def _single(dimensions: int, index: int) -> Bits:
    """In Gray code order, a stretch that is aligned is the opening, shifted by this."""
    engine = qmc.Sobol(dimensions, scramble=False, bits=BITS)
    point = (engine.fast_forward(index) if index else engine).random(1)
    return (point.T * 2**BITS).astype(np.int32)


def shifts(seed: int, stream: int, units: int, dimensions: int) -> Bits:
    """A digital shift for each unit, so that the errors of their integrals cancel."""
    state = np.random.SeedSequence([seed, stream]).generate_state(units * dimensions)
    return (state >> (32 - BITS)).astype(np.int32).reshape(units, dimensions, 1)


def spread(bits: Bits, n_heavy: int = 0) -> tuple[Floats, Floats]:
    """Points, and their log density but for a constant. Dimensions are axis -2.

    The first `n_heavy` follow a t(2).
    """
    below = (bits + 0.5) / 2**BITS
    above = 1 - below
    points, density = np.log(below / above), below * above
    if n_heavy:
        heavy = ..., slice(n_heavy), slice(None)
        root = np.sqrt(density[heavy])
        points[heavy] = (below[heavy] - above[heavy]) / root
        density[heavy] *= root
    # Wide points pay in few dimensions, and are wasted in many.
    points *= 0.58 + 0.4 / bits.shape[-2] ** 0.5
    return points, np.log(density.prod(axis=-2))


@cache
def normal_rule(dimensions: int) -> tuple[Floats, Floats]:
    """Points and weights for a mean over standard normals, symmetric around 0."""
    if not dimensions:
        return np.zeros((0, 1)), np.ones(1)
    if dimensions in _GRIDS:  # the trapezoid rule, whose error falls exponentially
        reach, nodes = _GRIDS[dimensions]
        axes = [np.linspace(-reach, reach, nodes)] * dimensions
        points = np.reshape(np.meshgrid(*axes), (dimensions, -1))
        points = points[:, np.linalg.norm(points, axis=0) < reach + 1e-9]
        weights = np.exp(-(points**2).sum(axis=0) / 2)
        return points, weights / weights.sum()
    half, density = spread(sobol(dimensions, 0, _RULE // 2) + 2**BITS // _RULE)
    weights = np.tile(np.exp(-(half**2).sum(axis=0) / 2 - density), 2)
    points, weights = np.hstack([half, -half]), weights / weights.sum()
    root = np.linalg.cholesky((points * weights) @ points.T)
    return np.asarray(np.linalg.solve(root, points), float), weights
