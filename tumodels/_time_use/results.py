"""Results of the time assignment model."""

from tumodels._base.bridge import method
from tumodels._base.results import Results
from tumodels._time_use.outputs import TimeOutputs, time_part
from tumodels._time_use.sensitivity import plot_sensitivity, sensitivity


class TimeAssignmentResults(TimeOutputs, Results):
    r"""A fitted `TimeAssignmentModel`.

    Attributes
    ----------
    params : Series
        The free parameters.
    converged : bool
        Whether the search ended at an interior maximum.
    warnings : list of str
        Everything that the fit warned of.

    Notes
    -----
    `vol` and `vtaw` are the mean values of leisure and of work, which differ by the
    mean wage:

    .. math:: \mathrm{VoL} = w + \mathrm{VTAW}.

    `values_of_time` gives their intervals, and `individual_values` each person's.
    Before reporting them, check the fit with `diagnostics`, `influence` and
    `robustness`.

    Examples
    --------
    >>> import tumodels as tum
    >>> persons, trips = tum.datasets.load_example(300)
    >>> model = tum.TimeAssignmentModel.from_formula(
    ...     "~ 1", persons, work="Tw", activities=["Tf1"], wage="w",
    ...     committed_time="Tc", committed_expenses="Ec",
    ... )
    >>> results = model.fit()
    >>> print(results.values_of_time()["estimate"].round(1).to_dict())
    {'VoL': 7.2, 'VTAW': -4.7, 'wage': 11.9}
    """

    sensitivity = method(sensitivity, time_part)
    plot_sensitivity = method(plot_sensitivity, time_part)
