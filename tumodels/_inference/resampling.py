"""Draws of the parameters: by the bootstrap, or from their normal limit."""

from functools import partial

import numpy as np

from tumodels._arrays import Floats, Ints, Seed
from tumodels._inference.survey_design import SurveyDesign
from tumodels._optimisation.likelihood import Likelihood
from tumodels._optimisation.linalg import unit_diagonal
from tumodels._optimisation.newton import ROUGH, maximise
from tumodels._optimisation.parallel import replicate

_REPLICATE_MAXITER = 60


def refit(
    likelihood: Likelihood,
    params: Floats,
    free: Ints,
    factors: Floats,
    tolerance: float,
) -> Floats | None:
    """The estimates with the weights multiplied; None if there is no maximum."""
    resampled = likelihood.reweighted(likelihood.weights * factors)
    found = maximise(resampled, params, free, _REPLICATE_MAXITER, tolerance)
    return found.params if found.is_maximum else None


def _redrawn(
    likelihood: Likelihood,
    params: Floats,
    free: Ints,
    survey_design: SurveyDesign,
    rng: np.random.Generator,
) -> Floats | None:
    # A unit drawn twice is a unit of twice the weight, trips and all.
    return refit(
        likelihood,
        params,
        free,
        survey_design.draw(len(likelihood.weights), rng),
        ROUGH,
    )


def bootstrap_draws(
    likelihood: Likelihood,
    params: Floats,
    free: Ints,
    survey_design: SurveyDesign,
    nrep: int,
    seed: Seed,
    n_jobs: int,
) -> Floats:
    """Estimates on resampled clusters; replicates with no maximum are left out."""
    task = partial(
        _redrawn, likelihood, params, free, survey_design.resampled("The bootstrap")
    )
    draws = replicate(task, nrep, seed, n_jobs, "Bootstrap")
    return np.array([d for d in draws if d is not None]).reshape(-1, len(params))


def normal_draws(
    params: Floats, free: Ints, covariance: Floats, nrep: int, seed: Seed
) -> Floats:
    """Krinsky and Robb's draws; none if there is no covariance."""
    if not np.isfinite(covariance).all():
        return np.empty((0, len(params)))
    scaled, scale = unit_diagonal(covariance)
    values, vectors = np.linalg.eigh(scaled)
    # The symmetric root is unique, so a seed gives the same draws on any machine.
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    noise = np.random.default_rng(seed).standard_normal((nrep, len(free)))
    draws = np.tile(params, (nrep, 1))
    draws[:, free] += noise @ root / scale
    return draws
