"""What the user asked for, and the parameters that follow from it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy

from tumodels._formulas.columns import Reading
from tumodels._formulas.encoder import Encoder
from tumodels._formulas.parsing import mentions, parse
from tumodels._formulas.variables import Variables
from tumodels._input.frames import as_names
from tumodels._input.units import PER_HOUR
from tumodels._messages import require_option, suggestion
from tumodels._mode_choice.identification import Omitted
from tumodels._mode_choice.kernels import Logit, NestedLogit
from tumodels._parameters import MODE_CHOICE, Layout, Parameter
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

    @classmethod
    def of(cls, *, time: Any, nests: Any, fixed: Any, **given: Any) -> "Specification":
        """From the arguments as users write them."""
        if nests and not isinstance(nests, Mapping):
            raise SpecificationError(
                'nests must be a dict that names each nest, as in {"public": ["bus", '
                '"rail"]}.'
            )
        return cls(
            time=as_names(time),
            split_time=not np.isscalar(time) and time is not None,
            nests={name: as_names(modes) for name, modes in (nests or {}).items()},
            fixed={} if fixed is None else dict(fixed),
            **given,
        )

    def __post_init__(self) -> None:
        require_option("missing", self.missing, ("drop", "raise"))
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


class Structure:
    """A specification with its learnt formula: all of a model but its data.

    `encoder` makes the columns in use, and `omitted` has the others.
    """

    def __init__(
        self,
        spec: Specification,
        variables: Variables,
        modes: list[Any],
        encoder: Encoder,
        omitted: Omitted,
    ) -> None:
        self.spec, self.variables, self.modes = spec, variables, modes
        self.encoder, self.omitted = encoder, omitted
        self.chosen, _ = spec.parsed()
        parameters = [Parameter(c.name, MODE_CHOICE, c.term) for c in encoder.columns]
        parameters += [Parameter.symbol(MODE_CHOICE, "lambda", n) for n in spec.nests]
        self.layout = Layout(parameters, spec.fixed)
        self.kernel = self.kernel_for(len(modes))
        for role, name in [*(("time", t) for t in spec.time), ("cost", spec.cost)]:
            if name is not None and not (
                encoder.varying_with(name) or omitted.encoder.varying_with(name)
            ):
                raise SpecificationError(
                    f"{role}={name!r} is not a numeric variable of the formula, so it "
                    f"gives no value of time. Add it to the formula, or drop {role}=."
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
            ):
                raise SpecificationError(
                    f"The nest {name!r} must hold at least two modes and not all of "
                    "them, or its lambda cannot be estimated. A mode may stay out of "
                    "every nest."
                )
        return NestedLogit(nest_of, count)
