"""Mixing distributions: how a random coefficient follows from a standard normal.

Every distribution has the two parameters ``mean`` and ``sd``, and the form ::

    underlying = mean + sd * variate(normal)
    coefficient = transform(underlying)

The variate is an odd, rising function with a variance of 1, so that `mean` is also the
median. Correlations between coefficients are those of their normals.

To add a distribution, write a subclass of `MixingDistribution` that has its variate,
and name it in `DISTRIBUTIONS`. `Logarithmic` then gives its positive and negative
forms.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import erf, erfinv, ndtr, ndtri

from tumodels._arrays import Floats
from tumodels._integration.quadrature import normal_rule

_LARGEST_LOG = 100.0  # a search may try more, and the square of that must not overflow


class MixingDistribution(ABC):
    """A distribution whose coefficient is the underlying value itself.

    Attributes
    ----------
    name : str
        What ``random=`` calls it, with no sign.
    bound : float
        The largest value of the variate.
    is_gaussian : bool
        Whether the variate is the normal itself, which allows closed forms.
    sign : float
        1 or -1 if the coefficient has that sign whatever the parameters, and else 0.
    """

    name: str = ""
    bound: float = np.inf
    is_gaussian: bool = False
    sign: float = 0.0

    @abstractmethod
    def variate(self, normal: Floats) -> Floats:
        """The standardised variate that a standard normal stands for."""

    @abstractmethod
    def variate_derivatives(self, normal: Floats) -> tuple[Floats, Floats]:
        """The first and the second derivative of `variate`."""

    @abstractmethod
    def normal_for(self, variate: Floats) -> Floats:
        """The inverse of `variate`; infinite beyond its bounds."""

    @property
    def is_logarithmic(self) -> bool:
        """Whether `mean` and `sd` are those of the log of the coefficient's size."""
        return self.sign != 0

    @property
    def is_linear(self) -> bool:
        """Whether the coefficient is ``mean + sd * normal``."""
        return self.is_gaussian and not self.is_logarithmic

    @property
    def without_sign(self) -> "MixingDistribution":
        """The distribution of the same shape that lets a coefficient have any sign."""
        return self

    def transform(self, underlying: Floats) -> Floats:
        """The coefficient, from its underlying value."""
        return underlying

    def transform_derivatives(self, coefficient: Floats) -> tuple[Floats, Floats]:
        """The two derivatives of `transform`, where it gives `coefficient`."""
        return np.ones_like(coefficient), np.zeros_like(coefficient)

    def underlying_for(self, coefficient: Floats) -> Floats:
        """The inverse of `transform`; minus infinity for the wrong sign."""
        return coefficient

    def support(self, mean: float, sd: float) -> tuple[float, float]:
        """The lowest and the highest value of the coefficient."""
        half_width = abs(sd) * self.bound if sd else 0.0
        return mean - half_width, mean + half_width

    def gaussian_mean(self, mean: Floats, variance: float) -> Floats:
        """The mean coefficient, if its underlying value is this normal."""
        return mean

    def variate_moments(self, mean: float, sd: float) -> tuple[float, float]:
        """The mean and standard deviation of the variate, if its normal has these."""
        if self.is_gaussian:
            return mean, sd
        nodes, weights = normal_rule(1)
        values = self.variate(mean + sd * nodes[0])
        centre = float(values @ weights)
        return centre, float(np.sqrt((values - centre) ** 2 @ weights))


class Normal(MixingDistribution):
    """The normal distribution."""

    name = "normal"
    is_gaussian = True

    def variate(self, normal: Floats) -> Floats:
        """The normal itself."""
        return normal

    def variate_derivatives(self, normal: Floats) -> tuple[Floats, Floats]:
        """One and zero."""
        return np.ones_like(normal), np.zeros_like(normal)

    def normal_for(self, variate: Floats) -> Floats:
        """The variate itself."""
        return variate


def _density(normal: Floats) -> Floats:
    return np.exp(-(normal**2) / 2) / np.sqrt(2 * np.pi)


class Uniform(MixingDistribution):
    """The uniform distribution: ``variate = bound * (2 * Phi(normal) - 1)``."""

    name = "uniform"
    bound = float(np.sqrt(3))

    def variate(self, normal: Floats) -> Floats:
        """The uniform quantile at the normal's probability."""
        return self.bound * erf(normal / np.sqrt(2))

    def variate_derivatives(self, normal: Floats) -> tuple[Floats, Floats]:
        """The first and the second derivative of `variate`."""
        first = 2 * self.bound * _density(normal)
        return first, -normal * first

    def normal_for(self, variate: Floats) -> Floats:
        """The inverse of `variate`."""
        return np.sqrt(2) * erfinv(np.clip(variate / self.bound, -1, 1))


class Triangular(MixingDistribution):
    """The symmetric triangular distribution.

    With ``tail = 2 * Phi(-abs(normal))``, the chance of being farther from the middle,
    ``variate = sign(normal) * bound * (1 - sqrt(tail))``.
    """

    name = "triangular"
    bound = float(np.sqrt(6))

    def variate(self, normal: Floats) -> Floats:
        """The triangular quantile at the normal's probability."""
        return np.sign(normal) * self.bound * (1 - np.sqrt(2 * ndtr(-np.abs(normal))))

    def variate_derivatives(self, normal: Floats) -> tuple[Floats, Floats]:
        """The first and the second derivative of `variate`."""
        tail = np.maximum(2 * ndtr(-np.abs(normal)), 1e-300)
        first = self.bound * _density(normal) / np.sqrt(tail)
        return first, first * (np.sign(normal) * _density(normal) / tail - normal)

    def normal_for(self, variate: Floats) -> Floats:
        """The inverse of `variate`."""
        tail = np.maximum(1 - np.abs(variate) / self.bound, 0) ** 2
        return np.copysign(ndtri(tail / 2), variate)


class Logarithmic(MixingDistribution):
    """A coefficient ``sign * exp(underlying)``, whose log has a distribution."""

    def __init__(self, of_log: MixingDistribution, sign: float) -> None:
        self.of_log, self.sign = of_log, sign
        self.name = f"log{of_log.name}"
        self.bound, self.is_gaussian = of_log.bound, of_log.is_gaussian

    def variate(self, normal: Floats) -> Floats:
        """The variate of the log's distribution."""
        return self.of_log.variate(normal)

    def variate_derivatives(self, normal: Floats) -> tuple[Floats, Floats]:
        """The first and the second derivative of `variate`."""
        return self.of_log.variate_derivatives(normal)

    def normal_for(self, variate: Floats) -> Floats:
        """The inverse of `variate`."""
        return self.of_log.normal_for(variate)

    @property
    def without_sign(self) -> MixingDistribution:
        """The distribution of the log."""
        return self.of_log

    def transform(self, underlying: Floats) -> Floats:
        """The signed exponential."""
        return self.sign * np.exp(np.minimum(underlying, _LARGEST_LOG))

    def transform_derivatives(self, coefficient: Floats) -> tuple[Floats, Floats]:
        """An exponential is its own derivative."""
        return coefficient, coefficient

    def underlying_for(self, coefficient: Floats) -> Floats:
        """The log of the size; minus infinity for the wrong sign."""
        return np.log(np.maximum(self.sign * coefficient, 0))

    def support(self, mean: float, sd: float) -> tuple[float, float]:
        """The lowest and the highest value of the coefficient."""
        ends = self.sign * np.exp(self.of_log.support(mean, sd))
        return ends.min(), ends.max()

    def gaussian_mean(self, mean: Floats, variance: float) -> Floats:
        """The mean of a lognormal, ``sign * exp(mean + variance / 2)``."""
        return self.transform(mean + variance / 2)


#: The distributions by the names that ``random=`` takes.
DISTRIBUTIONS: dict[str, MixingDistribution] = {
    "normal": Normal(),
    "lognormal": Logarithmic(Normal(), 1.0),
    "-lognormal": Logarithmic(Normal(), -1.0),
    "uniform": Uniform(),
    "triangular": Triangular(),
    "loguniform": Logarithmic(Uniform(), 1.0),
    "-loguniform": Logarithmic(Uniform(), -1.0),
}
