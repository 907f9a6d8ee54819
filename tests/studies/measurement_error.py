"""Bias and coverage of the VoL under measurement error, beside those of the usual fit.

Usage: ``measurement_error.py MAED_FOLDER [SAMPLES] [DESIGN ...]``

A sample is 737 people, drawn from MAED or from the simulated example, to whose reports
error is added. The target is the fit to the whole population before that. MAED has an
error of its own, so each estimator has its own target there. Intervals are by the delta
method, for the population, with the sandwich. A fit with no maximum counts as a miss.
"""

import sys
import warnings
from functools import cache, partial

import numpy as np
import pandas as pd

import tumodels as tum

ROLES = {"work": "Tw", "wage": "w", "committed_time": "Tc", "committed_expenses": "Ec"}
ESTIMATE = {"Ec": "estimate"}
SIZE = 737
DOUBTS = {"several_maxima", "expenses_nearly_all_error", "time_nearly_all_error"}


@cache
def population(name):
    if name == "MAED":
        return tum.datasets.load_maed(sys.argv[1])[0]
    people = tum.datasets.load_example(40_000, seed=1)[0]
    if name == "three groups":  # log m is no mixture of two normals
        rng = np.random.default_rng(1)
        share = rng.choice([0.15, 0.33, 0.55], len(people)) * rng.uniform(
            0.95, 1.05, len(people)
        )
        people["Ec"] = share * (168 - people["Tc"]) * people["w"]
        work = tum.theory.work_time(
            -0.421, 0.365, people["w"], people["Tc"], people["Ec"]
        )
        people["Tw"] = np.maximum(work + 6 * rng.standard_normal(len(people)), 1)
    return people


def fitted(people, error=None, design=None, **options):
    options = {"infeasible": "drop", "measurement_error": error} | options
    model = tum.TimeAssignmentModel.from_formula("~ 1", people, **ROLES, **options)
    return model.fit(**design or {"cov_type": "HC0"})


@cache
def target(name, allows_for_error):
    error = ESTIMATE if allows_for_error and name == "MAED" else None
    return fitted(population(name), error).vol


def lognormal(size, rng, count=SIZE):
    return np.exp(size * rng.standard_normal(count) - size**2 / 2)


def expenses(size, people, rng):
    return people.assign(Ec=people["Ec"] * lognormal(size, rng, len(people)))


def heavy_tails(people, rng):
    factors = np.exp(0.25 * rng.standard_t(4, SIZE).clip(-10, 10) / np.sqrt(2))
    return people.assign(Ec=people["Ec"] * factors / np.exp(0.25**2 / 2))


def lumps(people, rng):
    """15% of the expenses fall due in one week of ten."""
    return people.assign(Ec=people["Ec"] * (0.85 + 1.5 * (rng.random(SIZE) < 0.1)))


def growing(people, rng):
    size = 0.25 * np.sqrt(people["Ec"] / people["Ec"].mean())
    return people.assign(Ec=people["Ec"] * lognormal(size, rng))


def wages(people, rng):
    return people.assign(w=people["w"] * lognormal(0.2, rng))


def time(size, people, rng):
    people = expenses(size, people, rng)
    return people.assign(Tc=people["Tc"] + 17 * rng.standard_normal(SIZE))


def clustered(people, rng):
    """80 clusters in 8 strata, which share errors and hours; with unequal weights."""
    cluster = np.arange(SIZE) % 80
    factors = lognormal(0.15, rng, 80)[cluster] * lognormal(0.2, rng)
    return people.assign(
        Ec=people["Ec"] * factors,
        Tw=np.maximum(people["Tw"] + rng.normal(0, 2, 80)[cluster], 1),
        cluster=cluster,
        stratum=cluster % 8,
        weight=rng.uniform(0.4, 1.6, SIZE),
    )


def drawn(name, rng, count=SIZE):
    people = population(name)
    return people.iloc[rng.integers(len(people), size=count)].reset_index(drop=True)


def matched(people, rng):
    donors = expenses(0.25, drawn("example", rng, 1500), rng)
    roles = {"work": "Tw", "wage": "w", "committed_time": "Tc"}
    return tum.prepare.match_expenses(
        people.drop(columns="Ec"), donors, expenses=["Ec"], nrep=3, seed=rng, **roles
    )


SURVEY = {
    "design": {
        "cov_type": "cluster",
        "cov_kwds": {"groups": "cluster", "strata": "stratum"},
        "use_t": True,
    },
    "weights": "weight",
}
# By name: the population, what spoils a sample, measurement_error, and other options.
DESIGNS = {
    **{
        f"{name}, {size}": (name, partial(expenses, size), ESTIMATE, {})
        for name in ("MAED", "example")
        for size in (0, 0.1, 0.25, 0.4)
    },
    "MAED, heavy tails": ("MAED", heavy_tails, ESTIMATE, {}),
    "MAED, lumps": ("MAED", lumps, ESTIMATE, {}),
    "MAED, growing": ("MAED", growing, ESTIMATE, {}),
    "MAED, wage": ("MAED", wages, ESTIMATE, {}),
    "MAED, time": ("MAED", partial(time, 0), {"Tc": 17}, {}),
    "MAED, both": ("MAED", partial(time, 0.25), ESTIMATE | {"Tc": 17}, {}),
    "example, both": ("example", partial(time, 0.25), ESTIMATE | {"Tc": 17}, {}),
    "example, clusters": ("example", clustered, ESTIMATE, SURVEY),
    "example, matched": ("example", matched, {"Ec": 0.25}, {}),
    "three groups": ("three groups", partial(expenses, 0.25), ESTIMATE, {}),
}


def outcome(tables, error, options):
    """The VoL, its interval, and whether the fit doubts its account of the error."""
    try:
        if isinstance(tables, list):
            fits = [fitted(table, error, **options) for table in tables]
            results = tum.pool(fits)
        else:
            fits = [results := fitted(tables, error, **options)]
        if not all(fit.converged for fit in fits):
            return np.nan, np.nan, np.nan, True
    except (tum.DataError, tum.SpecificationError):
        return np.nan, np.nan, np.nan, True
    row = results.values_of_time(population=True).loc["VoL"]
    codes = {getattr(text, "code", "") for fit in fits for text in fit.warnings}
    return row["estimate"], row["ci_lower"], row["ci_upper"], bool(codes & DOUBTS)


def study(design, samples):
    name, spoil, error, options = DESIGNS[design]
    rng, lines = np.random.default_rng(0), []
    for _ in range(samples):
        tables = spoil(drawn(name, rng), rng)
        usual = tables
        if "Tc" in error:  # the usual fit refuses a negative duration
            usual = tables.assign(Tc=tables["Tc"].clip(0, 168))
        lines.append([outcome(usual, None, options), outcome(tables, error, options)])
    figures = {}
    for label, rows in zip(("usual", "ours"), np.swapaxes(lines, 0, 1), strict=True):
        truth = target(name, label == "ours" and "Ec" in error)
        value, lower, upper, doubts = rows.T
        figures |= {
            f"{label} bias": np.nanmean(value) / truth - 1,
            f"{label} median": np.nanmedian(value) / truth - 1,
            f"{label} covers": np.mean((lower <= truth) & (truth <= upper)),
        }
    return figures | {
        "sd": np.nanstd(value) / truth,
        "failed": np.isnan(value).mean(),
        "doubts": doubts.mean(),
        "silent misses": np.mean(((truth < lower) | (truth > upper)) & (doubts == 0)),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    count = int(sys.argv[2]) if len(sys.argv) > 2 else 500
    for number, design in enumerate(sys.argv[3:] or DESIGNS):
        table = 100 * pd.DataFrame([study(design, count)], [f"{design:28}"])
        print(table.round(1).to_string(header=not number, col_space=12), flush=True)
