"""The size of the tests of market segments, of Vuong's test, and of tests under error.

Run it as ``python tests/studies/model_comparison.py [samples]``. The data are
simulated, and every null hypothesis is true. Each figure is a percentage rejected at 5%.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import tumodels as tum

ROLES = {"work": "Tw", "wage": "w", "committed_time": "Tc", "committed_expenses": "Ec"}
PEOPLE = tum.datasets.load_example(400)[0]
DESIGNS = {
    "simple": ({}, {}),
    "weights": ({"weights": "k"}, {}),
    "clusters": ({}, {"groups": "village"}),
    "weights, clusters, strata": (
        {"weights": "k"},
        {"groups": "village", "strata": "region"},
    ),
}


def model(table, formula="~ 1", **options):
    return tum.TimeAssignmentModel.from_formula(formula, table, **ROLES | options)


OPTIMUM = model(PEOPLE).predict([-0.421, 0.365, 1.0])["Tw"]


def survey(rng, is_clustered):
    """People in 80 villages, which share a segment and half of all that is random."""
    village = rng.permutation(400) // 5

    def draw(shared):
        own, common = rng.standard_normal(400), rng.standard_normal(80)[village]
        return np.sqrt(1 - shared) * own + np.sqrt(shared) * common

    shared = 0.5 * is_clustered
    a, b = draw(shared), draw(shared)
    table = PEOPLE.assign(
        village=village, region=village % 4, half=village % 8 < 4, a=a, b=b
    )
    table = table.assign(
        k=rng.uniform(0.3, 3, 400), Tw=(OPTIMUM + 5 * draw(shared)).clip(1)
    )
    return table, (table["Tw"] + 1.5 * (a + b)).clip(1)


def pvalues(rng, options, design):
    table, shifted = survey(rng, bool(design))
    covariance = {"cov_type": "cluster", "cov_kwds": design} if design else {}

    def fit(rows, formula="~ 1", **more):
        return model(rows, formula, **options | more).fit(**covariance)

    pooled, halves = fit(table), [fit(rows) for _, rows in table.groupby("half")]
    found = {
        f"segments, {test}": tum.lr_test(pooled, halves, test=test)["pvalue"].iloc[1]
        for test in ("lr", "score")
    }
    # Both traits shift work alike, and each model has only one of them.
    rivals = [fit(table.assign(Tw=shifted), f"Phi ~ {x}") for x in "ab"]
    found["Vuong"] = tum.vuong_test(*rivals).pvalue
    blurred = table.assign(Ec=table["Ec"] * rng.lognormal(-0.02, 0.2, 400))
    smaller, larger = (
        fit(blurred, formula, measurement_error={"Ec": 0.2})
        for formula in ("~ 1", "Phi ~ a")
    )
    found["a trait under error"] = larger.compare_lr_test(smaller).pvalue
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    count, rng = int(sys.argv[1]) if sys.argv[1:] else 400, np.random.default_rng(0)
    for name, (options, design) in DESIGNS.items():
        frame = pd.DataFrame([pvalues(rng, options, design) for _ in range(count)])
        print(name, (100 * (frame < 0.05).mean()).round(1).to_dict(), flush=True)
