"""The errors and warnings of tumodels."""

from statsmodels.tools.sm_exceptions import ConvergenceWarning

__all__ = ["DataError", "DataWarning", "EstimateWarning", "SpecificationError"]


class DataError(ValueError):
    """The data cannot be used as it stands."""


class SpecificationError(ValueError):
    """The model, or the question put to it, is not well defined."""


class DataWarning(UserWarning):
    """Rows were left out, or hold values that deserve a look."""


class EstimateWarning(ConvergenceWarning):
    """The search may have succeeded, but a number should not be taken as it is."""
