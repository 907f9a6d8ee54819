"""What must be said about a fit: its warnings, notes and measures."""

from typing import Any

import numpy as np
import pandas as pd

from tumodels._fit.family import Fit
from tumodels._fit.fit_warnings import integration_messages
from tumodels._fit.segments import segment_sources
from tumodels._inference.delta_method import delta_errors
from tumodels._inference.p_values import true_size
from tumodels._messages import Message, counted
from tumodels._parameters import TRUE_EXPENSES
from tumodels._postestimation.mean_values import (
    at_level,
    distribution_values,
    mean_values,
    value_keys,
    value_table,
)
from tumodels._report.notes import flagged
from tumodels._report.summary import Report

_FEW_DF = 30  # with fewer degrees of freedom in the design, z tests get a note
# Labels in files that earlier releases saved.
_RENAMED = {"Rho-squared, choices": "Rho-squared against equal shares"}
_SANDWICH_GAP = 1.3  # a sandwich error this many times the Hessian's gets a note


def _sandwich_gap(fit: Fit) -> list[Message]:
    """The note on a value of time whose sandwich error far exceeds the Hessian's.

    The two agree if the model is right, so this is an informal information matrix test.
    """
    if (
        fit.survey_design.cov_type != "nonrobust"
        or not (fit.converged and fit.observations.likelihood.has_terms)
        or not len(mean_values(fit))
    ):
        return []
    table, index = value_table(fit, None)
    gradient = fit.gradient(table.estimates)
    plain = delta_errors(gradient, fit.estimates.inverse_information)
    robust = np.sqrt(fit.survey_design.outer(gradient @ fit.influence()).diagonal())
    noise = 1e-7 * mean_values(fit)["estimate"].abs().max()
    for label, small, large in zip(index, plain, robust, strict=True):
        if large > _SANDWICH_GAP * small > noise:
            return [
                Message(
                    "sandwich_gap",
                    f"{label}'s error is {small:.3g} from the Hessian but {large:.3g} "
                    "from the sandwich.",
                    "The errors do not behave as the model assumes.",
                    fit.family.units.robust_remedy,
                    subject=label,
                )
            ]
    return []


def diagnostic_notes(fit: Fit, errors: bool = True) -> list[Message]:
    """The notes on signs of misfit; those on the standard errors only if `errors`."""
    # "asides" is their key in saved files.
    notes = fit.keep(
        "asides",
        lambda: [t for submodel in fit.submodels for t in submodel.diagnostic_notes()],
    )
    notes = notes + integration_messages(fit, loud=False)
    if errors:
        notes += fit.keep("sandwich_gap", lambda: _sandwich_gap(fit))
    return notes


def is_misspecified(fit: Fit) -> bool:
    """Whether the errors show that the likelihood is not quite right."""
    return bool(fit.keep("sandwich_gap", lambda: _sandwich_gap(fit)))


def caveat_notes(fit: Fit, errors: bool = True, wald: bool = True) -> list[Message]:
    """The diagnostic notes of a fit, in the short form that stands under a table.

    `errors` says whether the table rests on the fit's standard errors, and `wald`
    whether its tests and intervals are those that follow ``use_t``.
    """
    notes = [note.brief() for note in diagnostic_notes(fit, errors)]
    if errors and wald:  # this note keeps its advice, which mends the table itself
        notes += [note.changed(details="") for note in _few_df(fit)]
    return notes


def caveats(fit: Fit, errors: bool = True, wald: bool = True) -> list[Message]:
    """A line for each warning and each of the `caveat_notes`, for under a table."""
    warnings = [warning.brief() for warning in fit.warnings]
    return flagged(warnings, caveat_notes(fit, errors, wald))


def segment_caveats(fit: Fit, by: Any) -> list[Message]:
    """The lines for under a table by segments; none if `by` is None."""
    if by is None:
        return []
    sources = segment_sources(by)
    return flagged([], [n for s in fit.submodels for n in s.segment_notes(sources)])


def _notes(fit: Fit) -> list[Message]:
    notes = [text for submodel in fit.submodels for text in submodel.notes()]
    if (subclass := fit.family.subclass) and subclass.changes_numbers:
        notes.append(subclass.note)
    if fit.estimates.constraints is not None:
        count = counted(len(fit.estimates.constraints.values), "linear constraint")
        notes.append(Message("constrained", f"The estimates are subject to {count}."))
    if fit.estimates.status == "evaluated":
        notes.append(
            Message(
                "stated_values",
                "These values were stated, not estimated.",
                "Their standard errors come from this sample's likelihood, not from "
                "their source.",
            )
        )
    if fit.observations.pseudo:
        notes.append(
            Message(
                "pseudo_likelihood",
                f"With {fit.observations.pseudo} the objective is not a true "
                "likelihood: LR tests are adjusted, and AIC and BIC are only "
                "indicative.",
            )
        )
    return diagnostic_notes(fit)[::-1] + notes


def _few_df(fit: Fit) -> list[Message]:
    """The note on z tests and normal intervals in a design with few clusters."""
    df = fit.survey_design.df
    if not df or df >= _FEW_DF or fit.survey_design.use_t:
        return []
    return [
        Message(
            "few_degrees_of_freedom",
            f"With only {counted(df, 'degree', 'degrees')} of freedom, z tests and "
            "normal intervals are unreliable.",
            f"A 5% z test rejects at least {true_size(1, df):.1%} of true hypotheses "
            "here.",
            "Fit with use_t=True.",
        )
    ]


def notes_of(fit: Fit) -> list[Message]:
    """The notes under the summary."""
    return _few_df(fit) + fit.keep("notes", lambda: _notes(fit))


def llnull(fit: Fit) -> float:
    """The log-likelihood with constants alone: mean outcomes and mode constants."""
    fit.family.require_parent_likelihood("The log-likelihood with constants alone")
    return fit.keep("llnull", lambda: fit.observations.likelihood.null_value())


def criteria(fit: Fit) -> tuple[float, float]:
    """The AIC and the BIC.

    With ``k`` free parameters, they are ``-2 llf + 2 k`` and ``-2 llf + k log(nobs)``.
    """
    count = fit.n_params
    deviance = -2 * fit.estimates.llf
    return deviance + 2 * count, deviance + np.log(fit.family.identity.nobs) * count


def _statistics(fit: Fit) -> list[tuple[str, float]]:
    null = [] if fit.family.has_own_likelihood else [llnull(fit)]
    return [
        ("Log-likelihood", fit.estimates.llf),
        *(("Log-likelihood, constants only", value) for value in null),
        ("Parameters", fit.n_params),
        *zip(("AIC", "BIC"), criteria(fit), strict=True),
        *(line for submodel in fit.submodels for line in submodel.fit_measures()),
    ]


def report_of(fit: Fit, coefficients: pd.DataFrame, alpha: float) -> Report:
    """All that a summary or a comparison prints, given the table of the parameters."""
    identity = fit.family.identity
    estimates = fit.estimates
    stated = estimates.status == "evaluated"
    verdict = "converged" if fit.converged else f"NOT CONVERGED ({estimates.status})"
    verdict = "on a BOUNDARY" if estimates.status == "boundary" else verdict
    search = f"{verdict}; {estimates.method}, {estimates.iterations} iterations"
    if identity.has_local_maxima and not stated:
        total = sum(row[1] for row in estimates.optima)
        search += f"; reached from {estimates.reached} of {counted(total, 'start')}"
    table_notes = [
        text for submodel in fit.submodels for text in submodel.table_notes()
    ]
    facts = dict(fit.keep("facts", lambda: list(fit.family.facts().items())))
    if rule := estimates.integration:
        final = (
            f", and {rule.final_draws:,} in a final pass" if rule.final_draws else ""
        )
        facts["Integral"] = (
            f"{rule.draws:,} draws per {fit.family.units.noun[0]}{final}; the "
            f"log-likelihood has an error of about {rule.error:.2g}"
        )
    if stated:
        table_notes.append(Message("stated_values", "Stated values, not estimates."))
    values = mean_values(fit)
    distributions = distribution_values(fit)
    if len(distributions):
        values = pd.concat([values, distributions])
    return Report(
        title=identity.title,
        facts=facts,
        counts=identity.counts,
        covariance=fit.covariance_label,
        covariance_in_words=fit.survey_design.in_words(fit.family.units.noun[1]),
        search="none: evaluated at stated values" if stated else search,
        parameters=[p for p in fit.layout.parameters if p.block != TRUE_EXPENSES],
        fixed=fit.layout.fixed,
        coefficients=coefficients,
        df=fit.wald_df,
        statistics={
            _RENAMED.get(name, name): value
            for name, value in fit.keep("statistics", lambda: _statistics(fit))
        },
        values=at_level(fit, values, alpha),
        keys=value_keys(fit),
        warnings=fit.warnings,
        notes=notes_of(fit),
        table_notes=table_notes,
        caveats=caveats(fit),
        classes=fit.statistic("classes") or (),
        units=fit.family.units_in,
    )
