"""The MAED survey, from your own copy, and a simulated survey like it."""

from tumodels.datasets._example import load_example
from tumodels.datasets._maed import load_maed

__all__ = ["load_example", "load_maed"]
