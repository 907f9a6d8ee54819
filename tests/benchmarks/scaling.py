"""Show how time and memory grow with the sample, each case in its own process.

Run it as ``python tests/benchmarks/scaling.py``, on Linux or macOS.
"""

import gc
import json
import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from workloads import SURVEY, repeated, survey

sys.path.insert(0, str(Path(__file__).parents[1]))  # for support.py
from support import joint_model, mode_model, time_model

import tumodels as tum

MEGABYTE = 2**20 if sys.platform == "darwin" else 2**10  # in the unit of ru_maxrss
MILLION_PEOPLE = 1357


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / MEGABYTE


def weeks_from_episodes(count):
    """The time from two days of 25 episodes for each of `count` people to weeks."""
    rng = np.random.default_rng(0)
    episodes = pd.DataFrame(
        {
            "person": np.repeat(np.arange(count), 50),
            "day": np.tile(np.repeat(["weekday", "weekend"], 25), count),
            "doing": rng.integers(0, 4, 50 * count),
            "hours": 24 * rng.dirichlet(np.ones(25), 2 * count).ravel(),
        }
    )
    start = time.perf_counter()
    totals = tum.prepare.diary_totals(
        episodes,
        person="person",
        period="day",
        category="doing",
        duration="hours",
        mapping={0: "Tc", 1: "Tc", 2: "job", 3: "free"},
    )
    tum.prepare.estimate_week(totals, person="person", day="day", columns=["Tc"])
    return time.perf_counter() - start, peak_megabytes()


def measure(kind, times):
    """Seconds from the formula to the standard errors, and the peak of the process."""
    if kind == "episodes, thousands of people":
        return weeks_from_episodes(1000 * times)
    persons, trips = survey()
    persons = repeated(persons, times)
    if kind not in ("time", "error"):
        trips = repeated(trips, times)
    if kind == "joint, one person with 5,000 trips":
        busy = np.unique(trips["trip"])[:5000]
        trips.loc[trips["trip"].isin(busy), "PeID"] = persons["PeID"].iloc[0]
    builders = {"time": lambda: time_model(persons), "mode": lambda: mode_model(trips)}
    builders["error"] = lambda: time_model(
        persons, activities=[], expenses=[], measurement_error={"Ec": "estimate"}
    )
    build = builders.get(kind, lambda: joint_model(persons, trips))
    seconds = []
    for _ in range(3):
        gc.collect()  # the last model must not count toward this one's memory
        start = time.perf_counter()
        assert build().fit().converged
        seconds.append(time.perf_counter() - start)
    return np.median(seconds), peak_megabytes()


def main():
    print(f"On copies of {SURVEY}. Memory is the whole process, with the data.")
    cases = {
        "time": (1, 10, 100, MILLION_PEOPLE),
        "error": (14, 140),
        "episodes, thousands of people": (10, 100),
        "mode": (1, 10, 100),
        "joint": (1, 10, 100),
        "joint, one person with 5,000 trips": (10,),
    }
    for kind, sizes in cases.items():
        print(kind)
        found = {}
        for times in sizes:
            output = subprocess.check_output(
                [sys.executable, __file__, kind, str(times)]
            )
            seconds, memory = found[times] = json.loads(output)
            line = f"  x{times:<6}{seconds:8.3f} s{memory:8.0f} MB"
            if times / 10 in found:
                growth = np.divide(found[times], found[times / 10])
                line += f"   growth: time {growth[0]:.1f}, memory {growth[1]:.1f}"
            print(line, flush=True)


if __name__ == "__main__":
    if len(sys.argv) == 3:
        print(json.dumps(measure(sys.argv[1], int(sys.argv[2]))))
    else:
        main()
