"""Results of the time assignment model."""

from tumodels._base.bridge import method
from tumodels._base.results import Results
from tumodels._time_use.outputs import TimeOutputs, time_part
from tumodels._time_use.sensitivity import plot_sensitivity, sensitivity


class TimeAssignmentResults(TimeOutputs, Results):
    """A fitted `TimeAssignmentModel`.

    Attributes
    ----------
    params : Series
        The free parameters.
    converged : bool
        Whether the search ended at an interior maximum.
    warnings : list of str
        Everything that the fit warned of.
    """

    sensitivity = method(sensitivity, time_part)
    plot_sensitivity = method(plot_sensitivity, time_part)
