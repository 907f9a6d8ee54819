"""Numerical slopes of functions that may jump, bend sharply or end."""

from collections.abc import Callable

import numpy as np

from tumodels._arrays import Floats

STEP = 1e-5
VERTICAL = 1e100  # in place of infinity, which a dummy's 0 would turn into NaN
_TINY = 1e-7  # of a step


@np.errstate(all="ignore")
def per_step(at: Callable[[float], Floats]) -> Floats:
    """The derivative of ``at(s)`` at 0, from whole steps, element by element.

    Each element uses the smoothest three of five points, so a jump is no part of
    its slope. A kink takes the slope above it, and an end that of the inner side.
    """
    below, here, above = at(-1), at(0), at(1)
    noise = 1e-13 * np.abs(here)
    central, bend = (above - below) / 2, np.abs(above - 2 * here + below)
    if (bend <= 1e-4 * np.abs(central) + noise).all():
        return central
    slopes, bends = [central], [bend / 4]
    for near, far, sign in ((above, at(2), 1), (below, at(-2), -1)):
        slopes.append(sign * (2 * (near - here) - (far - here) / 2))
        bends.append(np.abs(far - 2 * near + here))
    middle, upper, lower = np.nan_to_num(bends, nan=np.inf, posinf=np.inf)
    sided = np.where(upper <= 4 * lower + noise, slopes[1], slopes[2])
    return np.where(middle <= np.minimum(upper, lower) + noise, central, sided)


@np.errstate(all="ignore")
def slope(function: Callable[[Floats], Floats], x: Floats) -> Floats:
    """The derivative of a function that works on each element of `x` alone."""
    step = STEP * np.where(x == 0, np.abs(x).mean() or 1.0, np.abs(x))
    found = per_step(lambda s: function(x + s * step))
    if (x == 0).any():
        # Powers and logarithms of a cost are singular at 0, where many rows sit.
        here, rise, first, fall = (function(x + s * step) for s in (0, 1, _TINY, -1))
        rise, first, fall = rise - here, first - here, here - fall
        steep = (np.abs(first) > 2 * _TINY * np.abs(rise) + 1e-14 * np.abs(here)) & (
            x == 0
        )
        jumps = np.abs(first) > 0.5 * np.abs(rise)
        inner = np.where(np.isclose(found, fall, rtol=0.1, atol=0), found, 0.0)
        inner = np.where(np.isclose(found, rise, rtol=0.1, atol=0), 0.0, inner)
        found = np.where(steep, np.where(jumps, inner, VERTICAL * rise), found)
    return found / step
