"""Simulated panels of choices, and their likelihood by plain quadrature."""

import numpy as np
import pandas as pd
from scipy.special import logsumexp
from support import mode_model

UTILITY = "chosen ~ C(mode) + time + cost"
MODES = ["bus", "car", "rail", "walk"]


def panel(people, trips=6, seed=0, extra=0):
    """Four modes with random attributes. A person's trips may differ in number."""
    rng = np.random.default_rng(seed)
    person = np.repeat(np.arange(people), trips)
    trip = np.repeat(np.arange(len(person)), 4)
    frame = pd.DataFrame(
        {
            "PeID": person[trip] + 1,
            "trip": trip,
            "mode": np.tile(MODES, len(person)),
            "time": rng.uniform(10, 60, len(trip)),
            "cost": rng.uniform(1, 6, len(trip)),
            "female": person[trip] % 2,
            "source": np.where(trip % 3, "revealed", "stated"),
            "k": 1 + person[trip] % 3,
            **{f"x{i}": rng.normal(size=len(trip)) for i in range(extra)},
        }
    )
    frame["chosen"] = (frame["mode"] == "bus") * 1
    return frame[(frame["mode"] != "rail") | (trip % 4 > 0)].reset_index(drop=True)


def with_choices(frame, utility, seed=1):
    """Choose by a utility per row, with Gumbel errors."""
    utility = utility + np.random.default_rng(seed).gumbel(size=len(frame))
    best = pd.Series(np.asarray(utility), frame.index).groupby(frame["trip"]).idxmax()
    return frame.assign(chosen=frame.index.isin(best) * 1)


def tastes(frame, count, seed=2):
    """Standard normals of each row's person."""
    normals = np.random.default_rng(seed).normal(size=(count, frame["PeID"].max()))
    return normals[:, frame["PeID"] - 1]


def varied(frame):
    """People who differ in their cost's coefficient and in their liking of the car."""
    a, b = tastes(frame, 2)
    liking = (0.4 + 1.2 * (0.5 * a + 0.75**0.5 * b)) * (frame["mode"] == "car")
    price = -np.exp(-0.7 + 0.6 * a) * frame["cost"]
    return with_choices(frame, -0.06 * frame["time"] + price + liking)


def mixed_model(frame, random, formula=UTILITY, **options):
    return mode_model(frame, formula, **{"person": "PeID", "random": random} | options)


def grid(dimensions, nodes=41):
    """The trapezoid rule for standard normals."""
    line = np.linspace(-6.5, 6.5, nodes)
    points = np.reshape(np.meshgrid(*[line] * dimensions), (dimensions, -1))
    weights = np.exp(-(points**2).sum(axis=0) / 2)
    return points, weights / weights.sum()


def columns(frame):
    """Each column as an array of rows by 1, and a dummy for each mode."""
    found = {name: frame[name].to_numpy()[:, None] for name in frame}
    return found | {mode: 1.0 * (found["mode"] == mode) for mode in MODES}


def logsums(frame, utilities, nest=(), scale=1.0):
    """Each row's log probability and its trip's logsum, by point."""
    trip, mode = pd.factorize(frame["trip"])[0], frame["mode"].map(MODES.index)
    table = np.full((4, trip.max() + 1, utilities.shape[1]), -np.inf)
    table[mode, trip] = utilities
    inside = np.isin(MODES, nest)
    if inside.any():
        inclusive = logsumexp(table[inside] / scale, axis=0)
        table[inside] = table[inside] / scale + (scale - 1) * inclusive
    total = logsumexp(table, axis=0)
    return (table - total)[mode, trip], total[trip]


def by_person(frame, log_p):
    """The log probability of each person's choices, by point."""
    chosen = frame["chosen"].to_numpy() == 1
    return pd.DataFrame(log_p[chosen]).groupby(frame["PeID"][chosen].to_numpy()).sum()
