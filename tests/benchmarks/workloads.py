"""The data that the benchmarks use."""

import os

import numpy as np
import pandas as pd

import tumodels as tum

MAED = os.environ.get("TUMODELS_MAED")
SURVEY = "MAED" if MAED else "the simulated example"


def survey():
    return tum.datasets.load_maed(MAED) if MAED else tum.datasets.load_example()


def repeated(frame, times):
    """Copies of a table, as further people with their own trips."""
    copy = np.repeat(np.arange(times), len(frame))
    large = frame.take(np.tile(np.arange(len(frame)), times))
    large.index = pd.RangeIndex(len(large))  # under pandas 2, reset_index would copy
    for key in frame.columns.intersection(["PeID", "trip"]):
        large[key] += copy * 10**6
    return large


def mode_columns(trips, minutes=1):
    """The columns of ``C(mode) + C(mode):time + cost``; time counts in `minutes`."""
    dummies = np.eye(len(trips["mode"].cat.categories))[trips["mode"].cat.codes]
    times = dummies * trips[["time"]].to_numpy() / minutes
    return np.column_stack([dummies[:, 1:], times, trips["cost"]])


def peer_arrays(trips, columns):
    """Design, choice, mode, trip, person and availability, with a row per mode."""
    trip, mode = pd.factorize(trips["trip"])[0], pd.Categorical(trips["mode"]).codes
    shape = trip.max() + 1, mode.max() + 1
    design, person = np.zeros((*shape, columns.shape[1])), np.zeros(shape, int)
    chosen, available = np.zeros((2, *shape), int)
    design[trip, mode], chosen[trip, mode] = columns, trips["chosen"]
    available[trip, mode], person[trip] = 1, trips[["PeID"]]
    trip, mode = np.indices(shape)
    flat = [array.ravel() for array in (chosen, mode, trip, person, available)]
    return design.reshape(-1, columns.shape[1]), *flat
