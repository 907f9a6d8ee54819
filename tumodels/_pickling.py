"""Pickles that name a public class by its public name.

A pickle finds a class by its module. Our classes live in private modules, which may
move, so a pickle asks for ``tumodels:Name`` instead.
"""

import copyreg
import pkgutil
import sys
from collections.abc import Callable
from typing import Any


class PickledByPublicName(type):
    """The metaclass of public classes whose instances users may pickle."""


def _reduce(cls: type) -> str | tuple[Callable[..., Any], tuple[str]]:
    if getattr(sys.modules["tumodels"], cls.__name__, None) is cls:
        return pkgutil.resolve_name, (f"tumodels:{cls.__name__}",)
    return cls.__qualname__  # a user's subclass, which pickle finds as usual


copyreg.pickle(PickledByPublicName, _reduce)
