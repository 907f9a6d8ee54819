"""Draws of the parameters: by the bootstrap, or by Krinsky and Robb's method.

A bootstrap replicate maximises the likelihood with each unit's weight multiplied by how
often it was drawn. A Krinsky-Robb draw is ``params + root @ noise``, where `noise` is
standard normal and ``root @ root.T`` is the covariance of the estimates.
"""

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
    """Estimate again with the weights times `factors`; None if there is no maximum."""
    resampled = likelihood.reweighted(likelihood.weights * factors)
    optimum = maximise(resampled, params, free, _REPLICATE_MAXITER, tolerance)
    return optimum.params if optimum.is_maximum else None


def _redrawn(
    likelihood: Likelihood,
    params: Floats,
    free: Ints,
    survey_design: SurveyDesign,
    rng: np.random.Generator,
) -> Floats | None:
    """The estimates on one bootstrap sample; None if there is no maximum."""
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
    """Krinsky-Robb draws from ``N(params, covariance)``, a row of all parameters each.

    Only the `free` ones vary. There are no rows if the covariance is not finite. The
    square root is taken of the correlation matrix, with any negative eigenvalue set to
    0.
    """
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
