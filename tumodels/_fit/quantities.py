"""A value of time as a model supplies it: for each person or trip, before any mean."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from tumodels._arrays import Floats, Ints


class Distribution(Protocol):
    """The distribution of a value over the random coefficients, for each member.

    A member is a person or a trip, as in `Quantity`.
    """

    @property
    def has_mean(self) -> bool:
        """Whether the value has a mean at the estimates."""

    def squares(self, params: Floats) -> Floats:
        """Each member's second moment, ``E[value**2]``."""

    def below(self, params: Floats, value: float) -> Floats:
        """Each member's distribution function at `value`."""

    def quantile(self, params: Floats, shares: Floats, level: float) -> float:
        """The quantile at `level` of all members, mixed in these `shares`."""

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
    member. `over` says in words which trips the members are. `is_sampled` is false
    if they are reference trips.
    """

    kind: str
    compute: Callable[[Floats], Floats]
    weights: Floats
    members: Ints
    units: Ints
    mode: Hashable = None
    component: Hashable = None
    distribution: Distribution | None = None
    classes: Ints | None = None
    class_shares: Callable[[Floats], Floats] | None = None
    lowest: Floats | float = -np.inf
    highest: Floats | float = np.inf
    over: str = ""
    is_sampled: bool = True

    @property
    def has_mean(self) -> bool:
        """Whether `compute` gives means; if not, the median must stand in."""
        return self.distribution is None or self.distribution.has_mean

    @property
    def label(self) -> str:
        """The name of the row, such as ``VoL``, ``VTTS[car]`` or ``VTTS[pt, wait]``."""
        return label_of(self.kind, self.mode, self.component)


def label_of(kind: str, mode: Hashable, component: Hashable = None) -> str:
    """The name of a value's row."""
    parts = [str(part) for part in (mode, component) if part is not None]
    return f"{kind}[{', '.join(parts)}]" if parts else kind
