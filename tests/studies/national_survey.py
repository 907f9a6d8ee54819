"""The recipe of the tutorial on a national survey, over many simulated surveys.

Usage: ``national_survey.py [SURVEYS]``

Each has two diary days and the usual hours of 1,000 people, and 2,000 donors whose
expenses have an error of 0.25. The target is the fit to a very large survey with whole
weeks and exact expenses. It first counts the false alarms on sound samples.
"""

import os
import sys
import warnings
from collections import Counter

import numpy as np
import pandas as pd

import tumodels as tum

ROLES = {"work": "Tw", "wage": "w", "committed_time": "Tc", "committed_expenses": "Ec"}
POPULATION = tum.datasets.load_example(40_000, seed=1)[0]


def drawn(count, rng):
    return POPULATION.sample(count, random_state=rng).reset_index(drop=True)


def blurred(people, rng):
    return people.assign(
        Ec=people["Ec"] * rng.lognormal(-(0.25**2) / 2, 0.25, len(people))
    )


def episodes_of(people, rng):
    """A weekday and a weekend day of each person, as the tutorial simulates them."""
    days = people.merge(pd.DataFrame({"day": ["weekday", "weekend"]}), how="cross")
    chores = (days["Tc"] / 7 + rng.normal(0, 3, len(days))).clip(2, 23)
    is_at_work = (days["day"] == "weekday") & (rng.random(len(days)) > 0.15)
    job = np.minimum(days["Tw"] / 4.25, 23.5 - chores) * is_at_work
    hours = days[["PeID", "day"]].assign(chores=chores, job=job, rest=24 - chores - job)
    return hours.melt(["PeID", "day"], var_name="doing", value_name="hours").query(
        "hours > 0"
    )


def tables_of(rng, size=1000, nrep=4):
    people = drawn(size, rng)
    days = tum.prepare.diary_totals(
        episodes_of(people, rng),
        person="PeID",
        period="day",
        category="doing",
        duration="hours",
        mapping={"chores": "Tc", "job": "job", "rest": "rest"},
    )
    weeks = tum.prepare.estimate_week(days, person="PeID", day="day", columns=["Tc"])
    return tum.prepare.match_expenses(
        people[["PeID", "PeGenF", "HhCh", "w", "Tw"]].merge(weeks),
        blurred(drawn(2 * size, rng), rng),
        expenses=["Ec"],
        work="Tw",
        wage="w",
        on="~ C(PeGenF) + C(HhCh)",
        committed_time="Tc",
        time_error="Tc_error",
        nrep=nrep,
        seed=rng,
    )


def fitted(table, formula="~ 1", **options):
    return tum.TimeAssignmentModel.from_formula(
        formula, table, **ROLES, **options
    ).fit()


def pooled_value(tables, error):
    errors = {"Ec": error, "Tc": "Tc_error"}
    try:
        pooled = tum.pool([fitted(table, measurement_error=errors) for table in tables])
    except tum.DataError:
        return [np.nan] * 3
    values = pooled.values_of_time(population=True)
    return values.loc["VoL", ["estimate", "ci_lower", "ci_upper"]].tolist()


def recipe(count):
    truth, rng, lines = fitted(POPULATION).vol, np.random.default_rng(0), []
    for _ in range(count):
        tables = tables_of(rng)
        lines.append([pooled_value(tables, error) for error in (0.25, "estimate")])
    for name, (value, lower, upper) in zip(
        ("known", "estimated"), np.transpose(lines, (1, 2, 0)), strict=True
    ):
        print(
            f"error {name}: bias {np.nanmean(value) / truth - 1:.1%}, "
            f"sd {np.nanstd(value) / truth:.1%}, failed {np.isnan(value).mean():.1%}, "
            f"covers {np.mean((lower <= truth) & (truth <= upper)):.1%}",
            flush=True,
        )


def false_alarms(count):
    """The share of sound samples with each warning; MAED's are drawn from its rows."""
    sources = {"example": POPULATION}
    if folder := os.environ.get("TUMODELS_MAED"):
        sources["MAED"] = tum.datasets.load_maed(folder)[0]
    rng = np.random.default_rng(1)
    for name, source in sources.items():
        for size in (100, 300, 737):
            samples = (
                source.sample(size, replace=True, random_state=rng)
                for _ in range(count)
            )
            codes = Counter(
                text.code for table in samples for text in fitted(table).warnings
            )
            print(
                name,
                size,
                {code: f"{n / count:.1%}" for code, n in codes.items()},
                flush=True,
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    surveys = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    false_alarms(surveys * 5 // 2)
    recipe(surveys)
