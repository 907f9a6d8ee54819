"""Reasons to distrust a fit of the mode choices."""

from collections.abc import Callable

import numpy as np

from tumodels._arrays import Floats
from tumodels._messages import Message, counted, listed
from tumodels._mode_choice.postestimation.demand import Demand
from tumodels._mode_choice.postestimation.willingness_to_pay import DesignDerivative
from tumodels._report.frame import critical_value

# A curved utility may turn on the few longest trips, where the data says little.
_RISING = 0.1
_RULED_OUT = 1e-4  # a predicted share
_NO_SCALE = Message(
    "vanished_scale",
    "The scale has fallen to 0, so the cost has no effect, or one of the wrong sign.",
    "Valuations in money are then without bound.",
    "Fit the model in preference space.",
)
_IN_CLASS = (
    "Fix the class's runaway parameters with fixed=, or make them common to all "
    "classes with specific=."
)


def runaway_causes(
    demand: Demand,
    shares: Floats,
    fading: list[int],
    scale_vanishes: bool,
    in_class: bool,
) -> list[Message]:
    """Why the coefficients of a logit, or of a latent class, have no maximum.

    `shares` are the modes' predicted shares, and `fading` coefficients run to 0. So
    does the scale of WTP space if `scale_vanishes`, and all valuations then grow.
    """
    if scale_vanishes:
        return [_NO_SCALE]
    counts = np.bincount(demand.sample.chosen, minlength=demand.trips.n_modes)
    warnings = []
    for mode, count, share in zip(demand.table.modes, counts, shares, strict=True):
        if share > _RULED_OUT:
            continue
        if not count:
            warnings.append(
                Message(
                    "unchosen_mode",
                    f"Nobody chose the mode {mode!r}, so its own parameters cannot be "
                    "estimated.",
                    advice="Remove its rows, or merge it with another mode.",
                    subject=str(mode),
                )
            )
        elif in_class:
            warnings.append(
                Message(
                    "unchosen_in_class",
                    f"Nobody in this class chooses the mode {mode!r}, so the class has "
                    "no finite parameters for it.",
                    advice=_IN_CLASS,
                    subject=str(mode),
                )
            )
    if np.isin(demand.structure.utility.logarithmic, fading).any():
        return warnings  # a lognormal that fades is no sign of separation
    remedy = _IN_CLASS if in_class else "Remove it, or merge categories."
    return warnings or [
        Message(
            "separation",
            "This points to perfect separation.",
            "Some variable predicts a choice, or rules a mode out, without error.",
            remedy,
        )
    ]


def wrong_times(demand: Demand, params: Floats, weights: Floats) -> list[Message]:
    """Warnings for the modes whose utility rises with a travel time."""
    warnings = []
    for name, by_mode in demand.marginal_utilities.durations.items():
        modes = [
            demand.table.modes[mode]
            for mode, derivative in by_mode.items()
            if np.average(
                np.broadcast_to(derivative.at(params) > 0, len(derivative.rows)),
                weights=weights[demand.trips.trip[derivative.rows]],
            )
            > _RISING
        ]
        if modes:
            warnings.append(
                Message(
                    "utility_rises_with_time",
                    f"Utility rises with {name!r} for {listed(modes, 20)}.",
                    "The VTTS is negative there, as if people paid for slower trips.",
                    "Check that column for codes and slips, and the formula for a "
                    "missing constant or attribute.",
                    subject=f"{name} for {listed(modes, 20)}",
                )
            )
    return warnings


def wrong_costs(
    demand: Demand,
    params: Floats,
    weights: Floats,
    error_of: Callable[[DesignDerivative, Floats | None], float],
) -> list[Message]:
    """Warnings for modes whose utility rises with the cost, or hardly depends on it.

    The cost is too weak if its mean marginal utility is not significant at 5%, since
    Fieller's interval for a ratio is then unbounded. `error_of` gives the standard
    error of that mean, under some weights of the rows.
    """
    modes = demand.table.modes
    wrong = {}
    weak = {}
    for mode, derivative in demand.marginal_utilities.cost.items():
        marginal = derivative.at(params)
        if (marginal > 0).any():
            wrong[modes[mode]] = round((marginal > 0).mean() * len(derivative.rows))
        row_weights = (
            weights[demand.trips.trip[derivative.rows]] if len(marginal) > 1 else None
        )
        size = abs(np.average(marginal, weights=row_weights))
        error = error_of(derivative, row_weights)
        if size <= critical_value(0.05) * error:
            weak[modes[mode]] = size / error if error else 0.0
    cost = demand.structure.spec.cost
    warnings = []
    if wrong:
        warnings.append(
            Message(
                "utility_rises_with_cost",
                "The cost coefficient has the wrong sign on "
                f"{counted(sum(wrong.values()), 'row')} of {listed(wrong, 20)}.",
                f"Utility rises with {cost!r} there, and even a few such rows can "
                "spoil the mean VTTS.",
                "Check that column, and its terms in the formula.",
                subject=listed(wrong, 20),
            )
        )
    if weak:
        warnings.append(
            Message(
                "weak_cost",
                "The cost coefficient is too weak for a ratio, such as the VTTS.",
                f"The effect of {cost!r} has |z| = {min(weak.values()):.2f} for "
                f"{listed(weak, 20)}, so the VTTS has no bounded interval, whatever "
                "its standard error says.",
            )
        )
    return warnings
