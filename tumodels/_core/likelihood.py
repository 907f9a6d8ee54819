"""What the search and the inference need from a likelihood."""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from tumodels._core.arrays import Floats
from tumodels._core.chart import Chart


class OutsideDomain(Exception):
    """The likelihood is not defined at these parameters; the text says why."""


@dataclass
class Evaluation:
    """A log-likelihood with its gradient and Hessian."""

    value: float
    gradient: Floats
    hessian: Floats

    @classmethod
    def zero(cls, size: int) -> "Evaluation":
        """The start of a sum."""
        return cls(0.0, np.zeros(size), np.zeros((size, size)))


@dataclass(frozen=True)
class Edge:
    """A boundary of the parameter space that some parameters have reached."""

    parameters: list[int]
    text: str


class Likelihood(ABC):
    """A weighted sum over independent units, in numpy alone so that it can travel.

    Methods take the full parameter vector, and may raise `OutsideDomain`.
    """

    weights: Floats

    @abstractmethod
    def contributions(self, params: Floats) -> Floats:
        """Each unit's log-likelihood, before weighting."""

    @abstractmethod
    def scores(self, params: Floats) -> Floats:
        """Each unit's gradient, before weighting: parameters by units."""

    @abstractmethod
    def evaluate(self, params: Floats) -> Evaluation:
        """The weighted sum and its two derivatives."""

    @abstractmethod
    def chart(self, params: Floats) -> Chart:
        """Search coordinates around a point."""

    def edges(self, params: Floats) -> list[Edge]:
        """The boundaries that the point lies on."""
        return []

    def rivals(self, params: Floats, covariance: Floats) -> list[Floats]:
        """Starts from which a search may well end higher than it did here."""
        return []

    def spread(self, params: Floats) -> Floats:
        """How far random starting values stray from a point."""
        return 0.4 * self.chart(params).scale

    def value(self, params: Floats) -> float:
        """The weighted sum; minus infinity where it is not defined."""
        try:
            with np.errstate(all="ignore"):
                value = float(self.contributions(params) @ self.weights)
        except OutsideDomain:
            return -np.inf
        return value if np.isfinite(value) else -np.inf

    def reweighted(self, weights: Floats) -> Self:
        """The same data under other weights; this is how units are resampled."""
        other = copy.copy(self)
        other.weights = weights
        return other
