"""The time that ``match_expenses`` takes, as both surveys grow.

Run it as ``python tests/benchmarks/matching.py``. Each time is also given as a multiple
of one fit of the time assignment model on as many people.
"""

import sys
import time
from functools import partial
from pathlib import Path

import numpy as np

import tumodels as tum

sys.path.insert(0, str(Path(__file__).parents[1]))  # for support.py
from support import time_model


def seconds(task):
    start = time.process_time()
    task()
    return time.process_time() - start


def main():
    rng = np.random.default_rng(0)
    people = tum.datasets.load_example(5000)[0]
    for count in (1000, 10_000, 100_000):
        diaries, budgets = (
            table.assign(w=table["w"] * rng.lognormal(0, 0.01, count))
            for table in (
                people.sample(count, replace=True, random_state=rng) for _ in "ab"
            )
        )
        matching = seconds(
            partial(
                tum.prepare.match_expenses,
                diaries,
                budgets,
                expenses=["Ec", "Ef1"],
                work="Tw",
                wage="w",
                on="~ C(PeGenF) + PeAge + C(PeEduc)",
                seed=0,
            )
        )
        fit = seconds(time_model(diaries).fit)
        print(
            f"{count:>7,} on each side: 20 tables in {matching:.2f} s, "
            f"{matching / fit:.1f} times one fit"
        )


if __name__ == "__main__":
    main()
