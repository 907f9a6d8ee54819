"""The parameters of a latent class model, from those of its model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from tumodels._formulas.encoder import Encoder
from tumodels._input.frames import as_names
from tumodels._latent.likelihood.mixture import ClassPositions
from tumodels._messages import suggestion
from tumodels._parameters import MEMBERSHIP, PREFERENCES, Layout, Parameter
from tumodels.exceptions import SpecificationError


def specific_names(layout: Layout, specific: str | Sequence[str] | None) -> list[str]:
    """The free parameters that ``specific`` names, by themselves or by their term."""
    free = [layout.parameters[i] for i in layout.free]
    if specific is None and any(p.block == PREFERENCES for p in layout.parameters):
        names = [p.name for p in free if p.block == PREFERENCES]
    elif specific is None or (isinstance(specific, str) and specific == "all"):
        names = layout.free_names
    else:
        keys = as_names(specific)
        known = list(dict.fromkeys(key for p in free for key in (p.name, p.term)))
        for key in keys:
            if key not in known:
                if key in layout.fixed:
                    remedy = "It is fixed, for all classes alike."
                else:
                    remedy = suggestion(key, known)
                raise SpecificationError(
                    f"specific names {key!r}, which is no free parameter or term of "
                    f"the model. {remedy}"
                )
        names = [p.name for p in free if p.name in keys or p.term in keys]
    if not names:
        raise SpecificationError(
            "No parameter differs between the classes. Name some in specific=."
        )
    return names


def laid_out(
    inner: Layout,
    count: int,
    specific: list[str],
    membership: Encoder,
    fixed: Mapping[str, float],
) -> tuple[Layout, ClassPositions]:
    """The layout of a latent class model's parameters, and each class's positions.

    The specific parameters come first, class by class; then the common ones; then the
    coefficients of the membership.
    """
    is_specific = np.isin(inner.names, specific)
    numbers = range(1, count + 1)
    parameters = [
        p.in_class(k) if count > 1 else p
        for k in numbers
        for p in inner.parameters
        if p.name in specific
    ]
    classes = np.empty((count, len(is_specific)), np.intp)
    classes[:, is_specific] = np.arange(len(parameters)).reshape(count, -1)
    classes[:, ~is_specific] = len(parameters) + np.arange((~is_specific).sum())
    parameters += [p for p in inner.parameters if p.name not in specific]
    first = len(parameters)
    columns = [Parameter(c.name, MEMBERSHIP, c.term) for c in membership.columns]
    # In a class's column of a table, the name must differ from those of the utility.
    shown = [replace(c, name=f"class:{c.name}") for c in columns]
    for k in numbers[1:]:
        base = Parameter("class", MEMBERSHIP, "class")
        base = replace(base, name=f"class[{k}]", term=f"class[{k}]", of_class=(k, base))
        parameters.append(base)
        parameters += [
            replace(base.times(c.name, c.term), of_class=(k, row))
            for c, row in zip(columns, shown, strict=True)
        ]
    logits = np.arange(first, len(parameters)).reshape(count - 1, len(columns) + 1)
    _require_in_one_class(inner, specific if count > 1 else [], fixed)
    layout = Layout(parameters, {**inner.fixed, **fixed})
    is_pinned = np.isin(classes[:, is_specific], list(layout.fixed_at)).any(axis=1)
    # Swapping two classes would move any fixed coefficient of the membership.
    is_pinned |= np.isin(logits, list(layout.fixed_at)).any()
    return layout, ClassPositions(classes, logits, np.flatnonzero(~is_pinned))


def _require_in_one_class(
    inner: Layout, specific: list[str], fixed: Mapping[str, float]
) -> None:
    """Raise for a name in `fixed` that lacks its class, or has one that it cannot."""
    for name in fixed:
        stem = str(name).rpartition("[")[0]
        if name in specific:
            remedy = f'Name the class, as in "{name}[2]", or fix it in the base model.'
        elif name in inner.fixed or stem in inner.fixed:
            remedy = "The base model fixes it already, for all classes."
        elif stem in inner.names and stem not in specific and name not in inner.names:
            remedy = f"All classes share {stem!r}. Add it to specific=."
        else:
            continue
        raise SpecificationError(f"fixed names {name!r}. {remedy}")
