"""Lee's joint model on simulated samples: its intervals, and its tests under misfit.

Run it as ``python tests/studies/monte_carlo.py``. The explanatory variables are
those of the simulated example; each sample draws new outcomes from a known model.
"""

import argparse
import sys
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from designs import TIME
from joblib import Parallel, delayed

import tumodels as tum

sys.path.insert(0, str(Path(__file__).parents[1]))  # for support.py
from support import first_trips, joint_model

PEOPLE = 700
CHOICE = {
    "C(mode)[T.bike]": -2.2,
    "C(mode)[T.car]": -0.13,
    "C(mode)[T.pt]": -1.8,
    "C(mode)[walk]:time": -0.166,
    "C(mode)[bike]:time": -0.093,
    "C(mode)[car]:time": -0.142,
    "C(mode)[pt]:time": -0.058,
    "cost": -0.77,
}
DEPENDENCE = {"rho_Tw_car": -0.3, "rho_Tf1_bike": 0.25, "rho_Ef1_pt": 0.3}


@cache
def truth(dependent):
    persons, trips = tum.datasets.load_example(PEOPLE)
    model = joint_model(persons, first_trips(trips))
    params = dict.fromkeys(model.exog_names, 0.0) | TIME | CHOICE
    true = model.evaluate(params | (DEPENDENCE if dependent else {}))
    return true, true.values_of_time()["estimate"].drop(["wage", "VTAW"])


def covered(fit, values):
    found = fit.values_of_time().loc[values.index]
    inside = (found["ci_lower"] <= values) & (values <= found["ci_upper"])
    return {f"covers {label}": hit for label, hit in inside.items()}


def rejects(full, restricted):
    test = full.compare_lr_test(restricted)
    found = {"LR test rejects": test.pvalue < 0.05}
    return {**found, "converged": full.converged and restricted.converged}


def one_trip_dependent(rng):
    true, values = truth(True)
    fit = joint_model(*true.simulate(rng)).fit()
    return {**covered(fit, values), "converged": fit.converged}


def misfit(errors, rng):
    """No dependence, but other errors of Ef1 than the model assumes."""
    true, _ = truth(False)
    persons, trips = true.simulate(rng)
    # One pairing for all samples would keep its chance link between the two tables.
    persons["PeID"] = rng.permutation(persons["PeID"])
    persons["Ef1"] = true.fittedvalues["Ef1"] + TIME["sigma_Ef1"] * errors
    fit = joint_model(persons, trips).fit()
    found = rejects(fit, joint_model(persons, trips, None).fit())
    shuffle = fit.correlation_test(39, rng).pvalue <= 0.05
    return {"shuffle test rejects": shuffle, **found}


def skewed(rng):
    return (rng.gamma(4, size=PEOPLE) - 4) / 2  # skewness 1, as MAED's Ef1


def skewed_centred(rng):
    return misfit(skewed(rng), rng)


def skewed_off_centre(rng):
    return misfit(skewed(rng) + 1, rng)  # leaves a mean residual like MAED's


def normal_off_centre(rng):
    return misfit(rng.standard_normal(PEOPLE) + 1, rng)


SHUFFLED = [skewed_centred, skewed_off_centre, normal_off_centre]
STUDIES = dict(zip([one_trip_dependent, *SHUFFLED], [3, 6, 7, 8], strict=True))  # seeds


def one_sample(study, number):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # fits that fail are counted, and stay in
        rng = np.random.default_rng([2026, STUDIES[study], number])
        return study(rng)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=2000)
    parser.add_argument("--shuffle-samples", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--only", default="", help="part of the names of studies")
    options = parser.parse_args()
    for study in (study for study in STUDIES if options.only in study.__name__):
        count = options.shuffle_samples if study in SHUFFLED else options.samples
        batches = np.array_split(np.arange(count), 20)
        found = Parallel(options.jobs)(delayed(run_batch)(study, b) for b in batches)
        table = pd.DataFrame([line for batch in found for line in batch])
        print(f"\n{study.__name__}: per cent of {count} samples")
        print((100 * table.mean()).round(1).to_string(), flush=True)


def run_batch(study, numbers):
    return [one_sample(study, number) for number in numbers]


if __name__ == "__main__":
    # Workers must import this file by name to keep their caches.
    import monte_carlo

    monte_carlo.main()
