"""The size of segment_test's contrasts across segments, on simulated samples.

Run it as ``python tests/studies/contrasts.py``. Each sample has about 600 people, drawn
with replacement from 3,000, whose outcomes are simulated anew. Women and parents have
other preferences, wages and commitments, and a cluster shares a part of its errors. The
contrast is a difference in differences whose weights are bent to make it exactly 0 in
the population, so every rejection is a false one.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import tumodels as tum

sys.path.insert(0, str(Path(__file__).parents[1]))  # for support.py
from support import time_model

FORMULA, BY = "~ female * kids", ["female", "kids"]
ROLES = {"activities": [], "expenses": []}
DESIGNS = ["plain", "weights", "clusters", "strata"]
SIZE, PER_CLUSTER, SIGMA, SHARED = 600, 5, 4.0, 0.3


def population():
    persons = tum.datasets.load_example(3000, seed=36)[0]
    persons = persons.assign(
        female=(persons["PeGenF"] == "female") * 1,
        kids=(persons["HhCh"] == "household with children") * 1,
        # Clusters of people with like wages, in four strata of like wages.
        cluster=(persons["w"].rank(method="first").astype(int) - 1) // PER_CLUSTER,
    )
    persons["stratum"] = persons["cluster"] // 150
    model = time_model(persons, FORMULA, **ROLES)
    params = dict.fromkeys(model.exog_names, 0.0) | {"sigma_Tw": SIGMA}
    params |= {"theta_w": -0.42, "Phi": 0.36, "Phi:female": 0.03, "theta_w:kids": 0.05}
    truth = model.evaluate(params)
    return persons.assign(Tw=np.ravel(truth.fittedvalues)), truth


def true_contrast(truth, relative):
    """Weights near (1, -1, -1, 1) that add up to 0, and give 0 on the true values."""
    values = truth.values_of_time(BY, relative=relative).xs("VoL", level=-1)["estimate"]
    basis = np.column_stack([np.ones(4), values])
    weights = np.array([1.0, -1, -1, 1])
    weights -= basis @ np.linalg.lstsq(basis, weights, rcond=None)[0]
    return dict(zip(values.index, weights, strict=True))


def people(persons, rng, chances):
    rows = rng.choice(len(persons), SIZE, p=chances / chances.sum())
    return persons.take(rows).assign(weight=1 / chances[rows], unit=np.arange(SIZE))


def clusters(persons, rng, strata, counts):
    drawn = [
        pd.DataFrame({"cluster": rng.choice(ids, count), "weight": len(ids) / count})
        for ids, count in zip(strata, counts, strict=True)
    ]
    return pd.concat(drawn, ignore_index=True).reset_index(names="unit").merge(persons)


def fitted(persons, design, rng):
    if design in ("plain", "weights"):
        is_favoured = (persons["w"] < 11) & (design == "weights")
        sample = people(persons, rng, np.where(is_favoured, 2.5, 1.0))
    elif design == "clusters":
        sample = clusters(persons, rng, [np.arange(600)], [120])
    else:
        sample = clusters(persons, rng, np.arange(600).reshape(4, -1), [42, 34, 26, 18])
    shared = rng.normal(size=SIZE)[sample["unit"]]
    errors = SHARED**0.5 * shared + (1 - SHARED) ** 0.5 * rng.normal(size=SIZE)
    sample = sample.reset_index(drop=True)
    sample["Tw"] = np.maximum(sample["Tw"] + SIGMA * errors, 0.5)
    weights = {"weights": "weight"} if design in ("weights", "strata") else {}
    kwds = {"groups": "unit"} | ({"strata": "stratum"} if design == "strata" else {})
    options = {"plain": {}, "weights": {"cov_type": "HC0"}}.get(
        design, {"cov_type": "cluster", "cov_kwds": kwds}
    )
    return time_model(sample, FORMULA, **ROLES, **weights).fit(**options)


def one_sample(number, persons, contrasts, method, designs):
    warnings.simplefilter("ignore")
    rejected = {}
    for design in designs:
        rng = np.random.default_rng([36, DESIGNS.index(design), number])
        fit = fitted(persons, design, rng)
        for relative, contrast in contrasts.items():
            table = fit.segment_test(
                BY, contrast=contrast, relative=relative, method=method
            )
            pvalue = table.loc[("contrast", "VoL"), "pvalue"]
            row = "VoL / wage" if relative else "VoL"
            rejected[row, design] = (
                np.nan if np.isnan(pvalue) else 1.0 * (pvalue < 0.05)
            )
    return rejected


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=600)
    parser.add_argument("--designs", nargs="+", default=DESIGNS)
    parser.add_argument("--method", default="delta")
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    persons, truth = population()
    contrasts = {relative: true_contrast(truth, relative) for relative in (False, True)}
    for contrast in contrasts.values():
        print("Weights:", np.round(list(contrast.values()), 2))
    samples = Parallel(n_jobs=arguments.jobs)(
        delayed(one_sample)(
            number, persons, contrasts, arguments.method, arguments.designs
        )
        for number in range(arguments.samples)
    )
    rejected = pd.concat(map(pd.Series, samples), axis=1)
    print(f"Rejections by a 5% test, in per cent of {arguments.samples:,} samples:")
    print((100 * rejected.mean(axis=1)).unstack().round(1).to_string())
    print(f"{rejected.isna().sum().sum()} tests had no p-value.")


if __name__ == "__main__":
    main()
