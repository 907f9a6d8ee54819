"""The integrand of the mixed logit: the probability of all of a person's choices.

Its log is the sum over the person's trips of the log probability of the chosen mode.
The kernels give that with derivatives in each trip's own variables, which are linear in
the coefficients: ``variables = design' coefficients``. So the gradient in the
coefficients is ``sum(design @ gradient)``, and the Hessian ``sum(design @ hessian @
design')``.

People with about as many trips stand side by side in a `ChoiceIntegrand`, padded with
empty trips, so that these sums are matrix products over many people and draws at once.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._integration.integral import Terms, triangle
from tumodels._mode_choice.likelihood.blocks import DifferencedBlock
from tumodels._mode_choice.likelihood.integrand_kernels import (
    logit_kernel,
    nested_logit_kernel,
)
from tumodels._mode_choice.likelihood.multiplied_design import MultipliedDesign
from tumodels._mode_choice.specification.utility import Utility
from tumodels._optimisation.memo import Memo

_UNAVAILABLE = -200.0  # the utility of an empty slot
_PADDING = 1.2  # the most trips in an integrand, over the fewest
_KEPT_PRODUCTS = 2**26  # numbers; beyond this the design's products are made anew


def _products(design: Floats) -> Floats:
    """The matrix that takes each trip's Hessian ``H`` to ``design H design'``."""
    first, second, _ = triangle(design.shape[2])
    rows, columns, _ = triangle(design.shape[1])
    left, right = design[:, :, first], design[:, :, second]
    right *= np.where(first == second, 0.5, 1)[:, None]
    products = left[:, rows] * right[:, columns]
    products += left[:, columns] * right[:, rows]
    return products.reshape(len(design), len(rows), -1)


def _of_one_draw(design: Floats, hessian: Floats) -> Floats:
    """``sum(design H design')`` as an upper triangle, for one draw of each person.

    That is too little work to pay for making the `_products`.
    """
    people, size, count, _ = design.shape
    right = np.einsum("nkit,nijt->nkjt", design, hessian[..., 0][:, triangle(count)[2]])
    left, right = (array.reshape(people, size, -1) for array in (design, right))
    rows, columns, _ = triangle(size)
    return (left @ right.swapaxes(1, 2))[:, rows, columns, None]


@dataclass(frozen=True)
class ChoiceIntegrand:
    """People with about as many trips each.

    `units` are their positions, and `trips` those of their trips, with -1 after the
    last. `design` is by person, coefficient, variable and trip. `nests` has the nest of
    the chosen mode and of each other, by person, slot and trip, and -1 for an empty
    slot. `chosen` and `scaling` are those of a `MultipliedDesign`.
    """

    utility: Utility
    units: Ints
    trips: Ints
    design: Floats
    nests: Ints
    chosen: Floats
    scaling: Floats
    keeps_products: bool

    @classmethod
    def of(
        cls,
        utility: Utility,
        block: DifferencedBlock,
        units: Ints,
        trips: Ints,
        keep: bool,
    ) -> "ChoiceIntegrand":
        """From each person's trips in a block, with -1 after their last."""
        slots, columns = len(block.unavailable), utility.n_columns
        design = np.zeros((utility.size, slots + len(utility.of_nests), *trips.shape))
        differences = block.differences[..., trips] * (trips >= 0)
        design[:columns, :slots] = utility.in_parameter_order(differences)
        design[utility.of_lambdas, slots + np.arange(len(utility.of_lambdas))] = 1
        nests = utility.nest_of[np.vstack([block.chosen, block.non_chosen])[:, trips]]
        nests[1:][(block.unavailable[:, trips] < 0) | (trips < 0)] = -1
        design = np.ascontiguousarray(design.transpose(2, 0, 1, 3))
        chosen = block.of_chosen[:, None, trips] * (trips >= 0)
        if utility.n_scaling:
            chosen = utility.in_parameter_order(chosen)
        chosen, scaling = (
            np.ascontiguousarray(array.transpose(2, 0, 1, 3))
            for array in (chosen, block.scaling[..., trips])
        )
        nests = nests.swapaxes(0, 1)
        return cls(utility, units, trips, design, nests, chosen, scaling, keep)

    @property
    def width(self) -> int:
        """The numbers that one draw of one person takes."""
        size, count, trips = self.design.shape[1:]
        return trips * count * (count + 5 + self.utility.n_scaling) // 2 + size * size

    @cached_property
    def _unavailable(self) -> Floats:
        return np.where(self.nests[:, 1:, :, None] < 0, _UNAVAILABLE, 0.0)

    @cached_property
    def _products(self) -> Floats:
        return _products(self.design)

    @cached_property
    def _memo(self) -> Memo:
        return Memo()

    def _multiplied(self, some: slice | Ints, exponents: Floats) -> MultipliedDesign:
        """Some people's design times its multipliers, at the parameters `exponents`.

        The last one is kept, since Laplace's approximation asks for it at every step.
        """
        utility, slots = self.utility, self.nests.shape[1] - 1

        def build() -> MultipliedDesign:
            return MultipliedDesign(
                self.design[some, : utility.n_columns, :slots],
                self.chosen[some],
                self.scaling[some],
                utility.applies[:, utility.columns],
                exponents,
            )

        key = self.units[some].tobytes(), exponents.tobytes()
        return self._memo.get("multiplied", key, build)

    def terms(self, some: slice | Ints, arguments: Floats, order: int) -> Terms:
        """The log probability of each person's choices, by draw."""
        utility, design, nests = self.utility, self.design[some], self.nests[some]
        (people, size, count, trips), slots = design.shape, nests.shape[1] - 1
        columns, multiplied = utility.n_columns, None
        if utility.n_scaling:
            multiplied = self._multiplied(some, arguments[0, utility.scaling, 0])
            design = design.copy()
            design[:, :columns, :slots] = multiplied.design
        coefficients = utility.coefficients(utility.at_arguments(arguments))
        of_design = utility.times_scale(coefficients)[:, :columns]
        non_chosen = design[:, :columns, :slots].reshape(people, columns, -1)
        utilities = non_chosen.swapaxes(1, 2) @ of_design
        utilities = utilities.reshape(people, slots, trips, arguments.shape[2])
        if len(utility.of_lambdas):
            lambdas = utility.lambdas(arguments[0, :, 0])
            loss, of_loss, hessian = nested_logit_kernel(
                utilities, nests, lambdas, order, count
            )
        else:
            utilities += self._unavailable[some]
            loss, of_loss, hessian = logit_kernel(utilities, order, count)
        if order < 1:
            return Terms(-loss.sum(axis=1, dtype=float))
        shape = people, -1, arguments.shape[2]
        gradient = -(design.reshape(people, size, -1) @ of_loss.reshape(shape))
        flat = None if hessian is None else hessian.reshape(shape)
        if hessian is None:
            products = None
        elif self.keeps_products and multiplied is None:
            products = self._products[some]
        elif arguments.shape[2] > 1:
            products = _products(design)
        else:
            flat, products = _of_one_draw(design, hessian), None
        cells = triangle(size)[2]
        terms = Terms(-loss.sum(axis=1), gradient, flat, cells, products)
        if multiplied is not None:
            gradient[:, utility.scaling], rows = multiplied.derivatives(
                design, of_design, of_loss, hessian
            )
            if rows is not None:
                second = terms.second()
                second[:, cells[utility.scaling]] = rows
                terms = Terms(terms.value, gradient, second, cells)
        return utility.chain_rule(terms, arguments, coefficients)


def choice_integrands(
    utility: Utility, block: DifferencedBlock, person: Ints, size: int
) -> list[ChoiceIntegrand]:
    """A block's trips by `size` people, grouped so that few trips are padding."""
    counts, order = (
        np.bincount(person, minlength=size),
        np.argsort(person, kind="stable"),
    )
    starts, groups = (
        np.cumsum(counts) - counts,
        np.log(counts.clip(1)) // np.log(_PADDING),
    )
    count = len(block.unavailable) + len(utility.of_nests)
    keep = len(person) * (count * utility.size) ** 2 / 4 < _KEPT_PRODUCTS
    result = []
    for group in np.unique(groups):
        units = np.flatnonzero(groups == group)
        each = np.arange(counts[units].max(initial=1))
        places = np.minimum(starts[units, None] + each, len(order) - 1)
        trips = np.where(each < counts[units, None], order[places], -1)
        result.append(ChoiceIntegrand.of(utility, block, units, trips, keep))
    return result
