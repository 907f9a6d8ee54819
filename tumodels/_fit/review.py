"""What must be said about a fit: its warnings, notes and measures."""

from dataclasses import replace

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import HessianInversionWarning

from tumodels._fit.family import Doubt, Fit
from tumodels._fit.means import at_level, mean_values, spread_values, value_table
from tumodels._inference.covariance import delta_errors
from tumodels._inference.leverage import deciding_units
from tumodels._inference.reference import true_size
from tumodels._integration.likelihood import TARGET
from tumodels._messages import counted, headline
from tumodels._parameters import MODE_CHOICE, PREFERENCES
from tumodels._report.summary import Report
from tumodels._search.linalg import inverse
from tumodels.exceptions import EstimateWarning

# How far a few units must move a coefficient. Long walks alone can halve one of time.
_FACTORS = {PREFERENCES: 1.5, MODE_CHOICE: 3.0}
_FEW_DF = 30
_SANDWICH_GAP = 1.3


def doubts_of(fit: Fit) -> list[Doubt]:
    """Reasons to distrust the estimates."""
    doubts: list[Doubt] = []
    if np.isnan(fit.covariance).any():
        text = (
            "The likelihood is not concave here, so there are no standard errors. "
            "They are given as NaN."
        )
        doubts.append((HessianInversionWarning, text))
    elif (fit.covariance.diagonal() < 0).any():
        text = (
            "The two-way clusters give some parameters a negative variance. It is "
            "shown as NaN. Cluster on one of the two columns."
        )
        doubts.append((EstimateWarning, text))
    data = fit.observations
    several = data.people is not None and np.bincount(data.people).max() > 1
    cause = data.pseudo or "several trips per person" * bool(several)
    if fit.sampling.cov_type == "nonrobust" and cause:
        text = (
            f"Nonrobust standard errors are not valid with {cause}. "
            'Use cov_type="HC0" or "cluster".'
        )
        doubts.append((EstimateWarning, text))
    clusters = fit.sampling.n_clusters
    if clusters and clusters <= len(fit.free):
        text = (
            f"{clusters} clusters cannot give a full covariance for "
            f"{len(fit.free)} parameters. So the standard errors are unreliable."
        )
        doubts.append((EstimateWarning, text))
    texts = (
        _deciding_units(fit)
        + _integration(fit, loud=True)
        + [t for part in fit.parts[::-1] for t in part.doubts()]
    )
    return doubts + [(EstimateWarning, text) for text in texts]


def _integration(fit: Fit, loud: bool) -> list[str]:
    """The warning, or else the aside, on an integral that is not exact enough."""
    points = fit.estimates.quadrature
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
    if points := fit.estimates.quadrature:  # only a gross change counts here
        likelihood = likelihood.settled(
            replace(points, draws=max(points.draws // 8, 16))
        )
    found = deciding_units(likelihood, params, layout.free, scores, watched)
    if found is None:
        return []
    position, units, value = found
    return [
        f"{layout.names[position]} rests on "
        f"{counted(len(units), *fit.family.units.noun)}. "
        f"Without them ({fit.family.units.name(units)}) it is {value:.3g}, not "
        f"{params[position]:.3g}. Check their rows for codes and slips."
    ]


def _sandwich_gap(fit: Fit) -> list[str]:
    if (
        fit.sampling.cov_type != "nonrobust"
        or not fit.converged
        or not len(mean_values(fit))
    ):
        return []
    table, index = value_table(fit, None)
    gradient = fit.gradient(table.estimates)
    plain = delta_errors(gradient, inverse(-fit.estimates.hessian))
    robust = np.sqrt(fit.sampling.outer(gradient @ fit.influence()).diagonal())
    noise = 1e-7 * mean_values(fit)["estimate"].abs().max()
    for label, small, large in zip(index, plain, robust, strict=True):
        if large > _SANDWICH_GAP * small > noise:
            remedy = (
                "Name who made each trip with person=."
                if fit.family.units.noun[0] == "trip"
                else 'Prefer values_of_time(method="score"), and fit(cov_type="HC0").'
            )
            return [
                f"{label}'s error is {small:.3g} from the Hessian but {large:.3g} "
                "from the sandwich. The errors do not behave as the model assumes. "
                + remedy
            ]
    return []


def _asides(fit: Fit, errors: bool = True) -> list[str]:
    own = fit.keep("asides", lambda: [t for part in fit.parts for t in part.asides()])
    own = own + _integration(fit, loud=False)
    return own + (
        fit.keep("sandwich_gap", lambda: _sandwich_gap(fit)) if errors else []
    )


def is_misspecified(fit: Fit) -> bool:
    """Whether the errors show that the likelihood is not quite right."""
    return bool(fit.keep("sandwich_gap", lambda: _sandwich_gap(fit)))


def caveats(fit: Fit, errors: bool = True, wald: bool = True) -> list[str]:
    """A line for each doubt, to stand under a table.

    `errors` says whether the table rests on the fit's standard errors, and `wald`
    whether its tests and intervals are those that follow ``use_t``.
    """
    notes = _asides(fit, errors)
    if errors and wald:
        notes = notes + _few_df(fit)
    lines = [f"Warning: {headline(text)}" for text in fit.warnings]
    return lines + [f"Note: {headline(text)}" for text in notes]


def _notes(fit: Fit) -> list[str]:
    notes = [text for part in fit.parts for text in part.notes()]
    if fit.estimates.status == "evaluated":
        notes.append(
            "These values were stated, not estimated. Their standard errors come "
            "from this sample's likelihood, not from their source."
        )
    if fit.observations.pseudo:
        notes.append(
            f"With {fit.observations.pseudo} the objective is not a true likelihood: "
            "LR tests are adjusted, and AIC and BIC are only indicative."
        )
    return _asides(fit)[::-1] + notes


def _few_df(fit: Fit) -> list[str]:
    """The note on z tests and normal intervals in a design with few clusters."""
    df = fit.sampling.df
    if not df or df >= _FEW_DF or fit.sampling.use_t:
        return []
    return [
        f"With only {counted(df, 'degree', 'degrees')} of freedom, z tests and normal "
        "intervals are unreliable: fit with use_t=True. A 5% z test rejects at least "
        f"{true_size(1, df):.1%} of true hypotheses here."
    ]


def notes_of(fit: Fit) -> list[str]:
    """The notes under the summary."""
    return _few_df(fit) + fit.keep("notes", lambda: _notes(fit))


def llnull(fit: Fit) -> float:
    """The log-likelihood with constants alone: mean outcomes and mode constants."""
    return fit.keep("llnull", lambda: fit.observations.likelihood.null_value())


def criteria(fit: Fit) -> tuple[float, float]:
    """The AIC and the BIC."""
    count, deviance = len(fit.free), -2 * fit.estimates.llf
    return deviance + 2 * count, deviance + np.log(fit.family.identity.nobs) * count


def _statistics(fit: Fit) -> list[tuple[str, float]]:
    return [
        ("Log-likelihood", fit.estimates.llf),
        ("Log-likelihood, constants only", llnull(fit)),
        ("Parameters", len(fit.free)),
        *zip(("AIC", "BIC"), criteria(fit), strict=True),
        *(line for part in fit.parts for line in part.statistics()),
    ]


def report_of(fit: Fit, coefficients: pd.DataFrame, alpha: float) -> Report:
    """All that a summary or a comparison prints, given the table of the parameters."""
    identity, estimates = fit.family.identity, fit.estimates
    stated = estimates.status == "evaluated"
    verdict = "converged" if fit.converged else f"NOT CONVERGED ({estimates.status})"
    verdict = "on a BOUNDARY" if estimates.status == "boundary" else verdict
    search = f"{verdict}; {estimates.method}, {estimates.iterations} iterations"
    latent = identity.kind == "latent_class"
    if latent and not stated:
        total = sum(row[1] for row in estimates.optima)
        search += f"; reached from {estimates.reached} of {counted(total, 'start')}"
    table_notes = [text for part in fit.parts for text in part.table_notes()]
    facts = dict(fit.keep("facts", lambda: list(fit.family.facts().items())))
    if points := estimates.quadrature:
        facts["Integral"] = (
            f"{points.draws:,} points per {fit.family.units.noun[0]}; the "
            f"log-likelihood has a standard error of {points.error:.2g}"
        )
    values, spreads = mean_values(fit), spread_values(fit)
    if len(spreads):
        values = pd.concat([values, spreads])
    return Report(
        title=identity.title,
        facts=facts,
        counts=identity.counts,
        covariance=fit.covariance_label,
        search="none: evaluated at stated values" if stated else search,
        parameters=fit.layout.parameters,
        fixed=fit.layout.fixed,
        coefficients=coefficients,
        df=fit.wald_df,
        statistics=dict(fit.keep("statistics", lambda: _statistics(fit))),
        values=at_level(fit, values, alpha),
        warnings=fit.warnings,
        notes=notes_of(fit),
        table_notes=table_notes
        + ["Stated values, not estimates."] * stated
        + caveats(fit),
        classes=fit.figure("classes") if latent else (),
    )
