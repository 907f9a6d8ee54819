"""Choosing among the ends of several searches, and saying why one is no maximum."""

from collections.abc import Sequence
from typing import Any

from tumodels._arrays import Ints
from tumodels._messages import listed
from tumodels._optimisation.newton import MAXITER, Optimum

SAME_OPTIMUM = 1e-4  # searches whose log-likelihoods differ by less found one optimum


def best(optima: Sequence[Optimum]) -> Optimum:
    """The highest interior maximum; failing that, the highest point."""
    candidates = [optimum for optimum in optima if optimum.is_maximum] or optima
    highest = max(optimum.evaluation.value for optimum in candidates)
    return next(item for item in candidates if item.evaluation.value >= highest - 1e-9)


def distinct(optima: Sequence[Optimum], free: Ints) -> list[list[Any]]:
    """Group the searches that ended at the same optimum, highest first.

    Two are the same if they have one status, and their log-likelihoods differ by less
    than `SAME_OPTIMUM` plus four simulation errors. Each row has the log-likelihood,
    the number of starts, the status, whether it is the `best`, and the free parameters.
    """
    winner = best(optima)
    groups: list[list[Optimum]] = []
    for optimum in sorted(optima, key=lambda item: -item.evaluation.value):
        for group in groups:
            gap = group[0].evaluation.value - optimum.evaluation.value
            noise = 4 * optimum.integration.error if optimum.integration else 0
            if gap < SAME_OPTIMUM + noise and group[0].status == optimum.status:
                group.append(optimum)
                break
        else:
            groups.append([optimum])
    return [
        [
            group[0].evaluation.value,
            len(group),
            group[0].status,
            any(item is winner for item in group),
            *group[0].params[free],
        ]
        for group in groups
    ]


def convergence_warnings(
    optimum: Optimum, names: Sequence[str], n_starts: int
) -> list[str]:
    """Why the best of `n_starts` searches is no interior maximum, and what to try."""
    more_starts = f"Try n_starts={max(10, 3 * n_starts)}"
    moving = listed([names[i] for i in optimum.moving], 8)
    unsettled = f" Still moving: {moving}." if moving else ""
    if optimum.status == "edge":
        return [
            "The search ended on an edge, not at an interior maximum. "
            f"For {listed([names[i] for i in boundary.parameters], 8)}: {boundary.text}"
            for boundary in optimum.boundaries
        ]
    if optimum.status == "boundary":
        return [
            "The maximum lies on a boundary of "
            f"{listed([names[i] for i in boundary.parameters], 8)}. There "
            f"{boundary.text} Its z test does not hold, and the other errors take it "
            "as given."
            for boundary in optimum.boundaries
        ]
    texts = {
        "runaway": f"The likelihood has no maximum: it keeps rising as {moving} run "
        "away. Their values, their standard errors and what derives from them mean "
        "nothing. Fix one with fixed=, or simplify the model.",
        "flat": "The data do not identify every parameter. The search ended where the "
        "likelihood is flat in some direction. Simplify the model.",
        "stalled": f"The search stalled short of a maximum.{unsettled} {more_starts} "
        "or other start_params.",
        "maxiter": "The search ran out of iterations short of a maximum."
        f"{unsettled} "
        f"{'Raise maxiter' if optimum.iterations < MAXITER else more_starts}, "
        "or other start_params.",
    }
    return [texts[optimum.status]] if optimum.status in texts else []
