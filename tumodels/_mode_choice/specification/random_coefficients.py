"""Reading ``random=`` and ``correlated=`` as positions among the design columns."""

import itertools
from collections.abc import Hashable, Mapping, Sequence

from tumodels._formulas.encoder import DesignColumn
from tumodels._formulas.parsing import parse
from tumodels._messages import suggestion
from tumodels.exceptions import SpecificationError


def _factors(text: Hashable) -> set[str] | None:
    """The factors of a single term, however it is spaced or ordered."""
    try:
        terms = parse(f"0 + {text}").rhs_termlist
    except SpecificationError:
        return None
    return {factor.code for factor in terms[0].factors} if len(terms) == 1 else None


def columns_named(
    key: Hashable, columns: Sequence[DesignColumn], argument: str, kind: str = ""
) -> list[int]:
    """The columns that a parameter's name or a term stands for."""
    positions = [i for i, column in enumerate(columns) if column.name == key]
    factors = _factors(key)
    positions = positions or [
        i for i, c in enumerate(columns) if set(c.parts) == factors
    ]
    if not positions:
        known = dict.fromkeys(x for c in columns for x in (c.term, c.name))
        raise SpecificationError(
            f"{argument} names {key!r}, which is no {kind}term or coefficient of the "
            f"utility. {suggestion(key, known)}"
        )
    return positions


def distributions(
    random: Mapping[str, str],
    columns: Sequence[DesignColumn],
    omitted: Sequence[DesignColumn],
) -> dict[int, str]:
    """The name of each random coefficient's distribution, by design column.

    An entry of `random` for a coefficient overrides one for its whole term.
    """
    names = [column.name for column in columns]
    by_column: dict[int, str] = {}
    for key in sorted(random, key=lambda key: key in names):
        positions = [
            i
            for i in columns_named(key, [*columns, *omitted], "random")
            if i < len(names)
        ]
        if not positions:
            raise SpecificationError(
                f"The standard deviation of {key!r} cannot be identified: it is the "
                "reference level, or does not differ between the modes of a trip, so "
                "it has no coefficient. Take it out of random=."
            )
        by_column |= dict.fromkeys(positions, random[key])
    return dict(sorted(by_column.items()))


def correlated_pairs(
    correlated: bool | list[Hashable],
    columns: Sequence[DesignColumn],
    random: list[int],
) -> list[tuple[int, int]]:
    """The pairs that are correlated, as positions among the random coefficients."""
    chosen = random if correlated is True else []
    for key in [] if isinstance(correlated, bool) else correlated:
        positions = [
            i for i in columns_named(key, columns, "correlated") if i in random
        ]
        if not positions:
            raise SpecificationError(
                f"correlated names {key!r}, which is not random. Add it to random=."
            )
        chosen += positions
    places = sorted({random.index(i) for i in chosen})
    if len(places) < 2 and correlated and (correlated is not True or not random):
        raise SpecificationError(
            "correlated= needs two random coefficients or more. Add them, or leave "
            "it out."
        )
    return list(itertools.combinations(places, 2))
