"""Which coefficients are random, and whether the design can show their spread."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

from tumodels._formulas.encoder import DesignColumn
from tumodels._formulas.parsing import parse
from tumodels._messages import suggestion
from tumodels.exceptions import SpecificationError


def _factors(text: Any) -> set[str] | None:
    """The factors of a single term, however it is spaced or ordered."""
    try:
        terms = parse(f"0 + {text}").rhs_termlist
    except SpecificationError:
        return None
    return {factor.code for factor in terms[0].factors} if len(terms) == 1 else None


def columns_named(
    key: Any, columns: Sequence[DesignColumn], argument: str, kind: str = ""
) -> list[int]:
    """The columns that a parameter's name or a term stands for."""
    found = [i for i, column in enumerate(columns) if column.name == key]
    factors = _factors(key)
    found = found or [i for i, c in enumerate(columns) if set(c.parts) == factors]
    if not found:
        known = dict.fromkeys(x for c in columns for x in (c.term, c.name))
        raise SpecificationError(
            f"{argument} names {key!r}, which is no {kind}term or coefficient of the "
            f"utility. {suggestion(key, known)}"
        )
    return found


def distributions(
    random: Mapping[Any, str],
    columns: Sequence[DesignColumn],
    omitted: Sequence[DesignColumn],
) -> dict[int, str]:
    """By column, in order. A coefficient's own entry outranks that of its term."""
    names = [column.name for column in columns]
    found: dict[int, str] = {}
    for key in sorted(random, key=lambda key: key in names):
        own = [
            i
            for i in columns_named(key, [*columns, *omitted], "random")
            if i < len(names)
        ]
        if not own:
            raise SpecificationError(
                f"The spread of {key!r} cannot be identified: it is the reference "
                "level, or does not differ between the modes of a trip, so it has no "
                "coefficient. Take it out of random=."
            )
        found |= dict.fromkeys(own, random[key])
    return dict(sorted(found.items()))


def correlated_pairs(
    correlated: bool | list[Any], columns: Sequence[DesignColumn], random: list[int]
) -> list[tuple[int, int]]:
    """Pairs of positions among the random coefficients."""
    chosen = random if correlated is True else []
    for key in [] if isinstance(correlated, bool) else correlated:
        own = [i for i in columns_named(key, columns, "correlated") if i in random]
        if not own:
            raise SpecificationError(
                f"correlated names {key!r}, which is not random. Add it to random=."
            )
        chosen += own
    places = sorted({random.index(i) for i in chosen})
    if len(places) < 2 and correlated and (correlated is not True or not random):
        raise SpecificationError(
            "correlated= needs two random coefficients or more. Add them, or leave "
            "it out."
        )
    return list(itertools.combinations(places, 2))
