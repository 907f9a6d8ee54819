"""Tests between nested fits: likelihood ratio, robust score and Wald."""

import numpy as np
from scipy import stats

from tumodels._arrays import Floats
from tumodels._fit.family import Fit
from tumodels._fit.review import is_misspecified
from tumodels._inference.restrictions import (
    design_effects,
    efficient_scores,
    wald_statistic,
)
from tumodels._inference.sampling import Sampling
from tumodels._messages import listed, require_option, warn
from tumodels._search.likelihood import OutsideDomain, Quadrature, within_domain
from tumodels._search.linalg import inverse, least_squares
from tumodels.exceptions import EstimateWarning, SpecificationError

TESTS = {"lr": "LR", "score": "robust score", "wald": "Wald"}


class LRTest(tuple[float, float, int]):
    """The tuple ``(statistic, pvalue, df)`` of a likelihood ratio, score or Wald test.

    Attributes
    ----------
    statistic, pvalue, df
        The three items, by name.
    unadjusted : float
        Twice the difference of the log-likelihoods.
    adjusted : bool
        Whether `statistic` was corrected for weights, clusters or repeated trips.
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


def scaled_test(
    raw: float, df: int, effects: Floats | None, reason: str, limits: int = 0
) -> LRTest:
    """The test; `effects` has the design effects as its eigenvalues.

    `limits` of the restrictions hold a spread at 0, which it can leave one way only.
    """
    statistic = raw = 0.0 if raw < 0 else raw
    notes = []
    if effects is not None:
        # Scale and shift to the mean and the variance of a chi-square(df).
        with np.errstate(all="ignore"):
            scale = np.sqrt(df / np.trace(effects @ effects))
            statistic = np.maximum(scale * (raw - np.trace(effects)) + df, 0.0)
        notes.append(f"The LR statistic is adjusted (Rao-Scott) for {reason}.")
    pvalue = stats.chi2.sf(statistic, df)
    if limits:
        binding = np.arange(limits + 1)
        tails = np.nan_to_num(stats.chi2.sf(statistic, df - binding))
        pvalue = tails @ stats.binom.pmf(binding, limits, 0.5) if statistic else 1.0
        notes.append(
            "A spread of 0 lies on a boundary, so the p-value is from a mixture of "
            f"chi-squares with {df - limits} to {df} degrees of freedom."
        )
    test = LRTest((float(statistic), float(pvalue), df))
    test.unadjusted, test.adjusted, test.notes = raw, effects is not None, notes
    return test


def plain_test(name: str, statistic: float, df: int) -> LRTest:
    """A test whose statistic follows the chi-square as it stands."""
    test = scaled_test(statistic, df, None, "")
    vars(test).update(_name=name)
    return test


def score_test(
    scores: Floats, hessian: Floats, tangent: Floats, sampling: Sampling
) -> LRTest:
    """The robust score test, from the full derivatives at the restricted fit."""
    terms = efficient_scores(scores, hessian, tangent)
    total = terms.sum(axis=1)
    test = plain_test(
        "ScoreTest", total @ inverse(sampling.outer(terms)) @ total, len(total)
    )
    if np.isnan(test.statistic):
        test.notes.append(
            "The score test has no value: there are too few clusters for it."
        )
        warn(test.notes[-1], EstimateWarning)
    return test


def _refuse(reason: str) -> SpecificationError:
    return SpecificationError(f"No LR test is possible: {reason}")


def adjustment_reason(fit: Fit) -> str:
    """Why an LR statistic of this fit is not chi-square as it stands, if it is not."""
    clustered = "clusters" * (fit.sampling.clusters is not None)
    clustered += "the survey design" * (fit.sampling.replicates is not None)
    return " and ".join(filter(None, [fit.observations.pseudo, clustered]))


def _embedded(full: Fit, restricted: Fit) -> Floats | None:
    """Parameters at which the full model is the fitted restricted one, if any."""
    ours, theirs = full.family.nesting, restricted.family.nesting
    with np.errstate(all="ignore"):
        params = ours.embed(theirs, restricted.params)
    params[list(full.layout.held)] = list(full.layout.held.values())
    if not np.isfinite(params).all():
        return None
    likelihood = full.observations.likelihood
    try:
        with np.errstate(all="ignore"):
            points = likelihood.quadrature(params)
    except OutsideDomain:
        return None
    own = likelihood.settled(points).terms(params)
    other = _gathered(
        full, restricted, restricted.observations.likelihood.terms(restricted.params)
    )
    # Each side has points of its own, whose errors are independent between units.
    noise = _noise(points, restricted.estimates.quadrature)
    gap = np.linalg.norm(own - other)
    same = np.allclose(own, other, rtol=0, atol=1e-7) or gap < 3 * noise
    return params if same else None


def _noise(*points: Quadrature | None) -> float:
    """The standard error that integration gives a difference of log-likelihoods."""
    return float(np.linalg.norm([item.error + 1e-4 for item in points if item]))


def _gathered(full: Fit, restricted: Fit, values: Floats) -> Floats:
    """Values of the restricted model's units, summed to the full model's."""
    places = restricted.family.nesting.places_in(full.family.nesting)
    return np.apply_along_axis(
        lambda row: np.bincount(places, row, full.n_units), -1, values
    )


def require_nested(full: Fit, restricted: Fit) -> Floats:
    """The restricted fit in the full model's parameters, or the reason for none."""
    ours, theirs = full.family.identity, restricted.family.identity
    if ours.classes != theirs.classes:
        raise _refuse(
            "between numbers of classes the statistic is not chi-square, since the "
            "smaller model lies on a boundary and leaves a class unidentified. For a "
            "parametric bootstrap, use compare_classes(model, nrep=99)."
        )
    if ours.kind != theirs.kind:
        raise _refuse(
            f"a {ours.title.lower()} and a {theirs.title.lower()} "
            "explain different outcomes. To test a joint model against its parts, "
            "pass the pair (time_results, mode_results)."
        )
    if "evaluated" in (full.estimates.status, restricted.estimates.status):
        raise _refuse(
            "results from evaluate() are not a maximum. To test stated values, fit a "
            "model that holds them with fixed=."
        )
    difference = full.family.nesting.difference(restricted.family.nesting)
    if difference:
        raise _refuse(difference)
    if (
        len(restricted.free) > len(full.free)
        and _embedded(restricted, full) is not None
    ):
        raise _refuse(
            f"the order is wrong, since the restricted model has more parameters "
            f"({len(restricted.free)} against {len(full.free)}). Write "
            "full.compare_lr_test(restricted), or lr_test(restricted, full)."
        )
    params = _embedded(full, restricted)
    if params is None:
        extra = [
            name
            for name in restricted.layout.free_names
            if name not in full.layout.free_names
        ]
        cause = f"it lacks {listed(extra)}" if extra else "it differs in data or form"
        raise _refuse(
            "the models are not nested, since the full one cannot reproduce the "
            f"restricted one: {cause}. Compare them by AIC or BIC."
        )
    if len(full.free) <= len(restricted.free):
        raise _refuse("they are the same model, with no restriction to test.")
    return params


def nested_test(full: Fit, restricted: Fit, test: str = "lr") -> LRTest:
    """Test a restriction, after making sure that it is one."""
    require_option("test", test, TESTS)
    params, free = require_nested(full, restricted), full.free
    # Clusters that only gather a person's trips are the full model's units already.
    same_units = full.n_units == restricted.n_units
    reason = adjustment_reason(full) or adjustment_reason(restricted) * same_units
    limits = full.observations.likelihood.vanished(params, free)
    if limits and test != "lr":
        raise SpecificationError(
            f"The {TESTS[test]} test does not hold for a spread of 0, which lies on a "
            "boundary. The LR test allows for that."
        )
    raw, df = (
        2 * (full.estimates.llf - restricted.estimates.llf),
        len(free) - len(restricted.free),
    )
    found = scaled_test(raw, df, None, reason, limits)
    # Where a part doubts the hypothesis itself, the score test is no remedy.
    misfit = [text for part in full.parts for text in part.test_notes(restricted)]
    if reason or test != "lr":
        sampling, likelihood = full.sampling, full.observations.likelihood
        order = full.family.nesting.places_in(restricted.family.nesting)
        if sampling.df is None and same_units:
            sampling = restricted.sampling.take(order)
        # The restricted scores are the full ones times the tangent, unit by unit.
        scores = likelihood.weighted_scores(params, free)
        tangent = least_squares(
            scores, _gathered(full, restricted, restricted.scores())
        ).T
        if test == "score":
            with within_domain("the restricted fit"):
                hessian = likelihood.evaluate(params).hessian[free][:, free]
            found = score_test(scores, hessian, tangent, sampling)
        elif test == "wald":
            distance = wald_statistic(
                (full.params - params)[free], full.covariance, tangent
            )
            found = plain_test("WaldTest", distance, df)
        else:
            effects = design_effects(
                full.estimates.hessian, sampling.outer(full.scores()), tangent
            )
            found = scaled_test(raw, df, effects, reason, limits)
    elif not (misfit or limits) and (
        full.sampling.cov_type != "nonrobust"
        or any(map(is_misspecified, (full, restricted)))
    ):
        found.notes.append(
            "The LR test assumes that the model is right, and may reject too often. "
            'The robust score test does not: compare_score_test(), or test="score".'
        )
    doubt = ""
    at_top = full.converged or (full.estimates.status == "boundary" and limits)
    noise = _noise(full.estimates.quadrature, restricted.estimates.quadrature)
    if not (restricted.converged and (at_top or test == "score")):
        doubt = "a model did not reach an interior maximum"
    elif raw < -1e-6 - 8 * noise and test != "score":
        doubt = "the full model fits worse, so it is at a local maximum (try n_starts)"
    if doubt:
        found.notes.append(f"This {TESTS[test]} test is not reliable: {doubt}.")
        warn(found.notes[-1], EstimateWarning)
    if noise > 0.005 and test == "lr":
        found.notes.append(
            "Integration gives the statistic a standard error of up to "
            f"{2 * noise:.2g}."
        )
    found.notes += misfit
    return found
