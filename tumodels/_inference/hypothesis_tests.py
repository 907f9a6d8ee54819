"""The likelihood ratio, robust score and Wald tests of a restriction.

Each statistic is chi-square in large samples, on as many degrees of freedom as there
are restrictions::

    LR     2 * (llf of the full fit - llf of the restricted fit)
    score  sum(u)' inv(variance(u)) sum(u), for the efficient scores u
    Wald   distance' inv(variance(distance)) distance

Under weights or clusters the LR statistic needs Rao and Scott's correction. In each
function, `tangent` is the derivative of the full parameters in the restricted ones.

The matrices behind robust LR, score and Wald tests of a restriction.

The restricted model is a surface in the full model's parameters, and the columns of
`tangent` span it: ``tangent[i, j]`` is the derivative of full parameter ``i`` in
restricted parameter ``j``. If the restriction only fixes some parameters, `tangent` is
the columns of the identity for the others, and the formulas become the textbook's
partitioned ones. With ``information = -hessian``, both LR and score tests use::

    restricted_covariance = tangent @ inv(tangent' information tangent) @ tangent'

This is the nonrobust covariance of the restricted estimates, in the full parameters.
"""

import numpy as np
from scipy import stats
from scipy.special import digamma

from tumodels._arrays import Floats, Ints
from tumodels._inference.p_values import (
    hotelling_pvalue,
    too_many_restrictions,
    true_size,
)
from tumodels._inference.survey_design import SurveyDesign, effective_number
from tumodels._messages import Message, warn
from tumodels._optimisation.linalg import inverse, unit_diagonal
from tumodels._pickling import PickledByPublicName
from tumodels.exceptions import EstimateWarning

TESTS = {"lr": "LR", "score": "robust score", "wald": "Wald"}
STATISTIC_NAMES = {"lr": "LR", "score": "Score", "wald": "Wald"}  # for headers
# A 5% Wald test that would reject more often gets fewer degrees of freedom. This is
# below the 8% that we allow, since a sandwich on so few units is biased too.
_LIBERAL = 0.07
# With fewer units than these, simulated 5% tests reject over 8%.
_UNITS_PER_VARIANCE = 60
_UNITS_PER_RESTRICTION = 15


def design_effects(hessian: Floats, outer: Floats, tangent: Floats) -> Floats:
    """Rao and Scott's matrix of generalised design effects.

    `outer` is the variance of the total score under the survey design. The matrix is::

        (inv(-hessian) - restricted_covariance) @ outer

    In large samples the LR statistic is a sum of independent chi-squares on 1 degree of
    freedom, weighted by its eigenvalues. One for each restriction is not 0. For a true
    likelihood ``outer = -hessian``, and those are all 1.
    """
    restricted_covariance = (
        tangent @ inverse(-tangent.T @ hessian @ tangent) @ tangent.T
    )
    return (inverse(-hessian) - restricted_covariance) @ outer


def _complement(tangent: Floats, scale: Floats) -> Floats:
    """Orthonormal rows that are orthogonal to `tangent`: one for each restriction.

    The parameters are first divided by `scale`, so that their units do not matter. In a
    complete QR decomposition, the first columns of Q span `tangent`, and the rest span
    its complement.
    """
    basis, _ = np.linalg.qr(tangent / scale[:, None], "complete")
    return basis[:, tangent.shape[1] :].T


def efficient_scores(scores: Floats, hessian: Floats, tangent: Floats) -> Floats:
    """The efficient scores of the tested directions: restrictions by units.

    `scores` and `hessian` are the full model's at the restricted estimates. Estimating
    the restricted parameters absorbs a part of each unit's score, and leaves::

        residual = scores - (-hessian) @ restricted_covariance @ scores

    That is 0 along `tangent`, so only its coordinates in the complement are returned.
    With tested parameters 2 and others 1, they are ``s2 - H21 inv(H11) s1``, up to a
    change of basis that does not affect the test.
    """
    scale = unit_diagonal(hessian)[1]
    residual = scores - hessian @ tangent @ inverse(-tangent.T @ hessian @ tangent) @ (
        -tangent.T @ scores
    )
    return (_complement(tangent, scale) * scale) @ residual


def tested_contrasts(covariance: Floats, tangent: Floats) -> Floats:
    """The linear combinations of the parameters that the restriction fixes.

    There is a row for each restriction, and ``rows @ tangent = 0``: no move within the
    restricted model changes them. They are the matrix R of a Wald test. `covariance`
    only scales the parameters by their standard errors, for numerical accuracy.
    """
    scale = 1 / unit_diagonal(covariance)[1]
    return _complement(tangent, scale) / scale


def tested_influence(hessian: Floats, scores: Floats, tangent: Floats) -> Floats:
    """Each unit's influence on the `tested_contrasts`, from the full fit's scores."""
    covariance = inverse(-hessian)
    return tested_contrasts(covariance, tangent) @ covariance @ scores


def bartlett_ratio(n: int, equations: int, regressors: float) -> float:
    """The mean LR statistic of a normal regression on `n` rows, over its limit.

    The statistic is that of the fit against the true parameters. With ``p`` equations
    of ``m`` regressors each, its mean follows from that of a Wishart's log
    determinant::

        -n * sum(digamma((n - m - i) / 2) - log(n / 2) for i in range(p))

    Its limit is the number of parameters, ``p m + p (p + 1) / 2``.
    """
    halves = (n - regressors - np.arange(equations)) / 2
    mean = -n * (digamma(halves) - np.log(n / 2)).sum()
    return float(mean / (equations * regressors + equations * (equations + 1) / 2))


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
    notes: list[Message]
    _name = "LRTest"

    def __repr__(self) -> str:
        line = (
            f"{self._name}(statistic={self[0]:.4f}, pvalue={self[1]:.4g}, df={self[2]})"
        )
        return "\n".join([line, *self.notes])


def make_test(
    name: str,
    statistic: float,
    pvalue: float,
    df: int,
    notes: list[Message],
    raw: float | None = None,
) -> LRTest:
    """Build an `LRTest` that prints as `name`. `raw` is its unadjusted statistic."""
    test = LRTest((float(statistic), float(pvalue), df))
    test.unadjusted = float(statistic if raw is None else raw)
    test.adjusted = raw is not None
    test.notes = notes
    vars(test).update(_name=name)
    return test


def rao_scott_note(reason: str) -> Message:
    """The note that an LR statistic is adjusted; `reason` is, say, "clusters"."""
    return Message(
        "rao_scott", f"The LR statistic is adjusted (Rao-Scott) for {reason}."
    )


def f_note(df: float) -> list[Message]:
    """The note that a p-value is from F, unless `df` is infinite."""
    if np.isinf(df):
        return []
    text = f"The p-value is from F, since the variance has {df:.0f} degrees of freedom."
    return [Message("f_distribution", text)]


def _few_clusters_note(
    test: str, tested: Floats, weights: Floats, survey_design: SurveyDesign
) -> list[Message]:
    """The note on a test whose variance rests on one or two clusters."""
    principal = survey_design.principal_sums(tested, weights)
    if not survey_design.rests_on_few(principal, weights).any():
        return []
    return [
        Message(
            "test_on_few_clusters",
            f"This {TESTS[test]} test is not reliable: what it tests rests on one or "
            "two clusters, which cannot give its variance.",
            "The score test holds better.",
        )
    ]


def upper_tail(statistic: float, df: Ints | int, denominator: float) -> Floats:
    """The p-value of a chi-square statistic on `df` degrees of freedom.

    If its variance is estimated on a finite `denominator` degrees of freedom,
    ``statistic / df`` follows
    ``F(df, denominator)``.
    """
    if np.isinf(denominator):
        return stats.chi2.sf(statistic, df)
    with np.errstate(all="ignore"):
        return stats.f.sf(np.divide(statistic, df), df, denominator)


def plain_lr_test(raw: float, df: int, bartlett: float | None = None) -> LRTest:
    """The LR test of a true likelihood: `raw` is chi-square on `df` degrees of freedom.

    `raw` is twice the gain in log-likelihood. A `bartlett` factor, its mean over `df`
    in a small sample, divides it first.
    """
    raw = max(raw, 0.0)
    if bartlett is None:
        return make_test("LRTest", raw, stats.chi2.sf(raw, df), df, [])
    statistic = raw / bartlett
    return make_test("LRTest", statistic, stats.chi2.sf(statistic, df), df, [], raw)


def rao_scott_test(
    raw: float,
    effects: Floats,
    tested: Floats,
    weights: Floats,
    survey_design: SurveyDesign,
    reason: str,
) -> LRTest:
    """The LR test with Rao and Scott's second-order correction.

    The statistic is a sum of chi-squares, weighted by the eigenvalues of `effects`. It
    is scaled and shifted to the mean and the variance of a chi-square::

        df + (raw - trace(effects)) * sqrt(df / trace(effects @ effects))

    With ``d`` degrees of freedom in the design, that over `df` is read off an F with
    ``d * trace(effects)**2 / trace(effects @ effects)`` in the denominator. `tested`
    has the units' influence on each of the `df` restrictions, which decides ``d``.
    """
    raw = max(raw, 0.0)
    df = len(tested)
    design_df, factor = survey_design.test_df_and_factor(tested, weights)
    effects = effects * factor
    mean = np.trace(effects)
    square = np.trace(effects @ effects)  # half the variance of `raw`
    with np.errstate(all="ignore"):
        statistic = np.maximum(df + (raw - mean) * np.sqrt(df / square), 0.0)
        pvalue = upper_tail(statistic, df, design_df * mean**2 / square)
    notes = [rao_scott_note(reason), *f_note(design_df)]
    notes += _few_clusters_note("lr", tested, weights, survey_design)
    return make_test("LRTest", statistic, float(pvalue), df, notes, raw)


def _quadratic_test(
    name: str, statistic: float, df: int, design_df: float, factor: float = 1.0
) -> LRTest:
    """Complete a score or Wald test from its statistic, on `df` restrictions.

    The p-value is Hotelling's, for a variance on `design_df` degrees of freedom. It
    takes that variance as `factor` times larger. A test that has no value warns and
    gives NaN.
    """
    label = {"ScoreTest": "score", "WaldTest": "Wald"}[name]
    if df > design_df:
        note = too_many_restrictions(label, df, design_df)
    elif np.isnan(statistic):
        text = f"The {label} test has no value: its variance matrix is singular."
        note = Message("singular_test", text)
    else:
        pvalue = hotelling_pvalue(statistic / factor, df, design_df)
        return make_test(name, statistic, pvalue, df, f_note(design_df))
    warn(note, EstimateWarning)
    return make_test(name, np.nan, np.nan, df, [note])


def score_test(
    scores: Floats, hessian: Floats, tangent: Floats, survey_design: SurveyDesign
) -> LRTest:
    """The robust score test, from the full derivatives at the restricted fit.

    With ``u`` the efficient scores, it is ``sum(u)' inv(variance(u)) sum(u)``.
    """
    terms = efficient_scores(scores, hessian, tangent)
    total = terms.sum(axis=1)
    design_df = survey_design.test_df(len(terms))
    outer = survey_design.outer if np.isinf(design_df) else survey_design.unbiased_outer
    statistic = float(total @ inverse(outer(terms)) @ total)
    return _quadratic_test("ScoreTest", statistic, len(total), design_df)


def wald_test(
    gap: Floats,
    covariance: Floats,
    influence: Floats,
    weights: Floats,
    tangent: Floats,
    survey_design: SurveyDesign,
) -> LRTest:
    """The Wald test of the `gap` between the full and the restricted estimates.

    With `contrasts` the combinations of parameters that the restriction fixes, and
    ``distance = contrasts @ gap``, the statistic is::

        distance @ inverse(contrasts @ covariance @ contrasts.T) @ distance

    A sandwich has the design's degrees of freedom. Where it rests on so few units that
    the test would then reject over 7%, it gets Satterthwaite's, from their `influence`.
    """
    contrasts = tested_contrasts(covariance, tangent)
    distance = contrasts @ gap
    statistic = float(
        distance @ inverse(contrasts @ covariance @ contrasts.T) @ distance
    )
    count = len(contrasts)
    if survey_design.cov_type == "nonrobust":
        return _quadratic_test("WaldTest", statistic, count, np.inf)
    tested = contrasts @ influence
    design_df, factor = survey_design.test_df_and_factor(tested, weights)
    effective = survey_design.effective_df(tested)
    if true_size(count, effective, design_df) > _LIBERAL:
        design_df = min(design_df, max(effective, count))
    test = _quadratic_test("WaldTest", statistic, count, design_df, factor)
    if not np.isnan(test.statistic):
        test.notes += _few_clusters_note("wald", tested, weights, survey_design)
    return test


def small_sample_notes(
    test: str, adjusted: bool, weights: Floats, df: int, in_errors: int
) -> list[Message]:
    """The note on a test that is known to reject too often on so few units.

    `in_errors` of its `df` restrictions are on the variances and correlations of the
    time equations, whose scores are skewed. The units count by Kish's effective size.
    """
    size = float(effective_number(weights))
    if test != "lr" and size < _UNITS_PER_VARIANCE * in_errors:
        cause = f"{in_errors} of its restrictions are on the errors' covariance"
        better = "The LR test holds better."
    elif test == "lr" and adjusted and size < _UNITS_PER_RESTRICTION * df:
        cause = f"it has {df} restrictions"
        better = ""
    else:
        return []
    return [
        Message(
            "test_on_few_units",
            f"This {TESTS[test]} test is not reliable, and rejects too often: {cause}, "
            f"too many for an effective sample of {size:,.0f}.",
            better,
        )
    ]
