"""The welfare of a change to trips, over people's random coefficients.

The gain of a trip is ``sum(weights * surplus(draw))`` over the draws of a quadrature
rule for the random coefficients. If a trip's modes share one marginal utility of money,
before and after, the gain is the change in the mean of ``logsum / marginal utility``,
which is quicker (`by_logsum`).
"""

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._mode_choice.postestimation.consumer_surplus import ConsumerSurplus
from tumodels._mode_choice.postestimation.demand import Demand
from tumodels._mode_choice.postestimation.willingness_to_pay import WillingnessToPay

NO_MEAN = (
    "The cost coefficient is 0 for some people, as a normal one is, so a value in "
    'money has no mean. Use a "-lognormal" cost with no shift of the other sign, or '
    'space="wtp".'
)
_NO_SCALE = (
    "The scale is 0 for some people, so a value in money has no mean. Make it "
    '"lognormal".'
)
_DRAWS = 512  # fewer than for predictions, since each takes a path of its own
_RESCALED = "The scenario changes the scale of utility, which has no price."


class Welfare:
    """The mean `ConsumerSurplus` by trip, as a function of the parameters."""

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

    def _mixed(self, estimates: Floats, remultiplied: Ints) -> None:
        """Check that the surplus has a mean over people, and set `by_logsum`.

        `remultiplied` are the design columns whose multiplier changes.
        """
        derivatives = [
            derivative
            for s in self.states
            for derivative in s.marginal_utilities.cost.values()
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
