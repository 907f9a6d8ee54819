"""The outputs of a latent class fit: the base model's, averaged over the classes.

Means and predictions weight the classes by the *prior*, which is the membership logit.
What is said of one person weights them by the *posterior*, given that person's data.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy.special import entr

from tumodels._arrays import Floats, Ints
from tumodels._fit.family import Fit, Quantity, Submodel
from tumodels._input.rows import Rows
from tumodels._latent.likelihood.latent import LatentLikelihood
from tumodels._latent.likelihood.mixture import ClassPositions
from tumodels._latent.membership import Membership
from tumodels._messages import Message
from tumodels._mode_choice.family import ChoiceFamily
from tumodels._mode_choice.postestimation.submodel import ChoiceSubmodel
from tumodels._mode_choice.postestimation.willingness_to_pay import WillingnessToPay
from tumodels._optimisation.memo import Memo
from tumodels._postestimation.intervals import delta_intervals
from tumodels._postestimation.mean_values import (
    add_sampling_error,
    mean_values,
    value_table,
)
from tumodels._report.summary import SHARE
from tumodels._time_use.family import TimeFamily
from tumodels._time_use.postestimation.error_diagnosis import error_notes
from tumodels._time_use.postestimation.submodel import TimeSubmodel
from tumodels.exceptions import SpecificationError

#: A family that can have latent classes.
Inner = TimeFamily | ChoiceFamily

_LEAST_WEIGHT = 1e-12


@dataclass(frozen=True)
class Classes:
    """The classes at a fit. `inner` is the family that each of them follows.

    `memo` belongs to this one fit, and keeps the posterior and the classes' fits
    between uses. Neither refers back to `fit`, so there is no reference cycle.
    """

    fit: Fit
    inner: Inner
    places: ClassPositions
    membership: Membership
    memo: Memo

    @property
    def likelihood(self) -> LatentLikelihood:
        """The mixture, or an error that says where the data went."""
        return cast(LatentLikelihood, self.fit.observations.likelihood.built_in)

    @property
    def labels(self) -> pd.Index:
        """The numbers of the classes."""
        return pd.Index(range(1, len(self.places.classes) + 1), name="class")

    @property
    def params(self) -> Floats:
        """The model's parameters in each class."""
        return self.fit.params[self.places.classes]

    def priors(self, params: Floats) -> Floats:
        """The probabilities of the membership logit, by class and person."""
        return self.places.priors(params, self.likelihood.design)

    @property
    def posterior(self) -> Floats:
        """The probability of each class given a person's data, by class and person."""
        with np.errstate(all="ignore"):
            return self.memo.get(
                "posterior", None, lambda: self.likelihood.posterior(self.fit.params)
            )

    def require_posterior(self) -> None:
        """Raise if a subclass's likelihood makes `posterior` untrue."""
        self.fit.family.require_parent_likelihood("What a person's own data show")

    def _alone(self, at: Ints, posterior: Floats) -> Fit:
        """One class as a fit of the base model, given its positions and posterior."""
        fit = self.fit
        person = self.likelihood.person
        weights = (self.likelihood.weights * posterior.clip(_LEAST_WEIGHT))[person]
        family = self.inner.with_sample(weights=weights / weights.mean())
        free = at[family.identity.layout.free]
        covariance = np.zeros((len(fit.params),) * 2)  # 0 for what this class fixes
        covariance[np.ix_(fit.free, fit.free)] = fit.covariance
        moving = np.flatnonzero(np.isin(at, fit.estimates.moving)).tolist()
        estimates = replace(fit.estimates, params=fit.params[at], moving=moving)
        # The fit of the mixture reports these, so the class's own stay empty.
        kept: dict[str, list[Message]] = {"asides": [], "sandwich_gap": []}
        return Fit(family, estimates, covariance[np.ix_(free, free)], kept=kept)

    @cached_property
    def submodels(self) -> list[Any]:
        """Each class as a model of its own, with people weighted by the posterior."""
        pairs = zip(self.places.classes, self.posterior, strict=True)
        fits = self.memo.get("fits", None, lambda: [self._alone(*p) for p in pairs])
        return [fit.submodels[0] for fit in fits]

    def messages(self, of: Callable[[Any], list[Message]]) -> list[Message]:
        """Each class's messages, under its number unless all classes have them."""
        by_class = [of(submodel) for submodel in self.submodels]
        common = [item for item in by_class[0] if all(item in own for own in by_class)]
        return common + [
            message.about(f"Class {number}")
            for number, messages in zip(self.labels, by_class, strict=True)
            for message in messages
            if message not in common
        ]

    def stacked(
        self, item: Quantity, observed: bool = False, rows: Rows | None = None
    ) -> Quantity:
        """A value of the model, once for each class.

        What rests on a person's `observed` outcomes is weighted by their posterior. If
        the members are other `rows` than the sample's, those give the membership.
        """
        if observed:
            self.require_posterior()
        probabilities = self.likelihood.posterior if observed else self.priors
        places, owners = self.places, item.units
        if rows is not None:
            fitted = self.inner.sample.rows
            design = self.membership.new_design(rows, fitted, "error")[0]
            probabilities, owners = partial(places.priors, design=design), item.members
        size = len(item.members)
        count = len(places.classes)

        def compute(params: Floats) -> Floats:
            by_class = [item.compute(params[at]) for at in places.classes]
            return np.concatenate(
                [np.broadcast_to(values, size) for values in by_class]
            )

        return replace(
            item,
            compute=compute,
            weights=np.tile(item.weights, count),
            members=np.tile(item.members, count),
            units=np.tile(item.units, count),
            classes=np.repeat(np.arange(count), size),
            class_shares=lambda params: (
                probabilities(params).take(owners, axis=1).ravel()
            ),
        )


@dataclass(frozen=True)
class ClassSubmodel(Submodel):
    """The sizes of the classes, and how well they are told apart."""

    classes: Classes

    def _entropy(self) -> float:
        """One less the mean entropy of the posterior, over its maximum log(classes)."""
        if self.classes.fit.family.has_own_likelihood:
            return np.nan
        posterior, weights = self.classes.posterior, self.classes.likelihood.weights
        mean = np.average(entr(posterior).sum(axis=0), weights=weights)
        return (
            float(1 - mean / np.log(len(posterior))) if len(posterior) > 1 else np.nan
        )

    def _values(self) -> list[pd.DataFrame]:
        """For each class, a table of its share and its values of time."""
        fit, labels = self.classes.fit, self.classes.labels
        shares = delta_intervals(
            fit, self.classes.likelihood.shares, [SHARE] * len(labels)
        )
        share_rows = [shares.iloc[[k]] for k in range(len(labels))]
        if not len(mean_values(fit)):
            return share_rows
        table, index = value_table(fit, "class")
        frame = delta_intervals(fit, table.estimates, index)
        add_sampling_error(fit, table, frame, 0.05)
        return [pd.concat([share_rows[k - 1], frame.loc[k]]) for k in labels]

    def statistics(self) -> dict[str, Callable[[], object]]:
        """The entropy, and each class's share and values of time."""
        return {"entropy": self._entropy, "classes": self._values}

    def fit_measures(self) -> list[tuple[str, float]]:
        """The entropy."""
        return [("Entropy", self.classes.fit.statistic("entropy"))]

    def diagnostic_notes(self) -> list[Message]:
        """A note if only one start reached the maximum, perhaps by luck."""
        note = Message(
            "single_start",
            "Only one start reached this maximum, so a higher one may exist.",
            advice="Try more with n_starts.",
        )
        several = len(self.classes.labels) > 1 and self.classes.fit.converged
        return [note] if several and self.classes.fit.estimates.reached == 1 else []


@dataclass(frozen=True)
class LatentTime(TimeSubmodel):
    """The time equations of all classes together."""

    classes: Classes

    def mean_exponents(self, params: Floats) -> Floats:
        """Raise an error, since there is no single set of exponents."""
        raise SpecificationError(
            "That needs one set of preferences, and each class has its own. Use "
            "predict() on people of your choice."
        )

    def predicted(self) -> Floats:
        """The classes' means, weighted by the prior."""
        means = [self.allocate(params).means() for params in self.classes.params]
        return np.einsum("kn,ken->en", self.classes.priors(self.fit.params), means)

    def individual(self) -> dict[str, Floats]:
        """The classes' values, weighted by the posterior."""
        self.classes.require_posterior()
        by_class = [submodel.individual() for submodel in self.classes.submodels]
        return {
            name: (self.classes.posterior * [values[name] for values in by_class]).sum(
                axis=0
            )
            for name in by_class[0]
        }

    def quantities(self, at: str) -> list[Quantity]:
        """The VoL, the VTAW and the wage."""
        return [
            self.classes.stacked(q, at == "observed") for q in super().quantities(at)
        ]

    def notes(self) -> list[Message]:
        """The notes of each class's time equations."""
        return self.classes.messages(TimeSubmodel.exponent_notes) + error_notes(
            self.spec
        )

    def diagnostic_notes(self) -> list[Message]:
        """The notes on each class's residuals."""
        return self.classes.messages(TimeSubmodel.diagnostic_notes)

    def warnings(self) -> list[Message]:
        """The warnings of each class's time equations."""
        return self.classes.messages(TimeSubmodel.equation_warnings) + self.high_value()


@dataclass(frozen=True)
class LatentChoice(ChoiceSubmodel):
    """The mode choices of all classes together."""

    classes: Classes

    @property
    def params(self) -> Floats:
        """The first class's parameters, for uses in which only their layout matters."""
        return self.classes.params[0]

    def quantity(
        self, kind: str, ratio: WillingnessToPay, mode: int, component: Hashable
    ) -> Quantity:
        """A ratio on one mode's trips, in each class."""
        valued = self.weighted_trips.valued
        rows = None if isinstance(valued, str) else valued.table.rows
        in_class = super().quantity(kind, ratio, mode, component)
        return self.classes.stacked(in_class, rows=rows)

    def probabilities(self) -> Floats:
        """The classes' probabilities, weighted by the prior."""
        priors = self.classes.priors(self.fit.params)[:, self.weighted_trips.units]
        by_class = [self.demand.probabilities(params) for params in self.classes.params]
        return np.einsum("kt,kmt->mt", priors, by_class)

    def llf(self) -> float:
        """The log-likelihood of the mixture."""
        return self.fit.estimates.llf

    def diagnostic_notes(self) -> list[Message]:
        """The diagnostic notes of each class's mode model."""
        return self.classes.messages(ChoiceSubmodel.diagnostic_notes)

    def warnings(self, in_class: bool = True) -> list[Message]:
        """The warnings of each class's mode model."""
        return self.classes.messages(
            partial(ChoiceSubmodel.warnings, in_class=in_class)
        )
