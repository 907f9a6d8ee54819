"""The delta method: standard errors of a smooth function of the estimates.

With `gradient` the function's derivative in the free parameters::

    std_err = sqrt(gradient @ covariance @ gradient)
"""

from collections.abc import Callable

import numpy as np

from tumodels._arrays import Floats, Ints


def jacobian(
    function: Callable[[Floats], Floats], params: Floats, free: Ints, scale: Floats
) -> Floats:
    """The derivative of `function` at `params`, by central differences.

    For each free parameter it is ``(f(x + h) - f(x - h)) / (2 h)``, with
    ``h = 2e-5 * scale``. The free parameters make the last axis of the result.
    """
    columns = []
    for position in free:
        above, below = params.copy(), params.copy()
        above[position] += 2e-5 * scale[position]
        below[position] -= 2e-5 * scale[position]
        difference = function(above) - function(below)
        columns.append(difference / (above[position] - below[position]))
    return np.stack(columns, axis=-1)


def delta_errors(gradient: Floats, covariance: Floats) -> Floats:
    """``sqrt(g @ covariance @ g)`` for each gradient ``g`` along the last axis.

    A variance that is negative by more than rounding gives NaN.
    """
    variance = ((gradient @ covariance) * gradient).sum(axis=-1)
    # Two-way clusters can give a variance below zero, by more than rounding.
    negative = variance < -1e-9 * (gradient**2 @ np.abs(covariance.diagonal()))
    return np.sqrt(np.where(negative, np.nan, np.maximum(variance, 0)))
