"""Simulating any model."""

from typing import Any

from tumodels._arrays import Seed
from tumodels._base.model import Model
from tumodels._base.results import Results
from tumodels._input.arguments import python_arguments
from tumodels.exceptions import SpecificationError


@python_arguments
def simulate(model: Any, params: Any = None, seed: Seed = None) -> Any:
    """Draw new outcomes for the rows of a model.

    The errors are normal, so a simulated amount can be negative. The table records
    that in its ``attrs``, and the models accept those rows.

    Parameters
    ----------
    model : model or results
        Its explanatory variables stay as they are.
    params : dict, Series or array_like, optional
        As in ``model.evaluate``; for results, their estimates by default.
    seed : int or Generator, optional
        Seed of the draws.

    Returns
    -------
    DataFrame or tuple of DataFrame
        The rows in use with simulated outcomes; ``(persons, trips)`` for a joint
        model. Under Lee's term with several trips per person, that draw is an
        approximation unless the correlations are 0, or there are two modes with
        opposite correlations.
    """
    if isinstance(model, Results):
        model, params = model.model, model.params if params is None else params
    if not isinstance(model, Model) or params is None:
        raise SpecificationError("simulate needs results, or a model and its params.")
    return model.simulate(params, seed)
