"""Scenarios and elasticities of any fit, by sample enumeration.

Both compare the mean prediction on changed data with that on the data of the fit. An
elasticity is a central difference between two scenarios, which scale one driver by
``1 - h`` and ``1 + h``, with ``h = _SMALL_CHANGE``::

    elasticity = (high - low) / (2 * h * base)
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from tumodels._arrays import Floats, Seed
from tumodels._fit.argument_types import Changes, ColumnLike, ColumnsLike
from tumodels._fit.family import Fit
from tumodels._fit.scenario_outcomes import UNSTATED, WELFARE, Comparison
from tumodels._fit.segments import Segment, segment_sources
from tumodels._formulas.expression import NoDerivative
from tumodels._input.arguments import as_dict
from tumodels._input.frames import as_names
from tumodels._integration.quadrature import NEGLIGIBLE_ERROR, integration_error
from tumodels._messages import Message, listed, warn
from tumodels._optimisation.progress import tracked
from tumodels._postestimation.intervals import intervals
from tumodels._postestimation.mean_values import ordered_index
from tumodels._postestimation.summary import caveats, segment_caveats
from tumodels._report.frame import ResultFrame, result_frame, units_note, with_options
from tumodels._report.labels import Labels
from tumodels._report.notes import flagged
from tumodels._report.options import Notes
from tumodels._value_keys import keys_among, plain_label
from tumodels.exceptions import DataWarning, SpecificationError

_INPUTS = ("wage", "committed_time", "committed_expenses", "nonlabor_income")
_SMALL_CHANGE = 1e-5


def _inexact_changes(
    labels: pd.Index, errors: Floats, changes: Floats, levels: Floats
) -> list[Message]:
    """A note on the change with the largest integration error, if that is over 0.1%."""
    with np.errstate(all="ignore"):
        relative = np.where(errors > 1e-9 * np.abs(levels), errors / np.abs(changes), 0)
    worst = int(relative.argmax())
    if not relative[worst] > NEGLIGIBLE_ERROR:
        return []
    label = ", ".join(map(str, np.atleast_1d(np.array(labels[worst], object))))
    return [
        Message(
            "inexact_change",
            "Averaging over the random coefficients leaves an integration error of up "
            f"to {relative[worst]:.1%} of a change; that is for {label}.",
        )
    ]


def scenario(
    fit: Fit,
    persons: Changes | None = None,
    trips: Changes | None = None,
    *,
    by: ColumnsLike | None = None,
    trips_per_period: float | Hashable = UNSTATED,
    max_work: float | ColumnLike | None = None,
    method: str | None = None,
    alpha: float = 0.05,
    nrep: int | None = None,
    seed: Seed = None,
    n_jobs: int = 1,
    labels: Labels = None,
    currency: str | None = None,
    digits: int | None = None,
    notes: Notes = True,
) -> ResultFrame:
    r"""Predict what changed wages, commitments or trips would do.

    Parameters
    ----------
    persons, trips : DataFrame or dict, optional
        A changed copy of the model's data, or new columns by name: values, or
        functions of the data. To withdraw a mode, leave out its rows or mark
        them unavailable.
    by : column name, Series, or a list of them, optional
        Segments, as they are before the change. In a joint model, a segment of trips
        shows the time use and the whole welfare of the people who make such trips.
    trips_per_period : float or column name
        In a joint model, the trips that a person makes in the period. The
        change in their mean expected time and cost, times this, moves the
        person's commitments.
    max_work : float or column, optional
        A cap on work, in the model's unit of time, as under a law that shortens the
        week. People who could not pay their committed expenses within it are left out.
    method : {"delta", "krinsky-robb", "bootstrap"}, optional
        Adds ``change`` with its ``std_err``, ``ci_lower`` and ``ci_upper``.
    alpha, nrep, seed, n_jobs
        As in `values_of_time`.
    labels, currency, digits, notes
        How the table prints and exports, as in `tumodels.summary_table`.

    Returns
    -------
    ResultFrame
        Means under ``base`` and ``scenario``, and ``change_pct``. People or
        trips that the scenario makes infeasible are left out of both, with a
        warning, and listed in ``attrs["infeasible_persons"]`` and
        ``attrs["infeasible_trips"]``. With random coefficients,
        ``attrs["integration_error"]`` has that of each row's change.

    Notes
    -----
    For an outcome with prediction :math:`\hat y(x_n)` and survey weights :math:`a_n`
    that add up to 1, where the scenario changes the data from :math:`x_n` to
    :math:`x'_n`,

    .. math::

        \text{base} = \sum_n a_n \hat y(x_n), \qquad
        \text{scenario} = \sum_n a_n \hat y(x'_n)

    and ``change_pct`` is 100 times their difference over the base. Both are
    predictions, so a scenario that changes nothing gives exactly 0. Rows of welfare are
    changes in money, with a base of 0. The welfare of travel is NaN, with a warning,
    where it is not identified, as for a change in income under ``C(mode):income``.

    References
    ----------
    Munizaga, M., Jara-Díaz, S., Greeven, P. and Bhat, C. (2008). Econometric
    calibration of the joint time assignment-mode choice model. *Transportation Science*
    42(2), 208-219.

    Examples
    --------
    The change in hours of work, in per cent, if every wage rose by a tenth:

    >>> import tumodels as tum
    >>> persons, _ = tum.datasets.load_example(200)
    >>> columns = dict(
    ...     work="Tw", activities=["Tf1"], expenses=["Ef1"],
    ...     wage="w", committed_time="Tc", committed_expenses="Ec")
    >>> model = tum.TimeAssignmentModel.from_formula("~ 1", persons, **columns)
    >>> table = model.fit().scenario({"w": lambda data: 1.1 * data["w"]})
    >>> print(round(table.loc["Tw", "change_pct"], 1))
    -6.3
    """
    persons, trips = as_dict(persons, "persons"), as_dict(trips, "trips")
    comparison = fit.family.scenarios.compare(
        fit.params, persons, trips, trips_per_period, max_work
    )
    names: Sequence[Hashable] = []
    segments = [Segment()]
    if by is not None:
        names, segments = fit.family.segments(segment_sources(by))

    @np.errstate(all="ignore")
    def by_row(params: Floats) -> dict[tuple[Hashable, ...], tuple[float, float]]:
        tables = zip(segments, comparison.outcomes(params, segments), strict=True)
        return {
            (*s.key, name): pair for s, rows in tables for name, pair in rows.items()
        }

    def changes(params: Floats) -> Floats:
        before, after = np.transpose(list(by_row(params).values()))
        return after - np.where(welfare, 0.0, before)

    outcomes = by_row(fit.params)
    rows = [(*row[:-1], plain_label(row[-1])) for row in outcomes]
    index = pd.Index([row[-1] for row in rows])
    welfare = index.isin(WELFARE)
    if by is not None:
        index = ordered_index(rows, [*names, None])
    reference, changed = np.transpose(list(outcomes.values()))
    # A welfare row starts from 0; its `reference` is what its percentage refers to.
    base = np.where(welfare, 0.0, reference)
    with np.errstate(all="ignore"):
        percent = np.where(changed == base, 0, 100 * (changed - base) / reference)
    percent[np.isinf(percent)] = np.nan
    frame = pd.DataFrame(
        {"base": base, "scenario": changed, "change_pct": percent}, index=index
    )
    lines = list(comparison.notes)
    lines += units_note(fit.family.units_in(currency or "money"), currency)
    if (base < 0).any():
        text = "On a negative base, a positive percentage is a fall."
        lines.append(Message("negative_base", text))
    if np.isnan(percent[~np.isnan(changed)]).any():
        text = "A change from a base of zero has no percentage."
        lines.append(Message("zero_base", text))
    attrs: dict[str, object] = dict(comparison.left_out)
    attrs["keys"] = keys_among(row[-1] for row in outcomes)
    if fit.estimates.integration is not None:
        errors = integration_error(partial(changes, fit.params), changed - base)
        attrs["integration_error"] = dict(zip(index, errors.tolist(), strict=True))
        lines += _inexact_changes(index, errors, changed - base, reference)
    if method is not None:
        uncertainty, method_notes, _ = intervals(
            fit, changes, index, method, alpha, nrep, seed, n_jobs
        )
        frame = pd.concat(
            [frame, uncertainty.rename(columns={"estimate": "change"})], axis=1
        )
        first, *rest = method_notes
        lines.append(first.followed_by(*rest).about("For the change"))
    for warning in comparison.warnings:
        warn(warning, DataWarning)
    lines += segment_caveats(fit, by)
    lines += flagged(comparison.warnings) + caveats(fit, errors=method is not None)
    return with_options(result_frame(frame, lines, **attrs), labels, digits, notes)


def compare_scenarios(
    fit: Fit,
    scenarios: Mapping[str, Mapping[str, Changes]],
    *,
    trips_per_period: float | Hashable = UNSTATED,
    labels: Labels = None,
    currency: str | None = None,
    digits: int | None = None,
    notes: Notes = True,
) -> ResultFrame:
    """Set several scenarios side by side, as in Table 2 of Munizaga et al.

    Parameters
    ----------
    scenarios : dict
        By name, a dict with the ``persons``, the ``trips`` or both, as `scenario`
        takes them.
    trips_per_period : float or column name
        As in `scenario`.
    labels, currency, digits, notes
        How the table prints and exports, as in `tumodels.summary_table`.

    Returns
    -------
    ResultFrame
        The ``base``, and under each name the change in per cent. Welfare is in money.
    """
    scenarios = {
        name: as_dict(changes, f"The scenario {name!r}")
        for name, changes in as_dict(scenarios, "scenarios").items()
    }
    for name, changes in scenarios.items():
        if (
            name == "base"
            or not isinstance(changes, Mapping)
            or set(changes) - {"persons", "trips", "max_work"}
        ):
            raise SpecificationError(
                'Write each scenario as {"name": {"persons": ..., "trips": ...}}, with '
                f'another name than "base". {name!r} is not.'
            )
    base = scenario(fit, trips_per_period=trips_per_period, currency=currency)
    columns = {"base": base["base"]}
    lines = []
    for name, changes in tracked(scenarios.items(), "Scenarios"):
        table = scenario(
            fit,
            changes.get("persons"),
            changes.get("trips"),
            max_work=changes.get("max_work"),
            trips_per_period=trips_per_period,
            currency=currency,
        )
        columns[name] = table["change_pct"].mask(
            table.index.isin(WELFARE), table["scenario"]
        )
        lines += [
            note.about(str(name))
            for note in table.attrs["notes"]
            if note not in base.attrs["notes"]
        ]
        if not np.allclose(
            table["base"],
            base["base"].reindex(table.index),
            rtol=1e-9,
            atol=0,
            equal_nan=True,
        ):
            lines.append(
                Message(
                    "other_base",
                    "The percentages are of the means of those who remain, not of the "
                    "column base.",
                    advice="scenario() shows those means.",
                ).about(str(name))
            )
    note = Message(
        "scenario_columns",
        "Each scenario's column is its change in per cent, but welfare is in "
        f"{currency or 'money'}.",
    )
    # No percentage of welfare is shown here.
    shared = [
        text.changed(details="") if text.code == "welfare" else text
        for text in base.attrs["notes"]
    ]
    lines = [note, *shared, *lines]
    result = result_frame(pd.concat(columns, axis=1), lines, keys=base.attrs["keys"])
    return with_options(result, labels, digits, notes)


@np.errstate(all="ignore")
def _elasticities(
    pairs: Mapping[Hashable, list[Comparison]],
    segments: Sequence[Segment],
    params: Floats,
) -> dict[tuple[Hashable, ...], float]:
    """By segment, outcome and driver, from the scenarios on either side of the base."""
    values = {}
    sides = {
        driver: [side.outcomes(params, segments) for side in pair]
        for driver, pair in pairs.items()
    }
    for k, segment in enumerate(segments):
        for label in dict.fromkeys(
            name for lower, _ in sides.values() for name in lower[k]
        ):
            for driver, (lower, upper) in sides.items():
                base, low = lower[k].get(label, (0, 0))
                if base != 0 and label not in WELFARE + _INPUTS:
                    change = (upper[k][label][1] - low) / (2 * _SMALL_CHANGE * base)
                    # Adding 0.0 turns -0.0 into 0.0.
                    values[*segment.key, plain_label(label), driver] = change + 0.0
    return values


def elasticities(
    fit: Fit,
    *,
    trips_per_period: float | Hashable = UNSTATED,
    attributes: Hashable | Sequence[Hashable] | None = None,
    by: ColumnsLike | None = None,
    method: str | None = None,
    alpha: float = 0.05,
    nrep: int | None = None,
    seed: Seed = None,
    n_jobs: int = 1,
    labels: Labels = None,
    currency: str | None = None,
    digits: int | None = None,
    notes: Notes = True,
) -> ResultFrame:
    r"""Elasticities of the mean predictions.

    Each is the relative change of a mean in `scenario` when the driver changes
    by the same small proportion for everyone.

    Parameters
    ----------
    trips_per_period : float or column name
        As in `scenario`.
    attributes : str or list of str, optional
        Numeric columns of the utility to take as the drivers instead, mode by mode. A
        trait with one value per trip, such as income, is one driver for all modes.
    by : column or list of columns, optional
        Segments, as in `scenario`.
    method : {"delta", "krinsky-robb", "bootstrap"}, optional
        Gives standard errors and intervals, in a table with a row for each elasticity.
    alpha, nrep, seed, n_jobs
        As in `values_of_time`.
    labels, currency, digits, notes
        How the table prints and exports, as in `tumodels.summary_table`.

    Returns
    -------
    ResultFrame
        Outcomes by drivers: ``wage``, ``committed_time``, ``committed_expenses``
        and each mode's time and cost, as in ``cost[car]``. With `method`, the driver is
        the last level of the index.

    Notes
    -----
    With :math:`\bar y(k)` the mean prediction when everyone's driver is multiplied by
    :math:`k`, the elasticity is

    .. math::

        \left. \frac{d \log \bar y}{d \log k} \right|_{k=1} \approx
        \frac{\bar y(1 + h) - \bar y(1 - h)}{2 h \, \bar y(1)}, \qquad h = 10^{-5}

    It is the elasticity of the mean, which is not the mean of people's elasticities.

    Examples
    --------
    >>> import tumodels as tum
    >>> persons, _ = tum.datasets.load_example(200)
    >>> columns = dict(
    ...     work="Tw", activities=["Tf1"], expenses=["Ef1"],
    ...     wage="w", committed_time="Tc", committed_expenses="Ec")
    >>> model = tum.TimeAssignmentModel.from_formula("~ 1", persons, **columns)
    >>> print(round(model.fit().elasticities().loc["Tw", "wage"], 2))
    -0.69
    """
    drivers = fit.family.scenarios.drivers(as_names(attributes) or None)
    if not drivers and as_names(attributes):
        raise SpecificationError(
            f"There is no elasticity in {listed(as_names(attributes))}, which is 0 on "
            "every row. For a change from 0, use scenario()."
        )
    if not drivers:
        raise SpecificationError(
            "For elasticities, name the columns time= or cost= in the model, or name "
            "the drivers with attributes=."
        )
    names: Sequence[Hashable] = []
    segments = [Segment()]
    if by is not None:
        names, segments = fit.family.segments(segment_sources(by))
    pairs: dict[Hashable, list[Comparison]] = {}
    refused: dict[Message, list[str]] = {}
    warnings: list[Message] = []
    for driver, scaled in tracked(drivers.items(), "Elasticities"):
        sides = []
        try:
            for factor in (1 - _SMALL_CHANGE, 1 + _SMALL_CHANGE):
                changes = scaled(factor)
                comparison = fit.family.scenarios.compare(
                    fit.params,
                    changes.get("persons"),
                    changes.get("trips"),
                    trips_per_period,
                )
                sides.append(comparison)
        except NoDerivative as error:
            refused.setdefault(error.reason, []).append(driver)
            continue
        warnings += comparison.warnings
        pairs[plain_label(driver)] = sides
    warnings += [
        why.about(f"No elasticity for {listed(which)}")
        for why, which in refused.items()
    ]
    if not pairs:
        raise SpecificationError(" ".join(warnings))
    compute = partial(_elasticities, pairs, segments)
    values = compute(fit.params)
    text = "Per cent change of the mean, for 1% more of the driver for everyone."
    lines = [Message("elasticities", text), *units_note("", currency)]
    lines += [
        note for submodel in fit.submodels for note in submodel.prediction_notes()
    ]
    warnings = list(dict.fromkeys(warnings))
    for warning in warnings:
        warn(warning, DataWarning)
    lines += segment_caveats(fit, by)
    lines += flagged(warnings) + caveats(fit, errors=method is not None)
    if method is None:
        rows = list(dict.fromkeys(key[:-1] for key in values))
        index = (
            ordered_index(rows, [*names, None]) if names else [row[0] for row in rows]
        )
        table = [
            [values.get((*row, driver), np.nan) for driver in pairs] for row in rows
        ]
        frame = pd.DataFrame(table, index, list(pairs))
    else:
        frame, method_notes, _ = intervals(
            fit,
            lambda params: np.array([*map(compute(params).get, values)], float),
            ordered_index(list(values), [*names, None, "driver"]),
            method,
            alpha,
            nrep,
            seed,
            n_jobs,
        )
        lines[0] = lines[0].followed_by(*method_notes)
    (outcomes,) = next(iter(pairs.values()))[0].outcomes(fit.params, [Segment()])
    result = result_frame(frame, lines, keys=keys_among([*drivers, *outcomes]))
    return with_options(result, labels, digits, notes)
