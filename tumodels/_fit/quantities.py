"""A value of time as a model supplies it: for each person or trip, before any mean."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from tumodels._arrays import Floats, Ints


class Distribution(Protocol):
    """How a value is spread over people who have the same rows."""

    @property
    def has_mean(self) -> bool:
        """Whether it has moments at the estimates."""

    def squares(self, params: Floats) -> Floats:
        """Each member's mean square."""

    def below(self, params: Floats, value: float) -> Floats:
        """Each member's chance of being below a value."""

    def quantile(self, params: Floats, shares: Floats, level: float) -> float:
        """That of all members together."""

    def draw(self, params: Floats, rng: np.random.Generator) -> Floats:
        """A random value for each member."""


@dataclass(frozen=True)
class Quantity:
    """A value per person, or per trip on which a mode is available.

    `compute` may return a single value that holds for all. `members` are positions
    among the people or the trips, and `units` the sampled units behind them.
    With latent classes, each is listed once for each of its `classes`, and
    `class_shares` gives its chance of being in that one. Whatever the parameters, a
    member's value lies between `lowest` and `highest`, which may have a number for each
    member.
    """

    kind: str
    compute: Callable[[Floats], Floats]
    weights: Floats
    members: Ints
    units: Ints
    mode: Any = None
    component: Any = None
    distribution: Distribution | None = None
    classes: Ints | None = None
    class_shares: Callable[[Floats], Floats] | None = None
    lowest: Floats | float = -np.inf
    highest: Floats | float = np.inf

    @property
    def has_mean(self) -> bool:
        """Whether `compute` gives means; if not, the median must stand in."""
        return self.distribution is None or self.distribution.has_mean

    @property
    def label(self) -> str:
        """Such as ``VoL``, ``VTTS[car]`` or ``VTTS[pt, wait]``."""
        return label_of(self.kind, self.mode, self.component)


def label_of(kind: str, mode: Any, component: Any = None) -> str:
    """The name of a value's row."""
    parts = [str(part) for part in (mode, component) if part is not None]
    return f"{kind}[{', '.join(parts)}]" if parts else kind
