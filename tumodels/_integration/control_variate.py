"""A simulated likelihood near its maximum, at a fraction of the cost.

A score interval needs hundreds of passes within a few standard errors of the estimates.
There the error of a likelihood on few draws hardly changes, so it can be measured once
and taken off, as with a control variate. With ``d = params - centre``::

    corrected = coarse + value_gap + gradient_gap @ d + d @ hessian_gap @ d / 2

The gaps are those between the fit's likelihood and the coarse one at the `centre`. What
remains is the coarse likelihood's error in the third derivatives.
"""

from dataclasses import replace

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._optimisation.likelihood import (
    Boundary,
    Evaluation,
    IntegrationRule,
    Likelihood,
)
from tumodels._optimisation.reparameterisation import Reparameterisation

_FEWEST_DRAWS, _SAVING = 32, 8


def coarse_rule(rule: IntegrationRule) -> IntegrationRule:
    """A cheaper copy of a fit's integration `rule`, for work that needs many passes.

    It keeps the importance sampling proposal and the seed. Each unit gets an eighth of
    its draws, but no fewer than 32 if it had that many. The correction that the fit's
    final pass made to the log-likelihood is left out.
    """
    draws = min(rule.draws, max(rule.draws // _SAVING, _FEWEST_DRAWS))
    return replace(rule, draws=draws, final_values=None)


class CorrectedLikelihood:
    """The likelihood on few draws, made to agree with the `exact` one at `centre`.

    Far from `centre` the proposal of `rule` is no longer accurate, and the exact
    likelihood is evaluated instead.
    """

    def __init__(
        self, exact: Likelihood, rule: IntegrationRule, centre: Floats
    ) -> None:
        self.exact, self.centre = exact, centre
        self.coarse = exact.with_rule(coarse_rule(rule))
        fine, fine_scores = exact.evaluate(centre), exact.scores(centre)
        rough = self.coarse.evaluate(centre)
        self.score_gaps = (fine_scores - self.coarse.scores(centre)) * exact.weights
        self.gap = Evaluation(
            fine.value - rough.value,
            fine.gradient - rough.gradient,
            fine.hessian - rough.hessian,
        )

    def reparameterise(self, params: Floats) -> Reparameterisation:
        """The exact likelihood's coordinates."""
        return self.exact.reparameterise(params)

    def boundaries(self, params: Floats) -> list[Boundary]:
        """The boundaries that the point lies on."""
        return self.exact.boundaries(params)

    def evaluate(self, params: Floats) -> Evaluation:
        """The weighted sum and its two derivatives."""
        if not self.coarse.suits(params):
            return self.exact.evaluate(params)
        rough, gap, moved = self.coarse.evaluate(params), self.gap, params - self.centre
        change = gap.hessian @ moved
        return Evaluation(
            rough.value + gap.value + float((gap.gradient + change / 2) @ moved),
            rough.gradient + gap.gradient + change,
            rough.hessian + gap.hessian,
        )

    def weighted_scores(self, params: Floats, free: Ints) -> Floats:
        """Each unit's share of the gradient. All share the Hessian's correction."""
        if not self.coarse.suits(params):
            return self.exact.weighted_scores(params, free)
        shares = self.exact.weights / self.exact.weights.sum()
        change = np.outer(self.gap.hessian @ (params - self.centre), shares)
        return (
            self.coarse.weighted_scores(params, free) + (self.score_gaps + change)[free]
        )
