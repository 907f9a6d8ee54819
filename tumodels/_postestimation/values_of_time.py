"""The values of time of any fit, for the sample and by segment."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from tumodels._arrays import Floats, Seed
from tumodels._fit.argument_types import ColumnsLike
from tumodels._fit.family import Fit
from tumodels._inference.delta_method import delta_errors
from tumodels._messages import Message, require_option
from tumodels._optimisation.progress import progress
from tumodels._postestimation.intervals import (
    METHODS,
    delta_note,
    intervals,
    warn_of_idle_nrep,
)
from tumodels._postestimation.mean_values import (
    add_sampling_error,
    at_level,
    is_default_trips,
    mean_values,
    value_keys,
    value_table,
)
from tumodels._postestimation.score_intervals import ScoreTest, fit_for
from tumodels._postestimation.summary import caveats, segment_caveats
from tumodels._postestimation.value_table import (
    STATISTICS,
    OutsideValues,
    RowKey,
    ValueTable,
)
from tumodels._report.frame import (
    ResultFrame,
    critical_value,
    interval_frame,
    result_frame,
    with_options,
)
from tumodels._report.labels import Labels
from tumodels._report.options import Notes
from tumodels._value_keys import keyed, keys_among


def _row_name(key: RowKey, names: Sequence[Hashable]) -> str:
    """A row in words, such as ``the VoL`` or ``the VoL for class 2``."""
    parts = [
        str(level) if name is None else f"{name} {level}"
        for name, level in zip(names, key[:-1], strict=False)
    ]
    return f"the {key[-1]}" + (f" for {' and '.join(parts)}" if parts else "")


def _score_intervals(
    fit: Fit, table: ValueTable, index: pd.Index, alpha: float, population: bool
) -> tuple[pd.DataFrame, list[Message]]:
    """Intervals that invert the robust score test, with their notes.

    `margins` holds the distances of each row's two ends from its estimate. The standard
    errors are the sandwich's, and only guide the search for the ends.
    """
    test = ScoreTest(fit)
    fit, covariance, df = test.fit, test.covariance, test.df
    values = table.estimates(fit.params)
    gradient = fit.gradient(table.estimates)
    errors = delta_errors(gradient, covariance)
    frame = interval_frame(values, errors, index, alpha, df)
    scaled_gradient = gradient * fit.scales[fit.free]
    critical = critical_value(alpha, df)
    estimated_rows = np.flatnonzero(errors > 1e-7 * np.abs(values)).tolist()
    margins: dict[int, Floats] = {}
    with progress("Score intervals", len(estimated_rows)) as bar:
        for row in estimated_rows:
            # Rows that differ by a constant, as the VoL and the VTAW do, move together.
            tolerance = 1e-7 * np.abs(scaled_gradient[row]).max()
            parallel_rows = [
                i
                for i in margins
                if np.allclose(scaled_gradient[i], scaled_gradient[row], 0, tolerance)
            ]
            if parallel_rows and not table.median:
                margins[row] = margins[parallel_rows[0]]
            else:
                profile = test.profile(partial(table.estimate, row))
                ends = profile.interval(critical, errors[row])
                margins[row] = np.subtract(ends, values[row])
            frame.iloc[row, 2:] = values[row] + margins[row]
            bar.update()
    open_ends = np.isinf(frame.iloc[:, 2:].to_numpy())
    add_sampling_error(fit, table, frame, alpha, population, df, gradient)
    names = [_row_name(key, index.names) for key in table.keys]
    return frame, test.notes(alpha, open_ends, names)


def unit_note(
    statistic: str,
    population: bool,
    relative: bool,
    currency: str | None,
    in_test: bool = False,
) -> Message:
    """The note on the statistic and the unit of a table's values, or of a test's."""
    unit = "shares of the mean wage" if relative else f"{currency or 'money'} per hour"
    if population:
        unit += ", for the population"
    opening = STATISTICS[statistic]
    if in_test:
        opening = f"The values are {opening.lower()}"
    return Message("unit", f"{opening} {unit}.")


def row_notes(table: ValueTable, rows: Iterable[int]) -> list[Message]:
    """The notes on what some rows are means of, and on outside values among them."""
    rows = list(rows)
    quantities = [table.means[i].quantity for row in rows for i in table.terms[row]]
    kinds = {quantity.kind: quantity.over for quantity in quantities}
    notes = []
    if "VTTS" in kinds:
        text = f"The VTTS is over {kinds['VTTS']}"
        text += ", and the VoL over people." if "VoL" in kinds else "."
        notes.append(Message("averaged_over", text))
    if any(not table.terms[row] and not table.outside_errors[row] for row in rows):
        text = "A VTTS given with no standard error is taken as exact."
        notes.append(Message("exact_outside_value", text))
    return notes


def values_of_time(
    fit: Fit,
    by: ColumnsLike | None = None,
    *,
    method: str = "delta",
    alpha: float = 0.05,
    at: str = "predicted",
    trips: str | pd.DataFrame = "available",
    vtts: OutsideValues | None = None,
    nrep: int | None = None,
    seed: Seed = None,
    n_jobs: int = 1,
    statistic: str = "mean",
    population: bool = False,
    relative: bool = False,
    currency: str | None = None,
    labels: Labels = None,
    digits: int | None = None,
    notes: Notes = True,
) -> ResultFrame:
    r"""Mean values of time, in money per hour, with standard errors.

    VoL, the value of leisure
        What a person would pay for one more hour of free time. It is the value of
        time as a resource: the marginal utility of time over that of money.
    VTAW, the value of time assigned to work
        What an hour at work is worth in itself, apart from its pay. It is negative
        for someone who dislikes their last hour of work.
    wage
        What an hour of work pays. It is data, shown because people choose their
        hours so that the wage and the VTAW add up to the VoL.
    VTTS, the value of travel time savings
        What a traveller would pay to shorten a trip on a mode by an hour.
    VTAT, the value of time assigned to travel
        What an hour on a mode is worth in itself. A shorter trip frees an hour, worth
        the VoL, and takes away an hour of travel, worth the VTAT. So the more
        pleasant a mode, the higher its VTAT and the lower its VTTS.

    A time assignment model gives the first three, a mode choice model the VTTS, and
    a joint model all five.

    The errors are those of the estimates, for the people and trips at hand.
    The wage involves no estimate, and has the error of a sample mean.

    Parameters
    ----------
    by : column name, Series, or a list of them, optional
        Segments, to average within.
    method : {"delta", "score", "krinsky-robb", "bootstrap"}
        How the intervals are found. ``"score"`` inverts the robust score test, and
        holds best when the model is not quite right; its ``std_err`` is the
        sandwich's. No interval leaves the range that its value can take.
    alpha : float
        One minus the confidence level.
    at : {"predicted", "observed"}
        The hours of work at which the VoL and the VTAW are taken.
    trips : {"available", "chosen"} or DataFrame
        The trips that a mode's VTTS is averaged over: those on which it is available,
        those on which it was chosen, or a long table of reference trips. `by` then
        names columns of that table. This matters if the VTTS varies between trips.
    vtts : dict, optional
        Another study's VTTS by mode, from which to get the VTAT: a number, a
        pair ``(value, std_err)``, or with `by` a dict of those by segment.
    nrep : int, optional
        Draws; by default 2,000 for Krinsky-Robb and 999 for the bootstrap.
    seed : int or Generator, optional
        Seed of the draws.
    n_jobs : int
        Bootstrap replicates to run at once.
    statistic : {"mean", "median", "sd"}
        Over the people or the trips, and over their random coefficients. The VTAT is
        the difference of two medians, and has no ``"sd"``.
    population : bool
        Add the sampling variance of the people themselves, for the value in the
        population that they were drawn from.
    relative : bool
        Divide each value by the mean wage, of its segment if there is one.
    currency : str, optional
        The unit of money, for the note under the table.
    labels, digits, notes
        How the table prints and exports, as in `tumodels.summary_table`.

    Returns
    -------
    ResultFrame
        ``estimate``, ``std_err``, ``ci_lower`` and ``ci_upper`` for ``VoL``,
        ``VTAW``, ``wage``, ``VTTS[mode]`` and ``VTAT[mode]``, as far as the model
        has them. ``attrs["n_failed"]`` counts the draws that failed.

    Notes
    -----
    Let :math:`w` be a person's wage, :math:`\tau` the length of the period, :math:`T_c`
    committed time, :math:`E_c` committed expenses less other income, and :math:`T_w`
    the hours of work. Let :math:`V_i` be the utility of mode :math:`i`, with travel
    time :math:`t_i` and cost :math:`c_i`. Then

    .. math::

        \mathrm{VoL} &= \frac{w T_w - E_c}{\Phi \, (\tau - T_c - T_w)} \\
        \mathrm{VTAW} &= \mathrm{VoL} - w \\
        \mathrm{VTTS}_i &= \frac{\partial V_i / \partial t_i}
                                {\partial V_i / \partial c_i} \\
        \mathrm{VTAT}_i &= \mathrm{VoL} - \mathrm{VTTS}_i

    where :math:`\Phi` is the parameter ``Phi``, the weight of freely chosen goods in
    utility relative to that of free time. The VoL and the VTAW are computed person by
    person, and the VTTS for each of the `trips`. They are then
    averaged, under the survey weights. If the VTTS has no mean, as under a normal cost
    coefficient, its median is given.

    For a mean :math:`g(\theta)` with gradient :math:`G`, and estimates with covariance
    :math:`\Sigma`, the delta method's standard error is :math:`\sqrt{G' \Sigma G}`.

    References
    ----------
    Jara-Díaz, S. (2020). Transport and time use: the values of leisure, work and
    travel. *Transport Policy*. doi:10.1016/j.tranpol.2019.12.001.

    Hössinger, R. et al. (2019). A joint time-assignment and expenditure-allocation
    model: value of leisure and value of time assigned to travel for specific population
    segments. *Transportation*. doi:10.1007/s11116-019-10022-w.

    Examples
    --------
    >>> import tumodels as tum
    >>> persons, _ = tum.datasets.load_example(200)
    >>> columns = dict(
    ...     work="Tw", activities=["Tf1"], expenses=["Ef1"],
    ...     wage="w", committed_time="Tc", committed_expenses="Ec")
    >>> model = tum.TimeAssignmentModel.from_formula("~ 1", persons, **columns)
    >>> values = model.fit().values_of_time(vtts={"car": 12.0})
    >>> print(values.to_frame()[["estimate", "std_err"]].round(1))
               estimate  std_err
    VoL             8.2      0.7
    VTAW           -4.7      0.7
    wage           12.9      0.4
    VTTS[car]      12.0      0.0
    VTAT[car]      -3.8      0.7

    These people value leisure below their wage, so they dislike their last hour of
    work. The VTTS of 12, from another study, exceeds the VoL: they dislike driving too.
    """
    require_option("method", method, METHODS)
    require_option("statistic", statistic, STATISTICS)
    population, relative = bool(population), bool(relative)
    unit = unit_note(statistic, population, relative, currency)
    is_default = (
        (method, at, statistic, population, relative)
        == ("delta", "predicted", "mean", False, False)
        and by is None
        and vtts is None
        and is_default_trips(trips)
    )
    if is_default and fit.family.observations is None and len(mean_values(fit)):
        frame = at_level(fit, mean_values(fit), alpha)
        lines = [unit.followed_by(delta_note(fit, alpha)), *caveats(fit)]
        result = result_frame(frame, lines, keys=keyed(frame.index, value_keys(fit)))
        return with_options(result, labels, digits, notes)
    tested = fit_for(method, fit)
    table, index = value_table(tested, by, at, vtts, statistic, relative, trips)
    counts: dict[str, int] = {}
    if method == "score":
        warn_of_idle_nrep(method, nrep)
        frame, how = _score_intervals(tested, table, index, alpha, population)
    else:
        frame, how, counts = intervals(
            fit, table.estimates, index, method, alpha, nrep, seed, n_jobs
        )
        add_sampling_error(fit, table, frame, alpha, population)
    lines = [unit.followed_by(*how), *row_notes(table, range(len(table.keys)))]
    lines += segment_caveats(fit, by) + caveats(fit, errors=method != "score")
    keys = keys_among(table.value_keys)
    result = result_frame(frame, lines, keys=keys, method_notes=how, **counts)
    return with_options(result, labels, digits, notes)
