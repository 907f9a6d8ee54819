"""Randomised quasi-Monte Carlo draws: Sobol's sequence under a digital shift.

A point of the sequence is a whole number of `BITS` bits in each dimension. An exclusive
or with random bits makes each point uniform, and keeps the points evenly spread. Every
unit gets a shift of its own, so that the errors of different units are independent.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.stats import qmc

from tumodels._arrays import Floats

BITS = 30
Bits = NDArray[np.int32]


def sobol(dimensions: int, first: int, count: int) -> Bits:
    """A stretch of the sequence, a row per dimension.

    `first` must be a multiple of a power of two that is at least `count`. In Gray code
    order such a stretch is the opening of the sequence, shifted by its own first point.
    """
    return _opening(dimensions, count) ^ _single(dimensions, first)


@cache
def _opening(dimensions: int, count: int) -> Bits:
    size = 1 << (count - 1).bit_length()
    points = qmc.Sobol(dimensions, scramble=False, bits=BITS).random(size)[:count]
    return (points.T * 2**BITS).astype(np.int32, order="C")


@cache
def _single(dimensions: int, index: int) -> Bits:
    engine = qmc.Sobol(dimensions, scramble=False, bits=BITS)
    point = (engine.fast_forward(index) if index else engine).random(1)
    return (point.T * 2**BITS).astype(np.int32)


def digital_shifts(seed: int, stream: int, shape: tuple[int, ...]) -> Bits:
    """Random bits. Each `stream` of a seed gives an independent set."""
    state = np.random.SeedSequence([seed, stream]).generate_state(int(np.prod(shape)))
    return (state >> (32 - BITS)).astype(np.int32).reshape(shape)


def logistic_variates(bits: Bits) -> Floats:
    """Standard logistic variates ``log(u / (1 - u))``, from uniform whole numbers."""
    below = bits + 0.5
    below /= 2**BITS - below
    return np.log(below, out=below)


def logistic_width(dimensions: int) -> float:
    """The scale of the logistic distribution that stands in for a standard normal.

    At 0.55 the two would have one variance. A wider one makes the importance weights
    vanish at the ends, which pays in few dimensions and wastes draws in many.
    """
    return 0.58 + 0.4 / dimensions**0.5
