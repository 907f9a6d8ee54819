"""The log-likelihood of a logit with only the modes' constants, by Newton's method.

Draw an arrow from each chosen mode to those that it beat. Between two strongly
connected components of that graph, the constants part without limit, and the loser's
probability goes to 0. So the supremum is the maximum of a logit in which each trip has
only the modes of its chosen one's component, and there it is attained. With ``P`` the
probabilities by mode and trip, and ``a`` the weights::

    gradient = chosen_weights - P @ a
    hessian  = (P * a) @ P.T - diag(P @ a)
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

from tumodels._arrays import Bools, Floats, Ints
from tumodels._mode_choice.likelihood.blocks import DifferencedBlock

#: A block's chosen modes, its weights, and which modes compete, by mode and trip.
_Trips = tuple[Ints, Floats, Bools]


def _competing(blocks: list[DifferencedBlock], weights: Floats) -> list[_Trips]:
    """The trips that count, with the modes of their chosen one's component."""
    count = 1 + max(max(b.chosen.max(), b.non_chosen.max(initial=0)) for b in blocks)
    beats, parts = np.zeros((count, count), bool), []
    for block in blocks:
        used = weights[block.trips] > 0
        chosen = block.chosen[used]
        slot, trip = np.nonzero(block.unavailable[:, used] == 0)
        losers = block.non_chosen[:, used][slot, trip]
        beats[chosen[trip], losers] = True
        offered = np.zeros((count, len(chosen)), bool)
        offered[losers, trip] = offered[chosen, np.arange(len(chosen))] = True
        parts.append((chosen, weights[block.trips][used], offered))
    component = connected_components(beats, connection="strong")[1]
    kept = np.unique(np.concatenate([chosen for chosen, _, _ in parts]))
    return [
        (
            np.searchsorted(kept, chosen),
            shares,
            offered[kept] & (component[kept, None] == component[chosen]),
        )
        for chosen, shares, offered in parts
    ]


def _evaluate(parts: list[_Trips], constants: Floats) -> tuple[float, Floats, Floats]:
    """The log-likelihood, its gradient, and minus its Hessian."""
    count, sizes = len(constants), np.exp(constants)
    value, gradient, information = 0.0, np.zeros(count), np.zeros((count, count))
    for chosen, weights, offered in parts:
        p = np.where(offered, sizes[:, None], 0.0)
        p /= p.sum(axis=0)
        value += float(np.log(p[chosen, np.arange(len(chosen))]) @ weights)
        predicted = p @ weights
        gradient += np.bincount(chosen, weights, count) - predicted
        p *= np.sqrt(weights)
        information += np.diag(predicted) - p @ p.T
    return value, gradient, information


@np.errstate(all="ignore")
def constants_only(blocks: list[DifferencedBlock], weights: Floats) -> float:
    """The highest log-likelihood that the modes' constants alone can approach."""
    parts = _competing(blocks, weights)
    count = len(parts[0][2])
    wins = sum(np.bincount(chosen, shares, count) for chosen, shares, _ in parts)
    constants = np.log(wins / sum(offered @ shares for _, shares, offered in parts))
    value, gradient, information = _evaluate(parts, constants)
    # Each component's level is free. The gradient is 0 in it, so a ridge will do.
    ridge = np.diag(1e-9 * wins * np.ones(count))
    step = np.linalg.solve(information + ridge, gradient)
    while gradient @ step > 1e-13 * max(-value, 1):
        trial = _evaluate(parts, constants + step)
        if not trial[0] > value:
            step = step / 2
            continue
        constants, (value, gradient, information) = constants + step, trial
        step = np.linalg.solve(information + ridge, gradient)
    return value
