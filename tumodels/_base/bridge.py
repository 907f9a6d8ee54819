"""The passage between the public classes and the families and fits inside them."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

from tumodels._fit.family import Family, Fit
from tumodels._input.arguments import python_arguments
from tumodels._messages import Message
from tumodels._storage.format_1 import current_model
from tumodels._storage.schema import Record
from tumodels.exceptions import SpecificationError

T = TypeVar("T")
V = TypeVar("V")
P = ParamSpec("P")

#: The public model class of each kind, by its name in a saved file.
KINDS: dict[str, Any] = {}


def family_of(model: Any) -> Any:
    """The family behind a model."""
    return model._family


def fit_of(results: Any) -> Fit:
    """The fit behind some results."""
    return results._fit


class _Absent(SpecificationError, AttributeError):
    """The error for a submodel that a model lacks. ``hasattr`` takes it as False."""


def submodel_of(results: Any, kind: type[T], what: str) -> T:
    """One submodel of some results, or an error that says that they have none."""
    for submodel in fit_of(results).submodels:
        if isinstance(submodel, kind):
            return submodel
    raise _Absent(f"That needs {what}, and this model has none.")


def model_for(model: T, fit: Fit) -> T:
    """The model that results hold: a copy with the fit's draws, if it has any."""
    if fit.estimates.integration is None:
        return model
    copy = object.__new__(type(model))  # copy.copy() would go through the saved format
    vars(copy).update(vars(model), _rule=fit.estimates.integration)
    return copy


def restricted_side(full: Any, restricted: object) -> tuple[Fit, list[Message]]:
    """The fit to test some results against, and notes on how it came about."""
    return full._restricted_side(restricted)


def tested_against(full: Any, restricted: object, test: str) -> Any:
    """The LR, score or Wald test of some results against restricted ones."""
    return full._test(restricted, test)


def model_of(family: Family, like: Any = None) -> Any:
    """A public model for a family; of the same class as the model `like`, if given."""
    if family.subclass is not None:
        return family.subclass.model
    model = object.__new__(KINDS[family.identity.kind] if like is None else type(like))
    vars(model).update({} if like is None else vars(like))
    model._adopt(family)
    return model


def revived(kind: type, attributes: Mapping[str, object], family: Family) -> Family:
    """The family of a model of a user's class, without running its constructor."""
    model: Any = object.__new__(kind)
    vars(model).update(attributes)
    model._adopt(family)
    return model._family


def results_of(fit: Fit, like: Any = None) -> Any:
    """Public results for a fit; `like` is as in `model_of`."""
    model = model_of(fit.family, like)
    if like is not None and model._family is not fit.family:  # of a user's class
        fit = replace(fit, family=model._family)
    return model.results_class(model, fit)


def restored(kind: str, record: Record, outside: Mapping[str, object]) -> Family:
    """The family in a saved record of any format."""
    return KINDS[kind]._restore(current_model(kind, record, outside), outside)


def method(
    function: Callable[Concatenate[T, P], V], subject: Callable[[Any], T]
) -> Callable[Concatenate[Any, P], V]:
    """A function of a fit, or of one of its parts, as a method of the results.

    `subject` gives the function's first argument from the results. The method has the
    function's docstring and signature, with ``self`` in the place of that argument.
    `name_methods` gives it its name once the class exists.
    """
    converting = python_arguments(function)

    @wraps(function)
    def delegate(self: Any, /, *args: P.args, **kwargs: P.kwargs) -> V:
        return converting(subject(self), *args, **kwargs)

    signature = inspect.signature(function)
    _, *rest = signature.parameters.values()
    first = inspect.Parameter("self", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    vars(delegate)["__signature__"] = signature.replace(parameters=[first, *rest])
    vars(delegate)["_is_delegate"] = True
    return delegate


def attribute(function: Callable[[T], V], subject: Callable[[Any], T]) -> V:
    """A `method` without arguments as a property, typed as the value that it gives."""
    return cast(V, property(method(function, subject)))


def name_methods(cls: type) -> None:
    """Name each `method` of a class and its bases as if it were defined there.

    help() and error messages then say ``Results.predict``, whatever the function
    behind it is called.
    """
    for owner in cls.__mro__:
        for name, member in vars(owner).items():
            function = member.fget if isinstance(member, property) else member
            if inspect.isfunction(function) and vars(function).get("_is_delegate"):
                function.__name__ = name
                function.__qualname__ = f"{owner.__qualname__}.{name}"
