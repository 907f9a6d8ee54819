"""Fixed rules for a mean over independent standard normals, and their error.

They serve predictions and values of time, whose integrands are broad. The likelihood,
whose integrands are narrow, uses adaptive importance sampling instead.

- In up to three dimensions the rule is the trapezoid rule on a lattice, whose error
  falls exponentially as the lattice gets finer. In three it is the body-centred cubic
  lattice, which needs fewer nodes than a grid.
- In more it is a quasi-Monte Carlo rule: the normal quantiles of Sobol points.

A *variant* of a rule has its nodes shifted. It is as accurate, so the gaps
between variants measure the error of any result that rests on the rule.
"""

from collections.abc import Callable
from contextvars import ContextVar
from functools import cache

import numpy as np
from scipy.special import ndtri

from tumodels._arrays import Floats
from tumodels._integration.sobol import BITS, digital_shifts, sobol

SOBOL_NODES = 4096
NEGLIGIBLE_ERROR = 1e-3  # relative to a result; a larger one gets a note
_LATTICES = {1: (12, 0.125), 2: (7.2, 0.4), 3: (5.5, 1.0)}  # the radius and the step
# In steps: a move to where the leading term of the error is most unlike.
_SHIFTS = {1: [0.5], 2: [0.5, 0.5], 3: [0.5, 0.25, 0.0]}
_variant: ContextVar[int] = ContextVar("variant", default=0)


def current_variant() -> int:
    """The variant in use: 0, except while `integration_error` is at work."""
    return _variant.get()


def normal_rule(dimensions: int, count: int = SOBOL_NODES) -> tuple[Floats, Floats]:
    """Nodes by dimension, and weights that sum to 1. `count` is for Sobol points."""
    if not dimensions:
        return np.zeros((0, 1)), np.ones(1)
    if dimensions in _LATTICES:
        return _lattice_rule(dimensions, current_variant())
    return _sobol_rule(dimensions, count, current_variant())


@cache
def _lattice_rule(dimensions: int, variant: int) -> tuple[Floats, Floats]:
    """The points of a lattice within a ball, weighted by the normal density."""
    radius, step = _LATTICES[dimensions]
    half = round(radius / step) + 1
    axis = step * np.arange(-half, half + 1)
    nodes = np.reshape(np.meshgrid(*[axis] * dimensions), (dimensions, -1))
    if dimensions == 3:
        nodes = np.hstack([nodes, nodes + step / 2])
    if variant:
        nodes = nodes + step * np.array(_SHIFTS[dimensions])[:, None] / variant
    nodes = nodes[:, np.linalg.norm(nodes, axis=0) < radius + 1e-9]
    weights = np.exp(-(nodes**2).sum(axis=0) / 2)
    return nodes, weights / weights.sum()


@cache
def _sobol_rule(dimensions: int, count: int, variant: int) -> tuple[Floats, Floats]:
    """Sobol points, each at the middle of one of `count` equally likely intervals."""
    bits = sobol(dimensions, 0, count) ^ digital_shifts(0, variant, (dimensions, 1))
    intervals = bits // (2**BITS // count)
    return ndtri((intervals + 0.5) / count), np.full(count, 1 / count)


def integration_error(
    compute: Callable[[], Floats], values: Floats, n_variants: int = 2
) -> Floats:
    """The error of the `values` that `compute` gave, from some variants of the rule.

    It is the root mean square of the gaps. A gap has the errors of two rules in it, so
    this errs upward by a factor of 1.4 to 2.
    """
    gaps = []
    for variant in range(1, 1 + n_variants):
        token = _variant.set(variant)
        try:
            with np.errstate(all="ignore"):
                gaps.append(compute() - values)
        finally:
            _variant.reset(token)
    return np.sqrt(np.mean(np.square(gaps), axis=0))
