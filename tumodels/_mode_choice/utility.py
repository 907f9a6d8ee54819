"""From a model's parameters to the coefficients of its utility."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._integration.integral import Terms
from tumodels._integration.loadings import Loadings
from tumodels._integration.points import normal_rule
from tumodels._search.likelihood import OutsideDomain

_LARGEST_LOG = 100.0


@dataclass(frozen=True)
class Utility:
    """Three forms of a utility's numbers, each with scale terms and lambdas last.

    *Inputs* are the first `size` parameters, with a draw added to the random ones.
    *Tastes* have the exponentials of those that are lognormal. *Coefficients*
    multiply the columns of the design, and have a lambda for each nest. In money
    space, the last of the `n_columns` tastes is the scale, and `cost` has none.

    `signs` is 0 for a normal coefficient, and else the sign of the lognormal.
    """

    n_columns: int
    cost: int | None
    n_scaling: int
    of_nests: Ints  # each nest's lambda
    nest_of: Ints  # each mode's nest
    random: Ints
    signs: Floats
    loadings: Loadings

    @cached_property
    def scaling(self) -> Ints:
        """Where the terms of the scale formula stand."""
        return self.n_columns + np.arange(self.n_scaling)

    @cached_property
    def of_lambdas(self) -> Ints:
        """Where each nest's lambda stands."""
        return self.n_columns + self.n_scaling + self.of_nests

    @cached_property
    def size(self) -> int:
        """The number of inputs."""
        return self.n_columns + self.n_scaling + len(set(self.of_nests))

    @property
    def n_extra(self) -> int:
        """The variables of a trip, beyond its utilities."""
        return len(self.of_nests) + bool(self.n_scaling)

    @property
    def is_linear(self) -> bool:
        """Whether inputs with no draw in them are the coefficients."""
        separate = len(set(self.of_nests)) == len(self.of_nests)
        return self.cost is None and separate and not self.n_scaling

    @cached_property
    def columns(self) -> Ints:
        """For each taste, its column of the design."""
        each = np.arange(self.n_columns)
        return (
            each if self.cost is None else np.append(each[each != self.cost], self.cost)
        )

    @cached_property
    def skewed(self) -> Ints:
        """The inputs that are logarithms."""
        return self.random[self.signs != 0]

    @cached_property
    def _sources(self) -> Ints:
        return np.r_[np.argsort(self.columns), self.scaling, self.of_lambdas]

    def unmixed(self) -> "Utility":
        """The same with no random taste, so that its inputs are the tastes."""
        return replace(self, random=self.random[:0], signs=self.signs[:0])

    def support(self, params: Floats) -> tuple[Floats, Floats]:
        """Coefficients by point, and the weights for a mean over people."""
        points, weights = normal_rule(len(self.random))
        return self.coefficients(self.drawn(params, points)), weights

    def arranged(self, design: Floats) -> Floats:
        """A design in the order of the tastes, where the scale has minus the cost."""
        design = design[self.columns]
        design[-1] *= 1 if self.cost is None else -1
        return design

    def lambdas(self, inputs: Floats) -> Floats:
        """Each nest's, and a 1 for the modes that are in none."""
        lambdas = np.append(inputs[self.of_lambdas], 1.0)
        if not lambdas.min() > 0:
            raise OutsideDomain("a nest's lambda is not positive")
        return lambdas

    def tastes(self, inputs: Floats) -> Floats:
        """From inputs by input and point, or by person too."""
        rows, signs = self.skewed, self.signs[self.signs != 0, None]
        if len(rows):
            inputs = inputs.copy()
            logs = np.minimum(inputs[..., rows, :], _LARGEST_LOG)
            inputs[..., rows, :] = signs * np.exp(logs)
        return inputs

    def weighed(self, tastes: Floats) -> Floats:
        """What multiplies the `arranged` design."""
        if self.cost is not None:
            last, tastes = self.n_columns - 1, tastes.copy()
            tastes[..., :last, :] *= tastes[..., last, None, :]
        return tastes

    def coefficients(self, inputs: Floats) -> Floats:
        """From inputs, or from those by point."""
        weighed = self.weighed(self.tastes(inputs[: self.size].reshape(self.size, -1)))
        found = weighed[self._sources]
        if self.cost is not None:
            found[self.cost] *= -1
        return found if inputs.ndim > 1 else found[:, 0]

    def inputs_for(self, coefficients: Floats) -> Floats:
        """The inverse of `coefficients`; NaN where a lognormal has the wrong sign."""
        inputs = np.empty(self.size)
        inputs[: self.n_columns] = self.arranged(coefficients)
        inputs[np.r_[self.scaling, self.of_lambdas]] = coefficients[self.n_columns :]
        if self.cost is not None:
            inputs[: self.n_columns - 1] /= inputs[self.n_columns - 1]
        rows, signs = self.skewed, self.signs[self.signs != 0, None]
        inputs[rows] = np.log(signs[:, 0] * inputs[rows])
        return inputs

    def root(self, params: Floats) -> Floats:
        """What turns independent standard normals into the draws."""
        return params[self.loadings.deviations, None] * self.loadings.root(params)

    def drawn(self, params: Floats, normals: Floats) -> Floats:
        """The inputs at independent standard normals, by input and point."""
        inputs = np.tile(params[: self.size, None], normals.shape[1])
        inputs[self.random] += self.root(params) @ normals
        return inputs

    def chained(self, terms: Terms, tastes: Floats) -> Terms:
        """Derivatives in the `weighed` tastes, carried to the inputs."""
        rows, last = self.skewed, self.n_columns - 1
        if self.cost is None and not len(rows):
            return terms
        gradient, bent = terms.gradient, terms.hessian is not None
        hessian = terms.second()[:, terms.rows] if bent else None
        sides = [hessian, hessian.swapaxes(1, 2)] if hessian is not None else []
        arrays = [gradient[:, :, None], *sides]
        if self.cost is not None:
            cross = gradient[:, :last].copy()
            for array in arrays:
                array[:, last] += np.einsum(
                    "nkjr,nkr->njr", array[:, :last], tastes[:, :last]
                )
                array[:, :last] *= tastes[:, last, None, None]
            for side in sides:
                side[:, last, :last] += cross
        for row in rows:
            for array in arrays:
                array[:, row] *= tastes[:, row, None]
            for side in sides[:1]:
                side[:, row, row] += gradient[:, row]
        if hessian is None:
            return terms
        return replace(
            terms,
            hessian=hessian.reshape(len(hessian), self.size**2, -1),
            factor=None,
            rows=np.arange(self.size**2).reshape(self.size, -1),
        )
