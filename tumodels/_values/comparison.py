"""Comparing a model's predictions under two states of the world."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from tumodels._arrays import Floats
from tumodels._formulas.columns import Nudge
from tumodels._messages import listed

Outcomes = dict[str, tuple[float, float]]
Driver = Callable[[float], dict[str, Nudge]]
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
