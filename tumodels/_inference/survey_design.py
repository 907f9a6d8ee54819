"""The survey design: how the units were sampled, and what follows for inference.

The variance of a sum over units is that of its cluster totals ``t``, as if the clusters
were drawn with replacement within each stratum ``h`` of ``n_h`` clusters::

    sum_h  n_h / (n_h - 1)  sum_c  (t_hc - mean_h) (t_hc - mean_h)'

With no strata it is ``sum_c t_c t_c'``, the meat of the usual sandwich. With replicate
weights it is the sum of ``scale`` times the squared deviations of the replicates.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from tumodels._arrays import Bools, Floats, Ints
from tumodels._inference.p_values import MANY_DF
from tumodels._optimisation.linalg import cholesky, inverse, unit_diagonal
from tumodels.exceptions import DataError, SpecificationError

SINGLE_CLUSTER_RULES = ("raise", "centered", "certainty")
# A direction in which replicates vary less than this share of the most is rounding.
_RANK_TOLERANCE = 1e-2
_FEWEST_CLUSTERS = 3  # that a variance may rest on without a warning
_ENOUGH_CLUSTERS = 16  # on these, a 5% test that takes them for many rejects under 8%


@dataclass(frozen=True)
class SurveyDesign:
    """The covariance type, and each unit's cluster.

    Attributes
    ----------
    crossed
        Each unit's cluster of the second kind, under two-way clusters.
    strata
        The stratum of each sampled cluster, also of those that have no unit in use.
    single_cluster
        The rule for a stratum that has one cluster.
    replicates, scale
        A row per set of replicate weights, as factors on the units' own weights; and
        the factor on their squared deviations, which may differ between the sets.
    stored_df
        The degrees of freedom, once the units have gone.
    use_t
        Whether Wald tests and intervals use Student's t.
    """

    cov_type: str
    clusters: Ints | None = None
    use_correction: bool = False
    crossed: Ints | None = None
    strata: Ints | None = None
    replicates: Floats | None = None
    scale: float | Floats = 1.0
    single_cluster: str = "raise"
    stored_df: int | None = None
    use_t: bool = False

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

    @cached_property
    def df(self) -> int | None:
        """The degrees of freedom of the variance; None if the units are independent."""
        if self.stored_df is not None:
            return self.stored_df
        if self.clusters is None and self.replicates is None:
            return None
        return self.df_within(slice(None))

    def df_within(self, units: Ints | slice) -> int:
        """The degrees of freedom of the variance of a mean over some units.

        This is the rank of that variance: clusters less strata, where every cluster has
        a unit. A stratum gives no more than it has clusters with a unit.
        """
        if self.replicates is not None:
            return _rank(self.replicates[:, units])
        if self.clusters is None:
            return len(np.unique(np.asarray(units))) - 1
        occupied = np.unique(self.clusters[units])
        df = len(occupied) - 1
        if self.crossed is not None:
            return min(df, len(np.unique(self.crossed[units])) - 1)
        if self.strata is None:
            return df
        sampled = np.bincount(self.strata)
        in_use = np.bincount(self.strata[occupied], minlength=len(sampled))
        return min(df, int(np.minimum(in_use, sampled - 1).sum()))

    def test_df(self, restrictions: int = 1) -> float:
        """The degrees of freedom for a test on the design's variance.

        They are infinite, for the chi-square, where there are so many that it holds.
        """
        if self.df is None or (self.df >= MANY_DF * restrictions and not self.use_t):
            return np.inf
        return self.df

    @property
    def missing_factor(self) -> float:
        """The factor ``G / (G - 1)`` for ``G`` clusters, if the sandwich lacks it."""
        if self.n_clusters is None or self.strata is not None or self.use_correction:
            return 1.0
        return self.n_clusters / (self.n_clusters - 1)

    def _mapped(self, change: Callable[[Ints], Ints], units: Ints | Bools) -> Self:
        first, second = (
            c if c is None else change(c) for c in (self.clusters, self.crossed)
        )
        factors = None if self.replicates is None else self.replicates[:, units]
        return replace(self, clusters=first, crossed=second, replicates=factors)

    def take(self, units: Ints | Bools) -> Self:
        """The design of some of the units, or of the units in another order."""
        if self.strata is not None:  # a cluster that is left empty was still sampled
            part = self._mapped(lambda codes: codes[units], units)
        else:
            part = self._mapped(
                lambda codes: np.unique(codes[units], return_inverse=True)[1], units
            )
        if part.df == 0:
            raise DataError(
                "These rows form one cluster, which gives no standard errors."
            )
        return part

    def without_units(self) -> Self:
        """A copy that keeps only the design's size, for results without data."""
        empty = self._mapped(lambda codes: np.arange(codes.max() + 1), np.arange(0))
        return replace(empty, stored_df=self.df)

    def resampled(self, what: str) -> Self:
        """The design, after checking that `what` has independent groups to draw."""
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
        """How often each unit is in a bootstrap sample.

        Under strata this is Rao and Wu's bootstrap: it draws ``n_h - 1`` clusters from
        each stratum, and scales their weights by ``n_h / (n_h - 1)``.
        """
        size = self.n_clusters or n_units
        if self.strata is None:
            counts = np.bincount(rng.integers(size, size=size), minlength=size) * 1.0
        else:
            counts = np.ones(size)
            for stratum, count in enumerate(np.bincount(self.strata)):
                members = self.strata == stratum
                if count > 1:
                    drawn = rng.multinomial(count - 1, np.full(count, 1 / count))
                    counts[members] = drawn * count / (count - 1)
                elif self.single_cluster == "centered":  # mean 1 and variance 1
                    counts[members] = 2 * rng.integers(2)
        return np.asarray(
            counts if self.clusters is None else counts[self.clusters], float
        )

    def _totals(self, clusters: Ints | None, by_unit: Floats, centred: bool) -> Floats:
        """Cluster totals, scaled so that their cross products are the variance."""
        size = 0 if self.strata is None else len(self.strata)
        totals = by_unit
        if clusters is not None:
            totals = np.array([np.bincount(clusters, row, size) for row in by_unit])
        if self.strata is None:
            return totals - totals.mean(axis=1, keepdims=True) if centred else totals
        counts = np.bincount(self.strata)
        means = np.array([np.bincount(self.strata, row) for row in totals]) / counts
        if self.single_cluster == "centered":
            means[:, counts == 1] = totals.mean(axis=1, keepdims=True)
        factors = np.sqrt(counts / np.maximum(counts - 1, 1))
        return (totals - means[:, self.strata]) * factors[self.strata]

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

    def unbiased_outer(self, by_unit: Floats) -> Floats:
        """The variance of a sum that t and F distributions presume.

        The totals are centred, and the factor for few clusters is applied.
        """
        return self.missing_factor * self.outer(by_unit, centred=True, corrected=True)

    def effective_df(self, by_unit: Floats) -> float:
        """Satterthwaite's degrees of freedom for the variance of a sum over units.

        They are few where a few units or clusters hold most of it. With ``z`` the
        totals of the ``G`` clusters, scaled so that ``sum(z z')`` is the identity of
        size ``q``::

            q (q + 1) / (sum(|z|**4) - q / G)
        """
        totals = self._totals(self.clusters, by_unit, centred=False)
        size, count = totals.shape
        squares = (totals * (inverse(totals @ totals.T) @ totals)).sum(axis=0)
        return float(size * (size + 1) / max(squares @ squares - size / count, 1e-12))

    def effective_clusters(self, by_unit: Floats, weights: Floats) -> Floats:
        """The number of clusters that inform each row's sum; infinite with no clusters.

        With ``a`` each cluster's information, the sum of ``by_unit**2 / weights``, it
        is ``sum(a)**2 / sum(a**2)``. The cluster totals cannot tell it: those of a
        segment with parameters of its own sum to 0, so a segment of one cluster seems
        to have no variance at all.
        """
        if self.clusters is None:
            return np.full(len(by_unit), np.inf)
        sums = [np.bincount(self.clusters, row * row / weights) for row in by_unit]
        return effective_number(np.array(sums))

    def principal_sums(self, by_unit: Floats, weights: Floats) -> Floats:
        """Combinations of some rows that depend only on the space that the rows span.

        A joint test may be written in any basis, but `effective_clusters` goes row by
        row. With ``A`` each cluster's matrix of information, scaled so that they sum to
        the identity, the result has the eigenvectors of ``sum(A @ A)``. These set the
        directions that a few clusters inform apart from those that many do.
        """
        information, scale = unit_diagonal(by_unit / weights @ by_unit.T)
        if self.clusters is None or (root := cholesky(information)) is None:
            return by_unit
        whitened = np.linalg.solve(root, by_unit * scale[:, None])
        squares = np.zeros_like(information)
        for row in whitened / weights:  # one row of every cluster's matrix at a time
            totals = np.array([np.bincount(self.clusters, row * z) for z in whitened])
            squares += totals @ totals.T
        return np.linalg.eigh(squares)[1].T @ whitened

    def rests_on_few(self, by_unit: Floats, weights: Floats) -> Bools:
        """Which rows rest on under 3 effective clusters, out of 6 or more.

        A row that rests on as few units is left out. That is their leverage, and no
        fault of the clusters.
        """
        clusters = self.effective_clusters(by_unit, weights)
        is_few = clusters < min(_FEWEST_CLUSTERS, (self.n_clusters or 0) / 2)
        units = effective_number(by_unit[is_few] ** 2 / weights)
        is_few[is_few] = units > 2 * clusters[is_few]
        return is_few

    def test_df_and_factor(
        self, by_unit: Floats, weights: Floats
    ) -> tuple[float, float]:
        """The degrees of freedom to test some sums, and the factor on their variance.

        Both are the design's, unless the sums rest on few of its clusters and on under
        half, as those of a small segment do. With ``G`` the harmonic mean of the
        effective clusters of their `principal_sums`, they are then ``G - 1`` and
        ``G / (G - 1)``.
        """
        df = self.test_df(len(by_unit))
        by_unit = self.principal_sums(by_unit, weights)
        share = float((1 / self.effective_clusters(by_unit, weights)).mean())
        if self.df and share * min(self.df / 2, _ENOUGH_CLUSTERS) > 1:
            return 1 / share - 1, 1 / max(1 - share, 1e-12)
        return df, 1.0 if np.isinf(df) else self.missing_factor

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
        if self.cov_type == "HC3":
            return f"HC3 (jackknife over {self._deleted(units)})"
        if not self.counts:
            return f"{self.cov_type} (sandwich over {units})"
        return f"{self.cov_type} (sandwich, {self._cluster_label()})"

    def in_words(self, units: str) -> str:
        """The covariance for a paper, in words that follow "Standard errors are"."""
        if self.replicates is not None:
            return f"from {len(self.replicates):,} sets of replicate weights"
        if self.cov_type == "nonrobust":
            return "from the inverse Hessian"
        if self.cov_type == "HC3":
            return f"by the jackknife (over {self._deleted(units)})"
        if not self.counts:
            return f"robust ({self.cov_type}, over {units})"
        return f"clustered ({self._cluster_label()})"

    def _deleted(self, units: str) -> str:
        return self._cluster_label() if self.counts else units

    def _cluster_label(self) -> str:
        """The numbers of clusters and of strata."""
        design = " by ".join(f"{n:,}" for n in self.counts) + " clusters"
        if self.strata is not None:
            design += f" in {self.strata.max() + 1:,} strata"
            if single := int((np.bincount(self.strata) == 1).sum()):
                design += f", {single:,} with a single cluster: {self.single_cluster}"
        return design


@np.errstate(all="ignore")
def effective_number(sizes: Floats) -> Floats:
    """Kish's effective number by row: how many equal sizes are as concentrated."""
    return sizes.sum(axis=-1) ** 2 / (sizes * sizes).sum(axis=-1)


def _rank(replicates: Floats) -> int:
    """The number of independent ways in which sets of replicate weights differ."""
    most = len(replicates) - 1
    if not replicates.size:  # a file of format 2 or 3 that was saved without its data
        return most
    deviations = replicates - replicates.mean(axis=1, keepdims=True)
    squares = np.linalg.eigvalsh(deviations @ deviations.T)
    return min(most, int((squares > _RANK_TOLERANCE**2 * squares[-1] + 1e-20).sum()))
