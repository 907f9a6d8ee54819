"""Likelihood ratio tests, adjusted where the objective is not a true likelihood."""

import numpy as np
from scipy import stats

from tumodels._arrays import Floats
from tumodels._fit.family import Fit
from tumodels._messages import listed, warn
from tumodels._search.linalg import inverse, least_squares
from tumodels.exceptions import EstimateWarning, SpecificationError


class LRTest(tuple[float, float, int]):
    """The tuple ``(statistic, pvalue, df)`` of a likelihood ratio test.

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

    def __repr__(self) -> str:
        line = f"LRTest(statistic={self[0]:.4f}, pvalue={self[1]:.4g}, df={self[2]})"
        return "\n".join([line, *self.notes])


def scaled_test(raw: float, df: int, effects: Floats | None, reason: str) -> LRTest:
    """The test; `effects` has the design effects as its eigenvalues."""
    statistic = raw = max(raw, 0.0)
    notes = []
    if effects is not None:
        # Scale and shift to the mean and the variance of a chi-square(df).
        with np.errstate(all="ignore"):
            scale = np.sqrt(df / np.trace(effects @ effects))
            statistic = np.maximum(scale * (raw - np.trace(effects)) + df, 0.0)
        notes.append(f"The LR statistic is adjusted (Rao-Scott) for {reason}.")
    test = LRTest((float(statistic), float(stats.chi2.sf(statistic, df)), df))
    test.unadjusted, test.adjusted, test.notes = raw, effects is not None, notes
    return test


def design_effects(hessian: Floats, outer: Floats, tangent: Floats) -> Floats:
    """A matrix whose eigenvalues weight the chi-squares in the statistic's limit.

    `tangent` is the derivative of the full parameters in the restricted ones.
    """
    within = tangent @ inverse(-tangent.T @ hessian @ tangent) @ tangent.T
    return (inverse(-hessian) - within) @ outer


def _refuse(reason: str) -> SpecificationError:
    return SpecificationError(f"No LR test is possible: {reason}")


def adjustment_reason(fit: Fit) -> str:
    """Why an LR statistic of this fit is not chi-square as it stands, if it is not."""
    clustered = "clusters" * (fit.sampling.clusters is not None)
    return " and ".join(filter(None, [fit.observations.pseudo, clustered]))


def _embedded(full: Fit, restricted: Fit) -> Floats | None:
    """Parameters at which the full model is the fitted restricted one, if any."""
    ours, theirs = full.family.nesting, restricted.family.nesting
    with np.errstate(all="ignore"):
        params = ours.embed(theirs, restricted.params)
    params[list(full.layout.held)] = list(full.layout.held.values())
    terms = [
        fit.observations.likelihood.terms(p)
        for fit, p in ((full, params), (restricted, restricted.params))
    ]
    same = np.allclose(terms[0], terms[1][ours.places_in(theirs)], rtol=0, atol=1e-7)
    return params if same else None


def require_nested(full: Fit, restricted: Fit) -> Floats:
    """The restricted fit in the full model's parameters, or the reason for none."""
    ours, theirs = full.family.identity, restricted.family.identity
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


def lr_test_of(full: Fit, restricted: Fit) -> LRTest:
    """Test a restriction, after making sure that it is one."""
    params, notes = require_nested(full, restricted), []
    reason = adjustment_reason(full) or adjustment_reason(restricted)
    effects = None
    if reason:
        sampling = full.sampling
        order = full.family.nesting.places_in(restricted.family.nesting)
        if sampling.clusters is None:
            sampling = restricted.sampling.reordered(order)
        # The restricted scores are the full ones times the tangent, unit by unit.
        scores = full.observations.likelihood.weighted_scores(params, full.free)
        tangent = least_squares(scores, restricted.scores()[:, order]).T
        effects = design_effects(
            full.estimates.hessian, sampling.outer(full.scores()), tangent
        )
    raw = 2 * (full.estimates.llf - restricted.estimates.llf)
    test = scaled_test(raw, len(full.free) - len(restricted.free), effects, reason)
    if not reason and full.sampling.cov_type != "nonrobust":
        notes.append(
            "Unlike the sandwich errors, the LR test assumes the model is right."
        )
    doubt = ""
    if not (full.converged and restricted.converged):
        doubt = "a model did not reach an interior maximum"
    elif raw < -1e-6:
        doubt = "the full model fits worse, so it is at a local maximum (try n_starts)"
    if doubt:
        notes.append(f"This LR test is not reliable: {doubt}.")
        warn(notes[-1], EstimateWarning)
    test.notes += notes + [
        t for part in full.parts for t in part.test_notes(restricted)
    ]
    return test
