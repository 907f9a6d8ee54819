"""From a family to a fit: by a search, or at stated values."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning, HessianInversionWarning

from tumodels._arrays import Floats, Ints
from tumodels._fit.family import Doubt, Family, Fit, still_there
from tumodels._fit.review import doubts_of
from tumodels._inference.covariance import COV_TYPES, Sampling
from tumodels._inference.estimates import Estimates
from tumodels._input.frames import categories
from tumodels._messages import listed, require_option, warn
from tumodels._search import optimisers
from tumodels._search.likelihood import within_domain
from tumodels._search.newton import Optimum
from tumodels.exceptions import (
    DataError,
    DataWarning,
    EstimateWarning,
    SpecificationError,
)


def _clusters(family: Family, source: Any) -> Ints:
    groups = family.units.lookup(source)
    codes, levels = categories(groups)
    if (codes < 0).any():
        raise DataError(
            f"The groups ({groups.name}) are missing in the rows "
            f"{listed(groups.index[codes < 0])}. Give every row a cluster."
        )
    if len(levels) < 2:
        raise DataError(f"The groups ({groups.name}) must form 2 clusters or more.")
    return codes


def sampling_of(
    family: Family, cov_type: str | None, kwds: Mapping[str, Any] | None
) -> Sampling:
    """The design that ``cov_type`` and ``cov_kwds`` describe."""
    if cov_type is None:
        cov_type = "HC0" if still_there(family.observations).pseudo else "nonrobust"
    cov_type = cov_type.upper() if cov_type in ("hc0", "hc1") else cov_type
    require_option("cov_type", cov_type, COV_TYPES)
    kwds = dict(kwds or {})
    if (cov_type == "cluster") != (kwds.get("groups") is not None):
        raise SpecificationError(
            'For clustered errors give both cov_type="cluster" and '
            'cov_kwds={"groups": column}.'
        )
    for key in kwds:
        require_option("cov_kwds", key, ("groups", "use_correction"))
    corrected = bool(kwds.get("use_correction", cov_type == "HC1"))
    if cov_type == "nonrobust" and corrected:
        warn(
            (
                "use_correction does nothing to a nonrobust covariance. Use "
                'cov_type="HC1".'
            ),
            DataWarning,
        )
    if cov_type != "cluster":
        return Sampling(
            cov_type.replace("0", "1") if corrected else cov_type.replace("1", "0"),
            None,
            corrected,
        )
    groups = kwds["groups"]
    if isinstance(groups, pd.DataFrame):
        groups = [values for _, values in groups.items()]
    elif isinstance(groups, np.ndarray) and groups.ndim == 2:
        groups = list(groups.T)
    elif not isinstance(groups, list | tuple) or len(groups) >= len(
        still_there(family.observations).likelihood.weights
    ):
        groups = [groups]
    if len(groups) not in (1, 2):
        raise SpecificationError(
            "groups must be one column, or two for two-way clusters."
        )
    first, *second = map(partial(_clusters, family), groups)
    return Sampling(cov_type, first, corrected, *second)


def _fit_at(family: Family, estimates: Estimates, doubts: list[Doubt]) -> Fit:
    """A fit with its covariance, and everything that is in doubt."""
    data, free = still_there(family.observations), family.identity.layout.free
    scores = partial(data.likelihood.weighted_scores, estimates.params, free)
    fit = Fit(
        family, estimates, estimates.sampling.covariance(estimates.hessian, scores)
    )
    about_data: list[Doubt] = [(DataWarning, text) for text in data.warnings]
    with np.errstate(all="ignore"):
        fit.raised = about_data + doubts + doubts_of(fit)
    fit.warnings = [text for _, text in fit.raised]
    return fit


def conclude(
    family: Family, optima: list[Optimum], method: str, sampling: Sampling
) -> Fit:
    """The fit at the best of some searches."""
    layout, optimum = family.identity.layout, optimisers.best(optima)
    doubts = [
        (ConvergenceWarning, t) for t in optimisers.verdict(optimum, layout.names)
    ]
    top = max(optima, key=lambda item: item.evaluation.value)
    excess = top.evaluation.value - optimum.evaluation.value
    if excess > 1e-4:
        text = (
            "This is the best interior maximum, but not the highest point. Indeed "
            f"another start reached a log-likelihood higher by {excess:.4g}, at a "
            f"point that is no maximum ({top.status}). See results.optima."
        )
        doubts.append((EstimateWarning, text))
    estimates = Estimates(
        optimum.params,
        optimum.evaluation.value,
        optimum.evaluation.hessian[layout.free][:, layout.free],
        sampling,
        optimum.status,
        method,
        optimum.iterations,
        optimisers.distinct(optima, layout.free),
        optimum.moving.tolist(),
    )
    return _fit_at(family, estimates, doubts)


def estimate(family: Family, sampling: Sampling) -> Fit:
    """A fit from the default start, whose doubts the caller reports."""
    likelihood, layout = (
        still_there(family.observations).likelihood,
        family.identity.layout,
    )
    with within_domain("the starting and fixed values"):
        start = likelihood.starting_values(layout.held)
        optima = optimisers.Search(likelihood, layout.free).run_with_rivals(start)
    return conclude(family, optima, "newton", sampling)


def completed(family: Family, params: Any) -> Floats:
    """Stated values as a full vector, with the errors filled in from the residuals."""
    likelihood = still_there(family.observations).likelihood
    return likelihood.completed(
        family.identity.layout.given(params, likelihood.derivable())
    )


def evaluated(family: Family, params: Any, sampling: Sampling) -> Fit:
    """A fit at stated values, with no search."""
    free = family.identity.layout.free
    with within_domain("these parameters"):
        full = completed(family, params)
        found = still_there(family.observations).likelihood.evaluate(full)
    hessian = found.hessian[free][:, free]
    return _fit_at(
        family, Estimates(full, found.value, hessian, sampling, "evaluated"), []
    )


def announce(fit: Fit, convergence: bool = True) -> Fit:
    """Give the fit's warnings."""
    # Published values need not be near our maximum; the summary tells.
    silent = [HessianInversionWarning] * (fit.estimates.status == "evaluated")
    for category, text in fit.raised:
        if category not in silent + [ConvergenceWarning] * (not convergence):
            warn(text, category)
    return fit
