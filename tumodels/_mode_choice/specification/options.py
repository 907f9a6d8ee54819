"""The arguments of a mode choice model, checked and in one form."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import patsy

from tumodels._formulas.columns import Reading
from tumodels._formulas.parsing import mentions, parse
from tumodels._input.frames import PER_HOUR, as_names
from tumodels._messages import require_option
from tumodels._mode_choice.specification.distributions import DISTRIBUTIONS
from tumodels.exceptions import SpecificationError


@dataclass(frozen=True)
class ChoiceOptions:
    """The arguments of ``ModeChoiceModel.from_formula``."""

    formula: str
    trip: Hashable
    mode: Hashable
    time: list[Hashable]
    split_time: bool
    cost: Hashable
    time_unit: str | None
    available: Hashable
    nests: dict[str, list[Hashable]]
    fixed: dict[str, float]
    weights: Hashable
    missing: str
    person: Hashable = None
    random: dict[str, str] = field(default_factory=dict)
    correlated: bool | list[Hashable] = False
    space: str = "preference"
    scale: str | None = None
    common_lambda: bool = False
    multipliers: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        *,
        time: str | Sequence[str] | None,
        nests: Mapping[str, Sequence[Hashable]] | None,
        fixed: Mapping[str, float] | None,
        random: Mapping[str, str] | None,
        correlated: bool | Sequence[str],
        space: str,
        multipliers: Mapping[str, str] | None,
        **given: Any,
    ) -> "ChoiceOptions":
        """The options, from the arguments as users write them."""
        if nests and not isinstance(nests, Mapping):
            raise SpecificationError(
                'nests must be a dict that names each nest, as in {"public": ["bus", '
                '"rail"]}.'
            )
        if random is not None and not isinstance(random, Mapping):
            raise SpecificationError(
                'random must be a dict of distributions, as in {"time": "normal"}.'
            )
        if multipliers is not None and not isinstance(multipliers, Mapping):
            raise SpecificationError(
                'multipliers must be a dict of formulas, as in {"time": "~ np.log(dist '
                '/ 10)"}.'
            )
        require_option("space", space, ("preference", "wtp", "money"))
        flag = isinstance(correlated, bool | np.bool_ | None)
        return cls(
            space="money" if space == "wtp" else space,  # its name in saved files
            multipliers=dict(multipliers or {}),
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
        for key, distribution in self.random.items():
            require_option(f"random[{key!r}]", distribution, DISTRIBUTIONS)
        if self.common_lambda and not self.nests:
            raise SpecificationError("common_lambda=True needs nests=.")
        if self.time and self.time_unit is None:
            raise SpecificationError(
                'With time=, also give time_unit="minutes" or "hours": the VTTS is '
                "reported per hour."
            )
        if self.time_unit is not None:
            require_option("time_unit", self.time_unit, PER_HOUR)

    @cached_property
    def reading(self) -> Reading:
        """How the formula reads the columns."""
        per_hour = PER_HOUR[self.time_unit or "hours"]
        reading = Reading(per_hour, (*self.time, self.cost), self.trip, self.mode)
        if not self.multipliers:
            return reading
        # The log of 0 does no harm in the multiplier of a term that is 0 on that row.
        lenient = _codes(chain(*self.multiplier_terms().values()))
        lenient -= _codes([*self.parsed()[1], *self.scale_terms()])
        return replace(reading, may_be_infinite=frozenset(lenient))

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
        return _right_side(self.scale, "scale", "~ C(source)")

    def multiplier_terms(self) -> dict[str, list[patsy.Term]]:
        """The terms of each multiplier's formula, by its key."""
        return {
            key: _right_side(formula, f"multipliers[{key!r}]", "~ np.log(dist / 10)")
            for key, formula in self.multipliers.items()
        }


def _right_side(formula: object, argument: str, example: str) -> list[patsy.Term]:
    description = parse(formula) if isinstance(formula, str) else None
    if description is None or description.lhs_termlist:
        raise SpecificationError(
            f'{argument} must be a formula with no left side, such as "{example}". '
            f"Got {formula!r}."
        )
    return description.rhs_termlist


def _codes(terms: Iterable[patsy.Term]) -> set[str]:
    return {factor.code for term in terms for factor in term.factors}
