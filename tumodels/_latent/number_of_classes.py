"""Choosing the number of classes, by information criteria and a bootstrap LR test."""

import itertools
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from tumodels._arrays import Floats, Seed
from tumodels._base.bridge import family_of, fit_of, model_of
from tumodels._input.arguments import python_arguments
from tumodels._latent.model import LatentClassModel
from tumodels._messages import Message, counted, listed, require_count, warn, withheld
from tumodels._mode_choice.model import ModeChoiceModel
from tumodels._optimisation.optimisers import Search, best
from tumodels._optimisation.parallel import replicate
from tumodels._optimisation.progress import tracked
from tumodels._postestimation.summary import caveats, criteria
from tumodels._report.frame import ResultFrame, result_frame
from tumodels._report.side_by_side import grouped
from tumodels._time_use.model import TimeAssignmentModel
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
        mixture = family.with_time(inner).with_classes(model.classes)
        layout = mixture.identity.layout
        search = Search(mixture.likelihood, layout.free)
        optima = search.run_default(layout.fixed_at, _starts(model, n_starts))
        values.append(best(optima).evaluation.value)
    return 2 * (values[1] - values[0])


@python_arguments
def compare_classes(
    model: TimeAssignmentModel | ModeChoiceModel | LatentClassModel,
    classes: Iterable[int] = range(1, 5),
    *,
    membership: str | None = None,
    specific: str | Sequence[str] | None = None,
    n_starts: int | None = None,
    nrep: int = 0,
    seed: Seed = None,
    n_jobs: int = 1,
) -> ResultFrame:
    r"""Fit several numbers of latent classes, to choose between them.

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

    Notes
    -----
    With the log-likelihood :math:`\ell`, :math:`q` parameters and :math:`N`
    observations,

    .. math:: \mathrm{AIC} = 2 q - 2 \ell, \qquad \mathrm{BIC} = q \log N - 2 \ell.

    The LR statistic between two numbers of classes is not chi-square, because the
    smaller model lies on a boundary of the larger. So its p-value is its rank among the
    statistics :math:`LR_b` of :math:`B` samples that are simulated from the smaller:

    .. math:: p = \frac{1 + \#\{b : LR_b \ge LR\}}{1 + B}.

    Examples
    --------
    People in this sample differ in their liking for the modes, so the BIC prefers two
    classes to one:

    >>> import tumodels as tum
    >>> _, trips = tum.datasets.load_example(60, heterogeneous=True)
    >>> model = tum.ModeChoiceModel.from_formula(
    ...     "chosen ~ C(mode) + time + cost", trips, trip="trip", mode="mode",
    ...     person="PeID",
    ... )
    >>> table = tum.compare_classes(model, [1, 2], n_starts=2)
    >>> print(table["bic"].idxmin())
    2
    """
    require_count("nrep", nrep, 0)
    if isinstance(model, LatentClassModel):
        family_of(model).require_built_in("compare_classes")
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
            if family_of(model).fixed:
                raise SpecificationError(
                    "The model has fixed values by class, so give membership= and "
                    "specific= to LatentClassModel, not to compare_classes."
                )
            membership = membership or model.membership
            specific = model.specific if specific is None else specific
            model = model.base_model
        models = [
            LatentClassModel(
                model, count, membership=membership or "~ 1", specific=specific
            )
            for count in numbers
        ]
    with withheld(UserWarning):  # the notes tell
        results = [
            candidate.fit(n_starts=_starts(candidate, n_starts), n_jobs=n_jobs)
            for candidate in tracked(models, "Classes")
        ]
    fits = list(map(fit_of, results))
    columns = {
        "llf": [result.llf for result in results],
        "n_params": [result.df_model for result in results],
        "aic": [criteria(fit)[0] for fit in fits],
        "bic": [criteria(fit)[1] for fit in fits],
        "entropy": [result.entropy for result in results],
        "smallest_share": [result.class_shares.min() for result in results],
        "converged": [result.converged for result in results],
    }
    frame = pd.DataFrame(columns, pd.Index(numbers, name="classes"))
    frame.loc[~frame["converged"], ["aic", "bic"]] = np.nan
    identity = fits[0].family.identity
    text = f"The BIC counts {identity.nobs:,} {next(iter(identity.counts)).lower()}."
    notes = [Message("bic_count", text)]
    if any(family_of(candidate).fixed for candidate in models):
        text = "A value is fixed only in the models that have its class."
        notes.append(Message("fixed_by_class", text))
    if pseudo := fits[0].observations.pseudo:
        text = f"With {pseudo}, AIC and BIC are only indicative."
        notes.append(Message("indicative_criteria", text))
    if nrep:
        rng = np.random.default_rng(seed)
        tests = [(np.nan, np.nan)]
        for pair, (small, large) in zip(
            itertools.pairwise(models), itertools.pairwise(fits), strict=True
        ):
            tests.append((np.nan, np.nan))
            if small.converged and large.converged:
                statistic = 2 * (large.estimates.llf - small.estimates.llf)
                task = partial(_statistic, pair, small.params, n_starts)
                simulated = np.array(replicate(task, nrep, rng, n_jobs, "Bootstrap"))
                tests[-1] = statistic, (1 + (simulated >= statistic).sum()) / (1 + nrep)
        frame[["statistic", "pvalue"]] = tests
        notes.append(
            Message(
                "simulated_pvalue",
                f"Each p-value ranks the LR statistic among {nrep:,} samples that were "
                "simulated from the row above.",
            )
        )
    if not frame["converged"].all():
        failed = listed(frame.index[~frame["converged"]])
        text = f"No proper maximum was found with {failed} classes."
        warn(Message("failed_classes", text), EstimateWarning)
    names = [counted(count, "class", "classes") for count in numbers]
    notes += grouped(names, [caveats(fit, errors=False) for fit in fits])
    return result_frame(frame, notes, headers={"statistic": "LR statistic"})
