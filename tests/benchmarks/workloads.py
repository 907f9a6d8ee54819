"""The data that the benchmarks use."""

import os

import numpy as np

import tumodels as tum

MAED = os.environ.get("TUMODELS_MAED")
SURVEY = "MAED" if MAED else "the simulated example"


def survey():
    return tum.datasets.load_maed(MAED) if MAED else tum.datasets.load_example()


def repeated(frame, times):
    """Copies of a table, as further people with their own trips."""
    copy = np.repeat(np.arange(times), len(frame))
    large = frame.take(np.tile(np.arange(len(frame)), times)).reset_index(drop=True)
    for key in frame.columns.intersection(["PeID", "trip"]):
        large[key] += copy * 10**6
    return large
