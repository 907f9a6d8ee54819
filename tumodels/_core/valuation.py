"""The values of time of any fitted model, for the sample and by segment."""

import itertools
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from tumodels._core.arrays import Floats, Seed
from tumodels._core.covariance import delta_errors, interval_frame
from tumodels._core.derived import DerivedInference
from tumodels._core.messages import require_option, warn
from tumodels._core.values import Quantity, Segment, ValueTable, segment_sources
from tumodels._tables.frame import ResultFrame, result_frame
from tumodels.exceptions import DataWarning, SpecificationError


class Valuation(DerivedInference):
    """``values_of_time`` and what is built on it."""

    def _quantities(self, at: str) -> list[Quantity]:
        """What this model can value; each kind of results adds its own."""
        return []

    @cached_property
    def _no_value(self) -> str:
        """Why there is nothing to value, if that is so."""
        return (
            "A value of time needs a time and a cost in the formula. Name their "
            "columns with time= and cost= when you build the model."
        )

    def _segments(self, sources: list[Any]) -> tuple[list[Any], list[Segment]]:
        """The names of the segmenting variables, and the segments."""
        raise NotImplementedError

    def _caveats(self, errors: bool = True) -> list[str]:
        """The warnings of the fit, for any table that is derived from it."""
        raise NotImplementedError

    def _value_table(
        self, by: Any, at: str = "predicted", vtts: Mapping[Any, Any] | None = None
    ) -> tuple[ValueTable, pd.Index]:
        require_option("at", at, ("predicted", "observed"))
        quantities = self._quantities(at)
        if not quantities:
            raise SpecificationError(self._no_value)
        if at == "observed" and not any(item.kind == "VoL" for item in quantities):
            warn(
                'at="observed" concerns hours of work, so it does nothing here.',
                DataWarning,
            )
        if by is None:
            table = ValueTable.build(quantities, outside=vtts)
            return table, pd.Index([key[0] for key in table.keys])
        names, segments = self._segments(segment_sources(by))
        table = ValueTable.build(quantities, segments, vtts)
        return table, _ordered_index(table.keys, [*names, None])

    def values_of_time(
        self,
        by: Any = None,
        *,
        method: str = "delta",
        alpha: float = 0.05,
        at: str = "predicted",
        vtts: Mapping[Any, Any] | None = None,
        nrep: int | None = None,
        seed: Seed = None,
        n_jobs: int = 1,
        currency: str | None = None,
    ) -> ResultFrame:
        """Mean values of time, in money per hour, with standard errors.

        The errors are those of the estimates, for the people and trips at hand.
        The wage involves no estimate, and has the error of a sample mean.

        Parameters
        ----------
        by : column name, Series, or a list of them, optional
            Segments, to average within.
        method : {"delta", "krinsky-robb", "bootstrap"}
            How the errors and intervals are found.
        alpha : float
            One minus the confidence level.
        at : {"predicted", "observed"}
            The hours of work at which the VoL and the VTAW are taken.
        vtts : dict, optional
            Another study's VTTS by mode, from which to get the VTAT: a number, a
            pair ``(value, std_err)``, or with `by` a dict of those by segment.
        nrep : int, optional
            Draws; by default 2,000 for Krinsky-Robb and 999 for the bootstrap.
        seed : int or Generator, optional
            Seed of the draws.
        n_jobs : int
            Bootstrap replicates to run at once.
        currency : str, optional
            The unit of money, for the note under the table.

        Returns
        -------
        ResultFrame
            ``estimate``, ``std_err``, ``ci_lower`` and ``ci_upper`` for ``VoL``,
            ``VTAW``, ``wage``, ``VTTS[mode]`` and ``VTAT[mode]``, as far as the model
            has them. ``attrs["n_failed"]`` counts the draws that failed.
        """
        unit = f"In {currency or 'money'} per hour."
        plain = (method, at) == ("delta", "predicted") and by is None and vtts is None
        if plain and self.model._built is None and len(self._values):
            kept = self._values
            frame = interval_frame(kept["estimate"], kept["std_err"], kept.index, alpha)
            return result_frame(frame, [unit, *self._caveats()])
        table, index = self._value_table(by, at, vtts)
        frame, notes, counts = self._intervals(
            table.estimates, index, method, alpha, nrep, seed, n_jobs
        )
        _add_independent(frame, self._sampling_errors(table), alpha)
        notes = [" ".join([unit, *notes])]
        if vtts is not None and not all(
            table.outside_errors[i] for i in _outside(table)
        ):
            notes.append("A VTTS given with no standard error is taken as exact.")
        return result_frame(frame, notes + self._caveats(), **counts)

    def _sampling_errors(self, table: ValueTable) -> Floats:
        """Errors that do not come from the estimates: of wages and outside values."""
        errors = np.array(table.outside_errors)
        params, sampling = self._estimates.params, self._estimates.sampling
        for row, key in enumerate(table.keys):
            if key[-1] == "wage":
                pull = table.pull(row, params, self.nobs)[None]
                errors[row] = np.sqrt(sampling.outer(pull).item())
        return errors

    @cached_property
    def _values(self) -> pd.DataFrame:
        """The default table; empty for a model with nothing to value."""
        if not self._quantities("predicted"):
            return interval_frame(np.empty(0), np.empty(0), [])
        table, index = self._value_table(None)
        frame = self._delta(table.estimates, index)
        _add_independent(frame, self._sampling_errors(table), 0.05)
        return frame

    def segment_test(self, by: Any, *, alpha: float = 0.05) -> ResultFrame:
        """Test whether the values of time differ between segments.

        The errors cover both the estimates and the chance of who was sampled into
        each segment. Without the second, any two groups would differ, since an
        error in the estimates moves both means together.

        Parameters
        ----------
        by : column name, Series, or a list of them
            The segments.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        ResultFrame
            For each pair of segments and each value: the difference as ``estimate``,
            its error and interval, a z ``statistic`` and its ``pvalue``. Values that
            the model makes equal in both segments are left out.
        """
        table, _ = self._value_table(by)
        params, sampling = self._estimates.params, self._estimates.sampling
        values, gradient = table.estimates(params), self._gradient(table.estimates)
        pairs = [
            (i, j)
            for i, j in itertools.combinations(range(len(values)), 2)
            if table.keys[i][-1] == table.keys[j][-1]
            and abs(values[i] - values[j]) > 1e-12 * np.abs(values).max()
        ]
        if not pairs:
            raise SpecificationError(
                "There is no difference to test: by= makes one segment, or the model "
                "gives all the same values. Interact time or cost with the variable."
            )
        order = {
            key: i for i, key in enumerate(dict.fromkeys(k[:-1] for k in table.keys))
        }
        pairs.sort(key=lambda pair: [order[table.keys[i][:-1]] for i in pair])
        earlier, later = np.transpose(pairs)
        slopes = gradient[later] - gradient[earlier]
        pulls = np.array([table.pull(i, params, self.nobs) for i in range(len(values))])
        robust = self.cov_type != "nonrobust"
        joint = sampling.outer(
            np.vstack([pulls, self._influence()]) if robust else pulls
        )
        covariance, shared = np.split(joint[: len(pulls)], [len(pulls)], axis=1)
        variance = delta_errors(slopes, self._covariance) ** 2
        variance += covariance[later, later] + covariance[earlier, earlier]
        variance -= 2 * covariance[later, earlier]
        if robust:
            variance += 2 * (slopes * (shared[later] - shared[earlier])).sum(axis=1)
        names = [", ".join(map(str, key[:-1])) for key in table.keys]
        keys = [(f"{names[j]} minus {names[i]}", table.keys[i][-1]) for i, j in pairs]
        frame = interval_frame(
            values[later] - values[earlier],
            np.sqrt(np.where(variance > 0, variance, np.nan)),
            _ordered_index(keys, [None, None]),
            alpha,
        )
        frame["statistic"] = frame["estimate"] / frame["std_err"]
        frame["pvalue"] = 2 * stats.norm.sf(frame["statistic"].abs())
        note = (
            "Differences in money per hour. The errors cover the estimates and the "
            "sampling of each segment. p-values are not corrected for multiple tests."
        )
        return result_frame(frame, [note, *self._caveats()])


def _outside(table: ValueTable) -> list[int]:
    return [row for row, terms in enumerate(table.terms) if not terms]


def _ordered_index(keys: list[tuple[Any, ...]], names: list[Any]) -> pd.MultiIndex:
    """Levels in order of appearance, so that ``.loc`` works with no sorting."""
    levels = [list(dict.fromkeys(level)) for level in zip(*keys, strict=True)]
    codes = [
        [level.index(key[depth]) for key in keys] for depth, level in enumerate(levels)
    ]
    return pd.MultiIndex(levels, codes, names=names)


def _add_independent(frame: pd.DataFrame, errors: Floats, alpha: float) -> None:
    """Widen errors and intervals, in place, by independent normal errors."""
    rows = errors > 0
    part = frame[rows]
    margin = stats.norm.ppf(1 - alpha / 2) * errors[rows]
    frame.loc[rows, "std_err"] = np.hypot(part["std_err"], errors[rows]).to_numpy()
    for limit, sign in (("ci_lower", -1), ("ci_upper", 1)):
        reach = part[limit] - part["estimate"]
        widened = part["estimate"] + sign * np.hypot(reach, margin)
        frame.loc[rows, limit] = widened.to_numpy()
