"""The warnings of any fit: on its covariance, its integral and influential units."""

from dataclasses import replace

import numpy as np
from statsmodels.tools.sm_exceptions import HessianInversionWarning

from tumodels._fit.family import Fit, FitWarning
from tumodels._inference.influential_units import influential_units
from tumodels._integration.likelihood import TARGET
from tumodels._messages import counted
from tumodels._parameters import MODE_CHOICE, PREFERENCES
from tumodels.exceptions import EstimateWarning

# How far a few units must move a coefficient. Long walks alone can halve one of time.
_FACTORS = {PREFERENCES: 1.5, MODE_CHOICE: 3.0}


def warnings_of(fit: Fit) -> list[FitWarning]:
    """Reasons to distrust the estimates."""
    fit_warnings: list[FitWarning] = []
    if np.isnan(fit.covariance).any():
        text = (
            "The likelihood is not concave here, so there are no standard errors. "
            "They are given as NaN."
        )
        fit_warnings.append((HessianInversionWarning, text))
    elif (fit.covariance.diagonal() < 0).any():
        text = (
            "The two-way clusters give some parameters a negative variance. It is "
            "shown as NaN. Cluster on one of the two columns."
        )
        fit_warnings.append((EstimateWarning, text))
    data = fit.observations
    several = data.people is not None and np.bincount(data.people).max() > 1
    cause = data.pseudo or "several trips per person" * bool(several)
    if fit.survey_design.cov_type == "nonrobust" and cause:
        text = (
            f"Nonrobust standard errors are not valid with {cause}. "
            'Use cov_type="HC0" or "cluster".'
        )
        fit_warnings.append((EstimateWarning, text))
    clusters = fit.survey_design.n_clusters
    if clusters and clusters <= len(fit.free):
        text = (
            f"{clusters} clusters cannot give a full covariance for "
            f"{len(fit.free)} parameters. So the standard errors are unreliable."
        )
        fit_warnings.append((EstimateWarning, text))
    texts = (
        _deciding_units(fit)
        + integration_messages(fit, loud=True)
        + [t for part in fit.parts[::-1] for t in part.warnings()]
    )
    return fit_warnings + [(EstimateWarning, text) for text in texts]


def integration_messages(fit: Fit, loud: bool) -> list[str]:
    """The warning, or else the aside, on an integral that is not exact enough."""
    points = fit.estimates.integration
    if points is None or points.error < TARGET:
        return []
    cause = "The cap on the points was reached. " * points.capped
    text = (
        f"The log-likelihood has an integration error of {points.error:.2g} on "
        f"{points.draws:,} points per {fit.family.units.noun[0]}. {cause}Give more "
        "with draws=, or compare fits with another seed=."
    )
    return [text] * (loud == (points.capped or points.error > 1))


def _deciding_units(fit: Fit) -> list[str]:
    layout, likelihood, params = (
        fit.layout,
        fit.observations.likelihood,
        fit.params,
    )
    if not fit.converged:
        return []
    blocks = [layout.parameters[i].block for i in layout.free]
    watched = {
        int(i): _FACTORS[b]
        for i, b in zip(layout.free, blocks, strict=True)
        if b in _FACTORS
    }
    scores = likelihood.weighted_scores(params, np.arange(len(params)))
    if points := fit.estimates.integration:  # only a gross change counts here
        likelihood = likelihood.with_rule(
            replace(points, draws=max(points.draws // 8, 16))
        )
    found = influential_units(likelihood, params, layout.free, scores, watched)
    if found is None:
        return []
    position, units, value = found
    return [
        f"{layout.names[position]} rests on "
        f"{counted(len(units), *fit.family.units.noun)}. "
        f"Without them ({fit.family.units.name(units)}) it is {value:.3g}, not "
        f"{params[position]:.3g}. Check their rows for codes and slips."
    ]
