"""The distribution of a willingness to pay, such as the VTTS, over people.

On each row of the trips it is a ratio of two marginal utilities, each of them linear in
the random coefficients::

    top    = constants[0] + factors[0] @ coefficients
    bottom = constants[1] + factors[1] @ coefficients

Its moments and its distribution function are integrals over the normals behind the
random coefficients. As many of those as possible are integrated in closed form, and the
rest by `normal_rule`. Under a multiplier, the ratios of many rows are multiples of one
ratio, and only that one is integrated.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtr

from tumodels._arrays import Floats, Ints
from tumodels._formulas.derivatives import VERTICAL
from tumodels._integration.cholesky import lower_root
from tumodels._integration.quadrature import normal_rule
from tumodels._mode_choice.specification.distributions import MixingDistribution

_KNOTS = 256  # of the spline through a distribution function


def quotient(top: Floats, bottom: Floats) -> Floats:
    """The ratio; NaN for a bottom of 0, and 0 for one as steep as a root is at 0."""
    ratio = top / np.where(bottom == 0, np.nan, bottom)
    return np.where(np.abs(bottom) > VERTICAL**0.5, 0.0, ratio)


@dataclass(frozen=True)
class RandomRatio:
    """The ratio on those kinds of row that have the same random coefficients in it.

    Attributes
    ----------
    kinds
        The numbers of those kinds.
    constants, factors
        By side and kind, and by side, coefficient and kind. Side 0 is the top.
    means, deviations, correlations, distributions
        The parameters and the distribution of each random coefficient.
    """

    kinds: Ints
    constants: Floats
    factors: Floats
    means: Floats
    deviations: Floats
    correlations: Floats
    distributions: list[MixingDistribution]

    def _given(self, order: Ints, count: int) -> tuple[Floats, Floats, Floats]:
        """The normals, given the first `count` of them in an order.

        Returns their conditional means at each node of the rule for those `count`,
        their conditional covariance, and the weights of the nodes.
        """
        root = lower_root(self.correlations[np.ix_(order, order)])[np.argsort(order)]
        nodes, weights = normal_rule(count)
        rest = root[:, count:]
        return root[:, :count] @ nodes, rest @ rest.T, weights

    def _mean_coefficients(self, normals: Floats, variances: Floats) -> Floats:
        """Each coefficient's mean by node, from the moments of its normal.

        Only a Gaussian distribution may have a variance left.
        """
        coefficients = np.empty(normals.shape)
        for k, distribution in enumerate(self.distributions):
            sd = self.deviations[k]
            underlying = self.means[k] + sd * distribution.variate(normals[k])
            coefficients[k] = distribution.gaussian_mean(
                underlying, sd**2 * variances[k]
            )
        return coefficients

    def _sides(self, coefficients: Floats) -> Floats:
        """The top and the bottom, by kind and node."""
        return self.constants[..., None] + self.factors.swapaxes(1, 2) @ coefficients

    @cached_property
    def _multiples(self) -> Floats | None:
        """Each kind's ratio over the first kind's, if all are positive constants.

        It is None for few kinds too, which are as quickly integrated one by one.
        """
        if len(self.kinds) <= _KNOTS:
            return None
        sides = np.concatenate([self.constants[:, None], self.factors], axis=1)
        first = sides[..., :1]
        sizes = (sides * first).sum(axis=1) / (first**2).sum(axis=1)
        multiples = sizes[0] / sizes[1]
        is_multiple = np.allclose(sides, first * sizes[:, None], rtol=1e-12, atol=0)
        is_usual = np.abs(sides).max() < VERTICAL**0.5 and (multiples > 0).all()
        return multiples if is_multiple and is_usual else None

    def _first_times(self, multiples: Floats) -> "RandomRatio":
        """Some multiples of the first kind's ratio."""
        sizes = np.stack([multiples, np.ones(len(multiples))])
        return replace(
            self,
            kinds=np.arange(len(multiples)),
            constants=self.constants[:, :1] * sizes,
            factors=self.factors[..., :1] * sizes[:, None],
        )

    def has_mean(self) -> bool:
        """Whether the ratio has a mean: not if the bottom changes sign over people."""
        lowest, highest = self.constants[1].copy(), self.constants[1].copy()
        for k, distribution in enumerate(self.distributions):
            used = self.factors[1, k] != 0
            wider = self.deviations[k] * (1 + 1e-12)  # a bound at 0 counts as beyond it
            support = distribution.support(self.means[k], wider)
            ends = np.outer(support, self.factors[1, k, used])
            lowest[used] += ends.min(axis=0)
            highest[used] += ends.max(axis=0)
        return not ((lowest < 0) & (highest > 0)).any()

    def moment(self, power: int) -> Floats:
        """The mean over people of ``ratio ** power``, by row, for a power of 1 or 2."""
        if self._multiples is not None:
            return self._first_times(np.ones(1)).moment(power) * self._multiples**power
        gaussian = np.array([d.is_gaussian for d in self.distributions], bool)
        by_rule = self.factors[1].any(axis=1) | ~gaussian
        normals, rest, weights = self._given(np.argsort(~by_rule), int(by_rule.sum()))
        coefficients = self._mean_coefficients(normals, rest.diagonal())
        top, bottom = self._sides(coefficients)
        values = quotient(top, bottom) ** power
        if power == 2:
            logs = np.array([d.is_logarithmic for d in self.distributions], bool)
            covariance = rest * np.outer(self.deviations, self.deviations)
            covariance = np.where(
                np.outer(logs, logs), np.expm1(covariance), covariance
            )
            sizes = np.where(logs[:, None], coefficients, 1)
            parts = self.factors[0][..., None] * sizes[:, None]
            values += np.einsum("aup,ab,bup->up", parts, covariance, parts) / bottom**2
        return values @ weights

    def distribution_function(self) -> Callable[[float], np.ndarray]:
        """The share of people below a value, by kind.

        The ratio is below ``v`` where just one of ``top - v * bottom`` and ``bottom``
        is negative. Given the other coefficients, both are straight lines in the one
        that varies most, so that chance follows from the normal distribution function.
        """
        if not len(self.means):
            return lambda value: 1.0 * (quotient(*self.constants) <= value)
        if len(self.means) > 1 and self._multiples is not None:
            log_multiples = np.log(self._multiples)
            ends = log_multiples.min() - 1e-3, log_multiples.max() + 1e-3
            knots = np.linspace(*ends, _KNOTS)
            at_knots = self._first_times(np.exp(knots)).distribution_function()
            return lambda value: CubicSpline(knots, at_knots(value))(log_multiples)
        logs = [d.is_logarithmic for d in self.distributions]
        order = np.argsort(self.deviations**2 / np.where(logs, 1, self.means**2))
        normals, rest, weights = self._given(order, len(order) - 1)
        last = order[-1]
        coefficients = self._mean_coefficients(normals, 0 * self.means)
        coefficients[last] = 0
        top, bottom = self._sides(coefficients)
        top_factor, bottom_factor = self.factors[:, last, :, None]
        distribution, sd = self.distributions[last], self.deviations[last]
        rising = (distribution.sign or 1) * np.sign(sd)
        conditional_sd = max(np.sqrt(rest[last, last]), 1e-150)

        def chance_negative(constant: Floats, factor: Floats) -> Floats:
            """The chance that ``constant + factor * coefficient`` is below 0."""
            underlying = distribution.underlying_for(-constant / factor)
            cut = distribution.normal_for((underlying - self.means[last]) / sd)
            score = (cut - normals[last]) / conditional_sd * rising * np.sign(factor)
            return np.where(factor == 0, constant < 0, ndtr(score))

        second = chance_negative(bottom, bottom_factor)

        def below(value: float) -> Floats:
            factor = top_factor - value * bottom_factor
            first = chance_negative(top - value * bottom, factor)
            # Each line is negative on a half-line, which point alike or are opposed.
            alike = np.abs(first - second)
            opposed = 1 - np.abs(first + second - 1)
            shares: Floats = np.where(factor * bottom_factor > 0, alike, opposed)
            return shares @ weights

        return below
