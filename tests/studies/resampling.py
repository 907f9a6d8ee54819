"""Coverage of the intervals and size of the tests, on the real rows of MAED.

Run it as ``TUMODELS_MAED=path/to/maed python tests/studies/resampling.py``. For an
interval, people are drawn with replacement, and the truth is the whole sample's value.
For a test, they are split at random, so that there is nothing to find.
"""

import argparse
import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import tumodels as tum

sys.path.insert(0, str(Path(__file__).parents[1]))  # for support.py
from support import mode_model, time_model

PERSONS, TRIPS = tum.datasets.load_maed(os.environ["TUMODELS_MAED"])
TRIPS = TRIPS[["trip", "PeID", "mode", "chosen", "time", "cost"]]
ROBUST = {"cov_type": "HC0"}
# The model, the options of its fit and of its values, and the row to cover.
INTERVALS = {
    "VoL, delta, Hessian": ({}, {}, {}, "VoL"),
    "VoL, delta, sandwich": ({}, ROBUST, {}, "VoL"),
    "VoL, score": ({}, {}, {"method": "score"}, "VoL"),
    "VoL, score, population": ({}, {}, {"method": "score", "population": True}, "VoL"),
    "VoL, delta, sandwich, intercepts": ({"intercepts": True}, ROBUST, {}, "VoL"),
    "VTTS of walking, delta, by trip": ({}, {}, {}, "VTTS[walk]"),
    "VTTS of walking, delta, by person": ({"person": "PeID"}, {}, {}, "VTTS[walk]"),
    "VTTS of walking, score, by person": (
        {"person": "PeID"},
        {},
        {"method": "score"},
        "VTTS[walk]",
    ),
}


def value(persons, trips, model, fit, values, row):
    built = time_model(persons, **model) if row == "VoL" else mode_model(trips, **model)
    return built.fit(**fit).values_of_time(**values).loc[row]


def one_sample(number, truths):
    warnings.simplefilter("ignore")
    rng = np.random.default_rng([2019, number])
    persons = PERSONS.take(rng.integers(len(PERSONS), size=len(PERSONS)))
    copies = persons[["PeID"]].assign(copy=np.arange(len(persons)))
    trips = copies.merge(TRIPS)
    trips = trips.assign(
        PeID=trips["copy"], trip=trips.groupby(["copy", "trip"]).ngroup()
    )
    found = {}
    for name, how in INTERVALS.items():
        interval = value(persons, trips, *how)
        found[name] = interval["ci_lower"] <= truths[name] <= interval["ci_upper"]
    halves = PERSONS.assign(half=rng.random(len(PERSONS)) < 0.5)
    fits = [time_model(halves, formula).fit(**ROBUST) for formula in ("~ 1", "~ half")]
    for test in ("lr", "wald", "score"):
        found[f"{test} test rejects"] = (
            tum.lr_test(*fits, test=test)["pvalue"].iloc[1] < 0.05
        )
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    count = parser.parse_args().samples
    truths = {
        name: value(PERSONS, TRIPS, *how)["estimate"] for name, how in INTERVALS.items()
    }
    found = Parallel(n_jobs=-1)(
        delayed(one_sample)(number, truths) for number in range(count)
    )
    print(f"In per cent of {count:,} samples:")
    print((100 * pd.DataFrame(found).mean()).round(1).to_string())


if __name__ == "__main__":
    main()
