"""Tests between fits of which neither restricts the other: segments, and Vuong's."""

from typing import Any

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._base.bridge import fit_of
from tumodels._base.results import Results
from tumodels._fit.family import Fit
from tumodels._inference.hypothesis_tests import TESTS, LRTest, make_test
from tumodels._inference.p_values import two_sided_pvalue
from tumodels._latent.restrictions import LatentRestrictions
from tumodels._messages import Message, require_option
from tumodels._postestimation.comparisons.model_tests import chow_test
from tumodels._postestimation.comparisons.restrictions import (
    refusal,
    require_restriction,
)
from tumodels._postestimation.summary import caveats
from tumodels._time_use.postestimation.submodel import TimeSubmodel
from tumodels.exceptions import DataError, SpecificationError


def segments_test(pooled: Fit, segments: list[Fit], test: str) -> tuple[float, LRTest]:
    """The segments' log-likelihood, and the test that their parameters are equal.

    Each segment is fitted again within the pooled likelihood, and must come out as the
    user's fit of it did. That shows that it is the same model on a part of the rows.
    """
    require_option("test", test, TESTS)
    for fit in (pooled, *segments):
        if fit.estimates.constraints is not None or not fit.converged:
            raise refusal("every fit must be at a maximum, and have no constraints.")
    if {type(fit.family) for fit in segments} != {type(pooled.family)}:
        raise refusal("the segments are of another kind of model than the pooled fit.")
    if any(isinstance(s, TimeSubmodel) and s.spec.has_error for s in pooled.submodels):
        raise refusal(
            "under measurement_error= the segments differ in their true commitments, "
            "whatever their preferences. Test a model in which those interact with the "
            "segment."
        )
    try:
        places = [
            fit.family.restrictions.positions_in(pooled.family.restrictions)
            for fit in segments
        ]
    except DataError as error:
        raise refusal(
            f"a segment has rows that the pooled fit lacks. {error}"
        ) from None
    if not np.array_equal(np.sort(np.concatenate(places)), np.arange(pooled.n_units)):
        raise refusal(
            "the segments must divide the pooled fit's observations between them, with "
            "each in exactly one."
        )
    masks = [np.isin(np.arange(pooled.n_units), units) for units in places]
    optima, result = chow_test(pooled, masks, test)
    weights = pooled.observations.likelihood.weights
    for fit, units, optimum in zip(segments, places, optima, strict=True):
        own = fit.observations.likelihood.contributions(fit.params) @ weights[units]
        noise = sum(
            f.estimates.integration.error
            for f in (fit, pooled)
            if f.estimates.integration
        )
        is_same = abs(own - optimum.evaluation.value) < 1e-4 + 8 * noise
        if result is None or fit.n_params != pooled.n_params or not is_same:
            raise refusal(
                "a segment's model is not the pooled one on its rows, or lacks one of "
                "its parameters. Use the same formula and weights for all."
            )
    assert result is not None
    return sum(optimum.evaluation.value for optimum in optima), result


def _base(fit: Fit) -> tuple[Any, Ints]:
    """A fit's restrictions, and the fit's unit for each unit of its base model."""
    restrictions = fit.family.restrictions
    if isinstance(restrictions, LatentRestrictions):
        return restrictions.inner, restrictions.likelihood.person
    return restrictions, np.arange(fit.n_units)


def _gaps(first: Fit, second: Fit) -> tuple[Floats, Fit]:
    """The weighted terms of one fit less the other's, by the units of the coarser."""
    fits = sorted([first, second], key=lambda fit: -len(_base(fit)[1]))
    (fine, own_units), (other, other_units) = map(_base, fits)
    difference = "they explain different outcomes."
    if type(fine) is type(other):
        difference = fine.difference(other)
    if difference:
        raise SpecificationError(f"Vuong's test is not possible: {difference}")
    units = [own_units, other_units[fine.positions_in(other)]]
    has_design = [fit.survey_design.df is not None for fit in fits]
    k = min((0, 1), key=lambda i: (fits[i].n_units, not has_design[i]))
    places = np.empty(fits[1 - k].n_units, np.intp)
    places[units[1 - k]] = units[k]
    terms = [fit.observations.likelihood.terms(fit.params) for fit in fits]
    gaps = terms[k] - np.bincount(places, terms[1 - k], fits[k].n_units)
    return gaps if fits[k] is first else -gaps, fits[k]


def vuong_test(a: Results, b: Results) -> LRTest:
    r"""Vuong's test of whether two models that are not nested fit equally well.

    Parameters
    ----------
    a, b : results
        Fits to the same outcomes of the same people or trips.

    Returns
    -------
    LRTest
        A ``statistic`` that is positive if `a` fits better, and its two-sided
        ``pvalue``. ``df`` is the number of parameters that `a` has more than `b`.

    Notes
    -----
    With :math:`d_i` the difference between the two log-likelihoods of unit :math:`i`,

    .. math:: z = \frac{\sum_i d_i}{\sqrt{\sum_i (d_i - \bar d)^2}}

    is standard normal if the models are equally far from the truth. The variance
    follows the survey design. A model of trips is summed to people if the other is of
    people. The test is conservative if both models could be true, as when they share a
    special case. It has no penalty for parameters, so compare the BIC too.

    Examples
    --------
    >>> import tumodels as tum
    >>> trips = tum.datasets.load_example(100)[1]
    >>> linear, logged = (
    ...     tum.ModeChoiceModel.from_formula(
    ...         f"chosen ~ C(mode) + C(mode):{time} + cost", trips, trip="trip",
    ...         mode="mode", person="PeID").fit()
    ...     for time in ("time", "np.log(time)"))
    >>> tum.vuong_test(linear, logged).statistic > 1.96
    True
    """
    if not (isinstance(a, Results) and isinstance(b, Results)):
        raise SpecificationError("vuong_test takes two results of fit().")
    first, second = fit_of(a), fit_of(b)
    gaps, fit = _gaps(first, second)
    for pair in ((first, second), (second, first)):
        try:
            require_restriction(*pair)
        except (SpecificationError, DataError):
            continue
        raise SpecificationError(
            "One model is nested in the other, and Vuong's statistic is then not "
            "normal. Use lr_test."
        )
    weights, design = fit.observations.likelihood.weights, fit.survey_design
    centred = gaps - weights * gaps.sum() / weights.sum()
    error = np.sqrt(design.unbiased_outer(centred[None]).item())
    if not error > 1e-6:
        raise SpecificationError("The two fits are the same model, written otherwise.")
    statistic = gaps.sum() / error
    text = "A positive statistic favours the first model, and a negative the second."
    warnings = [
        n for f in (first, second) if f.warnings for n in caveats(f, errors=False)
    ]
    pvalue = two_sided_pvalue(np.array(statistic), design.test_df())
    notes = [Message("vuong", text), *dict.fromkeys(warnings)]
    return make_test(
        "VuongTest", statistic, float(pvalue), a.df_model - b.df_model, notes
    )
