"""From a family to a fit: by a search, or at stated values."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning, HessianInversionWarning

from tumodels._arrays import Floats
from tumodels._fit.family import Family, Fit, FitWarning
from tumodels._fit.fit_warnings import warnings_of
from tumodels._fit.protocols import require_data
from tumodels._inference.estimates import Estimates
from tumodels._inference.resampling import refit
from tumodels._inference.survey_design import SurveyDesign
from tumodels._messages import warn
from tumodels._optimisation.likelihood import (
    IntegrationRule,
    SignProblem,
    within_domain,
)
from tumodels._optimisation.linalg import inverse
from tumodels._optimisation.newton import Optimum
from tumodels._optimisation.optima import best, convergence_warnings, distinct
from tumodels._optimisation.optimisers import Search
from tumodels._optimisation.progress import tracked
from tumodels.exceptions import (
    DataWarning,
    EstimateWarning,
    SpecificationError,
)


def _sign_texts(family: Family, problems: list[SignProblem]) -> list[str]:
    names = family.identity.layout.names
    return [f"{names[problem.position]} {problem.text}" for problem in problems]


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
        texts = [*_sign_texts(family, problems), f"The search failed: {error}"]
        raise SpecificationError(" ".join(texts)) from error


def _fit_at(
    family: Family,
    estimates: Estimates,
    fit_warnings: list[FitWarning],
    signs: Sequence[str] = (),
) -> Fit:
    """A fit with its covariance, and everything that is in doubt.

    Wrong `signs` come first, and in place of the warnings about their symptoms.
    """
    data = require_data(family.observations).with_rule(estimates.integration)
    free = family.identity.layout.free
    covariance, survey_design = inverse(-estimates.hessian), estimates.survey_design
    if survey_design.replicates is not None and estimates.status == "converged":
        again = partial(refit, data.likelihood, estimates.params, free, tolerance=1e-12)
        found = [
            again(factors)
            for factors in tracked(survey_design.replicates, "Replicate weights")
        ]
        kept = np.array([params is not None for params in found])
        if not kept.all():
            text = (
                f"{(~kept).sum()} of {len(kept)} sets of replicate weights gave no "
                "maximum. Their deviations are taken to first order, so the errors may "
                "be too small."
            )
            fit_warnings = [*fit_warnings, (EstimateWarning, text)]
        scores = data.likelihood.weighted_scores(estimates.params, free)
        moves = (survey_design.replicates - 1) @ scores.T @ covariance
        for row, params in zip(moves, found, strict=True):
            row[:] = row if params is None else (params - estimates.params)[free]
        estimates, covariance = (
            replace(estimates, deviations=moves),
            survey_design.scale * moves.T @ moves,
        )
    elif survey_design.cov_type != "nonrobust":
        covariance = survey_design.sandwich(
            covariance @ data.likelihood.weighted_scores(estimates.params, free)
        )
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
    family: Family, optima: list[Optimum], method: str, survey_design: SurveyDesign
) -> Fit:
    """The fit at the best of some searches."""
    layout, optimum = family.identity.layout, best(optima)
    likelihood = require_data(family.observations).likelihood
    problems = likelihood.sign_problems(
        layout.fixed_at, optimum.params, optimum.is_maximum
    )
    if optimum.is_maximum and any(problem.runs_away for problem in problems):
        # So far out the likelihood is flat to the last digit, and looks like a maximum.
        ended = replace(optimum, status="runaway")
        optima = [ended if item is optimum else item for item in optima]
        return conclude(family, optima, method, survey_design)
    fit_warnings = [
        (ConvergenceWarning, t) for t in convergence_warnings(optimum, layout.names)
    ]
    top = max(optima, key=lambda item: item.evaluation.value)
    excess = top.evaluation.value - optimum.evaluation.value
    if excess > 1e-4 and not top.is_maximum:
        text = (
            "This is the best interior maximum, but not the highest point. Indeed "
            f"another start reached a log-likelihood higher by {excess:.4g}, at a "
            f"point that is no maximum ({top.status}). See results.optima."
        )
        fit_warnings.append((EstimateWarning, text))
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
    )
    return _fit_at(family, estimates, fit_warnings, _sign_texts(family, problems))


def estimate(
    family: Family, survey_design: SurveyDesign, like: IntegrationRule | None = None
) -> Fit:
    """A fit from the default start, whose doubts the caller reports.

    It takes the number and the seed of points `like` those of another fit.
    """
    likelihood, layout = (
        require_data(family.observations).likelihood,
        family.identity.layout,
    )
    likelihood = likelihood.with_draws(like.draws, like.seed) if like else likelihood
    # Its difference from that fit may be smaller than the usual tolerance.
    options = {"tol": 1e-7} if like else {}
    search = Search(likelihood, layout.free, options=options)
    with signs_first(family):
        return conclude(
            family, search.run_default(layout.fixed_at), "newton", survey_design
        )


def completed(family: Family, params: Any) -> Floats:
    """Stated values as a full vector, with the errors filled in from the residuals."""
    likelihood = require_data(family.observations).likelihood
    return likelihood.completed(
        family.identity.layout.given(params, likelihood.derivable())
    )


def evaluated(family: Family, params: Any, survey_design: SurveyDesign) -> Fit:
    """A fit at stated values, with no search."""
    free = family.identity.layout.free
    with within_domain("these parameters"):
        full = completed(family, params)
        likelihood = require_data(family.observations).likelihood
        points = likelihood.default_rule(full)
        found = likelihood.with_rule(points).evaluate(full)
    hessian = found.hessian[free][:, free]
    return _fit_at(
        family,
        Estimates(
            full, found.value, hessian, survey_design, "evaluated", integration=points
        ),
        [],
    )


def announce(fit: Fit, convergence: bool = True) -> Fit:
    """Give the fit's warnings."""
    # Published values need not be near our maximum; the summary tells.
    silent = [HessianInversionWarning] * (fit.estimates.status == "evaluated")
    for category, text in fit.raised:
        if category not in silent + [ConvergenceWarning] * (not convergence):
            warn(text, category)
    return fit
