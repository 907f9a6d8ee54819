"""Comparing a model's predictions under two states of the world."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tumodels._arrays import Floats
from tumodels._formulas.columns import Perturbation
from tumodels._input.rows import Rows
from tumodels._messages import listed

Outcomes = dict[str, tuple[float, float]]
Driver = Callable[[float], dict[str, Perturbation]]
WELFARE = ("welfare[travel]", "welfare[time use]", "welfare")


@dataclass
class Comparison:
    """Base and scenario as a function of the parameters, with what was left out.

    The base of a welfare row holds the amount that its percentage refers to.
    """

    outcomes: Callable[[Floats], Outcomes]
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    left_out: dict[str, list[Any]] = field(default_factory=dict)


@dataclass(frozen=True)
class ClassShare:
    """A latent class: its parameters, and each unit's chance of being in it."""

    params: Floats
    before: Any = 1.0
    after: Any = 1.0


class Mixture:
    """The classes that a scenario averages over. Most models have one.

    `columns` are those that the membership depends on.
    """

    columns: Sequence[Any] = ()

    def classes(
        self, rows: Rows, perturbation: Perturbation | None
    ) -> Callable[[Floats], list[ClassShare]]:
        """As a function of the parameters, given each unit's row afterwards."""
        return lambda params: [ClassShare(params)]


ONE_CLASS = Mixture()


def summed(parts: Iterable[Outcomes]) -> Outcomes:
    """The classes' shares of each outcome, added up."""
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


def unused_columns(changes: Any, used: list[Any]) -> list[str]:
    """A warning if a scenario names columns that cannot affect it."""
    names = (
        [n for n in changes if n not in used] if isinstance(changes, Mapping) else []
    )
    text = (
        f"The model does not predict from {listed(names)}, so changing that does "
        "nothing."
    )
    return [text] * bool(names)
