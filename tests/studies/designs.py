"""The size of every test and interval, under each survey design and kind of model.

Run it as ``python tests/studies/designs.py FOLDER``. Every sample is simulated from a
true model, so each 5% test should reject, and each 95% interval miss, in 5% of them. A
test that says it is unreliable, or has no value, does not count.
"""

import argparse
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats
from scipy.linalg import hadamard

import tumodels as tum

sys.path.insert(0, str(Path(__file__).parents[1]))  # for support.py
from support import mode_model, time_model

PEOPLE, TRIPS_EACH, MODES = 400, 6, ["bike", "car", "pt", "walk"]
TWINS = 100  # who stand twice in their cluster, so that its members are not independent
TIME = {
    "theta_w": -0.42,
    "Phi": 0.365,
    "theta_Tf1": 0.73,
    "phi_Ef1": 0.226,
    "sigma_Tw": 6.1,
    "sigma_Tf1": 6.8,
    "sigma_Ef1": 39.0,
    "rho_Tw_Tf1": -0.7,
    "rho_Tw_Ef1": 0.34,
    "rho_Tf1_Ef1": -0.45,
}
CHOICE = {
    "C(mode)[T.car]": 0.6,
    "C(mode)[T.pt]": 0.2,
    "C(mode)[T.walk]": -0.2,
    "time": -0.06,
    "cost": -0.4,
}
RANDOM = {"C(mode)[T.car]": "normal"}
REPLICATES = [f"replicate{i}" for i in range(16)]
DESIGNS = {
    "plain": {},
    "weights": {},
    "12 clusters": {"cov_type": "cluster", "cov_kwds": {"groups": "area"}},
    "15 strata": {
        "cov_type": "cluster",
        "cov_kwds": {"groups": "psu", "strata": "stratum"},
    },
    "16 replicates": {
        "cov_type": "replicates",
        "cov_kwds": {"weights": REPLICATES, "scale": 4 / 16},
    },
}


def time_use(tables, weights, larger=False, **options):
    formula = "~ g" if larger else "~ 1"
    return time_model(tables[0], formula, weights=weights, **options)


def logit(tables, weights, larger=False, **options):
    formula = "chosen ~ C(mode) + time + cost" + " + C(mode):g + time:g" * larger
    return mode_model(tables[1], formula, weights=weights, person="PeID", **options)


def nested(tables, weights, larger=False):
    return logit(tables, weights, larger, nests={"motor": ["car", "pt"]})


def mixed(tables, weights, larger=False):
    return logit(tables, weights, larger, random=RANDOM)


def lee(tables, weights, larger=False):
    """With several trips each, Lee's model can be simulated only with no links."""
    pairs = [("Tw", mode) for mode in MODES] if larger else None
    parts = time_use(tables, weights), logit(tables, None)
    return tum.JointTimeModeModel(*parts, on="PeID", correlations=pairs)


def effects(tables, weights, larger=False):
    parts = time_use(tables, weights, larger), mixed(tables, None)
    return tum.JointTimeModeModel(*parts, on="PeID", correlations=[("Tw", *RANDOM)])


def classes(tables, weights, larger=False):
    return tum.LatentClassModel(logit(tables, weights, larger), specific=["time"])


def deviations(tables, weights, larger=False):
    """Three standard deviations of 0, which lie on a boundary."""
    return logit(tables, weights, random={"C(mode)": "normal"} if larger else None)


def segments(tables, weights, larger=False):
    """Eight segments of about 50 people."""
    return time_model(tables[0], "~ C(eighth)" if larger else "~ 1", weights=weights)


@dataclass(frozen=True)
class Kind:
    """How to build a model and a larger one, its true parameters, and what to watch."""

    build: Callable
    truth: dict
    parameter: str
    value: str
    samples: int
    options: dict = field(default_factory=dict)


MIXED = CHOICE | {"sd_C(mode)[T.car]": 1.2}
CLASSES = {name: value for name, value in CHOICE.items() if name != "time"}
CLASSES |= {"time[1]": -0.03, "time[2]": -0.15, "class[2]": -0.6}
KINDS = {
    "time": Kind(time_use, TIME, "Phi", "VoL", 400),
    "logit": Kind(logit, CHOICE, "cost", "VTTS[car]", 200),
    "nested": Kind(nested, CHOICE | {"lambda_motor": 0.6}, "cost", "VTTS[car]", 200),
    "mixed": Kind(mixed, MIXED, "cost", "VTTS[car]", 100, {"draws": 32}),
    "Lee": Kind(lee, TIME | CHOICE, "Phi", "VTAT[car]", 100),
    "effects": Kind(
        effects,
        TIME | MIXED | {"rho_Tw_C(mode)[T.car]": 0.4},
        "rho_Tw_C(mode)[T.car]",
        "VTAT[car]",
        120,
        {"draws": 32},
    ),
    "classes": Kind(classes, CLASSES, "cost", "VTTS[car]", 100),
    "deviations": Kind(deviations, CHOICE, "cost", "VTTS[car]", 100, {"draws": 32}),
    "segments": Kind(segments, TIME, "Phi", "VoL", 100),
}
RESAMPLED = {"time": 100, "logit": 50}  # the samples that also get a bootstrap


@cache
def population():
    """The explanatory variables, which are the same in every sample."""
    rng = np.random.default_rng(0)
    persons = tum.datasets.load_example(PEOPLE)[0]
    persons = persons[["PeID", "w", "Tw", "Tf1", "Tc", "Ef1", "Ec"]]
    rows = np.arange(PEOPLE * TRIPS_EACH * len(MODES))
    trips = pd.DataFrame(
        {
            "PeID": persons["PeID"].to_numpy().repeat(TRIPS_EACH * len(MODES)),
            "trip": rows // len(MODES),
            "mode": pd.Categorical.from_codes(rows % len(MODES), MODES),
            "time": rng.uniform(5, 60, len(rows)),
            "cost": rng.uniform(0.5, 6, len(rows)),
            "chosen": rows % len(MODES) == rows // len(MODES) % len(MODES),
        }
    )
    return persons, trips


def surveyed(tables, design, rng):
    """The tables with weights, clusters, replicates and a variable of no effect."""
    persons, trips = tables
    psu = rng.permutation(PEOPLE) % 30
    columns = pd.DataFrame(
        {
            "PeID": persons["PeID"],
            "g": rng.integers(2, size=PEOPLE),
            "eighth": rng.permutation(PEOPLE) % 8,
            "weight": rng.lognormal(0, 0.5, PEOPLE),
            "area": rng.choice(12, PEOPLE, p=np.linspace(1, 3, 12) / 24),
            "psu": psu,
            "stratum": psu // 2,
        }
    )
    if design == "16 replicates":  # Fay's balanced half samples
        signs = hadamard(16)[1:][psu // 2] * (-1) ** psu[:, None]
        columns[REPLICATES] = (1 + signs / 2) * columns[["weight"]].to_numpy()
    found = []
    for table in (persons, trips):
        merged = table.merge(columns)
        if DESIGNS[design]:
            twins = merged[merged["PeID"].isin(persons["PeID"][:TWINS])]
            keys = merged.columns.intersection(["PeID", "trip"])
            twins = twins.assign(**{key: twins[key] + 10**6 for key in keys})
            merged = pd.concat([merged, twins], ignore_index=True)
        merged.attrs = table.attrs
        found.append(merged)
    return found


@cache
def true_model(name):
    return KINDS[name].build(population(), None)


def simulated(name, rng):
    drawn = true_model(name).simulate(KINDS[name].truth, rng)
    if isinstance(drawn, tuple):
        return drawn
    return (population()[0], drawn) if "trip" in drawn else (drawn, population()[1])


def true_values(model, truth):
    """The values of the people at hand. Each part has those of the joint model."""
    if not isinstance(model, tum.JointTimeModeModel):
        return model.evaluate(truth).values_of_time()["estimate"]
    vol = model.time_model.evaluate(TIME).vol
    return {"VTAT[car]": vol - 60 * truth["time"] / truth["cost"]}


def rejects(test):
    """NaN for a test that says that it cannot be trusted."""
    doubted = np.isnan(test.pvalue) or any("not reliable" in n for n in test.notes)
    return np.nan if doubted else test.pvalue < 0.05


def misses(interval, truth):
    lower, upper = interval
    return np.nan if np.isnan(lower) else not lower <= truth <= upper


def between(small, large, test):
    table = tum.lr_test(small, large, test=test)
    return rejects(pd.Series({"pvalue": table["pvalue"].iloc[1], **table.attrs}))


def one_sample(name, design, number):
    kind = KINDS[name]
    rng = np.random.default_rng(
        [list(KINDS).index(name), list(DESIGNS).index(design), number]
    )
    tables = surveyed(simulated(name, rng), design, rng)
    weights = None if design in ("plain", "12 clusters") else "weight"
    options = DESIGNS[design] | kind.options | {"use_t": bool(DESIGNS[design])}
    model = kind.build(tables, weights)
    start = kind.truth if name == "classes" else None  # which keeps the labels
    small = model.fit(start, **options)
    large = kind.build(tables, weights, larger=True).fit(start, **options)
    found = {"LR test": between(small, large, "lr")}
    if name == "deviations":  # the other tests refuse a boundary
        return found
    if not (small.converged and large.converged):
        return {"LR test": np.nan}
    added = large.params.index.difference(small.params.index)
    found["Score test"] = between(small, large, "score")
    found["Wald test"] = between(small, large, "wald")
    if name == "segments":
        test = tum.compare_segmentations(small, "eighth").tests
        row = pd.Series({"pvalue": test.loc["a-priori", "pvalue"], "notes": []})
        row["notes"] = [
            note
            for note in test.attrs["notes"]
            if "a-priori: " in note or note.startswith("This")
        ]
        return found | {"A-priori LR": rejects(row)}
    found["z or t test"] = large.pvalues[added[-1]] < 0.05
    of_segments = small if name == "Lee" else large
    found["Segment test"] = (
        of_segments.segment_test("g").xs(kind.value, level=1)["pvalue"].item() < 0.05
    )
    found["Parameter"] = misses(
        small.conf_int().loc[kind.parameter], kind.truth[kind.parameter]
    )
    value = true_values(model, kind.truth)[kind.value]
    methods = {"Delta": {}, "Score": {"method": "score"}}
    methods["Krinsky-Robb"] = {"method": "krinsky-robb", "nrep": 399, "seed": rng}
    if number < RESAMPLED.get(name, 0) and design != "16 replicates":  # which refuse it
        methods["Bootstrap"] = {"method": "bootstrap", "nrep": 199, "seed": rng}
    for label, how in methods.items():
        table = small.values_of_time(**how)
        found[label] = misses(table.loc[kind.value, ["ci_lower", "ci_upper"]], value)
    if name == "time":
        mean = small.get_prediction(average=True).conf_int()["Tw"].iloc[0]
        rows = tables[0]["weight"] if weights else None
        found["Prediction"] = misses(
            mean, np.average(model.predict(TIME)["Tw"], weights=rows)
        )
        found["Koenker's test"] = small.diagnostics().loc["Tw", "het_pvalue"] < 0.05
    return found


def run_batch(name, design, numbers):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a test's own notes are read instead
        found = [one_sample(name, design, int(number)) for number in numbers]
    return pd.DataFrame(found, dtype=float).assign(kind=name, design=design)


def report(table):
    """The rates by design and by kind, and the cells that lie clearly above 8%."""
    cells = table.groupby(["kind", "design"], sort=False)
    print(
        "\nPer cent of the samples that count\n",
        (100 * cells.mean()).round(1).to_string(),
    )
    for margin, other in (("design", "kind"), ("kind", "design")):
        groups = table.drop(columns=other).groupby(margin, sort=False)
        print(
            f"\nPer cent, by {margin}\n", (100 * groups.mean()).T.round(1).to_string()
        )
        print("\nSamples that count\n", groups.count().T.to_string())
    chance = stats.binom.sf(cells.sum() - 1, cells.count(), 0.08)
    clear = pd.DataFrame(chance, cells.sum().index, cells.sum().columns).stack()
    print("\nAbove 8%, at the 5% level:", clear.index[clear < 0.05].tolist())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for each kind's results")
    parser.add_argument("--times", type=float, default=1, help="the usual samples")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--only", nargs="*", default=list(KINDS), choices=list(KINDS))
    options = parser.parse_args()
    options.folder.mkdir(exist_ok=True)
    for name in options.only:
        count = round(KINDS[name].samples * options.times)
        batches = Parallel(options.jobs)(
            delayed(run_batch)(name, design, numbers)
            for design in DESIGNS
            for numbers in np.array_split(np.arange(count), 4)
        )
        pd.concat(batches).to_csv(options.folder / f"{name}.csv", index=False)
    files = (options.folder / f"{name}.csv" for name in KINDS)
    report(pd.concat([pd.read_csv(file) for file in files if file.exists()]))


if __name__ == "__main__":
    # Workers must import this file by name to keep their caches.
    import designs

    designs.main()
