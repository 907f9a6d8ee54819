"""Tests between two fits, one a restriction of the other.

This module finds how the restricted model lies in the full one, and which form of the
LR, score or Wald test applies. `_inference.hypothesis_tests` has the tests' formulas.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats
from scipy.linalg import block_diag

from tumodels._arrays import Bools, Floats
from tumodels._fit.argument_types import ParamsLike
from tumodels._fit.cov_type import survey_design_of
from tumodels._fit.estimation import estimate, evaluated
from tumodels._fit.family import Fit
from tumodels._inference.canonical import canonical_hessian, transport
from tumodels._inference.hypothesis_tests import (
    TESTS,
    LRTest,
    design_effects,
    f_note,
    make_test,
    plain_lr_test,
    rao_scott_note,
    rao_scott_test,
    score_test,
    small_sample_notes,
    tested_influence,
    upper_tail,
    wald_test,
)
from tumodels._inference.p_values import two_sided_pvalue
from tumodels._inference.survey_design import SurveyDesign
from tumodels._input.frames import named_columns
from tumodels._messages import Message, require_option, warn
from tumodels._optimisation.linalg import inverse, least_squares
from tumodels._optimisation.newton import Optimum, maximise
from tumodels._parameters import CORRELATIONS, DEVIATIONS, is_standard_deviation
from tumodels._postestimation.comparisons.restrictions import (
    require_restriction,
    summed_to_units,
)
from tumodels._postestimation.summary import is_misspecified
from tumodels.exceptions import EstimateWarning, SpecificationError


def count_in_errors(fit: Fit) -> int:
    """The number of free parameters in the covariance of the time equations."""
    blocks = (fit.layout.parameters[i].block for i in fit.free)
    return sum(block in (DEVIATIONS, CORRELATIONS) for block in blocks)


def adjustment_reason(fit: Fit) -> str:
    """Why an LR statistic of this fit is not chi-square as it stands, if it is not."""
    reasons = []
    if fit.observations.pseudo:
        reasons.append(fit.observations.pseudo)
    if fit.survey_design.clusters is not None:
        reasons.append("clusters")
    if fit.survey_design.replicates is not None:
        reasons.append("the survey design")
    return " and ".join(reasons)


@dataclass(frozen=True)
class _Pair:
    """A full fit and a restricted one, which is at `params` in the full model."""

    full: Fit
    restricted: Fit
    params: Floats

    @property
    def df(self) -> int:
        """The number of restrictions."""
        return self.full.n_params - self.restricted.n_params

    @property
    def raw(self) -> float:
        """The unadjusted LR statistic: twice the gain in log-likelihood."""
        return 2 * (self.full.estimates.llf - self.restricted.estimates.llf)

    @property
    def _same_units(self) -> bool:
        # Clusters that only gather a person's trips are the full model's units already.
        return self.full.n_units == self.restricted.n_units

    @property
    def reason(self) -> str:
        """Why the LR statistic needs an adjustment; empty if it needs none."""
        restricted_reason = (
            adjustment_reason(self.restricted) if self._same_units else ""
        )
        return adjustment_reason(self.full) or restricted_reason

    @property
    def survey_design(self) -> SurveyDesign:
        """The full fit's design, or else the restricted one's."""
        full, restricted = self.full, self.restricted
        if full.survey_design.df is not None or not self._same_units:
            return full.survey_design
        order = full.family.restrictions.positions_in(restricted.family.restrictions)
        return restricted.survey_design.take(order)

    def scores(self, params: Floats) -> Floats:
        """The full model's weighted scores at `params`: free parameters by units."""
        return self.full.observations.likelihood.weighted_scores(params, self.full.free)

    def tangent(self, scores: Floats) -> Floats:
        """The derivative of the full parameters in the restricted ones.

        By the chain rule, ``restricted_scores = tangent.T @ scores`` for every unit.
        So a regression of the one on the other recovers it, for any kind of
        restriction.
        """
        own = self.restricted.estimates.directions.T @ self.restricted.scores()
        restricted_scores = summed_to_units(self.full, self.restricted, own)
        return least_squares(scores, restricted_scores).T

    def _zero_deviations(self) -> tuple[Bools, Bools]:
        """Two masks of the full model's free parameters.

        They mark the standard deviations that the restriction sets to 0, and the
        correlations of those coefficients, which are then not identified.
        """
        free = [self.full.layout.parameters[i] for i in self.full.free]
        deviations = np.array(list(map(is_standard_deviation, free)))
        deviations &= self.params[self.full.free] == 0
        names = {name for p in compress(free, deviations) for name in p.about}
        tied = [p.greek == "rho" and not names.isdisjoint(p.about) for p in free]
        return deviations, np.array(tied)

    def mean_design_effect(self) -> float:
        """The mean design effect of restrictions that set a standard deviation to 0.

        Its score vanishes at 0, and the Hessian at the estimates says nothing where
        they lie on that boundary. So the scores are taken at a small standard
        deviation, and their outer product stands in for the information.
        """
        full = self.full
        deviations, tied = self._zero_deviations()
        scores = self.scores(self.params)
        scores[deviations | tied] = 0
        tangent = self.tangent(scores)
        perturbed = self.params.copy()
        positions = full.free[deviations]
        perturbed[positions] = full.scales[positions] / 2
        scores = self.scores(perturbed)
        information = (scores / full.observations.likelihood.weights) @ scores.T
        outer = self.survey_design.missing_factor * self.survey_design.outer(
            scores, corrected=True
        )
        return float(np.trace(design_effects(-information, outer, tangent))) / self.df

    def boundary_test(self, n_zero: int) -> LRTest:
        """The LR test where `n_zero` restrictions set a standard deviation to 0.

        Each of those estimates lands on 0 half of the time, and then adds nothing to
        the statistic. So this follows a mixture of chi-squares (a chi-bar-square)::

            pvalue = sum(binom.pmf(k, n_zero, 0.5) * chi2.sf(statistic, df - k))

        over ``k`` from 0 to `n_zero`. Weights and clusters divide the statistic by the
        mean design effect, which is Rao and Scott's first-order correction.
        """
        statistic = raw = max(self.raw, 0.0)
        notes = []
        design_df = np.inf
        if self.reason:
            statistic = raw / self.mean_design_effect()
            design_df = self.survey_design.test_df(self.df)
            notes = [rao_scott_note(self.reason)]
        binding = np.arange(n_zero + 1)
        tails = np.nan_to_num(upper_tail(statistic, self.df - binding, design_df))
        pvalue = tails @ stats.binom.pmf(binding, n_zero, 0.5) if statistic else 1.0
        notes.append(
            Message(
                "chi_bar_square",
                "A standard deviation of 0 lies on a boundary, so the p-value is from "
                f"a mixture of chi-squares with {self.df - n_zero} to {self.df} "
                "degrees of freedom.",
            )
        )
        return make_test(
            "LRTest",
            statistic,
            np.nan if np.isnan(statistic) else pvalue,
            self.df,
            notes + f_note(design_df),
            raw if self.reason else None,
        )

    def interior_test(self, test: str) -> LRTest:
        """The LR, score or Wald test, where no restriction lies on a boundary."""
        full = self.full
        likelihood = full.observations.likelihood
        free, weights = full.free, likelihood.weights
        if test == "lr" and not self.reason:
            return plain_lr_test(self.raw, self.df)
        scores = self.scores(self.params)
        tangent = self.tangent(scores)
        if test == "score":
            hessian = canonical_hessian(likelihood, free, self.params)
            return score_test(scores, hessian, tangent, self.survey_design)
        if test == "wald":
            gap = (full.params - self.params)[free]
            return wald_test(
                gap,
                full.covariance,
                full.influence(),
                weights,
                tangent,
                full.survey_design,
            )
        tangent = transport(likelihood, free, self.params, full.params) @ tangent
        scores = full.scores()
        outer = self.survey_design.outer(scores)
        effects = design_effects(full.estimates.hessian, outer, tangent)
        tested = tested_influence(full.estimates.hessian, scores, tangent)
        return rao_scott_test(
            self.raw, effects, tested, weights, self.survey_design, self.reason
        )

    @property
    def integration_error(self) -> float:
        """The standard error that integration gives the gain in log-likelihood."""
        both = self.full.estimates.integration, self.restricted.estimates.integration
        return float(np.linalg.norm([item.error + 1e-4 for item in both if item]))

    def unreliable(self, test: str, on_boundary: bool) -> Message | None:
        """The warning on why the test cannot be trusted; None if it can."""
        opening = f"This {TESTS[test]} test is not reliable"
        full = self.full
        at_maximum = full.converged or (
            full.estimates.status == "boundary" and on_boundary
        )
        if not (self.restricted.converged and (at_maximum or test == "score")):
            text = f"{opening}: a model did not reach an interior maximum."
            return Message("test_without_maximum", text)
        if self.raw < -1e-6 - 8 * self.integration_error and test != "score":
            text = f"{opening}: the full model fits worse, so it is at a local maximum."
            return Message("test_at_local_maximum", text, advice="Raise n_starts.")
        return None


def _conditioned_alike(full: Fit, restricted: Fit) -> tuple[Fit, list[Message]]:
    """The restricted fit, made again if its measurement error has other covariates."""
    family = restricted.family
    if type(family) is type(full.family) and restricted.estimates.status != "evaluated":
        family = family.conditioned_like(full.family)
    if family is restricted.family:
        return restricted, []
    note = Message(
        "refitted_with_covariates",
        "The restricted model was fitted again, with the full model's covariates in "
        "its account of the measurement error.",
        "So the test is of the equations alone, and its statistic does not follow from "
        "the two log-likelihoods.",
    )
    restricted.require_refittable("A test between fits with other covariates")
    rule = restricted.estimates.integration
    return estimate(family, restricted.survey_design, rule), [note]


def no_test_on_boundary(test: str) -> Message:
    """Why there is no score or Wald test of a standard deviation of 0."""
    return Message(
        "no_test_on_boundary",
        f"The {TESTS[test]} test does not hold for a standard deviation of 0, which "
        "lies on a boundary.",
        "The LR test allows for that.",
    )


def restriction_test(full: Fit, restricted: Fit, test: str = "lr") -> LRTest:
    """Test `restricted` against `full`, after checking that it is a restriction of it.

    `test` is a key of `TESTS`. The result's notes give any reason to distrust it.
    """
    require_option("test", test, TESTS)
    restricted, refit_notes = _conditioned_alike(full, restricted)
    pair = _Pair(full, restricted, require_restriction(full, restricted))
    n_zero = full.observations.likelihood.count_zero_deviations(pair.params, full.free)
    if n_zero and test != "lr":
        raise SpecificationError(str(no_test_on_boundary(test)))
    result = pair.boundary_test(n_zero) if n_zero else pair.interior_test(test)
    # Where a submodel questions the hypothesis, the score test is no remedy.
    misfit = [
        text for submodel in full.submodels for text in submodel.test_notes(restricted)
    ]
    if (
        test == "lr"
        and not (pair.reason or misfit or n_zero)
        and (
            full.survey_design.cov_type != "nonrobust"
            or any(map(is_misspecified, (full, restricted)))
        )
    ):
        result.notes.append(
            Message(
                "lr_assumes_model",
                "The LR test assumes that the model is right, and may reject too "
                "often.",
                "The robust score test does not.",
                'Use compare_score_test(), or test="score".',
            )
        )
    if warning := pair.unreliable(test, bool(n_zero)):
        result.notes.append(warning)
        warn(warning, EstimateWarning)
    result.notes += small_sample_notes(
        test,
        result.adjusted,
        full.observations.likelihood.weights,
        pair.df,
        count_in_errors(full) - count_in_errors(restricted),
    )
    if pair.integration_error > 0.005 and test == "lr":
        result.notes.append(
            Message(
                "inexact_statistic",
                "Integration gives the statistic a standard error of up to "
                f"{2 * pair.integration_error:.2g}.",
            )
        )
    result.notes += refit_notes + misfit
    return result


def _added_columns(fit: Fit, exog_extra: Any) -> tuple[Fit, Floats]:
    """The model with more columns at the point that is this fit, and its directions."""
    fit.require_refittable("exog_extra")
    family = fit.family.with_columns(named_columns(exog_extra, "extra"))
    params = family.restrictions.embed(fit.family.restrictions, fit.params)
    free = family.identity.layout.free
    larger = evaluated(family, params[free], SurveyDesign("nonrobust"))
    return larger, _Pair(larger, fit, larger.params).tangent(larger.scores())


def score_test_of(
    fit: Fit,
    exog_extra: ArrayLike | None = None,
    params_constrained: ParamsLike | None = None,
    hypothesis: str = "joint",
    cov_type: str | None = None,
    cov_kwds: Mapping[str, Any] | None = None,
    k_constraints: int | None = None,
    observed: bool = True,
) -> LRTest | tuple[Floats, Floats]:
    """The score test of further columns, or of the constraints of this fit.

    Parameters
    ----------
    exog_extra : array_like, optional
        Columns with a row for each row in use. They are added to all preferences of a
        time model, or to the utility of a mode model.
    params_constrained, k_constraints : optional
        Restricted estimates to test in this model, and their number of restrictions.
    hypothesis : {"joint", "separate"}
        ``"separate"`` gives each parameter's score over its standard deviation.
    cov_type, cov_kwds : optional
        As in ``fit``; by default those of these results. Any but ``"nonrobust"`` gives
        the robust test of `compare_score_test`.
    observed : bool
        It has no effect, since the Hessian is always the observed one.

    Returns
    -------
    LRTest or tuple
        ``(statistic, pvalue, df)``, or for ``"separate"`` the statistics and p-values.
    """
    require_option("hypothesis", hypothesis, ("joint", "separate"))
    design = fit.survey_design
    if cov_type is not None or cov_kwds:
        design = survey_design_of(fit.family, cov_type, cov_kwds)
    params, tangent = fit.params, fit.estimates.directions
    if exog_extra is not None:
        fit, tangent = _added_columns(fit, exog_extra)
        params = fit.params
    count = k_constraints or len(tangent) - tangent.shape[1]
    if params_constrained is not None and exog_extra is None:
        params = fit.layout.expand(params_constrained)
    is_robust = design.cov_type != "nonrobust"
    if not count or (is_robust and count != len(tangent) - tangent.shape[1]):
        raise SpecificationError(
            "score_test needs exog_extra, or results of fit_constrained(). With "
            'cov_type="nonrobust", params_constrained and k_constraints do too. To '
            "test against a larger fit, use its compare_score_test()."
        )
    likelihood, free = fit.observations.likelihood, fit.free
    hessian = canonical_hessian(likelihood, free, params)
    if is_robust and hypothesis == "joint":
        return score_test(
            likelihood.weighted_scores(params, free), hessian, tangent, design
        )
    score, variance = likelihood.gradient(params)[free], -hessian
    if is_robust:
        variance = design.outer(likelihood.weighted_scores(params, free), centred=True)
    if hypothesis == "separate":
        z = score / np.sqrt(variance.diagonal())
        return z, two_sided_pvalue(z, design.test_df())
    statistic = float(score @ inverse(variance) @ score)
    if np.isnan(statistic):
        text = (
            "The score test has no value, since the likelihood is not concave at the "
            "restricted estimates."
        )
        warn(
            Message("singular_test", text, advice='Use cov_type="HC0".'),
            EstimateWarning,
        )
    return make_test("ScoreTest", statistic, stats.chi2.sf(statistic, count), count, [])


def chow_test(
    pooled: Fit, masks: Sequence[Bools], test: str, bartlett: float | None = None
) -> tuple[list[Optimum], LRTest | None]:
    """Test a fit against a copy of it for each segment; no test if one has no maximum.

    The full model stacks the segments' parameters, so its Hessian is block diagonal.
    The restriction makes them equal, so `tangent` is a stack of identities. Each copy
    is the pooled likelihood with the other segments' weights set to 0, which keeps the
    weights and the design columns on one scale.
    """
    likelihood, free, design = (
        pooled.observations.likelihood,
        pooled.free,
        pooled.survey_design,
    )
    copies = [likelihood.reweighted(likelihood.weights * mask) for mask in masks]
    optima = [maximise(copy, pooled.params, free) for copy in copies]
    if not all(optimum.converged for optimum in optima):
        return optima, None
    reason, df = adjustment_reason(pooled), len(free) * (len(masks) - 1)
    tangent = np.vstack([np.eye(len(free))] * len(masks))
    hessian = block_diag(*(item.evaluation.hessian[free][:, free] for item in optima))
    pairs = zip(copies, optima, strict=True)
    scores = np.vstack(
        [copy.weighted_scores(item.params, free) for copy, item in pairs]
    )
    raw = 2 * (sum(item.evaluation.value for item in optima) - pooled.estimates.llf)
    if test == "score":
        hessian = block_diag(
            *(canonical_hessian(copy, free, pooled.params) for copy in copies)
        )
        stacked = np.vstack([pooled.scores() * mask for mask in masks])
        result = score_test(stacked, hessian, tangent, design)
    elif test == "wald":
        covariance = inverse(-hessian)
        influence = covariance @ scores
        if design.cov_type != "nonrobust":
            covariance = design.sandwich(influence)
        gap = np.concatenate([(item.params - pooled.params)[free] for item in optima])
        result = wald_test(
            gap, covariance, influence, likelihood.weights, tangent, design
        )
    elif reason:
        carried = partial(transport, likelihood, free, pooled.params)
        tangent = np.vstack([carried(item.params) for item in optima])
        effects = design_effects(hessian, design.outer(scores), tangent) * (
            bartlett or 1
        )
        tested = tested_influence(hessian, scores, tangent)
        result = rao_scott_test(
            raw, effects, tested, likelihood.weights, design, reason
        )
    else:
        result = plain_lr_test(raw, df, bartlett)
    if bartlett and test == "lr":
        text = (
            "The LR statistic is corrected for small segments, by a Bartlett factor of "
            f"{bartlett:.3f}."
        )
        result.notes.append(Message("bartlett", text))
    in_errors = count_in_errors(pooled) * (len(masks) - 1)
    result.notes += small_sample_notes(
        test, bool(reason), likelihood.weights, df, in_errors
    )
    return optima, result
