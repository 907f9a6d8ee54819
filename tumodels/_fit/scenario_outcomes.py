"""Comparing a model's predictions under two states of the world."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tumodels._arrays import Bools, Floats
from tumodels._fit.segments import Segment
from tumodels._formulas.columns import Perturbation
from tumodels._input.rows import Rows
from tumodels._messages import Message, listed

#: Each outcome's mean, as (base, scenario). A value of time has its `ValueKey`.
Outcomes = dict[str, tuple[float, float]]
#: Given a factor, the changes to "persons" or "trips" that scale one variable by it.
Driver = Callable[[float], dict[str, Perturbation]]
WELFARE = ("welfare[travel]", "welfare[time use]", "welfare")


@dataclass
class Comparison:
    """Base and scenario as a function of the parameters, with what was left out.

    `outcomes` gives them for each of some segments. The base of a welfare row holds the
    amount that its percentage refers to.
    """

    outcomes: Callable[[Floats, Sequence[Segment]], list[Outcomes]]
    notes: list[Message] = field(default_factory=list)
    warnings: list[Message] = field(default_factory=list)
    left_out: dict[str, list[Any]] = field(default_factory=dict)


@dataclass(frozen=True)
class ClassShare:
    """A latent class: its parameters, and each unit's probability of being in it.

    `before` is that probability in the base, and `after` in the scenario.
    """

    params: Floats
    before: Floats | float = 1.0
    after: Floats | float = 1.0


class Mixture:
    """The classes that a scenario averages over. Most models have one.

    `columns` are those that the membership depends on.
    """

    columns: Sequence[Hashable] = ()

    def varies_with(self, name: Hashable) -> bool:
        """Whether the membership has a derivative in a column."""
        return False

    def classes(
        self, rows: Rows, perturbation: Perturbation | None
    ) -> Callable[[Floats], list[ClassShare]]:
        """A function that gives the classes at any parameters.

        `rows` has each unit's row in the scenario, and `perturbation` any small change
        to it for an elasticity.
        """
        return lambda params: [ClassShare(params)]


ONE_CLASS = Mixture()


def within(
    members: Bools | None, latent: int | None, classes: list[ClassShare]
) -> tuple[Floats | float, dict[int, ClassShare]]:
    """What a segment multiplies the units' weights by, and the classes that it has.

    A segment keeps its `members` in the scenario. So if it is a `latent` class, people
    count by their chance of being in it before the change.
    """
    factors = 1.0 if members is None else members.astype(float)
    if latent is None:
        return factors, dict(enumerate(classes))
    return factors * classes[latent].before, {
        latent: ClassShare(classes[latent].params)
    }


def summed(parts: Iterable[Outcomes]) -> Outcomes:
    """Add up the classes' contributions to each outcome."""
    first, *rest = parts
    if not rest:
        return first
    sums = np.sum([list(part.values()) for part in (first, *rest)], axis=0)
    # Shares that move add up to 1 only up to rounding.
    same = np.isclose(sums[:, 0], sums[:, 1], rtol=1e-14, atol=0)
    sums[same, 1] = sums[same, 0]
    return dict(zip(first, map(tuple, sums.tolist()), strict=True))


class _Unstated(int):
    """The default of ``trips_per_period``, as opposed to a 1 that the user gives."""


UNSTATED = _Unstated(1)


def unused_columns(changes: object, used: Sequence[Hashable]) -> list[Message]:
    """A warning if a scenario names columns that cannot affect it."""
    if not isinstance(changes, Mapping):
        return []
    names = [name for name in changes if name not in used]
    if not names:
        return []
    unused = listed(names)
    text = f"The model does not predict from {unused}, so changing that does nothing."
    return [Message("unused_columns", text, subject=unused)]
