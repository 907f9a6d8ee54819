"""From a family to a fit: by maximum likelihood, or at stated values.

The covariance of the free parameters follows the survey design::

    nonrobust    inverse(-hessian)
    sandwich     the sum of outer products of inverse(-hessian) @ scores, by cluster
    jackknife    (G - 1) / G times the scatter of the G fits that leave one out
    replicates   (scale * deviations.T) @ deviations

where `deviations` has each replicate's estimates less those of the full sample.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import cast

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning, HessianInversionWarning

from tumodels._arrays import Floats, Ints
from tumodels._fit.argument_types import ParamsLike
from tumodels._fit.family import Family, Fit, FitWarning, require_data
from tumodels._fit.fit_warnings import warnings_of
from tumodels._inference.estimates import Estimates
from tumodels._inference.resampling import refit
from tumodels._inference.survey_design import SurveyDesign
from tumodels._messages import Message, warn
from tumodels._optimisation.likelihood import (
    IntegrationRule,
    Likelihood,
    LinearConstraints,
    SignProblem,
    within_domain,
)
from tumodels._optimisation.linalg import inverse
from tumodels._optimisation.newton import Optimum, Status, boundaries_reached, maximise
from tumodels._optimisation.optimisers import (
    Search,
    best,
    convergence_warnings,
    distinct,
)
from tumodels._optimisation.progress import tracked
from tumodels._parameters import MEASUREMENT, TRUE_EXPENSES, Layout
from tumodels.exceptions import (
    DataWarning,
    EstimateWarning,
    SpecificationError,
)


def _sign_warnings(family: Family, problems: list[SignProblem]) -> list[Message]:
    names = family.identity.layout.names
    pairs = ((names[problem.position], problem.message) for problem in problems)
    return [
        message.changed(finding=f"{name} {message.finding}", subject=name)
        for name, message in pairs
    ]


_MOST_REFITS = 1000


@contextmanager
def signs_first(family: Family) -> Iterator[None]:
    """If a search fails and a coefficient has the wrong sign, name that first."""
    try:
        yield
    except (SpecificationError, np.linalg.LinAlgError) as error:
        likelihood = require_data(family.observations).likelihood
        problems = likelihood.sign_problems(
            family.identity.layout.fixed_at, None, False
        )
        if not problems:
            raise
        texts = [*_sign_warnings(family, problems), f"The search failed: {error}"]
        raise SpecificationError(" ".join(texts)) from error


def _replicate_deviations(
    likelihood: Likelihood,
    params: Floats,
    free: Ints,
    replicates: Floats,
    inverse_information: Floats,
) -> tuple[Floats, int]:
    """How far each set of replicate weights moves the estimates, and how many failed.

    `replicates` has a row of factors on the weights for each set. Where the refit finds
    no maximum, one Newton step from `params` stands in for it::

        deviation = (factors - 1) @ scores.T @ inverse_information
    """
    refits = [
        refit(likelihood, params, free, factors, tolerance=1e-12)
        for factors in tracked(replicates, "Replicate weights")
    ]
    scores = likelihood.weighted_scores(params, free)
    deviations = (replicates - 1) @ scores.T @ inverse_information
    for row, refitted in zip(deviations, refits, strict=True):
        if refitted is not None:
            row[:] = (refitted - params)[free]
    return deviations, sum(refitted is None for refitted in refits)


def _jackknife(likelihood: Likelihood, estimates: Estimates, free: Ints) -> Floats:
    """The covariance by the jackknife, which leaves out each unit or cluster in turn.

    Only the `_MOST_REFITS` with most influence are refitted. For the others, and where
    a refit finds no maximum, the change is taken to first order.
    """
    params, clusters = estimates.params, estimates.survey_design.clusters
    group = np.arange(len(likelihood.weights)) if clusters is None else clusters
    scores = likelihood.weighted_scores(params, free)
    scores = np.array([np.bincount(group, row) for row in scores])
    changes = -estimates.inverse_information @ scores
    for k in tracked(
        np.argsort((scores * changes).sum(axis=0))[:_MOST_REFITS], "Jackknife"
    ):
        refitted = refit(likelihood, params, free, (group != k) * 1.0, 1e-10)
        if refitted is not None:
            changes[:, k] = (refitted - params)[free]
    count = changes.shape[1]
    changes -= changes.mean(axis=1, keepdims=True)
    return (count - 1) / count * changes @ changes.T


def _restore_vanished(covariance: Floats, estimates: Estimates, layout: Layout) -> None:
    """Give an error's deviation of 0 the variance of the Hessian, in place.

    All its scores are 0 there, so a sandwich would show it as certain.
    """
    for place, position in enumerate(layout.free):
        is_about_error = layout.parameters[position].block in (
            MEASUREMENT,
            TRUE_EXPENSES,
        )
        if is_about_error and estimates.params[position] == 0:
            covariance[place, place] = inverse(-estimates.hessian)[place, place]


def _fit_at(
    family: Family,
    estimates: Estimates,
    fit_warnings: list[FitWarning],
    signs: Sequence[Message] = (),
) -> Fit:
    """Build the fit at some estimates, with its covariance and all its warnings.

    Wrong `signs` come first, and in place of the warnings about their symptoms.
    """
    data = require_data(family.observations)
    data = data.with_rule(estimates.integration, estimates.constraints)
    free = family.identity.layout.free
    covariance = estimates.inverse_information
    survey_design = estimates.survey_design
    if survey_design.replicates is not None and estimates.status == "converged":
        deviations, failed = _replicate_deviations(
            data.likelihood,
            estimates.params,
            free,
            survey_design.replicates,
            covariance,
        )
        if failed:
            message = Message(
                "failed_replicates",
                f"{failed} of {len(deviations)} sets of replicate weights gave no "
                "maximum.",
                "Their deviations are taken to first order, so the errors may be too "
                "small.",
            )
            fit_warnings = [*fit_warnings, (EstimateWarning, message)]
        estimates = replace(estimates, deviations=deviations)
        covariance = survey_design.scale * deviations.T @ deviations
    elif survey_design.cov_type == "HC3" and estimates.status == "converged":
        covariance = _jackknife(data.likelihood, estimates, free)
    elif survey_design.cov_type != "nonrobust":
        covariance = survey_design.sandwich(
            covariance @ data.likelihood.weighted_scores(estimates.params, free)
        )
    _restore_vanished(covariance, estimates, family.identity.layout)
    fit = Fit(family, estimates, covariance)
    about_data: list[FitWarning] = [(DataWarning, text) for text in data.warnings]
    with np.errstate(all="ignore"):
        fit_warnings = fit_warnings + warnings_of(fit)
    if signs:
        fit_warnings = [
            warning for warning in fit_warnings if warning[0] is HessianInversionWarning
        ]
    causes: list[FitWarning] = [(EstimateWarning, text) for text in signs]
    fit.raised = causes + about_data + fit_warnings
    fit.warnings = [text for _, text in fit.raised]
    return fit


def conclude(
    family: Family,
    optima: list[Optimum],
    method: str,
    survey_design: SurveyDesign,
    constraints: LinearConstraints | None = None,
) -> Fit:
    """The fit at the best of some searches."""
    layout = family.identity.layout
    optimum = best(optima)
    likelihood = require_data(family.observations).likelihood
    problems = likelihood.sign_problems(
        layout.fixed_at, optimum.params, optimum.is_maximum
    )
    if optimum.is_maximum and any(problem.runs_away for problem in problems):
        # So far out the likelihood is flat to the last digit, and looks like a maximum.
        ended = replace(optimum, status="runaway")
        optima = [ended if item is optimum else item for item in optima]
        return conclude(family, optima, method, survey_design, constraints)
    fit_warnings = [
        (ConvergenceWarning, t)
        for t in convergence_warnings(optimum, layout.names, len(optima))
    ]
    highest = max(optima, key=lambda item: item.evaluation.value)
    excess = highest.evaluation.value - optimum.evaluation.value
    if excess > 1e-4 and not highest.is_maximum:
        message = Message(
            "higher_point",
            "This is the best interior maximum, but not the highest point.",
            f"Indeed another start reached a log-likelihood higher by {excess:.4g}, at "
            f"a point that is no maximum ({highest.status}).",
            "See results.optima.",
        )
        fit_warnings.append((EstimateWarning, message))
    estimates = Estimates(
        optimum.params,
        optimum.evaluation.value,
        optimum.evaluation.hessian[layout.free][:, layout.free],
        survey_design,
        optimum.status,
        method,
        optimum.iterations,
        distinct(optima, layout.free),
        optimum.moving.tolist(),
        integration=optimum.integration,
        constraints=constraints,
    )
    return _fit_at(family, estimates, fit_warnings, _sign_warnings(family, problems))


def estimate(
    family: Family,
    survey_design: SurveyDesign,
    like: IntegrationRule | None = None,
    near: Floats | None = None,
) -> Fit:
    """Fit a family from the default start, and leave it to the caller to warn.

    `like` is another fit's integration rule, whose number of draws and seed are used.
    If the likelihood is defined at `near`, the search starts from there alone.
    """
    likelihood = require_data(family.observations).likelihood
    layout = family.identity.layout
    likelihood = (
        likelihood.with_draws(like.draws_to_repeat, like.seed) if like else likelihood
    )
    # The difference between the two fits may be smaller than the usual tolerance.
    options = {"tol": 1e-7} if like else {}
    search = Search(likelihood, layout.free, options=options)
    with signs_first(family):
        if near is not None and like is None and np.isfinite(likelihood.value(near)):
            optima = [search.run(near)]
        else:
            optima = search.run_default(layout.fixed_at)
        return conclude(family, optima, "newton", survey_design)


def constrained(unconstrained: Fit, constraints: LinearConstraints) -> Fit:
    """The fit under some constraints, from where the fit without them ended."""
    family, free = unconstrained.family, unconstrained.free
    likelihood = require_data(family.observations).likelihood
    params, rule = unconstrained.params, unconstrained.estimates.integration
    # A simulated likelihood gets draws for where the first search ends, and a second.
    for _ in range(1 if rule is None else 2):
        rule = rule and likelihood.with_draws(None, rule.seed).default_rule(params)
        with within_domain("these constraints"):
            optimum = maximise(
                likelihood.with_rule(rule).under(constraints), params, free
            )
        params = optimum.params
    optima = [replace(optimum, integration=rule)]
    return conclude(family, optima, "newton", unconstrained.survey_design, constraints)


def with_covariance(fit: Fit, survey_design: SurveyDesign) -> Fit:
    """The fit at the same estimates, with the covariance of another design."""
    estimates = replace(fit.estimates, survey_design=survey_design, deviations=None)
    of_search = [item for item in fit.raised if item[0] is ConvergenceWarning]
    if not (fit.raised or fit.converged):  # loaded results keep only the messages
        of_search = [(ConvergenceWarning, text) for text in fit.warnings[:1]]
    return _fit_at(fit.family, estimates, list(of_search))


def completed(family: Family, params: ParamsLike) -> Floats:
    """All parameters from stated values; omitted error terms come from residuals."""
    likelihood = require_data(family.observations).likelihood
    return likelihood.completed(
        family.identity.layout.given(params, likelihood.derivable())
    )


def evaluated(family: Family, params: ParamsLike, survey_design: SurveyDesign) -> Fit:
    """A fit at stated values, with no search."""
    free = family.identity.layout.free
    with within_domain("these parameters"):
        full = completed(family, params)
        likelihood = require_data(family.observations).likelihood
        rule = likelihood.default_rule(full)
        evaluation = likelihood.with_rule(rule).evaluate(full)
    hessian = evaluation.hessian[free][:, free]
    return _fit_at(
        family,
        Estimates(
            full,
            evaluation.value,
            hessian,
            survey_design,
            "evaluated",
            integration=rule,
        ),
        [],
    )


def warnings_anew(fit: Fit) -> list[Message]:
    """The warnings that follow from a fit's data and estimates, with no new search."""
    estimates = fit.estimates
    likelihood = fit.observations.likelihood
    with np.errstate(all="ignore"):
        optimum = Optimum(
            fit.params,
            likelihood.evaluate(fit.params),
            cast(Status, estimates.status),
            estimates.iterations,
            np.nan,
            np.array(estimates.moving, np.intp),
            boundaries_reached(likelihood, fit.params, fit.free),
        )
        n_starts = sum(row[1] for row in estimates.optima)
        return [
            *fit.observations.warnings,
            *convergence_warnings(optimum, fit.layout.names, n_starts),
            *(message for _, message in warnings_of(fit)),
        ]


def announce(fit: Fit, convergence: bool = True) -> Fit:
    """Issue the fit's warnings; those on convergence only if `convergence`."""
    silent: list[type[Warning]] = []
    if fit.estimates.status == "evaluated":
        # Published values need not be near our maximum; the summary tells.
        silent.append(HessianInversionWarning)
    if not convergence:
        silent.append(ConvergenceWarning)
    for category, message in fit.raised:
        if category not in silent:
            warn(message, category)
    return fit
