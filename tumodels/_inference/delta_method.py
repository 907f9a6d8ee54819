"""The delta method."""

from collections.abc import Callable

import numpy as np

from tumodels._arrays import Floats, Ints


def jacobian(
    function: Callable[[Floats], Floats], params: Floats, free: Ints, scale: Floats
) -> Floats:
    """Central differences in the free parameters, which make the last axis."""
    columns = []
    for position in free:
        above, below = params.copy(), params.copy()
        above[position] += 2e-5 * scale[position]
        below[position] -= 2e-5 * scale[position]
        difference = function(above) - function(below)
        columns.append(difference / (above[position] - below[position]))
    return np.stack(columns, axis=-1)


def delta_errors(gradient: Floats, covariance: Floats) -> Floats:
    """Standard errors of quantities with these gradients."""
    variance = ((gradient @ covariance) * gradient).sum(axis=-1)
    # Two-way clusters can give a variance below zero, by more than rounding.
    negative = variance < -1e-9 * (gradient**2 @ np.abs(covariance.diagonal()))
    return np.sqrt(np.where(negative, np.nan, np.maximum(variance, 0)))
