"""A permutation test of the correlations between time use and mode choice.

If the two parts are independent, any person could have made any other's trips. So the
trips are dealt out again, a person's all together, and the LR statistic is computed on
each shuffle::

    pvalue = (1 + count(shuffled >= statistic)) / (1 + nrep)
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tumodels._arrays import Floats, Ints, Seed
from tumodels._inference.survey_design import SurveyDesign
from tumodels._joint.likelihood.base import JointLikelihood
from tumodels._messages import Message
from tumodels._optimisation.newton import ROUGH, maximise
from tumodels._optimisation.parallel import replicate
from tumodels._pickling import PickledByPublicName
from tumodels.exceptions import DataError

_MAXITER = 60


@dataclass(frozen=True, repr=False)
class CorrelationTest(metaclass=PickledByPublicName):
    """What ``correlation_test`` returns.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood from the correlations, unadjusted.
    pvalue : float
        The statistic's rank among itself and the shuffles; at least ``1 / (nrep + 1)``.
    df : int
        The number of correlations.
    shuffled : ndarray
        The statistic of each shuffle.
    n_failed : int
        Shuffles whose search found no interior maximum. They count at the highest
        value reached, since leaving them out would favour a rejection.
    notes : tuple of str
        The warnings of the fit.
    """

    statistic: float
    pvalue: float
    df: int
    shuffled: Floats
    n_failed: int
    notes: tuple[Message, ...] = ()

    def __repr__(self) -> str:
        median, upper = np.quantile(self.shuffled, [0.5, 0.95])
        return (
            f"Shuffle test of {self.df} correlations between time use and mode choice\n"
            f"  LR statistic   {self.statistic:.2f}\n"
            f"  {len(self.shuffled):,} shuffles: median {median:.2f}, 95th percentile "
            f"{upper:.2f}, {self.n_failed} with no interior maximum\n"
            f"  p-value        {self.pvalue:.4f}"
        ) + "".join(f"\n{note}" for note in self.notes)


def _exchangeable(
    likelihood: JointLikelihood, survey_design: SurveyDesign
) -> list[Ints]:
    """Tables of people, a row per cluster; rows of one table can trade their trips.

    Clusters trade only within their stratum, and with clusters of their size.
    """
    travellers = np.unique(likelihood.person)
    clusters = survey_design.clusters
    if clusters is None:
        return [travellers[:, None]]
    travellers = travellers[np.argsort(clusters[travellers], kind="stable")]
    sizes = np.bincount(clusters[travellers])[clusters[travellers]]
    strata = (
        0
        if survey_design.strata is None
        else survey_design.strata[clusters[travellers]]
    )
    # One code for each pair of stratum and size; the remainder gives the size back.
    kinds = sizes + (sizes.max() + 1) * strata
    tables = [
        travellers[kinds == k].reshape(-1, k % (sizes.max() + 1))
        for k in np.unique(kinds)
    ]
    if all(len(table) == 1 for table in tables):
        raise DataError(
            "No two clusters have the same number of rows, so there is nothing to "
            "shuffle. Fit without clusters, or with smaller ones."
        )
    return tables


def _statistic(
    likelihood: JointLikelihood,
    start: Floats,
    free: Ints,
    tables: list[Ints],
    rng: np.random.Generator,
) -> tuple[float, bool]:
    """The LR statistic of one shuffle, and whether its full fit is a maximum."""
    new_owners = np.arange(likelihood.n_persons)
    for table in tables:
        new_owners[table] = rng.permutation(table)
    shuffled = likelihood.reassigned(new_owners)
    # Under survey weights, even the fit with no correlations moves with the shuffle.
    parts = free[free < likelihood.in_choice.stop]
    null = maximise(shuffled, start, parts, _MAXITER, ROUGH)
    full = maximise(shuffled, null.params, free, _MAXITER, ROUGH)
    return 2 * (full.evaluation.value - null.evaluation.value), full.is_maximum


def shuffle_test(
    likelihood: JointLikelihood,
    statistic: float,
    independent: Floats,
    free: Ints,
    survey_design: SurveyDesign,
    nrep: int,
    seed: Seed,
    n_jobs: int,
) -> CorrelationTest:
    """Rank a statistic among refits with the trips dealt out to other people."""
    df = likelihood.size - len(independent)
    start = np.append(independent, np.zeros(df))
    if rule := likelihood.rule_at(start):
        # A shuffle's two fits share their draws, so fewer will do.
        draws = min(rule.draws, max(rule.draws // 4, 64))
        likelihood = likelihood.with_rule(replace(rule, draws=draws))
    task = partial(
        _statistic, likelihood, start, free, _exchangeable(likelihood, survey_design)
    )
    shuffled, converged = np.transpose(replicate(task, nrep, seed, n_jobs, "Shuffles"))
    pvalue = (1 + np.count_nonzero(shuffled >= statistic - 1e-5)) / (nrep + 1)
    return CorrelationTest(
        statistic, float(pvalue), df, shuffled, nrep - int(converged.sum())
    )
