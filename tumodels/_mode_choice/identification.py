"""Checking that the choices can identify every parameter."""

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._messages import listed
from tumodels._mode_choice.data.design_matrix import DesignMatrix
from tumodels._mode_choice.specification.utility import Utility
from tumodels._optimisation.linalg import require_full_rank, unit_diagonal
from tumodels._parameters import Layout
from tumodels.exceptions import SpecificationError

_FAR = 30  # standard deviations, as a calendar year is from 0


def require_distinct_columns(layout: Layout, gram: Floats) -> None:
    """Raise if the cross products of the design show collinear columns."""
    free = layout.free[layout.free < len(gram)]
    require_full_rank(
        gram[free][:, free],
        [layout.names[i] for i in free],
        "Only differences between the modes of a trip count. Remove one of these "
        "terms, or hold a parameter at 0 with fixed=.",
    )


def require_identified_scale(
    utility: Utility, layout: Layout, trips: DesignMatrix
) -> None:
    """Raise for terms of the scale formula that the coefficients could stand in for."""
    free = np.intersect1d(utility.scaling, layout.free)
    if not len(free):
        return
    values = trips.scaling[free - utility.n_columns]
    far = np.abs(values.mean(axis=1)) > _FAR * values.std(axis=1)
    far &= np.ptp(values, axis=1) > 0
    if far.any():
        raise SpecificationError(
            f"The column of {layout.names[free[far][0]]} lies far from 0, where "
            "the scale is 1, so the coefficients would be out of all "
            "proportion. Put it in center(), or in C()."
        )
    if not any(layout.fixed_at.get(i) for i in range(utility.n_columns)):
        values = values - values[:, :1]
    require_full_rank(
        values @ values.T,
        [layout.names[i] for i in free],
        "One group of trips must keep a scale of 1: leave the intercept in "
        "scale=, and take out what is the same on all trips.",
    )


def _covariance_gram(
    trips: DesignMatrix, columns: Ints, person: Ints, pairs: list[tuple[int, int]]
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


def require_identified_deviations(
    utility: Utility, layout: Layout, trips: DesignMatrix, person: Ints
) -> None:
    """Raise for deviations and correlations that no choices could tell apart."""
    cholesky, held = utility.cholesky, layout.fixed_at
    cells = {(i, i): int(p) for i, p in enumerate(cholesky.deviations)}
    for position in cells.values():
        if held.get(position, 0) < 0:
            name = layout.names[position]
            raise SpecificationError(f"fixed gives {name!r} a value below 0.")
    cells = {k: p for k, p in (cells | dict(cholesky.pairs)).items() if p not in held}
    for pair, position in cells.items():
        if any(held.get(int(cholesky.deviations[i])) == 0 for i in pair):
            raise SpecificationError(
                f"{layout.names[position]} cannot be identified, since one of its "
                "spreads is fixed at 0. Fix it too, or leave it out of correlated=."
            )
    columns = utility.columns[utility.random]
    cells = {k: p for k, p in cells.items() if utility.cost not in columns[list(k)]}
    gram = _covariance_gram(trips, columns, person, list(cells))
    # A coefficient that is held sets the scale, which else the logit's errors do.
    anchored = any(
        held.get(i) for i in [*range(utility.n_columns), *cholesky.deviations]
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
