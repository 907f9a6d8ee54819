"""The data and the models that the benchmarks time."""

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


def time_model(persons):
    return tum.TimeAssignmentModel.from_formula(
        "~ 1",
        persons,
        work="Tw",
        activities=["Tf1"],
        expenses=["Ef1"],
        wage="w",
        committed_time="Tc",
        committed_expenses="Ec",
    )


def mode_model(trips):
    return tum.ModeChoiceModel.from_formula(
        "chosen ~ C(mode) + C(mode):time + cost",
        trips,
        trip="trip",
        mode="mode",
        time="time",
        cost="cost",
        time_unit="minutes",
    )


def joint_model(persons, trips):
    return tum.JointTimeModeModel(time_model(persons), mode_model(trips), on="PeID")
