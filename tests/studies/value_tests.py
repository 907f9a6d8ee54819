"""Coverage of the intervals of value_test, on resampled rows of MAED.

Run it as ``TUMODELS_MAED=path/to/maed python tests/studies/value_tests.py``. MAED
stands for the population, with the first five trips of each person. Each design draws
about 737 people from it, with replacement. The truth is the population's own value, and
is also the null hypothesis, so a test's size is 100 less its interval's coverage.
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
TRIPS = TRIPS[TRIPS.groupby("PeID")["trip"].rank(method="dense") <= 5]
# 148 clusters of people with like wages, in 4 strata of like wages.
PERSONS = PERSONS.assign(cluster=(PERSONS["w"].rank(method="first") - 1) // 5)
PERSONS = PERSONS.assign(stratum=PERSONS["cluster"] // 37)
EXPRESSIONS = ["VoL / wage", "VTTS[car] - VTTS[pt]", "VTTS[car] / VTTS[pt]"]


def people(rng, chances):
    rows = rng.choice(len(PERSONS), len(PERSONS), p=chances / chances.sum())
    drawn = PERSONS.take(rows).assign(weight=1 / chances[rows])
    return drawn.assign(unit=np.arange(len(rows)))


def clusters(rng, strata, counts):
    drawn = []
    for members, count in zip(strata, counts, strict=True):
        picks = {"cluster": rng.choice(members, count), "weight": len(members) / count}
        drawn.append(pd.DataFrame(picks))
    return pd.concat(drawn, ignore_index=True).reset_index(names="unit").merge(PERSONS)


DESIGNS = {
    "simple": lambda rng: people(rng, np.ones(len(PERSONS))),
    "weights": lambda rng: people(rng, np.where(PERSONS["w"] > 11, 1.0, 2.0)),
    "clusters": lambda rng: clusters(rng, [np.arange(148)], [148]),
    "strata": lambda rng: clusters(
        rng, np.arange(148).reshape(4, -1), [46, 40, 34, 28]
    ),
}


def fits(persons, design):
    persons = persons.reset_index(drop=True).reset_index(names="copy")
    trips = persons[["PeID", "copy", "unit", "weight", "stratum"]].merge(TRIPS)
    trips = trips.assign(trip=trips.groupby(["copy", "trip"]).ngroup())
    weights = {"weights": "weight"} if design in ("weights", "strata") else {}
    kwds = {"groups": "unit"} | ({"strata": "stratum"} if design == "strata" else {})
    time, mode = (
        model.fit(cov_type="cluster", cov_kwds=kwds)
        for model in (time_model(persons, **weights), mode_model(trips, **weights))
    )
    return dict(zip(EXPRESSIONS, (time, mode, mode), strict=True))


def one_sample(number, truths, methods):
    warnings.simplefilter("ignore")
    found = {}
    for position, (design, draw) in enumerate(DESIGNS.items()):
        rng = np.random.default_rng([2019, position, number])
        for text, fit in fits(draw(rng), design).items():
            truth = truths[text]
            for method in methods:
                row = fit.value_test(
                    f"{text} = {truth}", method=method, population=True, seed=number
                ).iloc[0]
                covers = row["ci_lower"] <= truth <= row["ci_upper"]
                assert covers == (row["pvalue"] >= 0.05), (number, design, text, method)
                found[text, method, design] = covers
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=300)
    parser.add_argument("--methods", nargs="+", default=["delta", "score"])
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    whole = fits(PERSONS.assign(unit=PERSONS["PeID"], weight=1.0), "simple")
    truths = {
        text: fit.value_test(text)["estimate"].item() for text, fit in whole.items()
    }
    found = Parallel(n_jobs=arguments.jobs)(
        delayed(one_sample)(number, truths, arguments.methods)
        for number in range(arguments.samples)
    )
    shares = pd.concat(map(pd.Series, found), axis=1).mean(axis=1)
    print(f"Coverage of 95% intervals, in per cent of {arguments.samples:,} samples:")
    print((100 * shares).unstack()[list(DESIGNS)].round(1).to_string())


if __name__ == "__main__":
    main()
