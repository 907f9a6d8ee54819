"""Multipliers of the utility's terms, and the scale as the multiplier of all of them.

Each column ``z[m]`` of a multiplier's formula has a parameter ``g[m]``, and applies to
some columns of the design. Design column ``k`` then enters the utility as ::

    design[k] * exp(sum(g[m] * z[m] for m if applies[m, k]))

In the code, ``scaling`` holds these columns ``z``: first those of ``multipliers=``, and
then those of ``scale=``.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tumodels._arrays import Bools, Floats, Ints
from tumodels._formulas.columns import Columns
from tumodels._formulas.encoder import DesignColumn, Encoder
from tumodels._messages import counted, listed
from tumodels._mode_choice.specification.random_coefficients import columns_named
from tumodels._parameters import MODE_CHOICE, Parameter
from tumodels.exceptions import DataError, SpecificationError


@dataclass(frozen=True)
class Multipliers:
    """The learnt formulas of the multipliers, by their keys, and that of the scale.

    `design` has the columns of the utility, and `omitted` those that were left out.
    """

    by_key: Mapping[str, Encoder]
    scale: Encoder
    design: Sequence[DesignColumn]
    omitted: Sequence[DesignColumn]

    @cached_property
    def of_terms(self) -> Encoder:
        """The columns of all multipliers but the scale."""
        columns = [c for encoder in self.by_key.values() for c in encoder.columns]
        return Encoder(self.scale.factors, tuple(columns))

    @property
    def n_of_terms(self) -> int:
        """The number of columns before those of the scale."""
        return len(self.of_terms.columns)

    def parameters(self) -> list[Parameter]:
        """The parameters ``mult_<key>:<column>``, and then ``scale:<column>``."""
        named = [(f"mult_{key}", key, encoder) for key, encoder in self.by_key.items()]
        return [
            Parameter(
                f"{prefix}:{c.name}",
                MODE_CHOICE,
                f"{prefix}:{c.term}",
                scaling=True,
                multiplies=(key, c.name) if key else (),
            )
            for prefix, key, encoder in [*named, ("scale", "", self.scale)]
            for c in encoder.columns
        ]

    @cached_property
    def applies(self) -> Bools:
        """For each column of ``scaling``, the design columns that it multiplies."""
        size, rows = len(self.design), []
        for key, encoder in self.by_key.items():
            named = columns_named(key, [*self.design, *self.omitted], "multipliers")
            if min(named) >= size:
                raise SpecificationError(
                    f"multipliers names {key!r}, which has no coefficient: it is the "
                    "reference level, or does not differ between the modes of a trip. "
                    "Take it out."
                )
            if not encoder.columns:
                raise SpecificationError(
                    f"The multiplier of {key!r} has no variable. Give it one, as in "
                    '"~ np.log(dist / 10)", or take it out.'
                )
            rows += [np.isin(np.arange(size), named)] * len(encoder.columns)
        rows += [np.ones(size, bool)] * len(self.scale.columns)
        return np.array(rows, bool).reshape(-1, size)

    def columns_moved_by(self, name: Hashable) -> list[int]:
        """The design columns whose multiplier, the scale apart, uses a data column."""
        using = self.applies[self.of_terms.using(name)]
        return np.flatnonzero(using.any(axis=0)).tolist()

    def encode(self, data: Columns, design: Floats, trip: Ints) -> Floats:
        """The columns of ``scaling`` on some rows, which have this `design`.

        An infinite value, as the log of 0 is, becomes 0 if what it multiplies is 0.
        """
        with np.errstate(invalid="ignore"):  # a dummy's 0 times the log of 0
            values = self.of_terms.encode(data)
        keys = [key for key, encoder in self.by_key.items() for _ in encoder.columns]
        for m, (key, column) in enumerate(
            zip(keys, self.of_terms.columns, strict=True)
        ):
            undefined = ~np.isfinite(values[m])
            needed = undefined.copy()
            needed[undefined] = design[np.ix_(self.applies[m], undefined)].any(axis=0)
            if needed.any():
                raise DataError(
                    f"{column.term!r} in the multiplier of {key!r} is infinite in "
                    f"{counted(needed.sum(), 'row')} where that term is not 0 (index "
                    f"{listed(data.rows.labels[needed])}). Look for the log of 0 or a "
                    "division by 0. Change the multiplier, give it to fewer modes, or "
                    "leave these trips out."
                )
            values[m, undefined] = 0
        return np.vstack([values, self._of_scale(data, trip)])

    def _of_scale(self, data: Columns, trip: Ints) -> Floats:
        """The columns of the scale formula, which must each have one value per trip."""
        values = self.scale.encode(data)
        for column, row in zip(self.scale.columns, values, strict=True):
            of_trip = np.empty(trip.max(initial=0) + 1)
            of_trip[trip] = row
            varies = np.abs(row - of_trip[trip]) > 1e-9 * np.abs(row).max(initial=0)
            if varies.any():
                raise DataError(
                    f"The scale's term {column.term!r} varies within a trip, in the "
                    f"rows {listed(data.rows.labels[varies])}. A scale multiplies all "
                    "utilities of a trip alike, so use columns with one value per trip."
                )
        return values
