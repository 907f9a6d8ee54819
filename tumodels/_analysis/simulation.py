"""Simulating any model."""

from __future__ import annotations

from tumodels._arrays import Seed
from tumodels._base.model import Model
from tumodels._base.results import Results
from tumodels._fit.argument_types import ParamsLike, Simulated
from tumodels._input.arguments import python_arguments
from tumodels.exceptions import SpecificationError


@python_arguments
def simulate(
    model: Model | Results, params: ParamsLike | None = None, seed: Seed = None
) -> Simulated:
    r"""Draw new outcomes for the rows of a model.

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

    Notes
    -----
    A person's hours and expenses are their predictions plus correlated normal errors,

    .. math::

        y_n = \hat y_n(\theta) + \varepsilon_n, \qquad \varepsilon_n \sim N(0, \Sigma)

    and each trip's mode is drawn from its choice probabilities. Random coefficients and
    latent classes are drawn once for each person.

    Examples
    --------
    Simulate from a fit, and estimate again, to see how well the truth is recovered:

    >>> import tumodels as tum
    >>> persons, _ = tum.datasets.load_example(200)
    >>> columns = dict(
    ...     work="Tw", activities=["Tf1"], expenses=["Ef1"],
    ...     wage="w", committed_time="Tc", committed_expenses="Ec")
    >>> model = tum.TimeAssignmentModel.from_formula("~ 1", persons, **columns)
    >>> truth = model.fit()
    >>> simulated = tum.simulate(truth, seed=0)
    >>> again = tum.TimeAssignmentModel.from_formula("~ 1", simulated, **columns).fit()
    >>> print(round(truth.params["Phi"], 2), round(again.params["Phi"], 2))
    0.39 0.4
    """
    if isinstance(model, Results):
        if params is None:
            params = model.params
        model = model.model
    if not isinstance(model, Model) or params is None:
        raise SpecificationError("simulate needs results, or a model and its params.")
    return model.simulate(params, seed)
