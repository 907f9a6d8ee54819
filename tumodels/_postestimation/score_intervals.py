"""The robust score test on a function of a fit's parameters, and its intervals.

A trial value is inside the interval if the score test does not reject it, at the
maximum of the likelihood subject to that value. `Profile` finds the two ends.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from tumodels._arrays import Bools, Floats
from tumodels._fit.family import Fit, require_data
from tumodels._inference.canonical import transport
from tumodels._inference.score_interval import Profiled, ScorePath
from tumodels._integration.control_variate import CorrectedLikelihood
from tumodels._messages import Message, listed, warn
from tumodels._optimisation.linalg import inverse
from tumodels._postestimation.intervals import level_label
from tumodels.exceptions import EstimateWarning, SpecificationError

# The words for an interval, by whether its (lower, upper) limits are infinite.
_OPEN_ENDS = {
    (True, False): ("lower bound", "one side"),
    (False, True): ("upper bound", "one side"),
    (True, True): ("bounds", "either side"),
}


def robust_fit(fit: Fit) -> Fit:
    """The fit with the design that the score test uses, which is always robust."""
    is_robust = fit.survey_design.cov_type != "nonrobust"
    return fit if is_robust else fit.with_survey_design(cov_type="HC0")


def fit_for(method: str, fit: Fit) -> Fit:
    """The fit from which a method's values and intervals are computed.

    Under the log link a preference has one sign for everyone, so a profile comes to a
    halt where it reaches 0 for some. The score test therefore takes the identity link
    wherever that gives the same fit.
    """
    if method != "score" or not fit.converged or fit.family.observations is None:
        return fit
    if fit.estimates.constraints or (
        fit.family.subclass and fit.family.subclass.changes_numbers
    ):
        return fit
    family, params = fit.family.under_identity_link(fit.params)
    fixed, free, estimates = list(fit.layout.fixed_at), fit.free, fit.estimates
    # A fixed factor is no fixed shift, unless it is 1.
    if family is fit.family or not np.allclose(params[fixed], fit.params[fixed]):
        return fit
    old, new = (
        require_data(side.observations).likelihood.canonical_jacobian(point)
        for side, point in ((fit.family, fit.params), (family, params))
    )
    forth = np.linalg.solve(new, old)[np.ix_(free, free)]
    back = np.linalg.inv(forth)
    estimates = replace(
        estimates, params=params, hessian=back.T @ estimates.hessian @ back
    )
    if estimates.deviations is not None:
        estimates = replace(estimates, deviations=estimates.deviations @ forth.T)
    if rule := estimates.integration:
        centre, final_at = (
            point if point is None else fit.family.under_identity_link(point)[1]
            for point in (rule.centre, rule.final_at)
        )
        assert centre is not None
        rule = replace(rule, centre=centre, final_at=final_at)
        estimates = replace(estimates, integration=rule)
    return Fit(family, estimates, forth @ fit.covariance @ forth.T, fit.warnings)


class ScoreTest:
    """What the score tests of one fit share.

    `fit` has a robust design and `covariance` is the sandwich, whatever ``cov_type``
    the user chose. `df` are the degrees of freedom of the test.
    """

    def __init__(self, fit: Fit) -> None:
        if fit.estimates.constraints is not None:
            fit.require_refittable('method="score"')
        if not fit.converged:
            raise SpecificationError(
                'method="score" starts from a maximum, and these results are at none.'
            )
        self.covariance = fit.covariance
        if fit.survey_design.cov_type == "nonrobust":
            fit = robust_fit(fit)
            self.covariance = fit.survey_design.sandwich(fit.influence())
        self.fit = fit
        self.df = min(fit.survey_design.test_df(), fit.wald_df)
        self._likelihood: Profiled = fit.observations.likelihood
        if rule := fit.estimates.integration:
            self._likelihood = CorrectedLikelihood(
                fit.observations.likelihood, rule, fit.params
            )

    def _variance(self, terms: Floats) -> float:
        design = self.fit.survey_design
        factor = 1.0 if np.isinf(design.test_df()) else design.missing_factor
        return factor * design.outer(terms[None], centred=True, corrected=True).item()

    def profile(self, function: Callable[[Floats], float]) -> ScorePath:
        """The likelihood's profile in a function of the parameters."""
        rule = self.fit.estimates.integration
        likelihood = self.fit.observations.likelihood
        return ScorePath(
            self._likelihood,
            self.fit.params,
            self.fit.free,
            inverse(-self.fit.estimates.hessian),
            function,
            self._variance,
            rule.error if rule else 0.0,
            partial(transport, likelihood, self.fit.free, self.fit.params),
        )

    def notes(
        self, alpha: float, open_ends: Bools, names: Sequence[str]
    ) -> list[Message]:
        """The note on the method, and a note and a warning on intervals without ends.

        `open_ends` says for each of `names` whether its two limits are infinite.
        """
        level = level_label(alpha, self.df)
        label = self.fit.covariance_label
        text = f"{level} by the robust score test; covariance: {label}."
        notes = [Message("score_intervals", text, subject=label)]
        for pattern, (bound, side) in _OPEN_ENDS.items():
            rows = np.flatnonzero((open_ends == pattern).all(axis=1)).tolist()
            if rows:
                unbounded = listed([names[i] for i in rows])
                notes.append(
                    Message(
                        "unbounded_interval",
                        f"The interval of {unbounded} has no {bound}.",
                        f"On {side} the test rejects no value that the search reached, "
                        "so it runs to the end of the range that the value can take.",
                        subject=unbounded,
                    )
                )
                warn(notes[-1], EstimateWarning)
        return notes
