"""Results of the mode choice model."""

import pandas as pd

from tumodels._base.results import Results
from tumodels._mode_choice.outputs import ChoiceOutputs


class ModeChoiceResults(ChoiceOutputs, Results):
    """A fitted `ModeChoiceModel`.

    Attributes
    ----------
    params : Series
        The free parameters.
    converged : bool
        Whether the search ended at an interior maximum.
    warnings : list of str
        Everything that the fit warned of.
    """

    @property
    def fittedvalues(self) -> pd.Series:
        """The probability of each available row."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The 0/1 choice less the probability, for each available row."""
        return (self.model.endog - self.fittedvalues).rename("resid")
