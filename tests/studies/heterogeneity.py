"""Coverage and size for the mixed logit, the person effects and the latent classes.

Run it as ``python tests/studies/heterogeneity.py``. All samples are simulated, but for
the shuffles of MAED, which need ``TUMODELS_MAED``.
"""

import argparse
import os
import sys
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from monte_carlo import TIME
from scipy import stats

import tumodels as tum

sys.path.insert(0, str(Path(__file__).parents[1]))  # for the tests' helpers
from panels import mixed_model, panel
from support import UTILITY, joint_model, time_model

PEOPLE, TRIPS = 500, 8
CAR, RAIL = "C(mode)[T.car]", "C(mode)[T.rail]"
CHOICE = {CAR: 0.4, RAIL: -0.2, "C(mode)[T.walk]": 0.1, "time": -0.06, "cost": -0.5}
CONSTANTS = {CAR: "normal", RAIL: "normal"}
SPREADS = {f"sd_{CAR}": 1.5, f"sd_{RAIL}": 1.2, f"rho_{CAR}_{RAIL}": 0.3}
LINKS = {f"rho_Tw_{CAR}": 0.3, f"rho_Tf1_{CAR}": -0.2, f"rho_Ef1_{RAIL}": 0.25}


def lognormal(trips):
    return mixed_model(trips, {CAR: "normal", "cost": "-lognormal"}, correlated=True)


def effects(persons, trips, correlations="all"):
    parts = time_model(persons), mixed_model(trips, CONSTANTS, correlated=True)
    return tum.JointTimeModeModel(*parts, on="PeID", correlations=correlations)


def classes(persons):
    return tum.LatentClassModel(time_model(persons), membership="~ C(PeGenF)")


@cache
def truth(name):
    persons, trips = tum.datasets.load_example(PEOPLE)[0], panel(PEOPLE, TRIPS)
    if name == "mixed":
        own = {"cost": -0.7, f"sd_{CAR}": 1.5, "sd_cost": 0.5, f"rho_{CAR}_cost": 0.3}
        return lognormal(trips).evaluate(CHOICE | own)
    if name == "classes":
        model = classes(persons)
        own = {f"{key}[{k}]": TIME[key] for key in model.specific for k in (1, 2)}
        own |= {key: TIME[key] for key in TIME if key not in model.specific}
        own |= {"theta_w[2]": 0.2, "theta_Tf1[2]": 0.62, "class[2]": -1.3}
        return model.evaluate(own | {"class[2]:C(PeGenF)[T.male]": 0.8})
    model = effects(persons, trips)
    params = dict.fromkeys(model.exog_names, 0.0) | TIME | CHOICE | SPREADS
    return model.evaluate(params | (LINKS if name == "linked" else {}))


@cache
def true_values(name, **options):
    return truth(name).values_of_time(**options)["estimate"]


def covered(fit, name, rows, *variants):
    """Whether the 95% intervals hold the true parameters and values."""
    limits, true = fit.conf_int(), truth(name).params
    found = ((limits[0] <= true) & (true <= limits[1])).to_dict()
    for options in ({}, *variants):
        table, true = fit.values_of_time(**options), true_values(name, **options)
        inside = (table["ci_lower"] <= true) & (true <= table["ci_upper"])
        found |= {
            f"{row} {options or ''}": hit
            for row, hit in inside.items()
            if (row if isinstance(row, str) else row[-1]) in rows
        }
    return found | {"converged": fit.converged}


def mixed_logit(rng):
    fit = lognormal(truth("mixed").simulate(rng)).fit(seed=rng)
    variants = {"statistic": "median"}, {"statistic": "sd"}
    return covered(fit, "mixed", ["VTTS[car]"], *variants)


def person_effects(rng):
    fit = effects(*truth("linked").simulate(rng)).fit(seed=rng)
    return covered(fit, "linked", ["VoL", "VTTS[car]", "VTAT[car]"])


def latent_classes(rng):
    fit = classes(truth("classes").simulate(rng)).fit()
    return covered(fit, "classes", ["VoL"], {"by": "class"})


def misfit(errors, rng):
    """No links, but other errors of Ef1 than the model assumes."""
    true = truth("unlinked")
    persons, trips = true.simulate(rng)
    persons["PeID"] = rng.permutation(persons["PeID"])
    persons["Ef1"] = true.fittedvalues["Ef1"] + TIME["sigma_Ef1"] * errors
    none = effects(persons, trips, None).fit(seed=rng)
    fit = effects(persons, trips).fit(none.params, seed=rng)
    rejects = fit.compare_lr_test(none).pvalue < 0.05
    return {"LR test rejects": rejects, "converged": fit.converged}


def skewed_and_shifted(rng):
    return misfit((rng.gamma(4, size=PEOPLE) - 4) / 2 + 1, rng)


def normal_and_shifted(rng):
    return misfit(rng.standard_normal(PEOPLE) + 1, rng)


STUDIES = [
    mixed_logit,
    person_effects,
    latent_classes,
    skewed_and_shifted,
    normal_and_shifted,
]


def run_batch(study, numbers):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # fits that fail are counted, and stay in
        seeds = ([2026, 100 + STUDIES.index(study), number] for number in numbers)
        return [study(np.random.default_rng(seed)) for seed in seeds]


def shuffles_of_maed(count, jobs):
    persons, trips = tum.datasets.load_maed(os.environ["TUMODELS_MAED"])
    mixed = mixed_model(trips, {"C(mode)": "normal"}, UTILITY, correlated=True)
    for name, model in (
        (
            "person effects",
            tum.JointTimeModeModel(time_model(persons), mixed, on="PeID"),
        ),
        ("Lee's term, unadjusted", joint_model(persons, trips)),
    ):
        test = model.fit().correlation_test(count, seed=1, n_jobs=jobs)
        above = np.mean(test.shuffled > stats.chi2.ppf(0.95, test.df))
        print(f"\n{name}\n{test}\nshuffles above the 5% limit: {100 * above:.1f}%")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--only", default="", help="part of the names of studies")
    options = parser.parse_args()
    for study in (study for study in STUDIES if options.only in study.__name__):
        count = options.samples * (2 if study is person_effects else 1)
        batches = np.array_split(np.arange(count), 20)
        found = Parallel(options.jobs)(delayed(run_batch)(study, b) for b in batches)
        table = pd.DataFrame([line for batch in found for line in batch])
        print(f"\n{study.__name__}: per cent of {count} samples")
        print((100 * table.mean()).round(1).to_string(), flush=True)
    if options.only in "shuffles" and "TUMODELS_MAED" in os.environ:
        shuffles_of_maed(199, options.jobs)


if __name__ == "__main__":
    # Workers must import this file by name to keep their caches.
    import heterogeneity

    heterogeneity.main()
