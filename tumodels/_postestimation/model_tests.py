"""Tests between nested fits: likelihood ratio, robust score and Wald."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from tumodels._arrays import Bools, Floats, Ints
from tumodels._fit.family import Fit
from tumodels._inference.p_values import (
    hotelling_pvalue,
    too_many_restrictions,
    true_size,
)
from tumodels._inference.parameter_ranges import is_standard_deviation
from tumodels._inference.survey_design import SurveyDesign
from tumodels._inference.test_statistics import (
    design_effects,
    efficient_scores,
    tested_contrasts,
)
from tumodels._messages import require_option, warn
from tumodels._optimisation.likelihood import within_domain
from tumodels._optimisation.linalg import inverse, least_squares
from tumodels._parameters import CORRELATIONS, DEVIATIONS
from tumodels._pickling import PickledByPublicName
from tumodels._postestimation.restrictions import require_restriction, summed_to_units
from tumodels._postestimation.summary import is_misspecified
from tumodels.exceptions import EstimateWarning, SpecificationError

TESTS = {"lr": "LR", "score": "robust score", "wald": "Wald"}
_LIBERAL = 0.07  # below the 8% that we allow, since such a sandwich is biased too
# With fewer units than these, simulated 5% tests reject over 8%.
_UNITS_PER_VARIANCE, _UNITS_PER_RESTRICTION = 60, 15


class LRTest(tuple[float, float, int], metaclass=PickledByPublicName):
    """The tuple ``(statistic, pvalue, df)`` of a likelihood ratio, score or Wald test.

    Attributes
    ----------
    statistic, pvalue, df
        The three items, by name.
    unadjusted : float
        Twice the difference of the log-likelihoods.
    adjusted : bool
        Whether `statistic` was corrected for weights, clusters, repeated trips or small
        segments.
    notes : list of str
        What to know when reading the test.
    """

    statistic = property(lambda self: self[0])
    pvalue = property(lambda self: self[1])
    df = property(lambda self: self[2])
    unadjusted: float
    adjusted: bool
    notes: list[str]
    _name = "LRTest"

    def __repr__(self) -> str:
        line = (
            f"{self._name}(statistic={self[0]:.4f}, pvalue={self[1]:.4g}, df={self[2]})"
        )
        return "\n".join([line, *self.notes])


def _result(
    name: str,
    statistic: float,
    pvalue: float,
    df: int,
    notes: list[str],
    raw: float | None = None,
) -> LRTest:
    """A test whose statistic was adjusted from `raw`, if that is given."""
    test = LRTest((float(statistic), float(pvalue), df))
    test.unadjusted = float(statistic if raw is None else raw)
    test.adjusted, test.notes = raw is not None, notes
    vars(test).update(_name=name)
    return test


def _f_note(df: float) -> list[str]:
    if np.isinf(df):
        return []
    return [
        f"The p-value is from F, since the variance has {df:.0f} degrees of freedom."
    ]


def _tail(statistic: float, df: Ints | int, denominator: float) -> Floats:
    """The upper tail of a chi-square, whose scale is estimated on `denominator` df."""
    if np.isinf(denominator):
        return stats.chi2.sf(statistic, df)
    with np.errstate(all="ignore"):
        return stats.f.sf(np.divide(statistic, df), df, denominator)


def plain_lr_test(raw: float, df: int, bartlett: float | None = None) -> LRTest:
    """The LR test of a true likelihood, over a Bartlett factor if one is given."""
    raw = max(raw, 0.0)
    if bartlett is None:
        return _result("LRTest", raw, stats.chi2.sf(raw, df), df, [])
    statistic = raw / bartlett
    return _result("LRTest", statistic, stats.chi2.sf(statistic, df), df, [], raw)


def rao_scott_test(
    raw: float, df: int, effects: Floats, survey_design: SurveyDesign, reason: str
) -> LRTest:
    """The LR test with Rao and Scott's second-order correction.

    The statistic is a sum of chi-squares, weighted by the eigenvalues of `effects`. It
    is scaled and shifted to the mean and the variance of a chi-square::

        df + (raw - trace(effects)) * sqrt(df / trace(effects @ effects))

    With ``d`` degrees of freedom in the design, that over `df` is read off an F with
    ``d * trace(effects)**2 / trace(effects @ effects)`` in the denominator.
    """
    raw, design_df = max(raw, 0.0), survey_design.test_df(df)
    if np.isfinite(design_df):
        effects = effects * survey_design.missing_factor
    mean, square = np.trace(effects), np.trace(effects @ effects)
    with np.errstate(all="ignore"):
        statistic = np.maximum(df + (raw - mean) * np.sqrt(df / square), 0.0)
        pvalue = _tail(statistic, df, design_df * mean**2 / square)
    notes = [f"The LR statistic is adjusted (Rao-Scott) for {reason}."]
    return _result(
        "LRTest", statistic, float(pvalue), df, notes + _f_note(design_df), raw
    )


def _quadratic_test(
    name: str, statistic: float, df: int, design_df: float, factor: float = 1.0
) -> LRTest:
    """A score or Wald test. The p-value takes the variance as `factor` times larger."""
    label = {"ScoreTest": "score", "WaldTest": "Wald"}[name]
    if df > design_df:
        note = too_many_restrictions(label, df, design_df)
    elif np.isnan(statistic):
        note = f"The {label} test has no value: its variance matrix is singular."
    else:
        pvalue = hotelling_pvalue(statistic / factor, df, design_df)
        return _result(name, statistic, pvalue, df, _f_note(design_df))
    warn(note, EstimateWarning)
    return _result(name, np.nan, np.nan, df, [note])


def score_test(
    scores: Floats, hessian: Floats, tangent: Floats, survey_design: SurveyDesign
) -> LRTest:
    """The robust score test, from the full derivatives at the restricted fit.

    With ``u`` the efficient scores, it is ``sum(u)' inv(variance(u)) sum(u)``.
    """
    terms = efficient_scores(scores, hessian, tangent)
    total, design_df = terms.sum(axis=1), survey_design.test_df(len(terms))
    outer = survey_design.outer if np.isinf(design_df) else survey_design.unbiased_outer
    statistic = float(total @ inverse(outer(terms)) @ total)
    return _quadratic_test("ScoreTest", statistic, len(total), design_df)


def wald_test(
    gap: Floats,
    covariance: Floats,
    influence: Floats,
    tangent: Floats,
    survey_design: SurveyDesign,
) -> LRTest:
    """The Wald test of the `gap` between the full and the restricted estimates.

    A sandwich has the design's degrees of freedom. Where it rests on so few units that
    the test would then reject over 7%, it gets Satterthwaite's, from their `influence`.
    """
    rows = tested_contrasts(covariance, tangent)
    distance = rows @ gap
    statistic = float(distance @ inverse(rows @ covariance @ rows.T) @ distance)
    count = len(rows)
    if survey_design.cov_type == "nonrobust":
        return _quadratic_test("WaldTest", statistic, count, np.inf)
    design_df, effective = (
        survey_design.test_df(count),
        survey_design.effective_df(rows @ influence),
    )
    factor = 1.0 if np.isinf(design_df) else survey_design.missing_factor
    if true_size(count, effective, design_df) > _LIBERAL:
        design_df = min(design_df, max(effective, count))
    return _quadratic_test("WaldTest", statistic, count, design_df, factor)


def small_sample_notes(
    test: str, adjusted: bool, weights: Floats, df: int, in_errors: int
) -> list[str]:
    """The note on a test that is known to reject too often on so few units.

    `in_errors` of its `df` restrictions are on the variances and correlations of the
    time equations, whose scores are skewed. The units count by Kish's effective size.
    """
    size = weights.sum() ** 2 / (weights @ weights)
    if test != "lr" and size < _UNITS_PER_VARIANCE * in_errors:
        cause = f"{in_errors} of its restrictions are on the errors' covariance"
        remedy = " The LR test holds better."
    elif test == "lr" and adjusted and size < _UNITS_PER_RESTRICTION * df:
        cause, remedy = f"it has {df} restrictions", ""
    else:
        return []
    return [
        f"This {TESTS[test]} test is not reliable, and rejects too often: {cause}, too "
        f"many for an effective sample of {size:,.0f}.{remedy}"
    ]


def count_in_errors(fit: Fit) -> int:
    """The free parameters of the covariance of the time equations' errors."""
    blocks = (fit.layout.parameters[i].block for i in fit.free)
    return sum(block in (DEVIATIONS, CORRELATIONS) for block in blocks)


def adjustment_reason(fit: Fit) -> str:
    """Why an LR statistic of this fit is not chi-square as it stands, if it is not."""
    clustered = "clusters" * (fit.survey_design.clusters is not None)
    clustered += "the survey design" * (fit.survey_design.replicates is not None)
    return " and ".join(filter(None, [fit.observations.pseudo, clustered]))


@dataclass(frozen=True)
class _Pair:
    """Two nested fits. `params` are the restricted estimates in the full model."""

    full: Fit
    restricted: Fit
    params: Floats

    @property
    def df(self) -> int:
        return len(self.full.free) - len(self.restricted.free)

    @property
    def raw(self) -> float:
        return 2 * (self.full.estimates.llf - self.restricted.estimates.llf)

    @property
    def _same_units(self) -> bool:
        # Clusters that only gather a person's trips are the full model's units already.
        return self.full.n_units == self.restricted.n_units

    @property
    def reason(self) -> str:
        """Why the LR statistic needs an adjustment; empty if it needs none."""
        theirs = adjustment_reason(self.restricted) if self._same_units else ""
        return adjustment_reason(self.full) or theirs

    @property
    def survey_design(self) -> SurveyDesign:
        """The full fit's design, or else the restricted one's."""
        full, restricted = self.full, self.restricted
        if full.survey_design.df is not None or not self._same_units:
            return full.survey_design
        order = full.family.restrictions.places_in(restricted.family.restrictions)
        return restricted.survey_design.take(order)

    def scores(self, params: Floats) -> Floats:
        return self.full.observations.likelihood.weighted_scores(params, self.full.free)

    def tangent(self, scores: Floats) -> Floats:
        """The derivative of the full parameters in the restricted ones.

        Unit by unit, the restricted scores are the full `scores` times this.
        """
        theirs = summed_to_units(self.full, self.restricted, self.restricted.scores())
        return least_squares(scores, theirs).T

    def _vanished(self) -> tuple[Bools, Bools]:
        """Among the free parameters: deviations of 0, and their correlations."""
        free = [self.full.layout.parameters[i] for i in self.full.free]
        deviations = np.array(list(map(is_standard_deviation, free)))
        deviations &= self.params[self.full.free] == 0
        names = {p.about[0] for p, zero in zip(free, deviations, strict=True) if zero}
        tied = [p.greek == "rho" and not names.isdisjoint(p.about) for p in free]
        return deviations, np.array(tied)

    def mean_design_effect(self) -> float:
        """The mean design effect of restrictions that set a standard deviation to 0.

        Its score vanishes at 0, and the Hessian at the estimates says nothing where
        they lie on that boundary. So the scores are taken at a small standard
        deviation, and their outer product stands in for the information.
        """
        full, (deviations, tied) = self.full, self._vanished()
        scores = self.scores(self.params)
        scores[deviations | tied] = 0
        tangent = self.tangent(scores)
        beside, positions = self.params.copy(), full.free[deviations]
        beside[positions] = full.steps[positions] / 2
        scores = self.scores(beside)
        information = (scores / full.observations.likelihood.weights) @ scores.T
        outer = self.survey_design.missing_factor * self.survey_design.outer(
            scores, corrected=True
        )
        return float(np.trace(design_effects(-information, outer, tangent))) / self.df

    def boundary_test(self, limits: int) -> LRTest:
        """The LR test where `limits` restrictions set a standard deviation to 0.

        The statistic then follows a binomial mixture of chi-squares. Weights and
        clusters divide it by the mean design effect: Rao and Scott's first-order form.
        """
        statistic = raw = max(self.raw, 0.0)
        notes, design_df = [], np.inf
        if self.reason:
            statistic = raw / self.mean_design_effect()
            design_df = self.survey_design.test_df(self.df)
            notes = [f"The LR statistic is adjusted (Rao-Scott) for {self.reason}."]
        binding = np.arange(limits + 1)
        tails = np.nan_to_num(_tail(statistic, self.df - binding, design_df))
        pvalue = tails @ stats.binom.pmf(binding, limits, 0.5) if statistic else 1.0
        notes.append(
            "A standard deviation of 0 lies on a boundary, so the p-value is from a "
            f"mixture of chi-squares with {self.df - limits} to {self.df} degrees of "
            "freedom."
        )
        return _result(
            "LRTest",
            statistic,
            np.nan if np.isnan(statistic) else pvalue,
            self.df,
            notes + _f_note(design_df),
            raw if self.reason else None,
        )

    def interior_test(self, test: str) -> LRTest:
        """Any of the three tests, where no restriction lies on a boundary."""
        full, free = self.full, self.full.free
        if test == "lr" and not self.reason:
            return plain_lr_test(self.raw, self.df)
        scores = self.scores(self.params)
        tangent = self.tangent(scores)
        if test == "score":
            with within_domain("the restricted fit"):
                hessian = full.observations.likelihood.evaluate(self.params).hessian
            return score_test(
                scores, hessian[free][:, free], tangent, self.survey_design
            )
        if test == "wald":
            gap = (full.params - self.params)[free]
            return wald_test(
                gap, full.covariance, full.influence(), tangent, full.survey_design
            )
        outer = self.survey_design.outer(full.scores())
        effects = design_effects(full.estimates.hessian, outer, tangent)
        return rao_scott_test(
            self.raw, self.df, effects, self.survey_design, self.reason
        )

    @property
    def noise(self) -> float:
        """The standard error that integration gives the gain in log-likelihood."""
        both = self.full.estimates.integration, self.restricted.estimates.integration
        return float(np.linalg.norm([item.error + 1e-4 for item in both if item]))

    def unreliable(self, test: str, on_boundary: bool) -> str:
        """Why the test cannot be trusted; empty if it can."""
        full = self.full
        at_top = full.converged or (full.estimates.status == "boundary" and on_boundary)
        if not (self.restricted.converged and (at_top or test == "score")):
            return "a model did not reach an interior maximum"
        if self.raw < -1e-6 - 8 * self.noise and test != "score":
            return (
                "the full model fits worse, so it is at a local maximum (try n_starts)"
            )
        return ""


def restriction_test(full: Fit, restricted: Fit, test: str = "lr") -> LRTest:
    """Test a restriction, after making sure that it is one."""
    require_option("test", test, TESTS)
    pair = _Pair(full, restricted, require_restriction(full, restricted))
    limits = full.observations.likelihood.vanished(pair.params, full.free)
    if limits and test != "lr":
        raise SpecificationError(
            f"The {TESTS[test]} test does not hold for a standard deviation of 0, "
            "which lies on a boundary. The LR test allows for that."
        )
    result = pair.boundary_test(limits) if limits else pair.interior_test(test)
    # Where a part doubts the hypothesis itself, the score test is no remedy.
    misfit = [text for part in full.parts for text in part.test_notes(restricted)]
    if (
        test == "lr"
        and not (pair.reason or misfit or limits)
        and (
            full.survey_design.cov_type != "nonrobust"
            or any(map(is_misspecified, (full, restricted)))
        )
    ):
        result.notes.append(
            "The LR test assumes that the model is right, and may reject too often. "
            'The robust score test does not: compare_score_test(), or test="score".'
        )
    if cause := pair.unreliable(test, bool(limits)):
        result.notes.append(f"This {TESTS[test]} test is not reliable: {cause}.")
        warn(result.notes[-1], EstimateWarning)
    result.notes += small_sample_notes(
        test,
        result.adjusted,
        full.observations.likelihood.weights,
        pair.df,
        count_in_errors(full) - count_in_errors(restricted),
    )
    if pair.noise > 0.005 and test == "lr":
        result.notes.append(
            "Integration gives the statistic a standard error of up to "
            f"{2 * pair.noise:.2g}."
        )
    result.notes += misfit
    return result
