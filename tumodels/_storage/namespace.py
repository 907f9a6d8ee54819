"""Storing the names that a formula takes from outside the data."""

import importlib
import sys
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import patsy.contrasts

from tumodels._storage.archive import is_storable
from tumodels.exceptions import SpecificationError

# Other modules may not be there, or not the same, when the file is opened.
_LIBRARIES = {"numpy", "pandas", "scipy", "patsy", "statsmodels", "math"}


def _stored(value: object) -> list[Any] | None:
    """How to find a value again: a tag and its details, or None if a file cannot."""
    if isinstance(value, ModuleType):
        return ["module", value.__name__]
    name = getattr(value, "__name__", None)
    if callable(value) and isinstance(name, str):
        for module in (getattr(value, "__module__", None) or "", "numpy"):
            exported = getattr(sys.modules.get(module), name, None)
            if exported is value and module.split(".")[0] in _LIBRARIES:
                return ["function", module, name]
    if type(value).__module__ == "patsy.contrasts" and is_storable(vars(value)):
        return ["contrast", type(value).__name__, dict(vars(value))]
    # A defaultdict or a Counter would come back without its default.
    plain = is_storable(value) and not hasattr(value, "__missing__")
    return ["value", value] if plain else None


def store(namespace: Mapping[str, Any], outside: dict[str, Any]) -> dict[str, Any]:
    """The names as plain data. Those that cannot be stored go into `outside`."""
    record = {name: _stored(value) for name, value in namespace.items()}
    outside.update({name: namespace[name] for name in record if record[name] is None})
    return record


def restore(record: Mapping[str, Any], outside: Mapping[str, Any]) -> dict[str, Any]:
    """The names that `store` wrote. Those in `outside` take the user's value."""
    namespace = {}
    for name, stored in record.items():
        match stored:
            case _ if name in outside:
                namespace[name] = outside[name]
            case ["module", module]:
                namespace[name] = importlib.import_module(module)
            case ["function", module, attribute]:
                namespace[name] = getattr(importlib.import_module(module), attribute)
            case ["value", value]:
                namespace[name] = value
            case ["contrast", kind, state]:
                namespace[name] = object.__new__(getattr(patsy.contrasts, kind))
                vars(namespace[name]).update(state)
            case _:
                raise SpecificationError(
                    f"The formula uses your own {name!r}, which a file cannot hold. "
                    f"Open it with load(file, namespace={{{name!r}: {name}}})."
                )
    return namespace
