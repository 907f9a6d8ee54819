"""Descriptive statistics of a model's variables, which need no fit.

With `shares` the weights of a segment, scaled to add up to 1::

    mean = values @ shares
    std  = sqrt((values - mean)**2 @ shares / (1 - shares @ shares))

Under equal weights that divisor gives the usual ``n - 1``.
"""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from tumodels._arrays import Floats
from tumodels._fit.argument_types import ColumnsLike
from tumodels._fit.family import Family
from tumodels._fit.observed import TRIPS, Observed
from tumodels._fit.segments import Segment, segment_sources
from tumodels._messages import Message
from tumodels._postestimation.mean_values import ordered_index
from tumodels._report.frame import ResultFrame, result_frame, units_note, with_options
from tumodels._report.labels import Labels
from tumodels._report.options import Notes
from tumodels._report.segments import WHOLE_SAMPLE, Description, segment_label
from tumodels._value_keys import keys_among, plain_label
from tumodels.exceptions import SpecificationError

_COLUMNS = ["nobs", "mean", "std", "min", "max"]
_BY_TRIP = ", by trip"


def segments_in_turn(family: Family, by: ColumnsLike | None) -> dict[str, Segment]:
    """The whole sample and each variable's segments, by their labels."""
    labelled = {WHOLE_SAMPLE: Segment()}
    for source in [] if by is None else segment_sources(by):
        (variable,), segments = family.segments([source])
        for segment in segments:
            if segment.latent is not None:
                raise SpecificationError(
                    "Classes are not observed, so they cannot split the data. The "
                    "results' class_profile() describes them."
                )
            labelled[segment_label(variable, segment.key[0], labelled)] = segment
    return labelled


def _statistics(values: Floats, weights: Floats) -> list[float]:
    used = np.isfinite(values) & (weights > 0)
    if not used.any():
        return [0, *[np.nan] * 4]
    values, shares = values[used], weights[used] / weights[used].sum()
    low, high = values.min(), values.max()
    mean = np.clip(values @ shares, low, high)  # exact for a constant
    spread = np.nan
    if len(values) > 1:
        spread = np.sqrt((values - mean) ** 2 @ shares / (1 - shares @ shares))
    return [len(values), mean, spread, low, high]


def _weights_in(segment: Segment, variable: Observed) -> Floats:
    mask = segment.trips if variable.of == TRIPS else segment.persons
    return variable.weights if mask is None else variable.weights * mask


def _notes(variables: list[Observed]) -> list[Message]:
    notes = []
    if any(np.ptp(variable.weights) for variable in variables):
        text = "Means and standard deviations are weighted, and counts are not."
        notes.append(Message("weighted_means", text))
    if any(variable.of == TRIPS for variable in variables):
        notes.append(
            Message(
                "variables_by_mode",
                "A mode's share and availability are over all trips, and its "
                "attributes over the trips on which it is available.",
            )
        )
    return notes


def describe(
    family: Family,
    by: ColumnsLike | None,
    labels: Labels = None,
    currency: str | None = None,
    digits: int | None = None,
    notes: Notes = True,
) -> ResultFrame:
    """The statistics of each variable, for the whole sample and any segments."""
    variables = family.observed()
    of_people = {variable.name for variable in variables if variable.of != TRIPS}
    variables = [
        replace(item, name=f"{item.name}{_BY_TRIP}")
        if item.of == TRIPS and item.name in of_people
        else item
        for item in variables
    ]
    keys, lines = [], []
    counts: dict[str, dict[Hashable, int]] = {}
    for label, segment in segments_in_turn(family, by).items():
        for variable in variables:
            weights = _weights_in(segment, variable)
            keys.append((label, plain_label(variable.name)))
            lines.append(_statistics(variable.values, weights))
            counts.setdefault(variable.of, {})[label] = int((weights > 0).sum())
    table: ResultFrame = Description(lines, ordered_index(keys, [None, None]), _COLUMNS)
    if by is None:
        frame = pd.DataFrame(lines, [name for _, name in keys], _COLUMNS)
        table = result_frame(frame, [])
    # A segment or a dummy is called "variable: level".
    texts = (str(text).removesuffix(_BY_TRIP) for key in keys for text in key)
    table.attrs.update(
        notes=_notes(variables)
        + units_note(family.units_in(currency or "money"), currency),
        counts=counts,
        keys=keys_among(item.name for item in variables),
        names=list(dict.fromkeys(name for t in texts for name in t.split(": ", 1))),
        has_own_notes=notes is not True,
    )
    return with_options(table, labels, digits, notes)
