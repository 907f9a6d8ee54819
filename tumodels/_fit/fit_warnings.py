"""The warnings of any fit: on its covariance, its integral and influential units.

Case-deletion diagnostics: finding the few units that decide a coefficient.

Refitting without each unit would be slow, so each coefficient passes three screens:

1. At most `_FEW` units hold over `_SHARE` of its sum of squared scores.
2. Without them, one Newton step, ``inverse(-hessian) @ gradient``, moves it by at least
   `_SLIGHT` of its size. This is the one-step approximation to the deletion.
3. A refit without them moves it by more than both of::

       _ERRORS * (its standard error in the refit)
       (1 - 1 / factor) * max(abs(old value), abs(new value))

For two values of one sign, the second says that one is over `factor` times the other.
"""

from collections.abc import Mapping

import numpy as np
from statsmodels.tools.sm_exceptions import HessianInversionWarning

from tumodels._arrays import Floats, Ints
from tumodels._fit.family import Fit, FitWarning
from tumodels._integration.accuracy import TARGET
from tumodels._integration.control_variate import coarse_rule
from tumodels._messages import Message, counted, listed
from tumodels._optimisation.likelihood import Likelihood
from tumodels._optimisation.linalg import inverse
from tumodels._optimisation.newton import maximise
from tumodels._parameters import MODE_CHOICE, PREFERENCES
from tumodels.exceptions import EstimateWarning

_FEW = 5  # the most units to leave out
# A coefficient must concern this many units. A dummy for a small group rests on few
# rows, as its standard error shows already.
_AMONG = 100
_SHARE = 0.5
_ERRORS = 3
_NEAR = 1e-2  # the refit's tolerance: a tenth of a standard error, squared
_SLIGHT = 0.2  # a first Newton step below this share needs no refit
# The factor by which a few units must change a coefficient to be warned of, by block.
# Long walks alone can halve one of time.
_FACTORS = {PREFERENCES: 1.5, MODE_CHOICE: 3.0}


def influential_units(
    likelihood: Likelihood,
    params: Floats,
    free: Ints,
    scores: Floats,
    watched: Mapping[int, float],
) -> tuple[int, Ints, float] | None:
    """The first coefficient that a few units decide, or None if there is none.

    `scores` has all parameters by units. `watched` maps the position of each
    coefficient to check to its `factor`: how many times larger or smaller it must
    become when the units are left out. The result is its position, those units, and its
    value without them.
    """
    newton_steps: dict[tuple[int, ...], Floats] = {}
    for position, factor in watched.items():
        squares = scores[position] ** 2
        total = squares.sum()
        # A quick bound, which spares the sort for most coefficients.
        if _FEW * squares.max() <= _SHARE * total or np.count_nonzero(squares) < _AMONG:
            continue
        suspects = np.argsort(-squares)[:_FEW]
        suspects = suspects[squares[suspects] > 0.01 * total]
        if squares[suspects].sum() <= _SHARE * total:
            continue
        weights = likelihood.weights.copy()
        weights[suspects] = 0
        free_position = int(np.searchsorted(free, position))
        # The same units are often suspect for several coefficients.
        if tuple(suspects) not in newton_steps:
            evaluation = likelihood.reweighted(weights).evaluate(params)
            newton_steps[tuple(suspects)] = (
                inverse(-evaluation.hessian[free][:, free]) @ evaluation.gradient[free]
            )
        if abs(newton_steps[tuple(suspects)][free_position]) < _SLIGHT * abs(
            params[position]
        ):
            continue
        refit = maximise(likelihood.reweighted(weights), params, free, 60, _NEAR)
        error = np.sqrt(
            inverse(-refit.evaluation.hessian[free][:, free])[
                free_position, free_position
            ]
        )
        value = refit.params[position]
        threshold = max(
            _ERRORS * error, (1 - 1 / factor) * max(abs(value), abs(params[position]))
        )
        if refit.converged and abs(value - params[position]) > threshold:
            return position, np.sort(suspects), float(value)
    return None


def warnings_of(fit: Fit) -> list[FitWarning]:
    """Reasons to distrust the estimates."""
    fit_warnings: list[FitWarning] = []
    if np.isnan(fit.covariance).any():
        message = Message(
            "not_concave",
            "The likelihood is not concave here, so there are no standard errors.",
            "They are given as NaN.",
        )
        fit_warnings.append((HessianInversionWarning, message))
    elif (fit.covariance.diagonal() < 0).any():
        message = Message(
            "negative_variance",
            "The two-way clusters give some parameters a negative variance.",
            "It is shown as NaN.",
            "Cluster on one of the two columns.",
        )
        fit_warnings.append((EstimateWarning, message))
    data = fit.observations
    several = data.people is not None and np.bincount(data.people).max() > 1
    cause = data.pseudo
    if several and not cause:
        cause = "several trips per person"
    if fit.survey_design.cov_type == "nonrobust" and cause:
        message = Message(
            "nonrobust_not_valid",
            f"Nonrobust standard errors are not valid with {cause}.",
            advice='Use cov_type="HC0" or "cluster".',
        )
        fit_warnings.append((EstimateWarning, message))
    clusters = fit.survey_design.n_clusters
    if clusters and clusters <= len(fit.free):
        message = Message(
            "too_few_clusters",
            f"{clusters} clusters cannot give a full covariance for {len(fit.free)} "
            "parameters.",
            "So the standard errors are unreliable.",
        )
        fit_warnings.append((EstimateWarning, message))
    has_terms = data.likelihood.has_terms
    messages = (
        (_deciding_units(fit) or _deciding_clusters(fit) if has_terms else [])
        + integration_messages(fit, loud=True)
        + [t for submodel in fit.submodels[::-1] for t in submodel.warnings()]
    )
    if any(message.code == "influential_units" for message in messages):
        messages = [item for item in messages if item.code != "deciding_people"]
    return fit_warnings + [(EstimateWarning, message) for message in messages]


def cannot_be_fitted(name: str, error: Exception) -> Message:
    """The warning on one of several models, whose `error` speaks to the analyst."""
    text = f"{name} cannot be fitted."
    return Message("cannot_be_fitted", text, advice=str(error), subject=name)


def integration_messages(fit: Fit, loud: bool) -> list[Message]:
    """The message on a simulated log-likelihood whose error is above the target.

    It is a warning if the error exceeds 1 or the draws were capped, and otherwise a
    note. `loud` asks for the warning, and its opposite for the note.
    """
    rule = fit.estimates.integration
    if rule is None or rule.error < TARGET:
        return []
    message = Message(
        "integration_error",
        f"The log-likelihood has an integration error of {rule.error:.2g} on "
        f"{rule.final_draws or rule.draws:,} draws per {fit.family.units.noun[0]}.",
        "The cap on the draws was reached." if rule.capped else "",
        "Give more with draws=, or compare fits with another seed=.",
    )
    is_warning = rule.capped or rule.error > 1
    return [message] if loud == is_warning else []


def _deciding_clusters(fit: Fit) -> list[Message]:
    """The warning on parameters that one or two clusters alone inform, if any."""
    clusters = fit.survey_design.clusters
    if clusters is None or not fit.converged:
        return []
    weights, influence = fit.observations.likelihood.weights, fit.influence()
    is_few = fit.survey_design.rests_on_few(influence, weights)
    few = fit.free[is_few]
    if not len(few):
        return []
    heaviest = np.bincount(clusters, influence[is_few][0] ** 2 / weights).argmax()
    units = fit.family.units.name(np.flatnonzero(clusters == heaviest))
    names = listed([fit.layout.names[i] for i in few])
    return [
        Message(
            "errors_on_few_clusters",
            "Some standard errors rest on one or two clusters, and may be far too "
            "small.",
            f"They are those of {names}, and of any VoL or VTTS that depends on them.",
            f"Check the rows of the cluster that weighs most ({units}) for codes and "
            "slips. If it is in a small group that has parameters of its own, merge "
            "that group with another.",
            subject=names,
        )
    ]


def _deciding_units(fit: Fit) -> list[Message]:
    """The warning on a coefficient that a few people or trips decide, if any."""
    layout = fit.layout
    likelihood = fit.observations.likelihood
    params = fit.params
    if not fit.converged:
        return []
    blocks = [layout.parameters[i].block for i in layout.free]
    watched = {
        int(i): _FACTORS[b]
        for i, b in zip(layout.free, blocks, strict=True)
        if b in _FACTORS
    }
    scores = likelihood.weighted_scores(params, np.arange(len(params)))
    if rule := fit.estimates.integration:  # only a gross change counts here
        likelihood = likelihood.with_rule(coarse_rule(rule))
    influential = influential_units(likelihood, params, layout.free, scores, watched)
    if influential is None:
        return []
    position, units, value = influential
    name = layout.names[position]
    return [
        Message(
            "influential_units",
            f"{name} rests on {counted(len(units), *fit.family.units.noun)}.",
            f"Without them ({fit.family.units.name(units)}) it is {value:.3g}, not "
            f"{params[position]:.3g}.",
            "Check their rows for codes and slips.",
            subject=name,
        )
    ]
