"""The range that each parameter can take."""

import numpy as np

from tumodels._arrays import Floats
from tumodels._parameters import RANDOM, Layout, Parameter

_BY_SYMBOL = {
    "rho": (-1.0, 1.0),
    "sigma": (0.0, np.inf),
    "lambda": (0.0, np.inf),
    "Phi": (0.0, np.inf),
}


def is_standard_deviation(parameter: Parameter) -> bool:
    """Whether a parameter is the standard deviation of a random coefficient."""
    return parameter.block == RANDOM and parameter.greek != "rho"


def parameter_ranges(layout: Layout) -> Floats:
    """The lowest and the highest value of each free parameter, as two rows."""
    # Phi is positive for each person, which says nothing of its intercept. A sigma's
    # interactions multiply it.
    plain_Phi = not any(p.greek == "Phi" and p.interaction for p in layout.parameters)

    def limits(parameter: Parameter) -> tuple[float, float]:
        if is_standard_deviation(parameter):
            return 0.0, np.inf
        if parameter.interaction or (parameter.greek == "Phi" and not plain_Phi):
            return -np.inf, np.inf
        return _BY_SYMBOL.get(parameter.greek, (-np.inf, np.inf))

    return np.transpose([limits(layout.parameters[i]) for i in layout.free])
