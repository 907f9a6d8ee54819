"""Case-deletion diagnostics: finding the few units that decide a coefficient.

Refitting without each unit would be slow, so each coefficient passes three screens:

1. At most `_FEW` units hold over `_SHARE` of its sum of squared scores.
2. Without them, one Newton step, ``inverse(-hessian) @ gradient``, moves it by at least
   `_SLIGHT` of its size. This is the one-step approximation to the deletion.
3. A refit without them moves it by more than both of::

       _ERRORS * (its standard error in the refit)
       (1 - 1 / factor) * max(abs(old value), abs(new value))

For two values of one sign, the second says that one is over `factor` times the other.
"""

from collections.abc import Mapping

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._optimisation.likelihood import Likelihood
from tumodels._optimisation.linalg import inverse
from tumodels._optimisation.newton import maximise

_FEW = 5  # the most units to leave out
# A coefficient must concern this many units. A dummy for a small group rests on few
# rows, as its standard error shows already.
_AMONG = 100
_SHARE = 0.5
_ERRORS = 3
_NEAR = 1e-2  # the refit's tolerance: a tenth of a standard error, squared
_SLIGHT = 0.2  # a first Newton step below this share needs no refit


def influential_units(
    likelihood: Likelihood,
    params: Floats,
    free: Ints,
    scores: Floats,
    watched: Mapping[int, float],
) -> tuple[int, Ints, float] | None:
    """The first coefficient that a few units decide, or None if there is none.

    `scores` has all parameters by units. `watched` maps the position of each
    coefficient to check to its `factor`: how many times larger or smaller it must
    become when the units are left out. The result is its position, those units, and its
    value without them.
    """
    newton_steps: dict[tuple[int, ...], Floats] = {}
    for position, factor in watched.items():
        squares = scores[position] ** 2
        total = squares.sum()
        # A quick bound, which spares the sort for most coefficients.
        if _FEW * squares.max() <= _SHARE * total or np.count_nonzero(squares) < _AMONG:
            continue
        suspects = np.argsort(-squares)[:_FEW]
        suspects = suspects[squares[suspects] > 0.01 * total]
        if squares[suspects].sum() <= _SHARE * total:
            continue
        weights = likelihood.weights.copy()
        weights[suspects] = 0
        free_position = int(np.searchsorted(free, position))
        # The same units are often suspect for several coefficients.
        if tuple(suspects) not in newton_steps:
            evaluation = likelihood.reweighted(weights).evaluate(params)
            newton_steps[tuple(suspects)] = (
                inverse(-evaluation.hessian[free][:, free]) @ evaluation.gradient[free]
            )
        if abs(newton_steps[tuple(suspects)][free_position]) < _SLIGHT * abs(
            params[position]
        ):
            continue
        refit = maximise(likelihood.reweighted(weights), params, free, 60, _NEAR)
        error = np.sqrt(
            inverse(-refit.evaluation.hessian[free][:, free])[
                free_position, free_position
            ]
        )
        value = refit.params[position]
        threshold = max(
            _ERRORS * error, (1 - 1 / factor) * max(abs(value), abs(params[position]))
        )
        if refit.converged and abs(value - params[position]) > threshold:
            return position, np.sort(suspects), float(value)
    return None
