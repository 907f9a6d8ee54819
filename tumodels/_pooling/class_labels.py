"""Numbering the latent classes of several fits alike.

A fit's classes come in an order of their own, so class 1 of one imputation may be class
2 of the next. Each fit's classes are assigned to those of the first fit, so that their
posterior probabilities overlap most (a linear assignment problem).

Renumbering is a linear map ``L`` of the parameters. It also changes the reference class
of the membership logit. The covariance becomes ``L @ covariance @ L'``.
"""

from dataclasses import replace
from typing import cast

import numpy as np
from scipy.optimize import linear_sum_assignment

from tumodels._arrays import Floats, Ints
from tumodels._fit.estimation import warnings_anew
from tumodels._fit.family import Fit
from tumodels._latent.family import LatentFamily
from tumodels._latent.likelihood.mixture import ClassPositions
from tumodels._messages import Message, listed
from tumodels.exceptions import SpecificationError

_LEAST_CORRELATION = 0.5  # between the posteriors of classes that count as the same


def _family(fit: Fit) -> LatentFamily:
    return cast(LatentFamily, fit.family)


def _posteriors(first: Fit, other: Fit) -> tuple[Floats, Floats, Floats]:
    """Two fits' class probabilities, and the weights, of the people whom they share."""
    labels, theirs = (_family(fit).people.labels for fit in (first, other))
    # Imputations that were split off one stacked table share no label.
    in_order = len(labels) == len(theirs) and not labels.isin(theirs).any()
    if labels.equals(theirs) or in_order:
        places = np.arange(len(labels))
    elif theirs.is_unique and labels.isin(theirs).any():
        places = theirs.get_indexer(labels)
    else:
        raise SpecificationError(
            "The classes cannot be aligned, since the fits' people cannot be matched. "
            "Keep the rows of all tables in one order, under one index."
        )
    with np.errstate(all="ignore"):
        reference, posterior = (
            _family(fit).likelihood.posterior(fit.params) for fit in (first, other)
        )
    shared = places >= 0
    weights = _family(first).likelihood.weights
    return reference[:, shared], posterior[:, places[shared]], weights[shared]


def _kinds_of_class(fit: Fit) -> Ints:
    """A code for each class. Only classes with the same fixed values may trade places.

    If a coefficient of the membership is fixed, the reference class must stay.
    """
    places, fixed = _family(fit).places, fit.layout.fixed_at
    logits = [tuple(map(fixed.get, row)) for row in places.membership.tolist()]
    is_tied = any(value is not None for row in logits for value in row)
    kinds = [
        (tuple(map(fixed.get, own)), logit)
        for own, logit in zip(
            places.classes.tolist(),
            [() if is_tied else logits[0], *logits],
            strict=True,
        )
    ]
    return np.array([kinds.index(kind) for kind in kinds])


def _renumbered_warnings(renumbered: Fit, before: list[Message]) -> list[Message]:
    """The warnings of a fit whose classes have new numbers, given those `before`.

    They are found again, since they name classes and their parameters. Two codes tell
    of the search itself and name neither. A string from an older file may be either.
    """
    warnings = warnings_anew(renumbered)
    for warning in before:
        if warning.code in ("higher_point", "failed_replicates"):
            warnings.append(warning)
        elif warning.code == "legacy" and warning not in warnings:
            warnings.append(warning.about("With the classes numbered as saved"))
    return warnings


def _renumbering(places: ClassPositions, order: Ints) -> Floats:
    """The matrix ``L`` that puts class ``order[k]`` in place ``k``."""
    identity = np.eye(places.size)
    matrix = identity.copy()
    matrix[places.classes] = identity[places.classes[order]]
    logits = np.insert(identity[places.membership], 0, 0.0, axis=0)[order]
    matrix[places.membership] = logits[1:] - logits[0]
    return matrix


def _renumbered(fit: Fit, order: Ints) -> Fit:
    """A latent class fit whose classes have other numbers, and the same likelihood.

    Counting from 0, the new class ``k`` is the old class ``order[k]``. A matrix ``L``
    takes the estimates to ``L @ params``, and their covariance to ``L @ cov @ L.T``.
    """
    places, estimates, free = _family(fit).places, fit.estimates, fit.free
    whole = _renumbering(places, order)
    forward = whole[np.ix_(free, free)]
    backward = np.round(np.linalg.inv(forward))  # its entries are whole numbers
    deviations = estimates.deviations
    estimates = replace(
        estimates,
        params=whole @ fit.params,
        hessian=backward.T @ estimates.hessian @ backward,
        optima=[[*row[:4], *(forward @ row[4:]).tolist()] for row in estimates.optima],
        moving=np.flatnonzero(whole[:, estimates.moving].any(axis=1)).tolist(),
        deviations=None if deviations is None else deviations @ forward.T,
    )
    renumbered = Fit(fit.family, estimates, forward @ fit.covariance @ forward.T)
    renumbered.warnings = _renumbered_warnings(renumbered, fit.warnings)
    return renumbered


def aligned(fits: list[Fit]) -> tuple[list[Fit], list[Message]]:
    """The fits with their classes numbered as the first one's, and any warning.

    A fit that needs no change is returned as it is.
    """
    first = fits[0]
    count = first.family.identity.classes
    if count == 1:
        return fits, []
    if any(fit.family.observations is None for fit in fits):
        raise SpecificationError(
            "Latent classes are aligned by their members, so pooling needs the data, "
            "which remove_data() has taken from these results."
        )
    kinds = _kinds_of_class(first)
    alike, doubtful = [first], []
    for number, fit in enumerate(fits[1:], 2):
        reference, posterior, weights = _posteriors(first, fit)
        overlap = np.nan_to_num((reference * weights) @ posterior.T)
        cost = np.where(kinds[:, None] == kinds, -overlap, np.inf)
        order = linear_sum_assignment(cost)[1]
        is_in_order = (order == np.arange(count)).all()
        alike.append(fit if is_in_order else _renumbered(fit, order))
        with np.errstate(all="ignore"):
            correlations = np.corrcoef(reference, posterior[order]).diagonal(count)
        if not correlations.min() >= _LEAST_CORRELATION:
            doubtful.append(number)
    warning = Message(
        "unlike_classes",
        f"The classes of imputation {listed(doubtful)} hold other people than those of "
        "the first, so the pooled estimates by class mix unlike classes.",
        advice="Start each fit from the first one's params, or report only the values "
        "over all classes.",
    )
    return alike, [warning] if doubtful else []
