"""What a joint likelihood takes from its two parts, however they are linked."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._optimisation.likelihood import Boundary, Likelihood
from tumodels._optimisation.newton import improved
from tumodels._time_use.likelihood.normal import TimeLikelihood


class JointLikelihood(Likelihood):
    """The parameters are the time model's, the mode model's, and then the links.

    `person` has each trip's.
    """

    time: TimeLikelihood
    choice: Any
    in_time: slice
    in_choice: slice
    size: int
    n_persons: int
    person: Ints

    @abstractmethod
    def reassigned(self, heirs: Ints) -> Self:
        """The same data, with all trips of person ``i`` given to ``heirs[i]``."""

    @abstractmethod
    def _trips(self) -> Likelihood:
        """The mode choices, weighted as they are here."""

    def further_starts(self, params: Floats, covariance: Floats) -> list[Floats]:
        """Those of the time equations."""
        own = self.in_time
        starts = self.time.further_starts(params[own], covariance[own, own])
        return [np.append(start, params[own.stop :]) for start in starts]

    def start_scatter(self, params: Floats) -> Floats:
        """Each part strays as it would alone."""
        spread = super().start_scatter(params)
        spread[self.in_choice] = self.choice.start_scatter(params[self.in_choice])
        return spread

    def boundaries(self, params: Floats) -> list[Boundary]:
        """The edges of both parts."""
        first = self.in_choice.start
        return self.time.boundaries(params[self.in_time]) + [
            Boundary([first + i for i in boundary.parameters], boundary.text)
            for boundary in self.choice.boundaries(params[self.in_choice])
        ]

    def _starts(self, known: Mapping[int, float], improve_choice: bool) -> Floats:
        params = np.zeros(self.size)
        params[list(known)] = list(known.values())
        for span, part in ((self.in_time, self.time), (self.in_choice, self._trips())):
            own = {
                i - span.start: v
                for i, v in known.items()
                if span.start <= i < span.stop
            }
            params[span] = start = part.starting_values(own)
            if part is self.time or improve_choice:
                free = np.setdiff1d(np.arange(len(start)), list(own))
                params[span] = improved(part, start, free)
        return params

    def derivable(self) -> list[int]:
        """The errors of the equations."""
        return self.time.derivable()

    def completed(self, known: Mapping[int, float]) -> Floats:
        """The known values, with the errors as the time model would fill them in."""
        first = self.in_choice.start
        own = self.time.completed({i: v for i, v in known.items() if i < first})
        return np.append(own, [known[i] for i in range(first, self.size)])

    def null_value(self) -> float:
        """That of both parts."""
        return self.time.null_value() + self._trips().null_value()
