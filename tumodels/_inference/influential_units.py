"""Finding the few observations that decide a coefficient."""

from collections.abc import Mapping

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._optimisation.likelihood import Likelihood
from tumodels._optimisation.linalg import inverse
from tumodels._optimisation.newton import maximise

_FEW = 5
_AMONG = 100  # a dummy for a small group rests on few rows, as its error shows
_SHARE = 0.5
_ERRORS = 3
_NEAR = 1e-2  # a tenth of a standard error
_SLIGHT = 0.2  # a first Newton step below this share needs no refit


def influential_units(
    likelihood: Likelihood,
    params: Floats,
    free: Ints,
    scores: Floats,
    watched: Mapping[int, float],
) -> tuple[int, Ints, float] | None:
    """A coefficient, the few units that decide it, and its value without them.

    They hold most of its squared scores, and leaving them out moves it by both
    three standard errors and its factor in `watched`.
    """
    steps: dict[tuple[int, ...], Floats] = {}
    for position, factor in watched.items():
        squares = scores[position] ** 2
        total = squares.sum()
        if _FEW * squares.max() <= _SHARE * total or np.count_nonzero(squares) < _AMONG:
            continue
        top = np.argsort(-squares)[:_FEW]
        top = top[squares[top] > 0.01 * total]
        if squares[top].sum() <= _SHARE * total:
            continue
        weights = likelihood.weights.copy()
        weights[top] = 0
        place = int(np.searchsorted(free, position))
        if tuple(top) not in steps:
            first = likelihood.reweighted(weights).evaluate(params)
            steps[tuple(top)] = (
                inverse(-first.hessian[free][:, free]) @ first.gradient[free]
            )
        if abs(steps[tuple(top)][place]) < _SLIGHT * abs(params[position]):
            continue
        rest = maximise(likelihood.reweighted(weights), params, free, 60, _NEAR)
        error = np.sqrt(inverse(-rest.evaluation.hessian[free][:, free])[place, place])
        value = rest.params[position]
        least = max(
            _ERRORS * error, (1 - 1 / factor) * max(abs(value), abs(params[position]))
        )
        if rest.converged and abs(value - params[position]) > least:
            return position, np.sort(top), float(value)
    return None
