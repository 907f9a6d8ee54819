"""Numpy and pandas arguments, as the Python values that they stand for."""

import functools
import inspect
import re
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np
import pandas as pd

from tumodels._messages import listed
from tumodels.exceptions import SpecificationError

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_ONLY_A_MAPPING = re.compile(r"(collections\.abc\.)?Mapping\[.*\]( \| None)?")


def as_python(value: Any) -> Any:
    """A numpy scalar or 0-d array as a Python value, also inside lists and dicts."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if isinstance(value, np.datetime64 | np.timedelta64):  # item() may give an int
        return pd.Series([value]).iloc[0]
    if isinstance(value, np.floating):  # item() keeps a long double
        return float(value)
    if isinstance(value, np.generic):
        return value.item()
    if type(value) in (list, tuple):
        return type(value)(map(as_python, value))
    if type(value) is dict:
        return {as_python(key): as_python(item) for key, item in value.items()}
    return value


def as_dict(value: Any, argument: str) -> Any:
    """A Series as the dict from its labels to its values; anything else as it is."""
    if not isinstance(value, pd.Series):
        return value
    repeated = value.index[value.index.duplicated()].unique()
    if len(repeated):
        labels = listed([repr(label) for label in repeated.tolist()])
        raise SpecificationError(
            f"{argument} has more than one entry for {labels}. Keep one for each label."
        )
    return as_python(dict(value.items()))


def python_arguments(
    function: Callable[_Arguments, _Result],
) -> Callable[_Arguments, _Result]:
    """Decorate a public function, so that its arguments pass through `as_python`.

    An argument that is annotated as a ``Mapping``, and as nothing else that a Series
    could stand for, also passes through `as_dict`.
    """
    signature = inspect.signature(function)
    mappings = [
        name
        for name, parameter in signature.parameters.items()
        if _ONLY_A_MAPPING.fullmatch(str(parameter.annotation))
    ]

    @functools.wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if any(isinstance(value, pd.Series) for value in (*args, *kwargs.values())):
            bound = signature.bind(*args, **kwargs)
            for name in bound.arguments.keys() & mappings:
                bound.arguments[name] = as_dict(bound.arguments[name], name)
            return function(*as_python(bound.args), **as_python(bound.kwargs))
        return function(*as_python(args), **as_python(kwargs))

    return call
