"""What a fit says about measurement error: its size, and when to distrust it."""

import numpy as np

from tumodels._arrays import Floats
from tumodels._fit.family import Fit
from tumodels._messages import Message
from tumodels._optimisation.linalg import inverse
from tumodels._time_use.likelihood.equations import Allocation
from tumodels._time_use.likelihood.measurement_error import ExpenseErrorLikelihood
from tumodels._time_use.likelihood.true_values import N_NODES
from tumodels._time_use.sample import TimeSample
from tumodels._time_use.specification import TimeOptions, TimeStructure

# The VoL over the wage is higher in one of 24 studies (Hössinger et al., Table 1).
_HIGHEST_RATIO = 2.5
_NEARLY_ALL = 0.9  # of the variance of the reports
_MOST_SCATTER = 0.7  # of the variance of work about its prediction
_RIVAL = 3.0  # another maximum counts if its log-likelihood is less than this lower
_NOTICEABLE = 0.1  # a relative change in the VoL


def implausible_value(spec: TimeOptions, ratio: float) -> list[Message]:
    """The warning on a mean VoL that is `ratio` times the wage, if that is too high."""
    if not ratio > _HIGHEST_RATIO:
        return []
    option = {spec.committed_expenses: "estimate"}
    details = (
        "A likely cause is measurement error in the expenses or the wages, which "
        "flattens the rise of work with commitments and so raises the VoL."
    )
    advice = f"Allow for it with measurement_error={option}, or compare robustness()."
    if spec.expense_error:
        details = (
            "Measurement error in the expenses or the wages does that, but the fit "
            "allows for some. It may be larger than that, or hours may not be chosen "
            "freely."
        )
        advice = "Compare robustness()."
    finding = f"The VoL is {ratio:.3g} times the wage, which is implausibly high."
    return [Message("high_value", finding, details, advice)]


def error_notes(spec: TimeOptions) -> list[Message]:
    """The summary's notes on what is taken as exact, and on what is not."""
    notes = []
    if spec.expense_error is None and not spec.expenses:
        notes.append(
            Message(
                "exact_expenses",
                "This fit takes the committed expenses as exact, and measurement error "
                "in them would make the VoL too high.",
            )
        )
    if spec.expense_error is not None:
        notes.append(
            Message(
                "error_in_expenses",
                "The log-likelihood includes the density of the reported expenses, so "
                "it compares only with those of fits that have the same covariates and "
                "allow for that error.",
                "The parameters of the true expenses' distribution are counted.",
                "summary(mixture=True) shows them.",
            )
        )
    return notes


def _variance(values: Floats, weights: Floats) -> float:
    return float(np.cov(values, aweights=weights, ddof=0))


def error_measures(
    structure: TimeStructure, sample: TimeSample, params: Floats
) -> list[tuple[str, float]]:
    """The size of each error, and its share of the reports' variance."""
    spec, reports, weights = structure.spec, sample.persons.reports, sample.weights
    measures = []
    if reports is not None and (true := structure.equations.true_expenses):
        bills = spec.committed_expenses
        if spec.nonlabor_income is not None:
            bills = f"({bills} - {spec.nonlabor_income})"
        share = params[true.start] ** 2 / _variance(reports.log_required, weights)
        label = f"Error's share of the variance of log({bills} / {spec.wage})"
        measures.append((label, float(share)))
    if reports is not None and spec.time_error:
        variance = float(np.average(reports.time_variance, weights=weights))
        share = variance / _variance(reports.committed_time, weights)
        measures += [
            (f"Error in {spec.committed_time} ({spec.time_unit})", variance**0.5),
            (f"Error's share of the variance of {spec.committed_time}", share),
        ]
    return measures


def _share_of_scatter(
    structure: TimeStructure, sample: TimeSample, params: Floats
) -> float:
    """How much of the variance of work about its prediction the error makes up."""
    optimum = structure.equations.allocate(params, sample.persons)
    own = Allocation.sigmas(optimum)[0] ** 2 * sample.weights
    return float(1 - own.sum() / (optimum.sigmas()[0] ** 2 @ sample.weights))


def _rival_maxima(
    fit: Fit, structure: TimeStructure, sample: TimeSample
) -> list[Message]:
    """The warning on another maximum that is nearly as high, but has another VoL."""
    value = structure.mean_value(fit.params, sample.persons, sample.weights)
    for llf, _, status, is_chosen, *estimates in fit.estimates.optima:
        gap = fit.estimates.llf - llf
        if is_chosen or status != "converged" or gap > _RIVAL:
            continue
        other = structure.mean_value(
            fit.layout.expand(estimates), sample.persons, sample.weights
        )
        if abs(other / value - 1) > _NOTICEABLE:
            return [
                Message(
                    "several_maxima",
                    "The likelihood has several maxima, and the data hardly tell them "
                    "apart.",
                    f"One has a VoL of {other:.3g} in place of {value:.3g}, at a "
                    f"log-likelihood that is {gap:.2g} lower. The standard errors do "
                    "not allow for that.",
                    "See results.optima.",
                )
            ]
    return []


def _inexact_integral(
    fit: Fit, structure: TimeStructure, sample: TimeSample
) -> list[Message]:
    """The warning if three times the nodes would move the VoL by a Newton step."""
    likelihood = ExpenseErrorLikelihood(
        structure.equations, sample.persons, sample.weights
    )
    size = len(structure.layout.names)
    own = fit.free < size
    free = fit.free[own]
    scores = likelihood.with_nodes(3 * N_NODES).scores(fit.params[:size])
    params = fit.params.copy()
    covariance = inverse(-fit.estimates.hessian[own][:, own])
    params[free] += covariance @ scores[free] @ sample.weights
    change = (
        structure.mean_value(params, sample.persons, sample.weights)
        / structure.mean_value(fit.params, sample.persons, sample.weights)
        - 1
    )
    if not abs(change) > _NOTICEABLE / 5:
        return []
    return [
        Message(
            "inexact_quadrature",
            "The integral over the true expenses is inexact, by about "
            f"{abs(change):.0%} of the VoL.",
            "The equations leave far less scatter than the error in expenses causes.",
        )
    ]


def _unsure_calibration(structure: TimeStructure, sample: TimeSample) -> list[Message]:
    """The warning if the true variance of committed time cannot be told from 0."""
    reports, measurement = sample.persons.reports, structure.measurement
    if reports is None or measurement is None or measurement.calibration is None:
        return []
    name = structure.spec.committed_time
    calibration, weights = measurement.calibration, sample.weights
    error = np.linalg.norm(calibration.influence(reports, weights)[-1] * weights)
    if calibration.true_variance > 2 * error:
        return []
    return [
        Message(
            "time_nearly_all_error",
            f"The error takes nearly all the variance of {name!r}.",
            "What is left is within two standard errors of 0, so the diaries say next "
            "to nothing about who has more time, and the VoL is unreliable.",
            "Check the error's size, or use more days or more people.",
        )
    ]


def error_warnings(
    fit: Fit, structure: TimeStructure, sample: TimeSample
) -> list[Message]:
    """Reasons to distrust a fit's account of its measurement error."""
    warnings = _unsure_calibration(structure, sample)
    true, reports = structure.equations.true_expenses, sample.persons.reports
    if true is None or reports is None or fit.estimates.status == "evaluated":
        return warnings
    name, error = structure.spec.committed_expenses, fit.params[true.start]
    is_estimated = true.start in fit.free
    known = "If the error is known, as from a repeated interview, give it as a number."
    share = (error / true.regression(reports, sample.weights)[2]) ** 2
    if share > _NEARLY_ALL:
        warnings.append(
            Message(
                "expenses_nearly_all_error",
                f"The error takes nearly all the variance of {name!r}.",
                f"It is {share:.0%} of what the wage, the time and the covariates "
                "leave, so the VoL rests on the form of the model and not on the "
                "expenses.",
                known if is_estimated else "Check the error's size.",
            )
        )
    elif (share := _share_of_scatter(structure, sample, fit.params)) > _MOST_SCATTER:
        warnings.append(
            Message(
                "expenses_nearly_all_error",
                f"The error in {name!r} takes nearly all the scatter of work.",
                f"It is {share:.0%} of the variance that the equation leaves. "
                "Residuals that are not normal can pass for such an error, and the "
                "VoL is then too low.",
                known if is_estimated else "Check the error's size.",
            )
        )
    if not fit.converged:
        return warnings
    if is_estimated and error == 0:
        warnings.append(
            Message(
                "error_at_zero",
                f"The error in {name!r} is estimated at 0, so this is the usual fit.",
                "That is a boundary, where its z test does not hold and the other "
                "standard errors take it as given. An error that shifts everyone's "
                "expenses alike is not found.",
                known,
            )
        )
    of_maximum = _rival_maxima(fit, structure, sample)
    if error and fit.maximises_built_in and not of_maximum:
        of_maximum = _inexact_integral(fit, structure, sample)
    return warnings + of_maximum
