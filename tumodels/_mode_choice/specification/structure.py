"""What the user asked for, and the parameters that follow from it."""

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np

from tumodels._arrays import Ints
from tumodels._formulas.encoder import DesignColumn, Encoder
from tumodels._formulas.parsing import mentions
from tumodels._formulas.variables import Variables
from tumodels._integration.cholesky import CholeskyFactor
from tumodels._messages import suggestion
from tumodels._mode_choice.specification.distributions import DISTRIBUTIONS
from tumodels._mode_choice.specification.multipliers import Multipliers
from tumodels._mode_choice.specification.omitted_columns import OmittedColumns
from tumodels._mode_choice.specification.options import ChoiceOptions
from tumodels._mode_choice.specification.random_coefficients import (
    columns_named,
    correlated_pairs,
    distributions,
)
from tumodels._mode_choice.specification.utility import Utility
from tumodels._parameters import MODE_CHOICE, RANDOM, Layout, Parameter
from tumodels.exceptions import SpecificationError


class ChoiceStructure:
    """A specification with its learnt formula: all of a model but its data.

    `encoder` makes the columns in use, and `omitted` has the others. `scale` makes
    those of the scale formula, and `multipliers` those of each multiplier.
    """

    def __init__(
        self,
        spec: ChoiceOptions,
        variables: Variables,
        modes: list[Hashable],
        encoder: Encoder,
        omitted: OmittedColumns,
        scale: Encoder,
        multipliers: Mapping[str, Encoder],
    ) -> None:
        self.spec, self.variables, self.modes = spec, variables, modes
        self.encoder, self.omitted = encoder, omitted
        self.multipliers = Multipliers(
            multipliers, scale, encoder.columns, omitted.encoder.columns
        )
        self.chosen, _ = spec.parsed()
        self.layout, self.utility = self._parameters()
        for role, name in [*(("time", t) for t in spec.time), ("cost", spec.cost)]:
            if name is not None and not (
                self.varies_with(name) or omitted.encoder.varying_with(name)
            ):
                raise SpecificationError(
                    f"{role}={name!r} is not a numeric variable of the formula, so it "
                    f"gives no value of time. Add it to the formula, or drop {role}=."
                )

    def varies_with(self, name: Hashable) -> bool:
        """Whether a term or its multiplier has a derivative in a data column."""
        encoders = self.encoder, self.multipliers.of_terms
        return any(encoder.varying_with(name) for encoder in encoders)

    def _coefficient_columns(self) -> tuple[list[DesignColumn], int | None]:
        """The design columns in the parameters' order, and the cost's position.

        In WTP space, ``scale`` comes last in place of the cost. In preference space the
        position is None.
        """
        columns = list(self.encoder.columns)
        name = self.spec.cost
        if self.spec.space != "money":
            return columns, None
        plain = [
            i
            for i, column in enumerate(columns)
            if [mentions(code).alone for code in column.parts] == [name]
        ]
        if not plain:
            raise SpecificationError(
                "WTP space needs the cost as a term of its own. Name its column "
                f"with cost=, and write + {name or 'cost'} in the formula."
            )
        cost_name = columns.pop(plain[0]).name
        if cost_name in self.spec.random or cost_name in self.spec.fixed:
            raise SpecificationError(
                f'In WTP space {cost_name!r} has no coefficient. Name "scale" in its '
                "place."
            )
        return [*columns, DesignColumn("scale", "scale", {"scale": 0})], plain[0]

    def _parameters(self) -> tuple[Layout, Utility]:
        """The names and order of the parameters, and the utility that reads them."""
        nest_of = self._nest_of()
        spec = self.spec
        columns, cost = self._coefficient_columns()
        parameters = [Parameter(c.name, MODE_CHOICE, c.term) for c in columns]
        parameters += self.multipliers.parameters()
        nests = [()] if spec.common_lambda else [(name,) for name in spec.nests]
        parameters += [Parameter.symbol(MODE_CHOICE, "lambda", *n) for n in nests]
        random = distributions(spec.random, columns, self.omitted.encoder.columns)
        pairs = correlated_pairs(spec.correlated, columns, list(random))
        random_columns = [columns[i] for i in random]
        first = len(parameters)
        parameters += [
            Parameter(
                f"sd_{c.name}", RANDOM, f"sd_{c.term}", about=(c.name,), starred=False
            )
            for c in random_columns
        ]
        mixing = [DISTRIBUTIONS[name] for name in random.values()]
        for i, distribution in zip(random, mixing, strict=True):
            starred = not distribution.is_logarithmic
            parameters[i] = replace(parameters[i], starred=starred)
        cholesky = CholeskyFactor(
            np.arange(first, len(parameters)),
            {(j, i): len(parameters) + k for k, (i, j) in enumerate(pairs)},
            unscaled=tuple(k for k, d in enumerate(mixing) if not d.is_gaussian),
        )
        parameters += [
            Parameter.symbol(
                RANDOM, "rho", random_columns[i].name, random_columns[j].name
            )
            for i, j in pairs
        ]
        of_nests = np.arange(len(spec.nests))
        if spec.common_lambda:
            of_nests[:] = 0
        return Layout(parameters, spec.fixed), Utility(
            len(columns),
            cost,
            self.multipliers.applies,
            of_nests,
            nest_of,
            np.array(list(random), np.intp),
            tuple(mixing),
            cholesky,
        )

    @property
    def random_names(self) -> list[str]:
        """The names of the random coefficients."""
        return [self.layout.names[i] for i in self.utility.random]

    def effect_positions(self, key: Hashable, argument: str) -> list[int]:
        """Where a term's random coefficients stand among all random ones."""
        columns = self._coefficient_columns()[0]
        return columns_named(
            key, [columns[i] for i in self.utility.random], argument, "random "
        )

    def mode_position(self, mode: Hashable, argument: str) -> int:
        """Where a mode stands, or an error that suggests the nearest."""
        if mode not in self.modes:
            raise SpecificationError(
                f"{argument} names the mode {mode!r}, which is not in the data. "
                f"{suggestion(mode, self.modes)}"
            )
        return self.modes.index(mode)

    def _lambda_is_known(self) -> bool:
        """Whether a common lambda is fixed, or some nest identifies it."""
        sizes = map(len, self.spec.nests.values())
        return "lambda" in self.spec.fixed or any(
            1 < n < len(self.modes) for n in sizes
        )

    def _nest_of(self) -> Ints:
        """Each mode's nest. Those that are in none have the number after the last."""
        count = len(self.spec.nests)
        nest_of = np.full(len(self.modes), count)
        for number, (name, members) in enumerate(self.spec.nests.items()):
            for mode in members:
                position = self.mode_position(mode, f"The nest {name!r}")
                if nest_of[position] != count:
                    raise SpecificationError(
                        f"The mode {mode!r} is listed twice in nests. Put it in one."
                    )
                nest_of[position] = number
            if (
                not 1 < len(members) < len(self.modes)
                and f"lambda_{name}" not in self.spec.fixed
                and not (self.spec.common_lambda and self._lambda_is_known())
            ):
                raise SpecificationError(
                    f"The nest {name!r} must hold at least two modes and not all of "
                    "them, or its lambda cannot be estimated. A mode may stay out of "
                    "every nest."
                )
        return nest_of
