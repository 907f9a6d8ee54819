"""Choosing the number of classes."""

import itertools
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tumodels._arrays import Floats, Seed
from tumodels._base.bridge import family_of, fit_of, model_of
from tumodels._input.arguments import python_arguments
from tumodels._latent.model import LatentClassModel
from tumodels._messages import counted, listed, require_count, warn, withheld
from tumodels._optimisation.optima import best
from tumodels._optimisation.optimisers import Search
from tumodels._optimisation.parallel import replicate
from tumodels._optimisation.progress import tracked
from tumodels._postestimation.summary import caveats, criteria
from tumodels._report.frame import ResultFrame, result_frame
from tumodels._report.side_by_side import grouped
from tumodels.exceptions import EstimateWarning, SpecificationError


def _starts(model: LatentClassModel, n_starts: int | None) -> int | None:
    """The starts of a fit; one class keeps its default."""
    return n_starts if model.classes > 1 else None


def _statistic(
    models: tuple[LatentClassModel, LatentClassModel],
    params: Floats,
    n_starts: int | None,
    rng: np.random.Generator,
) -> float:
    """The LR statistic on data that are simulated from the smaller of two models."""
    family = family_of(models[0])
    inner = family.inner.with_outcomes(family.simulate(params, rng))
    values = []
    for model in models:
        own = family.with_time(inner).with_classes(model.classes)
        layout = own.identity.layout
        search = Search(own.likelihood, layout.free)
        optima = search.run_default(layout.fixed_at, _starts(model, n_starts))
        values.append(best(optima).evaluation.value)
    return 2 * (values[1] - values[0])


@python_arguments
def compare_classes(
    model: Any,
    classes: Iterable[int] = range(1, 5),
    *,
    membership: str | None = None,
    specific: str | Sequence[str] | None = None,
    n_starts: int | None = None,
    nrep: int = 0,
    seed: Seed = None,
    n_jobs: int = 1,
) -> ResultFrame:
    """Fit several numbers of latent classes, to choose between them.

    Parameters
    ----------
    model : TimeAssignmentModel, ModeChoiceModel or LatentClassModel
        The last lends its `membership` and `specific`, unless they are given.
    classes : iterable of int
        The numbers to fit, each as ``LatentClassModel(...).fit()`` would.
    membership, specific : optional
        As in `LatentClassModel`.
    n_starts : int, optional
        Searches for each number above 1, in the fits and in the replicates alike. By
        default, as many as `LatentClassModel.fit` runs.
    nrep : int
        Replicates of the parametric bootstrap, which tests each number against the
        one before it. Each replicate takes as long as both fits.
    seed : int or Generator, optional
        Seed of the replicates.
    n_jobs : int
        Starts or replicates to run at once, through joblib.

    Returns
    -------
    ResultFrame
        By number: ``llf``, ``n_params``, ``aic``, ``bic``, ``entropy``,
        ``smallest_share``, and whether it ``converged``; with `nrep`, the LR
        ``statistic`` and its ``pvalue``. A number with no proper maximum has no
        criteria and no test.
    """
    require_count("nrep", nrep, 0)
    if n_starts is not None:
        require_count("n_starts", n_starts, 1)
    numbers = list(classes) if isinstance(classes, Iterable) else []
    if not numbers or not all(a < b for a, b in itertools.pairwise(numbers)):
        raise SpecificationError("classes must be rising numbers, such as range(1, 5).")
    if isinstance(model, LatentClassModel) and membership is None and specific is None:
        for count in numbers:
            require_count("classes", count, 1)
        families = [family_of(model).with_classes(int(count)) for count in numbers]
        models = list(map(model_of, families))
    else:
        if isinstance(model, LatentClassModel):
            membership = membership or model.membership
            specific = model.specific if specific is None else specific
            model = model.base_model
        options: Any = {"membership": membership or "~ 1", "specific": specific}
        models = [LatentClassModel(model, count, **options) for count in numbers]
    with withheld(UserWarning):  # the notes tell
        results = [
            own.fit(n_starts=_starts(own, n_starts), n_jobs=n_jobs)
            for own in tracked(models, "Classes")
        ]
    fits = list(map(fit_of, results))
    columns = {
        "llf": [own.llf for own in results],
        "n_params": [own.df_model for own in results],
        "aic": [criteria(fit)[0] for fit in fits],
        "bic": [criteria(fit)[1] for fit in fits],
        "entropy": [own.entropy for own in results],
        "smallest_share": [own.class_shares.min() for own in results],
        "converged": [own.converged for own in results],
    }
    frame = pd.DataFrame(columns, pd.Index(numbers, name="classes"))
    frame.loc[~frame["converged"], ["aic", "bic"]] = np.nan
    identity = fits[0].family.identity
    notes = [f"The BIC counts {identity.nobs:,} {next(iter(identity.counts)).lower()}."]
    if pseudo := fits[0].observations.pseudo:
        notes.append(f"With {pseudo}, AIC and BIC are only indicative.")
    if nrep:
        rng, tests = np.random.default_rng(seed), [(np.nan, np.nan)]
        for pair, (small, large) in zip(
            itertools.pairwise(models), itertools.pairwise(fits), strict=True
        ):
            tests.append((np.nan, np.nan))
            if small.converged and large.converged:
                found = 2 * (large.estimates.llf - small.estimates.llf)
                task = partial(_statistic, pair, small.params, n_starts)
                drawn = np.array(replicate(task, nrep, rng, n_jobs, "Bootstrap"))
                tests[-1] = found, (1 + (drawn >= found).sum()) / (1 + nrep)
        frame[["statistic", "pvalue"]] = tests
        notes.append(
            f"Each p-value ranks the LR statistic among {nrep:,} samples that were "
            "simulated from the row above."
        )
    if not frame["converged"].all():
        failed = listed(frame.index[~frame["converged"]])
        warn(f"No proper maximum was found with {failed} classes.", EstimateWarning)
    names = [counted(count, "class", "classes") for count in numbers]
    notes += grouped(names, [caveats(fit, errors=False) for fit in fits])
    return result_frame(frame, notes)
