"""Finite differences of functions that may have jumps, kinks or a bounded domain.

With ``f(s)`` for the function at ``s`` steps from the point, there are three
second-order formulas for the derivative per step, each with its second difference::

    central  = (f(1) - f(-1)) / 2                        |f(1) - 2 f(0) + f(-1)|
    forward  = 2 (f(1) - f(0)) - (f(2) - f(0)) / 2       |f(2) - 2 f(1) + f(0)|
    backward = 2 (f(0) - f(-1)) - (f(0) - f(-2)) / 2     |f(-2) - 2 f(-1) + f(0)|

A second difference is tiny where the function is smooth, large across a jump or a kink,
and NaN beyond the domain. So each element takes the formula with the smallest one, as
in an essentially non-oscillatory (ENO) scheme. A factor of 4 favours the central
formula over the others, and the forward one over the backward.
"""

from collections.abc import Callable

import numpy as np

from tumodels._arrays import Floats

STEP = 1e-5
VERTICAL = 1e100  # in place of infinity, which a dummy's 0 would turn into NaN
_TINY = 1e-7  # of a step


@np.errstate(all="ignore")
def per_step(at: Callable[[float], Floats]) -> Floats:
    """The derivative of ``at(s)`` at 0, from whole steps, element by element.

    A jump is no part of the derivative. At a kink it is the derivative on the right,
    and at an end of the domain the one on the inner side.
    """
    below = at(-1)
    here = at(0)
    above = at(1)
    noise = 1e-13 * np.abs(here)
    central = (above - below) / 2
    second_difference = np.abs(above - 2 * here + below)
    if (second_difference <= 1e-4 * np.abs(central) + noise).all():
        return central
    estimates = [central]  # then forward and backward
    second_differences = [second_difference / 4]
    for near, far, sign in ((above, at(2), 1), (below, at(-2), -1)):
        estimates.append(sign * (2 * (near - here) - (far - here) / 2))
        second_differences.append(np.abs(far - 2 * near + here))
    middle, upper, lower = np.nan_to_num(second_differences, nan=np.inf, posinf=np.inf)
    one_sided = np.where(upper <= 4 * lower + noise, estimates[1], estimates[2])
    return np.where(middle <= np.minimum(upper, lower) + noise, central, one_sided)


def _excess_power(at: Callable[[float], Floats]) -> Floats:
    """``p - 1`` where ``at(s) - at(0)`` is in proportion to ``s**p``, and else 0.

    The slope of such a function changes by the same factor from ``s = 1e-4`` to 0.01 as
    from there to 1. Neither curvature nor rounding does that.
    """
    here = at(0)
    low, middle, high = (np.log(np.abs(at(s) - here) / s) for s in (1e-4, 1e-2, 1))
    first, second = (middle - low) / np.log(100), (high - middle) / np.log(100)
    is_power = (np.abs(first - second) < 0.1 * np.abs(second)) & (np.abs(second) > 1e-3)
    return np.where(is_power, second, 0.0)


@np.errstate(all="ignore")
def elementwise(function: Callable[[Floats], Floats], x: Floats) -> Floats:
    """The derivative of a function that works on each element of `x` alone.

    The step is ``STEP * |x|``, or ``STEP * mean(|x|)`` where ``x`` is 0. At 0 the
    function is also tried a `_TINY` fraction of a step away. If it has moved more than
    twice as far there as a straight line would, it is ``steep``, in one of two ways:

    - It has made over half of the whole step's ``rise``: it jumps at 0. The derivative
      is the one on the left if `per_step` took that side, and otherwise 0.
    - It has made less, as a square root does. The derivative is infinite, and
      `VERTICAL` stands for that.

    At 0 a power ``x**p`` has the derivative 0 if ``p > 1``, and an infinite one if
    ``p < 1``. For a ``p`` near 1, only `_excess_power` shows that.
    """
    step = STEP * np.where(x == 0, np.abs(x).mean() or 1.0, np.abs(x))
    change = per_step(lambda s: function(x + s * step))
    if (x == 0).any():
        # Powers and logarithms of a cost are singular at 0, where many rows sit.
        here, rise, tiny_rise, fall = (
            function(x + s * step) for s in (0, 1, _TINY, -1)
        )
        rise, tiny_rise, fall = rise - here, tiny_rise - here, here - fall
        steep = (
            np.abs(tiny_rise) > 2 * _TINY * np.abs(rise) + 1e-14 * np.abs(here)
        ) & (x == 0)
        jumps = np.abs(tiny_rise) > 0.5 * np.abs(rise)
        beside_jump = np.where(np.isclose(change, fall, rtol=0.1, atol=0), change, 0.0)
        beside_jump = np.where(
            np.isclose(change, rise, rtol=0.1, atol=0), 0.0, beside_jump
        )
        excess = np.where(x == 0, _excess_power(lambda s: function(x + s * step)), 0)
        change = np.where(excess > 0, 0.0, change)
        steep |= excess < 0
        change = np.where(steep, np.where(jumps, beside_jump, VERTICAL * rise), change)
    return change / step
