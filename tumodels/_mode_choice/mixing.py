"""Which coefficients are random, and whether the design can show their spread."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._formulas.encoder import DesignColumn
from tumodels._formulas.parsing import parse
from tumodels._messages import listed, suggestion
from tumodels._mode_choice.trips import Trips
from tumodels._mode_choice.utility import Utility
from tumodels._parameters import Layout
from tumodels._search.linalg import unit_diagonal
from tumodels.exceptions import SpecificationError

SIGNS = {"normal": 0.0, "lognormal": 1.0, "-lognormal": -1.0}


def _factors(text: Any) -> set[str] | None:
    """The factors of a single term, however it is spaced or ordered."""
    try:
        terms = parse(f"0 + {text}").rhs_termlist
    except SpecificationError:
        return None
    return {factor.code for factor in terms[0].factors} if len(terms) == 1 else None


def named(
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
        own = [i for i in named(key, [*columns, *omitted], "random") if i < len(names)]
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
        own = [i for i in named(key, columns, "correlated") if i in random]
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


def _covariance_gram(
    trips: Trips, columns: Ints, person: Ints, pairs: list[tuple[int, int]]
) -> Floats:
    """Cross products of what each covariance adds to that of a person's utilities.

    The last row is for the logit's own errors.
    """
    values = trips.design[columns]
    for row in values:
        row -= (np.bincount(trips.trip, row) / trips.sizes)[trips.trip]
    owner = person[trips.trip]
    grams = np.array([[np.bincount(owner, a * b) for a in values] for b in values])
    first, second = np.reshape(np.array(pairs, np.intp), (-1, 2)).T
    gram = np.full((len(pairs) + 1,) * 2, float((trips.sizes - 1).sum()))
    for i, (a, b) in enumerate(pairs):
        cross = grams[a, first] * grams[b, second] + grams[a, second] * grams[b, first]
        gram[i, :-1] = cross.sum(axis=1) / 2
        gram[i, -1] = gram[-1, i] = grams[a, b].sum()
    return gram


def require_identified(
    utility: Utility, layout: Layout, trips: Trips, person: Ints
) -> None:
    """Raise for deviations and correlations that no choices could tell apart."""
    loadings, held = utility.loadings, layout.held
    cells = {(i, i): int(p) for i, p in enumerate(loadings.deviations)}
    for position in cells.values():
        if held.get(position, 0) < 0:
            name = layout.names[position]
            raise SpecificationError(f"fixed gives {name!r} a value below 0.")
    cells = {k: p for k, p in (cells | dict(loadings.pairs)).items() if p not in held}
    for pair, position in cells.items():
        if any(held.get(int(loadings.deviations[i])) == 0 for i in pair):
            raise SpecificationError(
                f"{layout.names[position]} cannot be identified, since one of its "
                "spreads is fixed at 0. Fix it too, or leave it out of correlated=."
            )
    columns = utility.columns[utility.random]
    cells = {k: p for k, p in cells.items() if utility.cost not in columns[list(k)]}
    gram = _covariance_gram(trips, columns, person, list(cells))
    # A coefficient that is held sets the scale, which else the logit's errors do.
    anchored = any(
        held.get(i) for i in [*range(utility.n_columns), *loadings.deviations]
    )
    for size in [len(cells)] * bool(cells) + [len(gram)] * (not anchored):
        values, vectors = np.linalg.eigh(unit_diagonal(gram[:size, :size])[0])
        if values[0] > 1e-10:
            continue
        involved = np.abs(vectors[: len(cells), 0]) > 1e-4
        names = [layout.names[p] for p in np.array(list(cells.values()))[involved]]
        cause = (
            "They move no person's utilities, or move them just as the others do. "
            "Make fewer coefficients random or correlated."
            if size == len(cells)
            else "With one trip per person, they cannot be told from the logit's own "
            "errors. Name the panel's person=, or hold one with fixed=."
        )
        raise SpecificationError(
            f"The design cannot identify the spread in {listed(names, 10)}. {cause}"
        )
