"""Rank conditions for the identification of a mode choice model.

Each check builds the Gram matrix ``D @ D.T``, where row ``k`` of ``D`` is the effect of
parameter ``k`` on the choices. It is singular just if some combination of parameters
has no effect, and the eigenvector of its eigenvalue 0 names them. The rows are:

- for coefficients, the design's differences between the modes of a trip;
- for the scale formula, its columns' differences between trips;
- for a multiplier, the derivative of those differences in its parameter;
- for random coefficients, what each variance or covariance adds to the covariance
  matrix of a person's utility differences.
"""

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._messages import listed
from tumodels._mode_choice.data.design_matrix import DesignMatrix
from tumodels._mode_choice.data.sample import ChoiceSample
from tumodels._mode_choice.specification.structure import ChoiceStructure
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


def require_identified_multipliers(
    structure: ChoiceStructure, sample: ChoiceSample
) -> None:
    """Raise for terms of a multiplier or the scale that others could stand in for.

    Multiplying every trip's scale by a constant is the same as multiplying the
    coefficients by it. So only differences between trips count, unless a coefficient is
    fixed at a value other than 0. The same holds for the terms of a multiplier.
    """
    utility, layout, trips = structure.utility, structure.layout, sample.trips
    free = np.intersect1d(utility.scaling, layout.free)
    for position in free:
        m = position - utility.n_columns
        values = trips.scaling[m, trips.design[utility.applies[m]].any(axis=0)]
        if len(values) and abs(values.mean()) > _FAR * values.std() and np.ptp(values):
            raise SpecificationError(
                f"The column of {layout.names[position]} lies far from 0, where it "
                "multiplies by 1, so the coefficients would be out of all proportion. "
                "Put it in center(), or in C()."
            )
    of_scale = free[free >= utility.n_columns + structure.multipliers.n_of_terms]
    if len(of_scale):
        values = trips.scaling[of_scale - utility.n_columns]
        if not any(layout.fixed_at.get(i) for i in range(utility.n_columns)):
            values = values - values[:, :1]
        require_full_rank(
            values @ values.T,
            [layout.names[i] for i in of_scale],
            "One group of trips must keep a scale of 1: leave the intercept in "
            "scale=, and take out what is the same on all trips.",
        )
    if len(free) > len(of_scale):
        free = layout.free[layout.free <= free.max()]
        require_full_rank(
            _multiplier_gram(utility, layout, sample)[np.ix_(free, free)],
            [layout.names[i] for i in free],
            "A multiplier needs columns that vary where its term is not 0, and that no "
            "interaction or other multiplier repeats. One group must keep a multiplier "
            'of 1, so do not start its formula with "0 +".',
        )


def _multiplier_gram(utility: Utility, layout: Layout, sample: ChoiceSample) -> Floats:
    """The Gram matrix of the coefficients and the multipliers, where those are all 1.

    A multiplier's effect is in proportion to its coefficients. Those that are not fixed
    take arbitrary values, and a random one takes two.
    """
    trips, rng = sample.trips, np.random.default_rng(0)
    design = utility.in_parameter_order(trips.design)
    applies = utility.applies[:, utility.columns]
    values = rng.uniform(1, 2, len(design)) / np.abs(design).max(axis=1).clip(1e-300)
    for i in np.setdiff1d(np.arange(len(design)), [*layout.free, *utility.random]):
        values[i] *= layout.fixed_at[i] != 0
    gram = np.zeros((len(design) + len(applies),) * 2)
    for _ in range(2):
        values[utility.random] *= rng.uniform(1, 2, len(utility.random))
        effects = np.vstack([design, (applies * values) @ design * trips.scaling])
        if utility.cost is not None:  # the scale of WTP space multiplies all terms
            effects[len(design) - 1] = values @ design
        effects -= effects[:, sample.chosen_row[trips.trip]]
        gram += effects @ effects.T
    return gram


def _covariance_gram(
    trips: DesignMatrix, columns: Ints, person: Ints, pairs: list[tuple[int, int]]
) -> Floats:
    """The Gram matrix of the components of the covariance of a person's utilities.

    Let ``x[a]`` be design column ``columns[a]`` on a person's rows, less its mean
    within each trip. The covariance of the pair ``(a, b)`` of random coefficients
    multiplies ``M[a, b] = (outer(x[a], x[b]) + outer(x[b], x[a])) / 2``. An entry of
    the result is the sum over people of ::

        trace(M[a, b] @ M[c, d]) = (grams[a, c] * grams[b, d]
                                    + grams[a, d] * grams[b, c]) / 2

    where ``grams[a, b] = x[a] @ x[b]``. The last row and column are for the logit's
    errors, whose ``M`` is the matrix that subtracts each trip's mean.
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
    """Raise for standard deviations and correlations that no choices could identify.

    The free ones must have linearly independent effects on the covariance of utilities
    (`_covariance_gram`). Unless a fixed parameter sets the scale of utility, these must
    also be independent of the covariance of the logit's errors.
    """
    cholesky, fixed = utility.cholesky, layout.fixed_at
    cells = {(i, i): int(p) for i, p in enumerate(cholesky.deviations)}
    for position in cells.values():
        if fixed.get(position, 0) < 0:
            name = layout.names[position]
            raise SpecificationError(f"fixed gives {name!r} a value below 0.")
    cells = {k: p for k, p in (cells | dict(cholesky.pairs)).items() if p not in fixed}
    for pair, position in cells.items():
        if any(fixed.get(int(cholesky.deviations[i])) == 0 for i in pair):
            raise SpecificationError(
                f"{layout.names[position]} cannot be identified, since one of its "
                "standard deviations is fixed at 0. Fix it too, or leave it out of "
                "correlated=."
            )
    columns = utility.columns[utility.random]
    cells = {k: p for k, p in cells.items() if utility.cost not in columns[list(k)]}
    gram = _covariance_gram(trips, columns, person, list(cells))
    # A fixed coefficient sets the scale; otherwise the logit's errors do.
    anchored = any(
        fixed.get(i) for i in [*range(utility.n_columns), *cholesky.deviations]
    )
    sizes = [len(cells)] if cells else []
    if not anchored:
        sizes.append(len(gram))  # with the row of the logit's errors
    for size in sizes:
        eigenvalues, eigenvectors = np.linalg.eigh(unit_diagonal(gram[:size, :size])[0])
        if eigenvalues[0] > 1e-10:
            continue
        involved = np.abs(eigenvectors[: len(cells), 0]) > 1e-4
        names = [layout.names[p] for p in np.array(list(cells.values()))[involved]]
        cause = (
            "They move no person's utilities, or move them just as the others do. "
            "Make fewer coefficients random or correlated."
            if size == len(cells)
            else "With one trip per person, they cannot be told from the logit's own "
            "errors. Name the panel's person=, or hold one with fixed=."
        )
        raise SpecificationError(
            "The design cannot identify the standard deviation in "
            f"{listed(names, 10)}. {cause}"
        )
