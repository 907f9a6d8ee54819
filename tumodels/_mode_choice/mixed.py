"""The likelihood of the mixed logit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._integration.integral import Integral
from tumodels._integration.likelihood import Integrated
from tumodels._integration.search import search
from tumodels._mode_choice.likelihood import ChoiceLikelihood
from tumodels._mode_choice.utility import Utility
from tumodels._search.coordinates import Chart
from tumodels._search.likelihood import Edge
from tumodels._search.newton import improved


class MixedLikelihood(Integrated):
    """The log probability of all of each person's choices.

    `trips` is the model with no spread in any taste, and `person` each trip's unit.
    """

    def __init__(
        self,
        integral: Integral,
        utility: Utility,
        trips: ChoiceLikelihood,
        person: Ints,
        weights: Floats,
    ) -> None:
        super().__init__(integral, utility.loadings, 0, weights)
        self.utility, self.trips, self.person = utility, trips, person

    def searcher(self) -> Any:
        """The search that moves the points as it goes."""
        return search

    def _tastes(self, params: Floats) -> Floats:
        return self.utility.tastes(params[: self.utility.size, None])[:, 0]

    def _plain(self) -> ChoiceLikelihood:
        return self.trips.reweighted(self.weights[self.person])

    def input_chart(self, params: Floats) -> Chart:
        """That of the tastes, but for those that are in logarithms already."""
        chart, logs = self.trips.chart(self._tastes(params)), self.utility.skewed
        chart.growth[logs], chart.scale[logs] = 0, 1
        return Chart(
            params[: self.utility.size], chart.growth, chart.bounded, chart.scale
        )

    def edges(self, params: Floats) -> list[Edge]:
        """Those of the nests."""
        return self.trips.edges(params[: self.utility.size])

    def spread(self, params: Floats) -> Floats:
        """Random starts stray by about half of each coefficient."""
        spread, last = super().spread(params), self.loadings.deviations[-1] + 1
        spread[:last] = np.maximum(spread[:last], np.abs(params[:last]) / 2)
        return spread

    def starting_values(self, known: Mapping[int, float]) -> Floats:
        """The plain model's estimates, with a moderate spread around them."""
        utility, plain, params = self.utility, self._plain(), np.zeros(self.size)
        params[list(known)] = list(known.values())
        given = {i: t for i, t in enumerate(self._tastes(params)) if i in known}
        start = plain.starting_values(given)
        tastes = improved(
            plain, start, np.setdiff1d(np.arange(len(start)), list(given))
        )
        sizes = plain.typical_sizes(tastes)[utility.random]
        own = np.abs(tastes[utility.random])
        params[: utility.size] = tastes
        params[utility.skewed] = np.log(np.maximum(own, sizes / 10))[utility.signs != 0]
        spreads = np.where(utility.signs, 0.5, np.maximum(own, sizes) / 2)
        params[self.loadings.deviations] = spreads
        params[list(known)] = list(known.values())
        return params

    def null_value(self) -> float:
        """That of a logit with constants alone."""
        return self._plain().null_value()
