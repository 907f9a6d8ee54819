"""What the user asked for, and the parameters that follow from it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import patsy

from tumodels._formulas.columns import Reading
from tumodels._formulas.encoder import DesignColumn, Encoder
from tumodels._formulas.parsing import mentions, parse
from tumodels._formulas.variables import Variables
from tumodels._input.frames import as_names
from tumodels._input.units import PER_HOUR
from tumodels._integration.loadings import Loadings
from tumodels._messages import require_option, suggestion
from tumodels._mode_choice import mixing
from tumodels._mode_choice.identification import Omitted
from tumodels._mode_choice.kernels import Logit, NestedLogit
from tumodels._mode_choice.utility import Utility
from tumodels._parameters import MODE_CHOICE, RANDOM, Layout, Parameter
from tumodels.exceptions import SpecificationError


@dataclass(frozen=True)
class Specification:
    """The arguments of ``ModeChoiceModel.from_formula``."""

    formula: str
    trip: Any
    mode: Any
    time: list[Any]
    split_time: bool
    cost: Any
    time_unit: str | None
    available: Any
    nests: dict[Any, list[Any]]
    fixed: dict[str, float]
    weights: Any
    missing: str
    person: Any = None
    random: dict[Any, str] = field(default_factory=dict)
    correlated: bool | list[Any] = False
    space: str = "preference"
    scale: str | None = None
    common_lambda: bool = False

    @classmethod
    def of(
        cls,
        *,
        time: Any,
        nests: Any,
        fixed: Any,
        random: Any,
        correlated: Any,
        **given: Any,
    ) -> "Specification":
        """From the arguments as users write them."""
        if nests and not isinstance(nests, Mapping):
            raise SpecificationError(
                'nests must be a dict that names each nest, as in {"public": ["bus", '
                '"rail"]}.'
            )
        if random is not None and not isinstance(random, Mapping):
            raise SpecificationError(
                'random must be a dict of distributions, as in {"time": "normal"}.'
            )
        flag = isinstance(correlated, bool | np.bool_ | None)
        return cls(
            random=dict(random or {}),
            correlated=bool(correlated) if flag else as_names(correlated),
            time=as_names(time),
            split_time=not np.isscalar(time) and time is not None,
            nests={name: as_names(modes) for name, modes in (nests or {}).items()},
            fixed={} if fixed is None else dict(fixed),
            **given,
        )

    def __post_init__(self) -> None:
        require_option("missing", self.missing, ("drop", "raise"))
        require_option("space", self.space, ("preference", "money"))
        for key, distribution in self.random.items():
            require_option(f"random[{key!r}]", distribution, mixing.SIGNS)
        if self.common_lambda and not self.nests:
            raise SpecificationError("common_lambda=True needs nests=.")
        if self.time and self.time_unit is None:
            raise SpecificationError(
                'With time=, also give time_unit="minutes" or "hours": the VTTS is '
                "reported per hour."
            )
        if self.time_unit is not None:
            require_option("time_unit", self.time_unit, PER_HOUR)

    @property
    def reading(self) -> Reading:
        """How the formula reads the columns."""
        per_hour = PER_HOUR[self.time_unit or "hours"]
        return Reading(per_hour, (*self.time, self.cost), self.trip, self.mode)

    def parsed(self) -> tuple[str, list[patsy.Term]]:
        """The column of the choices, and the terms of the utility."""
        left = []
        if isinstance(self.formula, str):
            description = parse(self.formula)
            left = [f.code for term in description.lhs_termlist for f in term.factors]
        chosen = mentions(left[0]).alone if len(left) == 1 else None
        if chosen is None:
            raise SpecificationError(
                "The formula must have one column of 0/1 or bool on its left, as in "
                f'"chosen ~ C(mode) + time + cost". Got {self.formula!r}.'
            )
        return chosen, description.rhs_termlist

    def scale_terms(self) -> list[patsy.Term]:
        """The terms of the scale formula."""
        if self.scale is None:
            return []
        description = parse(self.scale) if isinstance(self.scale, str) else None
        if description is None or description.lhs_termlist:
            raise SpecificationError(
                'scale must be a formula with no left side, such as "~ C(source)". '
                f"Got {self.scale!r}."
            )
        return description.rhs_termlist


class Structure:
    """A specification with its learnt formula: all of a model but its data.

    `encoder` makes the columns in use, and `omitted` has the others. `scaling` makes
    those of the scale formula.
    """

    def __init__(
        self,
        spec: Specification,
        variables: Variables,
        modes: list[Any],
        encoder: Encoder,
        omitted: Omitted,
        scaling: Encoder,
    ) -> None:
        self.spec, self.variables, self.modes = spec, variables, modes
        self.encoder, self.omitted, self.scaling = encoder, omitted, scaling
        self.chosen, _ = spec.parsed()
        self.kernel = self.kernel_for(len(modes))
        self.layout, self.utility = self._parameters()
        for role, name in [*(("time", t) for t in spec.time), ("cost", spec.cost)]:
            if name is not None and not (
                encoder.varying_with(name) or omitted.encoder.varying_with(name)
            ):
                raise SpecificationError(
                    f"{role}={name!r} is not a numeric variable of the formula, so it "
                    f"gives no value of time. Add it to the formula, or drop {role}=."
                )

    def _tastes(self) -> tuple[list[DesignColumn], int | None]:
        """The columns in the parameters' order; in money space, the cost's place."""
        columns, name = list(self.encoder.columns), self.spec.cost
        if self.spec.space != "money":
            return columns, None
        plain = [
            i
            for i, column in enumerate(columns)
            if [mentions(code).alone for code in column.parts] == [name]
        ]
        if not plain:
            raise SpecificationError(
                'space="money" needs the cost as a term of its own. Name its column '
                f"with cost=, and write + {name or 'cost'} in the formula."
            )
        own = columns.pop(plain[0]).name
        if own in self.spec.random or own in self.spec.fixed:
            raise SpecificationError(
                f'In money space {own!r} has no coefficient. Name "scale" in its place.'
            )
        return [*columns, DesignColumn("scale", "scale", {"scale": 0})], plain[0]

    def _parameters(self) -> tuple[Layout, Utility]:
        spec, (columns, cost) = self.spec, self._tastes()
        parameters = [Parameter(c.name, MODE_CHOICE, c.term) for c in columns]
        parameters += [
            Parameter(f"scale:{c.name}", MODE_CHOICE, f"scale:{c.term}", scaling=True)
            for c in self.scaling.columns
        ]
        nests = [()] if spec.common_lambda else [(name,) for name in spec.nests]
        parameters += [Parameter.symbol(MODE_CHOICE, "lambda", *n) for n in nests]
        random = mixing.distributions(
            spec.random, columns, self.omitted.encoder.columns
        )
        pairs = mixing.correlated_pairs(spec.correlated, columns, list(random))
        own, first = [columns[i] for i in random], len(parameters)
        parameters += [
            Parameter(
                f"sd_{c.name}", RANDOM, f"sd_{c.term}", about=(c.name,), starred=False
            )
            for c in own
        ]
        for i, distribution in random.items():
            parameters[i] = replace(parameters[i], starred=distribution == "normal")
        loadings = Loadings(
            np.arange(first, len(parameters)),
            {(j, i): len(parameters) + k for k, (i, j) in enumerate(pairs)},
        )
        parameters += [
            Parameter.symbol(RANDOM, "rho", own[i].name, own[j].name) for i, j in pairs
        ]
        return Layout(parameters, spec.fixed), Utility(
            len(columns),
            cost,
            len(self.scaling.columns),
            np.arange(len(spec.nests)) * (not spec.common_lambda),
            getattr(self.kernel, "nest_of", np.zeros(len(self.modes), np.intp)),
            np.array(list(random), np.intp),
            np.array([mixing.SIGNS[name] for name in random.values()]),
            loadings,
        )

    @property
    def random_names(self) -> list[str]:
        """The names of the random coefficients."""
        return [self.layout.names[i] for i in self.utility.random]

    def effect_positions(self, key: Any, argument: str) -> list[int]:
        """Where a term's random coefficients stand among all random ones."""
        columns = self._tastes()[0]
        return mixing.named(
            key, [columns[i] for i in self.utility.random], argument, "random "
        )

    def kernel_for(self, n_modes: int) -> Logit:
        """The kernel for the model's modes and further ones, which are in no nest."""
        return self._nested(n_modes) if self.spec.nests else Logit()

    def mode_position(self, mode: Any, argument: str) -> int:
        """Where a mode stands, or an error that suggests the nearest."""
        if mode not in self.modes:
            raise SpecificationError(
                f"{argument} names the mode {mode!r}, which is not in the data. "
                f"{suggestion(mode, self.modes)}"
            )
        return self.modes.index(mode)

    def _lambda_is_known(self) -> bool:
        sizes = map(len, self.spec.nests.values())
        return "lambda" in self.spec.fixed or any(
            1 < n < len(self.modes) for n in sizes
        )

    def _nested(self, n_modes: int) -> NestedLogit:
        count = len(self.spec.nests)
        nest_of = np.full(n_modes, count)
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
        return NestedLogit(nest_of, count)
