"""The outputs of a latent class fit: its model's, averaged over the classes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy.special import entr

from tumodels._arrays import Floats, Ints
from tumodels._fit.family import Fit, Part
from tumodels._fit.quantities import Quantity
from tumodels._latent.likelihood import ClassPositions, LatentLikelihood
from tumodels._mode_choice.postestimation.part import ChoicePart
from tumodels._mode_choice.postestimation.willingness_to_pay import WillingnessToPay
from tumodels._postestimation.intervals import delta_intervals
from tumodels._postestimation.mean_values import (
    add_sampling_error,
    mean_values,
    value_table,
)
from tumodels._report.summary import SHARE
from tumodels._time_use.postestimation.part import TimePart
from tumodels.exceptions import SpecificationError

_LEAST_WEIGHT = 1e-12


@dataclass(frozen=True)
class Classes:
    """The classes at a fit. `inner` is the family that each of them follows."""

    fit: Fit
    inner: Any
    places: ClassPositions

    @property
    def likelihood(self) -> LatentLikelihood:
        """The mixture, or an error that says where the data went."""
        return cast(LatentLikelihood, self.fit.observations.likelihood)

    @property
    def labels(self) -> pd.Index:
        """The numbers of the classes."""
        return pd.Index(range(1, len(self.places.classes) + 1), name="class")

    @property
    def params(self) -> Floats:
        """The model's parameters in each class."""
        return self.fit.params[self.places.classes]

    def priors(self, params: Floats) -> Floats:
        """By class and person."""
        return self.places.priors(params, self.likelihood.design)

    @cached_property
    def posterior(self) -> Floats:
        """By class and person."""
        with np.errstate(all="ignore"):
            return self.likelihood.posterior(self.fit.params)

    def _alone(self, at: Ints, posterior: Floats) -> Fit:
        fit, person = self.fit, self.likelihood.person
        weights = (self.likelihood.weights * posterior.clip(_LEAST_WEIGHT))[person]
        family = self.inner.with_sample(weights=weights / weights.mean())
        free = np.searchsorted(fit.free, at[family.identity.layout.free])
        moving = np.flatnonzero(np.isin(at, fit.estimates.moving)).tolist()
        estimates = replace(fit.estimates, params=fit.params[at], moving=moving)
        told: dict[str, Any] = {"asides": [], "sandwich_gap": []}  # the fit tells them
        return Fit(family, estimates, fit.covariance[np.ix_(free, free)], kept=told)

    @cached_property
    def parts(self) -> list[Any]:
        """Each class as a model of its own, with people weighted by the posterior."""
        pairs = zip(self.places.classes, self.posterior, strict=True)
        return [self._alone(*pair).parts[0] for pair in pairs]

    def texts(self, of: Callable[[Any], list[str]]) -> list[str]:
        """Each class's messages, under its number unless all classes have them."""
        found = [of(part) for part in self.parts]
        common = [text for text in found[0] if all(text in own for own in found)]
        return common + [
            f"Class {number}: {text}"
            for number, own in zip(self.labels, found, strict=True)
            for text in own
            if text not in common
        ]

    def stacked(self, item: Quantity, observed: bool = False) -> Quantity:
        """A value of the model, once for each class.

        What rests on a person's `observed` outcomes is weighted by their posterior.
        """
        chances = self.likelihood.posterior if observed else self.priors
        places, size = self.places, len(item.members)
        count = len(places.classes)

        def compute(params: Floats) -> Floats:
            own = [item.compute(params[at]) for at in places.classes]
            return np.concatenate([np.broadcast_to(values, size) for values in own])

        return replace(
            item,
            compute=compute,
            weights=np.tile(item.weights, count),
            members=np.tile(item.members, count),
            units=np.tile(item.units, count),
            classes=np.repeat(np.arange(count), size),
            class_shares=lambda params: (
                chances(params).take(item.units, axis=1).ravel()
            ),
        )


@dataclass(frozen=True)
class ClassPart(Part):
    """The sizes of the classes, and how well they are told apart."""

    classes: Classes

    def _entropy(self) -> float:
        posterior, weights = self.classes.posterior, self.classes.likelihood.weights
        mean = np.average(entr(posterior).sum(axis=0), weights=weights)
        return (
            float(1 - mean / np.log(len(posterior))) if len(posterior) > 1 else np.nan
        )

    def _values(self) -> list[pd.DataFrame]:
        fit, labels = self.classes.fit, self.classes.labels
        shares = delta_intervals(
            fit, self.classes.likelihood.shares, [SHARE] * len(labels)
        )
        found = [shares.iloc[[k]] for k in range(len(labels))]
        if not len(mean_values(fit)):
            return found
        table, index = value_table(fit, "class")
        frame = delta_intervals(fit, table.estimates, index)
        add_sampling_error(fit, table, frame, 0.05)
        return [pd.concat([found[k - 1], frame.loc[k]]) for k in labels]

    def statistics(self) -> dict[str, Callable[[], Any]]:
        """The entropy, and each class's share and values of time."""
        return {"entropy": self._entropy, "classes": self._values}

    def fit_measures(self) -> list[tuple[str, float]]:
        """The entropy."""
        return [("Entropy", self.classes.fit.statistic("entropy"))]

    def diagnostic_notes(self) -> list[str]:
        """A maximum that the starts may have found by luck."""
        note = (
            "Only one start reached this maximum, so a higher one may exist. Try more "
            "with n_starts."
        )
        several = len(self.classes.labels) > 1 and self.classes.fit.converged
        return [note] * (several and self.classes.fit.estimates.reached == 1)


@dataclass(frozen=True)
class LatentTime(TimePart):
    """The time equations of all classes together."""

    classes: Classes

    def mean_exponents(self, params: Floats) -> Floats:
        """Refused."""
        raise SpecificationError(
            "That needs one set of preferences, and each class has its own. Use "
            "predict() on people of your choice."
        )

    def predicted(self) -> Floats:
        """The classes' means, weighted by the prior."""
        means = [self.allocate(own).means() for own in self.classes.params]
        return np.einsum("kn,ken->en", self.classes.priors(self.fit.params), means)

    def individual(self) -> dict[str, Floats]:
        """The classes' values, weighted by the posterior."""
        found = [part.individual() for part in self.classes.parts]
        return {
            name: (self.classes.posterior * [own[name] for own in found]).sum(axis=0)
            for name in found[0]
        }

    def quantities(self, at: str) -> list[Quantity]:
        """The VoL, the VTAW and the wage."""
        return [
            self.classes.stacked(q, at == "observed") for q in super().quantities(at)
        ]

    def notes(self) -> list[str]:
        """Each class's."""
        return self.classes.texts(TimePart.notes)

    def diagnostic_notes(self) -> list[str]:
        """Each class's."""
        return self.classes.texts(TimePart.diagnostic_notes)

    def warnings(self) -> list[str]:
        """Each class's."""
        return self.classes.texts(TimePart.warnings)


@dataclass(frozen=True)
class LatentChoice(ChoicePart):
    """The mode choices of all classes together."""

    classes: Classes

    @property
    def params(self) -> Floats:
        """Those of the first class, where only their form matters."""
        return self.classes.params[0]

    def quantity(
        self, kind: str, ratio: WillingnessToPay, mode: int, component: Any
    ) -> Quantity:
        """A ratio on one mode's trips, in each class."""
        return self.classes.stacked(super().quantity(kind, ratio, mode, component))

    def probabilities(self) -> Floats:
        """The classes' probabilities, weighted by the prior."""
        priors = self.classes.priors(self.fit.params)[:, self.weighted_trips.units]
        own = [self.demand.probabilities(params) for params in self.classes.params]
        return np.einsum("kt,kmt->mt", priors, own)

    def llf(self) -> float:
        """That of the mixture."""
        return self.fit.estimates.llf

    def diagnostic_notes(self) -> list[str]:
        """Each class's."""
        return self.classes.texts(ChoicePart.diagnostic_notes)

    def warnings(self) -> list[str]:
        """Each class's."""
        return self.classes.texts(ChoicePart.warnings)
