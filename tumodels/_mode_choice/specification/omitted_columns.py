"""Leaving out the columns of a utility that cannot affect the choice.

Choice probabilities depend only on differences in utility within a trip. So a design
column ``x`` has no coefficient if, for some `relations` to the columns in use ::

    x - x[chosen] = relations @ (design - design[chosen])

on every row, where ``chosen`` is the row of the trip's chosen mode. Examples are the
constant of the reference mode, and income on its own. `identify` finds such columns by
least squares, term by term. Collinearity between terms is otherwise left for
`identification` to refuse. The relations are kept, to check that new data obeys them.
"""

import itertools
from collections.abc import Collection, Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tumodels._arrays import Bools, Floats, Ints
from tumodels._formulas.columns import Columns
from tumodels._formulas.encoder import DesignColumn, Encoder
from tumodels._formulas.parsing import mentions
from tumodels._messages import Message, listed
from tumodels.exceptions import DataError, SpecificationError

_FIRST_ROWS = 2048
_ROUNDING = 1e-9


@dataclass(frozen=True)
class OmittedColumns:
    """The columns that were left out, and why they could be.

    Each, less its `relations` times the columns in use, is the same for all modes of
    a trip. An `empty` one is 0 in every row.
    """

    encoder: Encoder
    relations: Floats
    empty: list[bool]

    @cached_property
    def _exact(self) -> Floats:
        """The `relations`, with 0 for their rounding errors.

        Those would be all that is left where an omitted column is 0 throughout, as it
        is once its mode is withdrawn.
        """
        sizes = np.abs(self.relations)
        largest = sizes.max(axis=1, keepdims=True, initial=0)
        return np.where(sizes > _ROUNDING * largest, self.relations, 0.0)

    def only(self, is_kept: Bools) -> "OmittedColumns":
        """Some of the omitted columns."""
        kept = np.flatnonzero(is_kept).tolist()
        empty = [self.empty[i] for i in kept]
        return OmittedColumns(self.encoder.only(kept), self.relations[kept], empty)

    def notes(self, used: Encoder, mode: Hashable) -> list[Message]:
        """Notes for the summary on which columns were left out, and why."""
        columns = list(zip(self.encoder.columns, self.empty, strict=True))
        zero = [item.name for item, empty in columns if empty]
        repeated = [
            item.name
            for item, relation in zip(self.encoder.columns, self.relations, strict=True)
            if any(
                used.columns[i].term != item.term
                for i in np.flatnonzero(np.abs(relation) > _ROUNDING)
            )
        ]
        rest = [c.name for c, empty in columns if not empty and c.name not in repeated]
        # The hint is for a term that is lost, and not yet part of an interaction.
        codes = {code for item in used.columns for code in item.parts}
        whole = [
            c.term for c, empty in columns if not empty and not codes & set(c.parts)
        ]
        notes = []
        if zero:
            text = f"Left out, as 0 in every row: {listed(zero, 20)}."
            notes.append(Message("zero_columns", text))
        if repeated:
            notes.append(
                Message(
                    "repeated_columns",
                    f"Left out: {listed(repeated, 20)}, which other terms repeat.",
                    "A level that belongs to one mode, such as an opt-out, cannot be "
                    "told from that mode's constant, and a mode that lacks an "
                    "attribute cannot be the reference for it. Each level that is left "
                    "out counts as the reference.",
                )
            )
        if rest:
            hint = f"A term such as C({mode}):{whole[0]} can." if whole else ""
            notes.append(
                Message(
                    "columns_alike_for_all_modes",
                    f"Left out: {listed(rest, 20)}.",
                    "Only what differs between the modes of a trip can affect the "
                    "choice.",
                    hint,
                )
            )
        return notes

    def require_idle(self, data: Columns, design: Floats, trip: Ints) -> None:
        """Raise if new rows need a coefficient that the fit could not estimate.

        They do if ``omitted columns - relations @ design`` differs within a trip.
        """
        if not self.empty or not len(trip):
            return
        values = self.encoder.encode(data)
        residuals = values - self._exact @ design
        first = np.zeros(trip.max() + 1, dtype=np.intp)
        first[trip] = np.arange(len(trip))
        sizes = np.abs(values).max(axis=1, keepdims=True)
        sizes += np.abs(self._exact) @ np.abs(design).max(axis=1, keepdims=True)
        varies = np.abs(residuals - residuals[:, first[trip]]) > 1e-7 * sizes
        for name, rows, empty in zip(
            self.encoder.names, varies, self.empty, strict=True
        ):
            if rows.any():
                was = "was 0 in every row" if empty else "could not affect the choices"
                raise DataError(
                    f"{name!r} {was} of the fit, so it has no coefficient, but it "
                    f"matters in the rows {listed(data.rows.labels[rows])}. Keep these "
                    "rows as they were, or fit a formula whose coefficients cover them."
                )

    def hides_derivative(self, used: Encoder, data: Columns, name: Hashable) -> Bools:
        """The rows on which the effect of a data column needs an unknown coefficient.

        There, the derivative of ``omitted columns - relations @ design`` is not 0.
        """
        related = self._exact[:, used.varying_with(name)]
        if not (self.encoder.varying_with(name) or related.any()):
            return np.zeros(len(data), bool)
        omitted, kept = (each.derivatives(data, name) for each in (self.encoder, used))
        sizes = np.abs(omitted) + np.abs(self._exact) @ np.abs(kept)
        hidden = np.abs(omitted - self._exact @ kept) > 1e-5 * sizes
        return np.asarray(hidden.any(axis=0))

    def hides_change(self, before: Columns, after: Columns, change: Floats) -> Bools:
        """By omitted column and row, whether a change needs that unknown coefficient.

        `change` is that of the design, from the rows `before` to the rows `after`.
        """
        old, new = self.encoder.encode(before), self.encoder.encode(after)
        # A copy of the rows may have been stored with fewer digits.
        rounding = 1e-7 * np.abs(old).max(axis=1, keepdims=True, initial=0)
        rounding = rounding + 1e-7 * (np.abs(self._exact) @ np.abs(change))
        return np.abs(new - old - self._exact @ change) > rounding


def reference_levels(encoder: Encoder) -> dict[str, int]:
    """Each categorical factor's reference; one stated for a column holds throughout."""
    factors = [item for item in encoder.factors.values() if item.levels is not None]
    stated = {
        mentions(item.code).category or item.code: (item.levels or [])[item.reference]
        for item in reversed(factors)
        if item.reference is not None
    }
    references = {}
    for item in factors:
        levels = item.levels or []
        level = stated.get(mentions(item.code).category or item.code)
        shared = levels.index(level) if level in levels else 0
        references[item.code] = shared if item.reference is None else item.reference
    return references


def _dependent(differences: Floats, sizes: Floats) -> dict[int, Floats]:
    """The rows of `differences` that are linear combinations of earlier rows.

    Each row in turn is regressed on the ``basis`` of independent rows so far, through
    the normal equations, and joins it if a residual is left. Otherwise the result maps
    its position to its coefficients on all rows. A row that is only rounding error,
    against the norm in `sizes` that it had before differencing, has coefficients of 0.
    """
    gram: np.ndarray = differences @ differences.T
    basis: list[int] = []
    relations = {}
    scale = np.sqrt(gram.diagonal())
    for i in range(len(gram)):
        relation = np.zeros(len(gram))
        if scale[i] > 1e-3 * _ROUNDING * sizes[i]:
            correlations = gram[np.ix_(basis, basis)] / np.outer(
                scale[basis], scale[basis]
            )
            relation[basis] = (
                np.linalg.solve(correlations, gram[basis, i] / scale[basis])
                / scale[basis]
            )
            if (
                not basis
                or np.linalg.norm(differences[i] - relation @ differences)
                > _ROUNDING * scale[i]
            ):
                basis.append(i)
                continue
        relations[i] = relation
    return relations


def _dependent_columns(
    design: Floats, order: list[int], chosen_row: Ints
) -> dict[int, Floats]:
    """Of the design columns in `order`, those that earlier ones explain, and how."""
    for rows in (slice(_FIRST_ROWS), slice(None)):  # the first rows usually tell
        values = design[order, rows]
        chosen = design[np.array(order, np.intp)[:, None], chosen_row[rows]]
        dependent = _dependent(values - chosen, np.linalg.norm(values, axis=1))
        if not dependent:
            break
    relations = {order[i]: np.zeros(len(design)) for i in dependent}
    for i, relation in dependent.items():
        relations[order[i]][order] = relation
    return relations


def _levels_of_a_mode(
    encoder: Encoder,
    design: Floats,
    chosen_row: Ints,
    mode: Hashable,
    mode_of_row: Ints,
    free: list[int],
) -> dict[int, Floats]:
    """The columns of categories that repeat others, because of what one mode lacks.

    An opt-out's own level, such as "none", repeats its constant. And ``C(mode) * time``
    has a column too many if the reference mode has no time. So each term is compared
    with the earlier ones that have the same numeric factors, and no other category. A
    term that those explain in full is a mistake, and is left to be refused.
    """
    a_row = np.zeros(mode_of_row.max() + 1, np.intp)
    a_row[mode_of_row] = np.arange(len(mode_of_row))
    # By term: its numeric factors, its categories other than the mode, and its columns.
    constants: list[int] = []
    terms: dict[str, tuple[set[str], set[str], list[int]]] = {}
    for i in free:
        column = encoder.columns[i]
        factors = [encoder.factors[code] for code in column.parts]
        others = [f for f in factors if list(f.expression.kinds) != [mode]]
        numeric = {f.code for f in others if f.levels is None}
        categorical = {f.code for f in others} - numeric
        if not categorical and (design[i] == design[i, a_row][mode_of_row]).all():
            constants.append(i)
        else:
            terms.setdefault(column.term, (numeric, categorical, []))[2].append(i)
    relations: dict[int, Floats] = {}
    earlier: list[tuple[set[str], set[str], list[int]]] = [(set(), set(), constants)]
    for numeric, categorical, members in terms.values():
        basis = [
            i
            for their_numeric, their_categorical, columns in earlier
            if their_numeric == numeric and their_categorical <= categorical
            for i in columns
            if i not in relations
        ]
        earlier.append((numeric, categorical, members))
        if not basis or len(members) == 1:
            continue
        # The first level goes, as a reference does.
        dependent = _dependent_columns(design, basis + members[::-1], chosen_row)
        if set(dependent) < set(members):
            relations |= dependent
    return relations


def identify(
    encoder: Encoder,
    design: Floats,
    chosen_row: Ints,
    mode: Hashable,
    mode_of_row: Ints,
    fixed: Collection[str],
) -> tuple[list[int], OmittedColumns]:
    """The positions of the design columns to keep, and the omitted columns.

    `chosen_row` gives, for each row, the row of its trip's chosen mode. Within each
    term, the columns of reference levels are tested last, so they are the ones that
    `_dependent` finds to be redundant. A column with a `fixed` coefficient is always
    kept.
    """
    references = reference_levels(encoder)

    def rank(column: DesignColumn) -> int:
        """How many of a column's factors are at their reference level."""
        return sum(
            bool(np.asarray(part)[references[code]] == np.abs(part).sum())
            for code, part in column.parts.items()
            if code in references
        )

    relations: dict[int, Floats] = {}
    for _, group in itertools.groupby(enumerate(encoder.columns), lambda c: c[1].term):
        members = dict(group)
        codes = {code for column in members.values() for code in column.parts}
        if not any(mentions(code).category == mode for code in codes):
            members = {i: c for i, c in members.items() if c.name not in fixed}
        order = sorted(members, key=lambda i: (rank(encoder.columns[i]), -i))
        for i, relation in _dependent_columns(design, order, chosen_row).items():
            if encoder.columns[i].name not in fixed:
                relations[i] = relation
    free = [
        i
        for i, name in enumerate(encoder.names)
        if i not in relations and name not in fixed
    ]
    for i, relation in _levels_of_a_mode(
        encoder, design, chosen_row, mode, mode_of_row, free
    ).items():
        for earlier in relations.values():  # they may rest on this column
            earlier += earlier[i] * relation
        relations[i] = relation
    kept = [i for i in range(len(design)) if i not in relations]
    omitted = sorted(relations)
    if not kept:
        raise SpecificationError(
            "The formula needs a term that differs between the modes of a trip, such "
            f"as C({mode})."
        )
    table = np.reshape([relations[i][kept] for i in omitted], (len(omitted), len(kept)))
    return kept, OmittedColumns(
        encoder.only(omitted), table, [not design[i].any() for i in omitted]
    )
