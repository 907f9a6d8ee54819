"""The record from which the summary and the tables of pooled fits are made."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from tumodels._base.bridge import results_of
from tumodels._base.results import Results
from tumodels._inference.p_values import two_sided_pvalue
from tumodels._messages import Message, listed
from tumodels._parameters import parameter_ranges
from tumodels._pooling.imputations import Imputations, attributed, shared
from tumodels._pooling.values import summary_limits, with_tests
from tumodels._postestimation.summary import diagnostic_notes
from tumodels._report.summary import Report

_NOISY = 0.25  # a Monte Carlo error of this many standard errors gets a note


def coefficients(imputations: Imputations, alpha: float = 0.05) -> pd.DataFrame:
    """The pooled parameters, with their t tests, intervals, ``fmi`` and ``df``."""
    layout = imputations.fits[0].layout
    variances = imputations.covariances.diagonal(axis1=1, axis2=2)
    errors = np.sqrt(np.where(variances < 0, np.nan, variances))
    frames = [
        pd.DataFrame({"estimate": params, "std_err": std_err}, layout.free_names)
        for params, std_err in zip(imputations.params, errors, strict=True)
    ]
    frame = imputations.pooled(frames, alpha, [parameter_ranges(layout)])
    tvalues = frame["estimate"] / frame["std_err"]
    frame.insert(2, "statistic", tvalues)
    frame.insert(3, "pvalue", two_sided_pvalue(tvalues.to_numpy(), frame["df"]))
    return frame


def _too_few(imputations: Imputations, values: pd.DataFrame) -> list[Message]:
    """A note on the values that other draws of the imputations would move much.

    The Monte Carlo error of a pooled estimate is ``sqrt(between / m)``, which is
    ``sqrt(fmi / (m + 1))`` of its standard error.
    """
    noise = np.sqrt(values["fmi"] / (len(imputations.fits) + 1))
    if not (names := list(values.index[noise > _NOISY])):
        return []
    return [
        Message(
            "few_imputations",
            f"With so few imputations, chance alone moves {listed(names)} by up to "
            f"{noise.max():.0%} of the standard error.",
            advice="Use more of them.",
        )
    ]


def _notes(imputations: Imputations, reports: Sequence[Report]) -> list[Message]:
    """The fits' signs of misfit, and the notes that hold for all of them.

    The other notes give further estimates of one fit, which are not pooled.
    """
    misfit, others = [], []
    for fit, report in zip(imputations.fits, reports, strict=True):
        diagnostic = {(note.code, note.subject) for note in diagnostic_notes(fit)}
        misfit.append([n for n in report.notes if (n.code, n.subject) in diagnostic])
        others.append(
            [n for n in report.notes if (n.code, n.subject) not in diagnostic]
        )
    return attributed(misfit) + shared(others)


def pooled_report(
    imputations: Imputations,
    report_of: Callable[[Results], Report],
    alpha: float = 0.05,
) -> Report:
    """One report from those that `report_of` gives for each fit."""
    fits = imputations.fits
    reports = [report_of(results_of(fit)) for fit in fits]
    first = reports[0]

    def pooled(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
        limits = [summary_limits(*pair) for pair in zip(fits, tables, strict=True)]
        return with_tests(imputations.pooled(tables, alpha, limits))

    values = pooled([report.values for report in reports])
    normalised = [item.normalised for item in reports if item.normalised is not None]
    failed = sum(not fit.converged for fit in fits)
    search = f"converged on all {len(fits)} tables"
    if failed:
        search = f"NOT CONVERGED on {failed} of {len(fits)} tables"
    # A fact such as the error of an integral may differ between the fits.
    facts = {
        name: text
        if all(item.facts.get(name) == text for item in reports)
        else f"{text} (in imputation 1)"
        for name, text in first.facts.items()
    }
    sizes = [fit.family.identity.nobs for fit in fits]
    if min(sizes) < max(sizes):
        facts["Subgroup"] = (
            f"{min(sizes):,} to {max(sizes):,} observations, by imputation"
        )
    fmi_note = Message(
        "fmi",
        "FMI is the fraction of missing information: the share of the variance that is "
        "due to imputation.",
        "Values of time are pooled as values.",
    )
    return replace(
        first,
        title=f"{first.title}, multiply imputed",
        facts=facts | {"Pooled": imputations.rule},
        search=search,
        coefficients=coefficients(imputations, alpha),
        statistics={"Imputations": len(fits), "Parameters": fits[0].n_params},
        values=values,
        warnings=imputations.warnings(condense=True),
        notes=[*_too_few(imputations, values), *_notes(imputations, reports), fmi_note],
        table_notes=[imputations.note, *first.table_notes],
        caveats=imputations.caveats(),
        normalised=pooled(normalised) if normalised else None,
        classes=[
            pooled(of_class)
            for of_class in zip(*(item.classes for item in reports), strict=True)
        ],
    )
