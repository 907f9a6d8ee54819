"""Likelihood ratio tests, adjusted where the objective is not a true likelihood."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy import stats

from tumodels._core.arrays import Floats
from tumodels._core.linalg import inverse, least_squares
from tumodels._core.messages import listed, warn
from tumodels.exceptions import EstimateWarning, SpecificationError

if TYPE_CHECKING:
    from tumodels._core.results import Results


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

    @classmethod
    def _of(cls, raw: float, df: int, effects: Floats | None, reason: str) -> Self:
        """The test; `effects` has the design effects as its eigenvalues."""
        statistic = raw = max(raw, 0.0)
        notes = []
        if effects is not None:
            # Scale and shift to the mean and the variance of a chi-square(df).
            with np.errstate(all="ignore"):
                scale = np.sqrt(df / np.trace(effects @ effects))
                statistic = np.maximum(scale * (raw - np.trace(effects)) + df, 0.0)
            notes.append(f"The LR statistic is adjusted (Rao-Scott) for {reason}.")
        test = cls((float(statistic), float(stats.chi2.sf(statistic, df)), df))
        test.unadjusted, test.adjusted, test.notes = raw, effects is not None, notes
        return test

    def __repr__(self) -> str:
        line = f"LRTest(statistic={self[0]:.4f}, pvalue={self[1]:.4g}, df={self[2]})"
        return "\n".join([line, *self.notes])


def design_effects(hessian: Floats, outer: Floats, tangent: Floats) -> Floats:
    """A matrix whose eigenvalues weight the chi-squares in the statistic's limit.

    `tangent` is the derivative of the full parameters in the restricted ones.
    """
    within = tangent @ inverse(-tangent.T @ hessian @ tangent) @ tangent.T
    return (inverse(-hessian) - within) @ outer


def _refuse(reason: str) -> SpecificationError:
    return SpecificationError(f"No LR test is possible: {reason}")


def _embedded(full: "Results", restricted: "Results") -> Floats | None:
    """Parameters at which the full model is the fitted restricted one, if any."""
    inner = restricted._estimates.params
    with np.errstate(all="ignore"):
        params = full.model._embed(restricted.model, inner)
    ours = full.model.loglikeobs(full.model.reduceparams(params))
    theirs = restricted.model.loglikeobs(restricted.params.to_numpy())
    theirs = theirs[full.model._places_in(restricted.model)]
    return params if np.allclose(ours, theirs, rtol=0, atol=1e-7) else None


def _require_nested(full: "Results", restricted: "Results") -> Floats:
    if full.model._kind != restricted.model._kind:
        raise _refuse(
            f"a {full.model._title.lower()} and a {restricted.model._title.lower()} "
            "explain different outcomes. To test a joint model against its parts, "
            "pass the pair (time_results, mode_results)."
        )
    if "evaluated" in (full._estimates.status, restricted._estimates.status):
        raise _refuse(
            "results from evaluate() are not a maximum. To test stated values, fit a "
            "model that holds them with fixed=."
        )
    difference = full.model._difference(restricted.model)
    if difference:
        raise _refuse(difference)
    if restricted.df_model > full.df_model and _embedded(restricted, full) is not None:
        raise _refuse(
            f"the order is wrong, since the restricted model has more parameters "
            f"({restricted.df_model} against {full.df_model}). Write "
            "full.compare_lr_test(restricted), or lr_test(restricted, full)."
        )
    params = _embedded(full, restricted)
    if params is None:
        extra = [name for name in restricted._names if name not in full._names]
        cause = f"it lacks {listed(extra)}" if extra else "it differs in data or form"
        raise _refuse(
            "the models are not nested, since the full one cannot reproduce the "
            f"restricted one: {cause}. Compare them by AIC or BIC."
        )
    if full.df_model <= restricted.df_model:
        raise _refuse("they are the same model, with no restriction to test.")
    return params


def lr_test_of(full: "Results", restricted: Any) -> LRTest:
    """Test a restriction, after making sure that it is one."""
    restricted, notes = full._restricted_side(restricted)
    params = _require_nested(full, restricted)
    reason = full._adjustment_reason() or restricted._adjustment_reason()
    effects = None
    if reason:
        sampling, order = (
            full._estimates.sampling,
            full.model._places_in(restricted.model),
        )
        if sampling.clusters is None:
            sampling = restricted._estimates.sampling.reordered(order)
        # The restricted scores are the full ones times the tangent, unit by unit.
        scores = full.model.score_obs(full.model.reduceparams(params))
        tangent = least_squares(scores.T, restricted.score_obsv[order].T).T
        outer = sampling.outer(full.score_obsv.T)
        effects = design_effects(full._estimates.hessian, outer, tangent)
    raw = 2 * (full.llf - restricted.llf)
    test = LRTest._of(raw, full.df_model - restricted.df_model, effects, reason)
    if not reason and full.cov_type != "nonrobust":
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
    test.notes += notes + full._lr_notes(restricted)
    return test
