"""From a model's parameters to the coefficients of its utility.

The utility of a mode is ``design_coefficients @ x``, where ``x`` is its row of the
design times any `Multipliers`.

Three vectors lead there. Each ends with the parameters of the multipliers and the
scale formula, which are called ``scaling``, and then the nests' lambdas.

``underlying``
    The first `size` parameters, with ``sd * variate(normal)`` added to the random ones.
``coefficients``
    Their transforms, such as the exponential of a lognormal. In WTP space these are the
    valuations, and then the scale.
``design_coefficients``
    What multiplies the columns of the design, in the order of those columns. In WTP
    space that is the scale times each valuation, and minus the scale for the cost.

The integrand of a mixed logit takes ``arguments``, which are linear in the normals. For
a Gaussian distribution the argument is the underlying value. For any other it is the
normal itself, and the means and standard deviations of those come after the rest.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tumodels._arrays import Bools, Floats, Ints
from tumodels._integration.cholesky import CholeskyFactor
from tumodels._integration.integral import Terms
from tumodels._integration.quadrature import SOBOL_NODES, normal_rule
from tumodels._mode_choice.specification.distributions import MixingDistribution
from tumodels._optimisation.likelihood import OutsideDomain


@dataclass(frozen=True)
class Utility:
    """Where each kind of parameter stands, and the maps between their three forms.

    Attributes
    ----------
    n_columns
        The columns of the design.
    cost
        In WTP space, the cost's column of the design. None in preference space.
    applies
        For each parameter of ``scaling``, the design columns that it multiplies.
    of_nests, nest_of
        The number of each nest's lambda, and that of each mode's nest.
    random, distributions
        The positions of the random coefficients, and the distribution of each.
    cholesky
        Where their standard deviations and correlations stand.
    """

    n_columns: int
    cost: int | None
    applies: Bools
    of_nests: Ints
    nest_of: Ints
    random: Ints
    distributions: tuple[MixingDistribution, ...]
    cholesky: CholeskyFactor

    @property
    def n_scaling(self) -> int:
        """The number of parameters of the multipliers and the scale formula."""
        return len(self.applies)

    @cached_property
    def scaling(self) -> Ints:
        """Where the parameters of the multipliers and the scale formula stand."""
        return self.n_columns + np.arange(self.n_scaling)

    @cached_property
    def of_lambdas(self) -> Ints:
        """Where each nest's lambda stands."""
        return self.n_columns + self.n_scaling + self.of_nests

    @cached_property
    def size(self) -> int:
        """The number of parameters before the standard deviations."""
        return self.n_columns + self.n_scaling + len(set(self.of_nests))

    @property
    def is_linear(self) -> bool:
        """Whether the coefficients are the design coefficients, with no multiplier."""
        separate = len(set(self.of_nests)) == len(self.of_nests)
        return self.cost is None and separate and not self.n_scaling

    @cached_property
    def columns(self) -> Ints:
        """For each coefficient, its column of the design."""
        each = np.arange(self.n_columns)
        if self.cost is None:
            return each
        return np.append(each[each != self.cost], self.cost)

    def each_random(self) -> Iterator[tuple[int, MixingDistribution]]:
        """The position and the distribution of each random coefficient."""
        return zip(self.random.tolist(), self.distributions, strict=True)

    @cached_property
    def logarithmic(self) -> Ints:
        """The positions of the parameters that are means of a logarithm."""
        return np.array([i for i, d in self.each_random() if d.is_logarithmic], np.intp)

    @cached_property
    def nonlinear(self) -> Ints:
        """The random scale, or else the coefficients not linear in their normals."""
        if self.cost is not None and self.n_columns - 1 in self.random:
            return np.array([self.n_columns - 1])
        return np.array([i for i, d in self.each_random() if not d.is_linear], np.intp)

    @cached_property
    def _non_gaussian(self) -> list[tuple[int, MixingDistribution]]:
        return [(i, d) for i, d in self.each_random() if not d.is_gaussian]

    @property
    def n_arguments(self) -> int:
        """The number of arguments of the integrand."""
        return self.size + 2 * len(self._non_gaussian)

    @cached_property
    def _design_order(self) -> Ints:
        return np.r_[np.argsort(self.columns), self.scaling, self.of_lambdas]

    def without_random(self) -> "Utility":
        """The utility whose parameters are the coefficients of everyone."""
        return replace(self, random=self.random[:0], distributions=())

    def in_parameter_order(self, design: Floats) -> Floats:
        """A design with a row per coefficient, where the scale has minus the cost."""
        design = design[self.columns]
        design[-1] *= 1 if self.cost is None else -1
        return design

    def lambdas(self, underlying: Floats) -> Floats:
        """Each nest's lambda, and a 1 for the modes that are in none."""
        lambdas = np.append(underlying[self.of_lambdas], 1.0)
        if not lambdas.min() > 0:
            raise OutsideDomain("a nest's lambda is not positive")
        return lambdas

    def at_normals(self, params: Floats, normals: Floats) -> Floats:
        """The underlying values by draw, given the correlated normals behind them."""
        underlying = np.tile(params[: self.size, None], normals.shape[1])
        deviations = params[self.cholesky.deviations]
        for k, (position, distribution) in enumerate(self.each_random()):
            underlying[position] += deviations[k] * distribution.variate(normals[k])
        return underlying

    def at_draws(self, params: Floats, draws: Floats) -> Floats:
        """The underlying values by draw, from independent standard normals."""
        return self.at_normals(params, self.cholesky.root(params) @ draws)

    def at_arguments(self, arguments: Floats) -> Floats:
        """The underlying values, from arguments by person, argument and draw."""
        if not self._non_gaussian:
            return arguments
        underlying = arguments[:, : self.size].copy()
        means, deviations = np.split(arguments[:, self.size :], 2, axis=1)
        for k, (position, distribution) in enumerate(self._non_gaussian):
            variate = distribution.variate(arguments[:, position])
            underlying[:, position] = means[:, k] + deviations[:, k] * variate
        return underlying

    def coefficients(self, underlying: Floats) -> Floats:
        """The coefficients, from underlying values whose last axis has the draws."""
        if not len(self.logarithmic):
            return underlying
        coefficients = underlying.copy()
        for row, distribution in self.each_random():
            coefficients[..., row, :] = distribution.transform(underlying[..., row, :])
        return coefficients

    def times_scale(self, coefficients: Floats) -> Floats:
        """What multiplies the design when that is `in_parameter_order`."""
        if self.cost is None:
            return coefficients
        scale, scaled = self.n_columns - 1, coefficients.copy()
        scaled[..., :scale, :] *= coefficients[..., scale, None, :]
        return scaled

    def design_coefficients(self, underlying: Floats) -> Floats:
        """The design coefficients, from underlying values or from a column per draw.

        From a model's parameters, they are those of the person at every median.
        """
        by_draw = underlying[: self.size].reshape(self.size, -1)
        values = self.times_scale(self.coefficients(by_draw))[self._design_order]
        if self.cost is not None:
            values[self.cost] *= -1
        return values if underlying.ndim > 1 else values[:, 0]

    def underlying_for(self, design_coefficients: Floats) -> Floats:
        """The inverse of `design_coefficients`; not finite if a sign is impossible."""
        values = np.empty(self.size)
        values[: self.n_columns] = self.in_parameter_order(design_coefficients)
        rest = np.r_[self.scaling, self.of_lambdas]
        values[rest] = design_coefficients[self.n_columns :]
        if self.cost is not None:
            values[: self.n_columns - 1] /= values[self.n_columns - 1]
        for position, distribution in self.each_random():
            values[position] = distribution.underlying_for(values[position])
        return values

    def population_draws(
        self, params: Floats, count: int = SOBOL_NODES
    ) -> tuple[Floats, Floats]:
        """Design coefficients by draw, and their weights in a mean over people.

        `count` is the number of draws if there are over three random coefficients.
        """
        draws, weights = normal_rule(len(self.random), count)
        return self.design_coefficients(self.at_draws(params, draws)), weights

    def chain_rule(
        self, terms: Terms, arguments: Floats, coefficients: Floats
    ) -> Terms:
        """Derivatives in the coefficients `times_scale`, carried to the arguments.

        Each step ``y = f(x)`` turns a gradient ``g`` and a Hessian ``H`` into ``J' g``
        and ``J' H J + sum(g * f'')``. The arrays are by person, argument and draw.
        """
        if self.cost is None and all(d.is_linear for d in self.distributions):
            return terms
        gradient = terms.gradient
        hessian = None if terms.hessian is None else terms.second()[:, terms.rows]
        if self.cost is not None:
            self._through_scale(gradient, hessian, coefficients)
        for row, distribution in self.each_random():
            if distribution.is_logarithmic:
                first, second = distribution.transform_derivatives(coefficients[:, row])
                if hessian is not None:
                    hessian[:, row] *= first[:, None]
                    hessian[:, :, row] *= first[:, None]
                    hessian[:, row, row] += gradient[:, row] * second
                gradient[:, row] *= first
        if self._non_gaussian:
            gradient, hessian = self._through_variates(gradient, hessian, arguments)
        if hessian is None:
            return Terms(terms.value, gradient)
        cells = np.arange(self.n_arguments**2)
        return Terms(
            terms.value,
            gradient,
            hessian.reshape(len(hessian), len(cells), -1),
            cells.reshape(self.n_arguments, -1),
        )

    def _through_scale(
        self, gradient: Floats, hessian: Floats | None, coefficients: Floats
    ) -> None:
        """The step ``y = scale * valuation`` of `chain_rule`, in place."""
        scale = self.n_columns - 1
        cross = gradient[:, :scale].copy()
        sides = [] if hessian is None else [hessian, hessian.swapaxes(1, 2)]
        for array in [gradient[:, :, None], *sides]:
            array[:, scale] += np.einsum(
                "nkjr,nkr->njr", array[:, :scale], coefficients[:, :scale]
            )
            array[:, :scale] *= coefficients[:, scale, None, None]
        for side in sides:
            side[:, scale, :scale] += cross

    def _through_variates(
        self, gradient: Floats, hessian: Floats | None, arguments: Floats
    ) -> tuple[Floats, Floats | None]:
        """The step ``y = mean + sd * variate(normal)`` of `chain_rule`."""
        positions = [position for position, _ in self._non_gaussian]
        sources = np.r_[: self.size, positions, positions]
        jacobian, second = np.ones_like(arguments), []
        for k, (normal, distribution) in enumerate(self._non_gaussian):
            sd = self.size + len(positions) + k
            rate, curvature = distribution.variate_derivatives(arguments[:, normal])
            jacobian[:, normal] = arguments[:, sd] * rate
            jacobian[:, sd] = distribution.variate(arguments[:, normal])
            second += [
                (normal, normal, gradient[:, normal] * arguments[:, sd] * curvature),
                (normal, sd, gradient[:, normal] * rate),
                (sd, normal, gradient[:, normal] * rate),
            ]
        if hessian is not None:
            hessian = hessian[:, sources][:, :, sources]
            hessian *= jacobian[:, None] * jacobian[:, :, None]
            for row, column, values in second:
                hessian[:, row, column] += values
        return gradient[:, sources] * jacobian, hessian
