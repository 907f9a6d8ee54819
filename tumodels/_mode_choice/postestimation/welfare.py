"""The welfare of a change to trips, over people's random coefficients.

The gain of a trip is ``sum(weights * surplus(draw))`` over the draws of a quadrature
rule for the random coefficients. If a trip's modes share one marginal utility of money,
before and after, the gain is the change in the mean of ``logsum / marginal utility``,
which is quicker (`by_logsum`).
"""

from collections.abc import Hashable

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._input.matching import shared_codes
from tumodels._messages import Message, listed
from tumodels._mode_choice.data.column_kinds import is_constant_within
from tumodels._mode_choice.postestimation.consumer_surplus import (
    UNBOUNDED,
    ConsumerSurplus,
)
from tumodels._mode_choice.postestimation.demand import Demand
from tumodels._mode_choice.postestimation.marginal_utilities import RELATIVE
from tumodels._mode_choice.postestimation.willingness_to_pay import WillingnessToPay

NO_MEAN = Message(
    "no_welfare",
    "The marginal utility of money is 0 for some people, so a value in money has no "
    "mean.",
    advice="For a mean, every coefficient of the cost must keep one sign, as a single "
    '"-lognormal" one does.',
)
_NO_SCALE = Message(
    "no_welfare",
    "The scale is 0 for some people, so a value in money has no mean.",
    advice='Make it "lognormal".',
)
_DRAWS = 512  # fewer than for predictions, since each takes a path of its own
_RESCALED = Message(
    "no_welfare",
    "The scenario changes the scale of utility, which has no price: the scale "
    "multiplies the level of utility too, and only differences are identified.",
)


def _changed_traits(before: Demand, after: Demand) -> list[Hashable]:
    """The columns that change, and have one value per trip both before and after."""
    kinds, possible = before.marginal_utilities.kinds, after.possible
    old_rows, new_rows = (s.trips.row_of.max(axis=0)[possible] for s in (before, after))
    names = []
    for name in before.structure.variables.columns:
        old, new = (s.marginal_utilities.columns[name] for s in (before, after))
        if name in kinds.roles or not is_constant_within(new, after.trips.trip):
            continue
        old, new = old.iloc[old_rows], new.iloc[new_rows]
        if old.dtype.kind in "if" and new.dtype.kind in "if":
            # A copy may have been stored with fewer digits.
            same = np.allclose(old, new, rtol=1e-7, atol=0, equal_nan=True)
        else:
            same = np.array_equal(*shared_codes(old, new))
        if not same and kinds.is_trait(name):
            names.append(name)
    return names


def _unidentified(
    before: Demand, after: Demand, traits: list[Hashable]
) -> Message | None:
    """Why the change in the level of utility is not known; None if it is."""
    omitted = before.structure.omitted
    kinds = before.marginal_utilities.kinds
    names = list(filter(kinds.shifts_constants, traits))
    if names:
        return Message(
            "no_welfare",
            RELATIVE.format(names[0]),
            "The shares are not affected.",
            "If the column describes one mode, and not the traveller or the trip, make "
            "it 0 on the rows of the others.",
        )
    # What the omitted columns add is the same for all modes, so one row of a trip does.
    rows = [s.trips.row_of.max(axis=0)[after.possible] for s in (before, after)]
    hidden = omitted.hides_change(
        before.marginal_utilities.columns.take(rows[0]),
        after.marginal_utilities.columns.take(rows[1]),
        after.trips.design[:, rows[1]] - before.trips.design[:, rows[0]],
    )
    columns = [omitted.encoder.names[i] for i in np.flatnonzero(hidden.any(axis=1))]
    if not columns:
        return None
    return Message(
        "no_welfare",
        f"The scenario changes {listed(columns)}, which moves the utility of all modes "
        "alike by an unknown amount: only differences of utility are identified.",
        "The shares are not affected.",
    )


class Welfare:
    """The mean `ConsumerSurplus` by trip, as a function of the parameters.

    `refusal` says why there is none, and `traits` are the columns with one value per
    trip that the scenario changes.
    """

    def __init__(
        self, before: Demand, after: Demand, weights: Floats, estimates: Floats
    ) -> None:
        self.utility = utility = before.structure.utility
        self.states = (before, after)
        self.possible = after.possible
        self.surplus = ConsumerSurplus(
            before, after, weights, utility.design_coefficients(estimates)
        )
        self.beyond, self.refusal = self.surplus.beyond, self.surplus.refusal
        self.by_logsum = False
        self.traits = _changed_traits(before, after)
        self.refusal = _unidentified(before, after, self.traits) or self.refusal
        if len(utility.random) and self.surplus.idle:
            # A change may leave the median person's utility alone, but no other's.
            other = utility.at_draws(estimates, np.ones((len(utility.random), 1)))[:, 0]
            self.surplus = ConsumerSurplus(
                before, after, weights, utility.design_coefficients(other)
            )
        if self.surplus.idle or self.refusal:
            return
        old, new = (
            s.trips.scaling[:, s.trips.row_of.max(axis=0)[self.possible]]
            for s in self.states
        )
        changed = np.flatnonzero(~np.isclose(old, new, rtol=1e-12, atol=0).all(axis=1))
        if (changed >= before.structure.multipliers.n_of_terms).any():
            self.refusal = _RESCALED
        elif len(utility.random):
            self._mixed(estimates, np.nonzero(utility.applies[changed])[1])
            # The area may end for the median person, and not for the least sensitive.
            is_unending = (self.surplus.leaving | self.surplus.entering).any()
            if is_unending and not self.refusal and np.isnan(self(estimates)).any():
                self.refusal = UNBOUNDED

    def _mixed(self, estimates: Floats, remultiplied: Ints) -> None:
        """Check that the surplus has a mean over people, and set `by_logsum`.

        `remultiplied` are the design columns whose multiplier changes.
        """
        derivatives = [
            derivative
            for s in self.states
            for derivative in s.marginal_utilities.money.values()
        ]
        if not all(
            WillingnessToPay(self.utility, s, s, 1).has_mean(estimates)
            for s in derivatives
        ):
            self.refusal = NO_MEAN
        utility = self.utility
        deviations = estimates[utility.cholesky.deviations]
        for (position, distribution), sd in zip(
            utility.each_random(), deviations, strict=True
        ):
            low, high = distribution.support(estimates[position], sd)
            is_scale = utility.cost is not None and position == utility.n_columns - 1
            if is_scale and low < 0 < high:
                self.refusal = _NO_SCALE
        old, new = (demand.averages.money_design for demand in self.states)
        if old is not None and new is not None:
            same = np.allclose(old[:, self.possible], new[:, self.possible], 1e-9, 0)
            self.by_logsum = same and not old[remultiplied].any()

    @np.errstate(all="ignore")
    def __call__(self, params: Floats) -> Floats:
        """The gain of each trip; 0 where no mode is left."""
        if self.refusal or self.surplus.idle:
            return np.full(len(self.possible), np.nan if self.refusal else 0.0)
        if self.by_logsum:
            old, new = (
                demand.averages(params).logsums_in_money for demand in self.states
            )
            return np.where(self.possible, new - old, 0.0)
        draws, weights = self.utility.population_draws(params, _DRAWS)
        pairs = zip(weights, draws.T, strict=True)
        return np.sum([w * self.surplus(p) for w, p in pairs if w > 1e-20], axis=0)
