"""Coverage and width of the VoL's interval, when expenses come from a second survey.

Run it as ``TUMODELS_MAED=path/to/maed python tests/studies/matching.py``. Both surveys
are independent samples from one population, and the truth is the fit on all of that
population, with its own expenses. For speed, the fits skip the checks of their input;
the first sample of each design is compared with what ``pool`` gives.
"""

import argparse
import os
import sys
import time
import warnings
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import tumodels as tum
from tumodels._base.bridge import fit_of
from tumodels._inference.survey_design import SurveyDesign
from tumodels._optimisation.linalg import inverse
from tumodels._optimisation.newton import maximise
from tumodels._pooling.results import pool
from tumodels._pooling.rubin import combine, wald_d1
from tumodels._time_use.likelihood.equations import Persons
from tumodels._time_use.likelihood.normal import TimeLikelihood

sys.path.insert(0, str(Path(__file__).parents[1]))  # for support.py
from support import PUBLISHED, time_model

TRAITS = ["female", "PeAge", "schooled", "children", "self_employed"]
COLUMNS = ["w", "Tw", "Tf1", "Tc", "Ec", "Ef1", *TRAITS]
ERRORS = {"sigma_Tw": 6.0, "sigma_Tf1": 6.9, "sigma_Ef1": 33.0}
CORRELATIONS = {"rho_Tw_Tf1": -0.7, "rho_Tw_Ef1": 0.34, "rho_Tf1_Ef1": -0.45}
STRATA, CLUSTERS = 3, 10  # clusters in each stratum of the complex sample


@dataclass(frozen=True)
class Design:
    population: str
    expenses: tuple = ("Ef1",)
    diaries: int = 737
    donors: int = 737
    traits: tuple = tuple(TRAITS)
    weighted_donors: bool = False
    complex_diaries: bool = False


DESIGNS = {
    "MAED": Design("MAED"),
    "MAED, 2 equations": Design("MAED", ()),
    "unrelated": Design("unrelated"),
    "unrelated, 2 equations": Design("unrelated", ()),
    "model": Design("model"),
    "model, 2 equations": Design("model", ()),
    "related, 2 equations": Design("related", ()),
    "unrelated, 200 donors": Design("unrelated", donors=200),
    "unrelated, 3,000 diaries": Design("unrelated", diaries=3000),
    "unrelated, 3,000 of each": Design("unrelated", diaries=3000, donors=3000),
    "unrelated, weighted donors": Design("unrelated", weighted_donors=True),
    "unrelated, complex diaries": Design("unrelated", complex_diaries=True),
    "MAED, gender alone": Design("MAED", traits=("female",)),
    "MAED, 200 donors": Design("MAED", donors=200),
    "MAED, 3,000 donors": Design("MAED", donors=3000),
    "model, 3,000 of each": Design("model", diaries=3000, donors=3000),
    "related, 2 equations, 3,000 of each": Design("related", (), 3000, 3000),
}


def with_traits(persons):
    return persons.assign(
        female=persons["PeGenF"] == "female",
        schooled=persons["PeEduc"].isin(["university", "high school degree"]),
        children=persons["HhCh"].str.contains("with children"),
        self_employed=persons["PeEmploy"] == "self employed",
    )[COLUMNS].astype(float)


def with_shuffled_expenses(people):
    """The people, with their expenses shuffled among those of like hours and wage."""
    cells = [pd.qcut(people[name], 40, labels=False) for name in ("Tw", "w")]
    source = np.empty(len(people), int)
    noise = np.random.default_rng(0).random(len(people))
    source[np.lexsort(cells)] = np.lexsort([noise, *cells])
    in_hours = people[["Ec", "Ef1"]].div(people["w"], axis=0).take(source)
    people = people.assign(**in_hours.set_axis(people.index).mul(people["w"], axis=0))
    return people[people["Ec"] < people["w"] * (168 - people["Tc"])]


@cache
def population(name):
    """MAED, or about 40,000 simulated people.

    Those of "model" follow the model. Given the predictors, their committed expenses
    are nearly unrelated to their committed time, but the error of their free expense is
    correlated with that of leisure. In "unrelated" the assumption of matching holds in
    full. In "related" it is plainly false: more committed time comes with higher bills.
    """
    if name == "unrelated":
        return with_shuffled_expenses(population("model"))
    if name == "MAED":
        return with_traits(tum.datasets.load_maed(os.environ["TUMODELS_MAED"])[0])
    rng = np.random.default_rng(27)
    persons = with_traits(tum.datasets.load_example(10_000, seed=27)[0])
    persons = pd.concat([persons] * 4, ignore_index=True)
    busy = persons["Tc"] - 90
    slope, noise = {"model": (-0.3, 8.0), "related": (0.3, 6.0)}[name]
    hours = 28 + slope * busy - 4.5 * np.log(persons["w"] / 11.2)
    hours += noise * rng.standard_normal(len(persons))
    persons["Ec"] = persons["w"] * hours.clip(3, 0.8 * (168 - persons["Tc"]))
    drawn = time_model(persons).simulate(PUBLISHED | ERRORS | CORRELATIONS, rng)
    return drawn[(drawn[["Tw", "Tf1"]] > 0).all(axis=1)].reset_index(drop=True)


def partial_correlation(persons):
    """The correlation of Ec / w with Tc, given the predictors of the matching."""
    log_wage, work = np.log(persons["w"]), persons["Tw"]
    design = np.c_[work**0, work, log_wage, work * log_wage, persons[TRAITS]]
    pair = np.c_[persons["Ec"] / persons["w"], persons["Tc"]]
    residuals = pair - design @ np.linalg.lstsq(design, pair, rcond=None)[0]
    return np.corrcoef(residuals.T)[0, 1]


def lean_fit(table, truth, survey_design):
    """The VoL and its error, and theta_w and Phi with their covariance."""
    equations = truth.family.structure.equations
    outcomes = np.array([table[name] for name in truth.family.spec.outcomes])
    wage, busy, bills, weights = (table[n].to_numpy() for n in ("w", "Tc", "Ec", "v"))
    blank = (None,) * len(equations.coefficients)
    persons = Persons(outcomes, wage, 168 - busy, bills / wage, busy, 0 * wage, blank)
    weights = weights / weights.mean()
    likelihood = TimeLikelihood(equations, persons, weights)
    optimum = maximise(likelihood, truth.params, truth.free, 60, 1e-4)
    params = optimum.params
    if not optimum.is_maximum:
        return np.nan, np.nan, np.full(2, np.nan), np.full((2, 2), np.nan)
    influence = inverse(-optimum.evaluation.hessian)[:2] @ likelihood.weighted_scores(
        params, truth.free
    )
    covariance = survey_design.outer(influence)

    def vol(at):
        return equations.allocate(at, persons).value_of_leisure() @ weights / len(wage)

    value = vol(params)
    gradient = [
        (vol(params + h) - value) / 1e-7 for h in 1e-7 * np.eye(len(params))[:2]
    ]
    return value, np.sqrt(gradient @ covariance @ gradient), params[:2], covariance


@cache
def neighbourhoods(name):
    """The people of each stratum, by wage, in clusters of like hours of work."""
    people = population(name)
    noisy = people["Tw"] + np.random.default_rng(0).normal(0, 30, len(people))
    strata = np.array_split(np.argsort(people["w"].to_numpy()), STRATA)
    return [np.array_split(s[np.argsort(noisy.to_numpy()[s])], 50) for s in strata]


def draw_diaries(design, rng):
    """A sample with its weights ``v``, its survey design, and the options of a fit."""
    people = population(design.population)
    if not design.complex_diaries:
        sample = people.take(rng.integers(len(people), size=design.diaries))
        return sample.assign(v=1.0), SurveyDesign("HC0"), {"cov_type": "HC0"}
    sizes = np.repeat([15, 25, 35], CLUSTERS)  # high wages are sampled more often
    strata = np.repeat(np.arange(STRATA), CLUSTERS)
    rows = [
        rng.choice(neighbourhoods(design.population)[stratum][rng.integers(50)], size)
        for stratum, size in zip(strata, sizes, strict=True)
    ]
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    sample = people.take(np.concatenate(rows)).assign(
        v=1 / sizes[cluster], cluster=cluster, stratum=strata[cluster]
    )
    kwds = {"groups": "cluster", "strata": "stratum"}
    options = {"cov_type": "cluster", "cov_kwds": kwds}
    return sample, SurveyDesign("cluster", cluster, strata=strata), options


def draw_donors(design, rng):
    """A sample; if weighted, those with high bills are three times as likely in it."""
    people = population(design.population)
    chance = np.ones(len(people))
    if design.weighted_donors:
        chance += 2 * (people["Ec"] > 28 * people["w"]).to_numpy()
    rows = rng.choice(len(people), design.donors, p=chance / chance.sum())
    return people.take(rows).assign(v=1 / chance[rows]).drop(columns=["Tc", "Tf1"])


def one_sample(design, truth, number, nrep):
    rng = np.random.default_rng([2019, number])
    diaries, survey_design, options = draw_diaries(design, rng)
    tables = tum.prepare.match_expenses(
        diaries.drop(columns=["Ec", "Ef1"]),
        draw_donors(design, rng),
        expenses=["Ec", *design.expenses],
        work="Tw",
        wage="w",
        on=" + ".join(design.traits),
        weights="v",
        committed_time="Tc",
        nrep=nrep,
        seed=rng,
    )
    df = survey_design.df or len(diaries) - len(truth.free)
    fits = [lean_fit(table, truth, survey_design) for table in tables]
    values, errors, params, covariances = map(np.array, zip(*fits, strict=True))
    pooled = combine(values, errors, df)
    if number == 0 and np.isfinite(pooled.estimate):
        models = [time_model(t, expenses=design.expenses, weights="v") for t in tables]
        public = pool([model.fit(**options) for model in models]).values_of_time()
        np.testing.assert_allclose(
            public.loc["VoL", ["estimate", "std_err"]],
            [pooled.estimate, pooled.std_err],
            rtol=5e-3,
        )
    gaps = params - truth.params[:2]
    d1, d1_df = wald_d1(gaps, covariances, df, design.complex_diaries)
    own, own_error, *_ = lean_fit(diaries, truth, survey_design)
    return {
        "estimate": float(pooled.estimate),
        "half_width": float(stats.t.isf(0.025, pooled.df) * pooled.std_err),
        "single_gap": values[0] - truth.statistic("vol"),
        "single_half_width": stats.t.isf(0.025, df) * errors[0],
        "fmi": float(pooled.fmi),
        "pvalue": stats.f.sf(d1, 2, d1_df),
        "own": own,
        "own_half_width": stats.t.isf(0.025, df) * own_error,
    }


def summarise(design, samples, nrep):
    """One line of the table. A sample with no interval counts as one that misses."""
    people = population(design.population)
    truth = fit_of(time_model(people, expenses=design.expenses).fit())
    vol = truth.statistic("vol")
    rows = pd.DataFrame([one_sample(design, truth, i, nrep) for i in range(samples)])
    return {
        "truth": vol,
        "median": rows["estimate"].median(),
        "covers": 100 * (abs(rows["estimate"] - vol) <= rows["half_width"]).mean(),
        "no interval": 100 * rows["half_width"].isna().mean(),
        "complete": 100 * (abs(rows["own"] - vol) <= rows["own_half_width"]).mean(),
        "one table": 100
        * (abs(rows["single_gap"]) <= rows["single_half_width"]).mean(),
        "width ratio": rows["half_width"].median() / rows["own_half_width"].median(),
        "fmi": rows["fmi"].median(),
        "D1 rejects": 100 * (rows["pvalue"] < 0.05).mean(),
        "correlation": partial_correlation(people),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--nrep", type=int, default=10)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in given.designs:
        line = summarise(DESIGNS[name], given.samples, given.nrep)
        figures = ", ".join(f"{key} {value:.2f}" for key, value in line.items())
        print(f"{name}: {figures} ({time.process_time():.0f} s)", flush=True)


if __name__ == "__main__":
    main()
