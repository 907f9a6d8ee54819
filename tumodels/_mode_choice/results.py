"""Results of the mode choice model."""

import pandas as pd

from tumodels._base.results import Results
from tumodels._mode_choice.outputs import ChoiceOutputs


class ModeChoiceResults(ChoiceOutputs, Results):
    r"""A fitted `ModeChoiceModel`.

    Start with ``summary()``. `vtts` and `wtp` value attributes in money, `mode_shares`
    and `rho_squared` measure the fit, and ``scenario`` forecasts a change to the trips.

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
    The estimates maximise the log-likelihood

    .. math:: \ell = \sum_n w_n \log L_n,

    where :math:`w_n` is the survey weight. :math:`L_n` is the probability of a trip's
    chosen mode or, in a mixed logit with ``person=``, of all of a person's choices.

    Examples
    --------
    >>> import tumodels as tum
    >>> _, trips = tum.datasets.load_example(200)
    >>> results = tum.ModeChoiceModel.from_formula(
    ...     "chosen ~ C(mode) + C(mode):time + cost", trips,
    ...     trip="trip", mode="mode", time="time", cost="cost",
    ...     time_unit="minutes", person="PeID").fit()
    >>> results.converged, round(float(results.llf))
    (True, -2448)
    """

    @property
    def fittedvalues(self) -> pd.Series:
        """The probability of each available row."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The 0/1 choice less the probability, for each available row."""
        return (self.model.endog - self.fittedvalues).rename("resid")
