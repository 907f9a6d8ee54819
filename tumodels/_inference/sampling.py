"""How the units were sampled, and the variance that this gives to a sum over them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tumodels._arrays import Bools, Floats, Ints
from tumodels.exceptions import DataError, SpecificationError


@dataclass(frozen=True)
class Sampling:
    """The covariance type, and each unit's cluster.

    With two-way clusters, `crossed` holds the second kind. `strata` has the stratum
    of each cluster. `replicates` has a row per set of replicate weights, as factors
    on the units' own weights, and `scale` multiplies their squared deviations.
    """

    cov_type: str
    clusters: Ints | None = None
    use_correction: bool = False
    crossed: Ints | None = None
    strata: Ints | None = None
    replicates: Floats | None = None
    scale: float = 1.0

    @property
    def counts(self) -> list[int]:
        """The number of clusters of each kind."""
        if self.strata is not None:
            return [len(self.strata)]
        return [
            int(c.max()) + 1 for c in (self.clusters, self.crossed) if c is not None
        ]

    @property
    def n_clusters(self) -> int | None:
        """The number of clusters, if there are any; of two kinds, the smaller."""
        return min(self.counts, default=None)

    @property
    def df(self) -> int | None:
        """The degrees of freedom of the design, if it has fewer than the rows."""
        if self.replicates is not None:
            return len(self.replicates) - 1
        strata = 1 if self.strata is None else int(self.strata.max()) + 1
        return self.n_clusters and self.n_clusters - strata

    def _mapped(self, change: Callable[[Ints], Ints], units: Ints | Bools) -> Self:
        first, second = (
            c if c is None else change(c) for c in (self.clusters, self.crossed)
        )
        factors = None if self.replicates is None else self.replicates[:, units]
        return replace(self, clusters=first, crossed=second, replicates=factors)

    def take(self, units: Ints | Bools) -> Self:
        """The same design for some of the units, or for them in another order."""
        if self.strata is not None:  # a cluster that is left empty was still sampled
            return self._mapped(lambda codes: codes[units], units)
        part = self._mapped(
            lambda codes: np.unique(codes[units], return_inverse=True)[1], units
        )
        if part.n_clusters == 1:
            raise DataError(
                "These rows form one cluster, which gives no standard errors."
            )
        return part

    def without_units(self) -> Self:
        """Only as much as tells the size of the design."""
        return self._mapped(lambda codes: np.arange(codes.max() + 1), np.arange(0))

    def resampled(self, what: str) -> Self:
        """Itself, if it has independent clusters to draw or to shuffle."""
        if self.crossed is not None or self.replicates is not None:
            cause = (
                "replicate weights show"
                if self.crossed is None
                else "two-way clusters leave"
            )
            raise SpecificationError(
                f"{what} needs independent groups, and {cause} none. Fit with one kind "
                "of cluster for it."
            )
        return self

    def draw(self, n_units: int, rng: np.random.Generator) -> Floats:
        """How often each unit is in a bootstrap sample."""
        size = self.n_clusters or n_units
        if self.strata is None:
            counts = np.bincount(rng.integers(size, size=size), minlength=size) * 1.0
        else:  # Rao and Wu: one fewer than each stratum has, scaled up
            counts = np.zeros(size)
            for stratum, count in enumerate(np.bincount(self.strata)):
                drawn = rng.multinomial(count - 1, np.full(count, 1 / count))
                counts[self.strata == stratum] = drawn * count / (count - 1)
        return np.asarray(
            counts if self.clusters is None else counts[self.clusters], float
        )

    def _totals(self, clusters: Ints | None, by_unit: Floats, centred: bool) -> Floats:
        size = 0 if self.strata is None else len(self.strata)
        totals = by_unit
        if clusters is not None:
            totals = np.array([np.bincount(clusters, row, size) for row in by_unit])
        if self.strata is None:
            return totals - totals.mean(axis=1, keepdims=True) if centred else totals
        counts = np.bincount(self.strata)
        means = np.array([np.bincount(self.strata, row) for row in totals]) / counts
        return (totals - means[:, self.strata]) * np.sqrt(counts / (counts - 1))[
            self.strata
        ]

    def outer(
        self, by_unit: Floats, centred: bool = False, corrected: bool = False
    ) -> Floats:
        """The variance of a sum over units, from its terms along the last axis.

        It is `corrected` for few clusters only if the fit asked for that.
        """
        if self.replicates is not None:
            deviations = by_unit @ (self.replicates - 1).T
            return self.scale * deviations @ deviations.T
        corrected = corrected and self.use_correction and self.strata is None
        ways = [(self.clusters, 1)]
        if self.clusters is not None and self.crossed is not None:
            # Cameron, Gelbach and Miller: pairs that share both count only once.
            cells = self.clusters * (self.crossed.max() + 1) + self.crossed
            ways += [(self.crossed, 1), (np.unique(cells, return_inverse=True)[1], -1)]
        total = np.zeros((len(by_unit),) * 2)
        for clusters, sign in ways:
            totals = self._totals(clusters, by_unit, centred)
            count = totals.shape[1]
            total += (
                sign * (count / (count - 1) if corrected else 1) * totals @ totals.T
            )
        return total

    def sandwich(self, influence: Floats) -> Floats:
        """The covariance of estimates on which the units have this influence."""
        size, count = influence.shape
        factor = (count - 1) / (count - size) if self.use_correction else 1
        return factor * self.outer(influence, corrected=True)

    def label(self, units: str) -> str:
        """How the covariance is found, in a few words."""
        if self.replicates is not None:
            return f"replicates ({len(self.replicates):,} sets of weights)"
        if self.cov_type == "nonrobust":
            return "nonrobust (inverse Hessian)"
        if not self.counts:
            return f"{self.cov_type} (sandwich over {units})"
        counts = " by ".join(f"{n:,}" for n in self.counts)
        strata = "" if self.strata is None else f" in {self.strata.max() + 1:,} strata"
        return f"{self.cov_type} (sandwich, {counts} clusters{strata})"
