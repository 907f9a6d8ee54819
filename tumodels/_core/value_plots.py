"""Figures of the values of time."""

from typing import Any

import pandas as pd

from tumodels import _plots
from tumodels._core.frames import as_names
from tumodels._core.messages import suggestion
from tumodels._core.valuation import Valuation
from tumodels._core.values import segment_sources
from tumodels.exceptions import SpecificationError


class ValuePlots(Valuation):
    """Figures drawn from ``values_of_time``."""

    def plot_values(
        self,
        by: Any = None,
        *,
        values: Any = None,
        currency: str = "money",
        ax: _plots.Axes = None,
        **options: Any,
    ) -> _plots.Figure:
        """Plot values of time with their intervals (Hössinger et al., Figure 5).

        Parameters
        ----------
        by : column name, Series, or a list of them, optional
            Segments. A list shows each variable's segments in turn, not crossed.
        values : str or list of str, optional
            Rows of `values_of_time` to show. With `by`, the default is the VoL, or
            every VTTS for a mode choice model; without, all.
        currency : str
            The unit of money, for the axis.
        ax : Axes, optional
            Where to draw.
        **options
            Passed to `values_of_time`.

        Returns
        -------
        Figure
        """
        overall = self.values_of_time(**options)
        rows = as_names(values) or list(overall.index)
        for row in rows:
            if row not in overall.index:
                raise SpecificationError(
                    f"There is no value {row!r}. {suggestion(row, overall.index)}"
                )
        level = f"with {100 * (1 - options.get('alpha', 0.05)):g}% interval"
        if by is None:
            label = f"Value of time ({currency} per hour), {level}"
            return _plots.intervals({"": overall.loc[rows]}, label, None, ax)
        rows = ["VoL"] if values is None and "VoL" in rows else rows
        parts = []
        for source in segment_sources(by):
            table = self.values_of_time([source], **options).to_frame()
            prefix = "" if table.index.names[0] is None else f"{table.index.names[0]}: "
            keys = [(f"{prefix}{segment}", row) for segment, row in table.index]
            parts.append(table.set_axis(pd.MultiIndex.from_tuples(keys)))
        stacked = pd.concat(parts)
        series = {row: stacked.xs(row, level=1) for row in rows}
        single = len(rows) == 1
        label = (
            f"{rows[0] if single else 'Value of time'} ({currency} per hour), {level}"
        )
        mean = float(overall.loc[rows[0], "estimate"]) if single else None
        return _plots.intervals(series, label, mean, ax)

    def plot_vtts(
        self, *, currency: str = "money", ax: _plots.Axes = None, **options: Any
    ) -> _plots.Figure:
        """Plot each mode's VTTS as the VoL less the VTAT (Hössinger et al., Figure 9).

        Parameters
        ----------
        currency : str
            The unit of money, for the axis.
        ax : Axes, optional
            Where to draw.
        **options
            Passed to `values_of_time`, such as ``by``. A time assignment model needs
            ``vtts``.

        Returns
        -------
        Figure
        """
        table = self.values_of_time(options.pop("by", None), **options).to_frame()
        keys = [key if isinstance(key, tuple) else (key,) for key in table.index]
        modes = [
            (key[:-1], key[-1][5:-1]) for key in keys if key[-1].startswith("VTAT[")
        ]
        if not modes:
            raise SpecificationError(
                "The split needs a VoL and a VTTS. Use a joint model, or a time "
                'assignment model with vtts={"car": 12.4}.'
            )
        names = ["\n".join(map(str, (mode, *segment))) for segment, mode in modes]
        series = {
            name: table.take(
                [keys.index((*at, row.format(mode))) for at, mode in modes]
            ).set_axis(names)
            for name, row in (
                ("VTTS = VoL − VTAT", "VTTS[{}]"),
                ("VoL", "VoL"),
                ("VTAT", "VTAT[{}]"),
            )
        }
        level = f"{100 * (1 - options.get('alpha', 0.05)):g}% intervals"
        return _plots.grouped_bars(
            series, f"Value ({currency} per hour), with {level}", ax
        )
