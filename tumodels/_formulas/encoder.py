"""Turning columns into a design matrix, the same way for any later data."""

import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import patsy

from tumodels._arrays import Floats
from tumodels._formulas.columns import Columns
from tumodels._formulas.factors import Factor
from tumodels.exceptions import SpecificationError

MAX_COLUMNS = 200


@dataclass(frozen=True)
class DesignColumn:
    """A product of factors: of each, one contrast column or one numeric column."""

    name: str
    term: str
    parts: dict[str, Floats | int]


@dataclass(frozen=True)
class Encoder:
    """The columns that patsy makes of some terms, without the intercept."""

    factors: dict[str, Factor]
    columns: tuple[DesignColumn, ...]

    @classmethod
    def learn(
        cls, terms: Sequence[patsy.Term], factors: dict[str, Factor], data: Columns
    ) -> "Encoder":
        """Learn the levels from the data, and let patsy code them."""
        codes = dict.fromkeys(f.code for term in terms for f in term.factors)
        if not codes:
            return cls(factors, ())
        stand_ins = {code: factors[code].learn_levels(data) for code in codes}
        _require_modest(terms, factors)
        lookups = [
            patsy.Term([patsy.LookupFactor(f.code) for f in term.factors])
            for term in terms
        ]
        try:
            (info,) = patsy.design_matrix_builders(
                [lookups], lambda: iter([stand_ins]), patsy.EvalEnvironment([])
            )
        except patsy.PatsyError as error:
            raise SpecificationError(f"Cannot code the formula: {error}") from None
        columns = (
            DesignColumn(name, term, parts)
            for name, (term, parts) in zip(
                info.column_names, _products(info, factors), strict=True
            )
        )
        return cls(factors, tuple(column for column in columns if column.parts))

    @property
    def names(self) -> list[str]:
        """The names that patsy gives to the columns."""
        return [column.name for column in self.columns]

    def only(self, positions: Sequence[int]) -> "Encoder":
        """An encoder of some of the columns."""
        return replace(self, columns=tuple(self.columns[i] for i in positions))

    def _values(self, data: Columns) -> dict[str, np.ndarray]:
        """By factor, its numbers, or the codes of its levels."""
        needed = dict.fromkeys(code for item in self.columns for code in item.parts)
        return {
            code: factor.numbers(data)
            if (factor := self.factors[code]).levels is None
            else factor.codes(data)
            for code in needed
        }

    def encode(self, data: Columns) -> Floats:
        """The design, a row per design column."""
        values = self._values(data)
        design = np.empty((len(self.columns), len(data)))
        for row, column in zip(design, self.columns, strict=True):
            _product(column, values, row)
        return design

    def varying_with(self, name: Hashable) -> list[int]:
        """Positions of the columns that have a derivative in a data column."""
        return [
            position
            for position, column in enumerate(self.columns)
            if any(self._differentiable(code, name) for code in column.parts)
        ]

    def using(self, name: Hashable) -> list[int]:
        """Positions of the columns that depend on a data column in any way."""
        return [
            position
            for position, column in enumerate(self.columns)
            if any(self.factors[code].uses(name) for code in column.parts)
        ]

    def _differentiable(self, code: str, name: Hashable) -> bool:
        return self.factors[code].levels is None and self.factors[code].uses(name)

    def derivatives(self, data: Columns, name: Hashable) -> Floats:
        """The derivative of the design in a data column, by the product rule."""
        values = self._values(data)
        derivatives = np.zeros((len(self.columns), len(data)))
        filled = set()
        for code in values:
            if self._differentiable(code, name):
                changed = {**values, code: self.factors[code].derivative(data, name)}
                for i, column in enumerate(self.columns):
                    if code in column.parts and i in filled:
                        derivatives[i] += _product(column, changed, np.empty(len(data)))
                    elif code in column.parts:
                        _product(column, changed, derivatives[i])
                        filled.add(i)
        return derivatives


def _product(
    column: DesignColumn, values: dict[str, np.ndarray], out: Floats
) -> Floats:
    """Multiply the parts in place: on large tables, new memory is the main cost."""
    for position, (code, part) in enumerate(column.parts.items()):
        if isinstance(part, int):
            np.multiply(out if position else 1.0, values[code][part], out=out)
        elif position:
            out *= part[values[code]]
        else:
            part.take(values[code], out=out, mode="clip")
    return out


def _products(
    info: patsy.DesignInfo, factors: dict[str, Factor]
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Term and parts of each column, in patsy's order: the first factor fastest."""
    for term, subterms in info.term_codings.items():
        for subterm in subterms:
            options = {
                factor.name(): list(subterm.contrast_matrices[factor].matrix.T)
                if factor in subterm.contrast_matrices
                else range(factors[factor.name()].width)
                for factor in subterm.factors
            }
            for picks in itertools.product(*reversed(options.values())):
                yield term.name(), dict(zip(options, reversed(picks), strict=True))


def _require_modest(terms: Sequence[patsy.Term], factors: dict[str, Factor]) -> None:
    """Raise if the terms would expand to more than `MAX_COLUMNS` columns."""
    widths = {
        term.name(): math.prod(factors[f.code].width for f in term.factors)
        for term in terms
        if term.factors
    }
    if sum(widths.values()) > MAX_COLUMNS:
        widest = max(widths, key=widths.__getitem__)
        raise SpecificationError(
            f"The term {widest!r} would expand to {widths[widest]:,} columns, and the "
            f"limit for a formula is {MAX_COLUMNS}. Group its categories, or use the "
            "variable as a number; value labels make categories of numbers, unless a "
            "file is read with convert_categoricals=False. For repeated people, fit "
            'with cov_type="cluster".'
        )
