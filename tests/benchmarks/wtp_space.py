"""Time models with several lognormals, in units of the one with random constants.

Run it as ``python tests/benchmarks/wtp_space.py``. ``TUMODELS_SWISS`` may name a CSV
file of the Swiss route choices, which come with the R package apollo.
"""

import os
import resource
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from workloads import SURVEY, survey

import tumodels as tum

sys.path.insert(0, str(Path(__file__).parents[1]))  # for the tests' helpers
from panels import mixed_model
from support import UTILITY, time_model

NEGATIVE = "-lognormal"
CONSTANTS = {"C(mode)": "normal"}


def swiss_models(path):
    stems = {"time": "tt", "cost": "tc", "headway": "hw", "changes": "ch"}
    columns = {name: {1: f"{stem}1", 2: f"{stem}2"} for name, stem in stems.items()}
    trips = tum.long_format(
        pd.read_csv(path), choice="choice", modes=[1, 2], attributes=columns
    )
    build = partial(
        mixed_model, trips, formula="chosen ~ " + "+".join(stems), person="ID"
    )
    random = dict.fromkeys(stems, NEGATIVE)
    in_money = {name: NEGATIVE for name in stems if name != "cost"}
    return {
        "Swiss, WTP space": partial(
            build, in_money | {"scale": "lognormal"}, space="money"
        ),
        "Swiss, correlated": partial(build, random, correlated=True),
    }


def timed(task):
    start = time.perf_counter()
    result = task()
    return time.perf_counter() - start, result


def fitted(build):
    results = build().fit()
    assert results.converged and np.isfinite(results.bse).all()
    return results


def main():
    persons, trips = survey()
    constants = partial(mixed_model, trips, CONSTANTS, UTILITY)
    random = CONSTANTS | {"time": NEGATIVE, "scale": "lognormal"}
    models = {"WTP space": partial(mixed_model, trips, random, space="money")}
    if path := os.environ.get("TUMODELS_SWISS"):
        models |= swiss_models(path)
    unit = np.median([timed(partial(fitted, constants))[0] for _ in range(3)])
    print(f"On {SURVEY}; three random constants take {unit:.2f} s.")
    for name, build in models.items():
        seconds, results = timed(partial(fitted, build))
        print(
            f"{name:<20}{seconds:6.1f} s{seconds / unit:6.1f} units   "
            f"llf {results.llf:.2f} with an error of {results.llf_error:.3f}"
        )
    joint = tum.JointTimeModeModel(time_model(persons), constants(), on="PeID").fit()
    for name, task in {
        "Score intervals": partial(joint.values_of_time, method="score"),
        "Elasticities": joint.elasticities,
    }.items():
        seconds = timed(task)[0]
        print(f"{name:<20}{seconds:6.1f} s{seconds / unit:6.1f} units")
    print(
        f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} "
        "MB"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
