"""Time tumodels beside a plain statsmodels model and xlogit, and print ratios.

Run it as ``python tests/benchmarks/speed.py``, with the extra named benchmark.
"""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import xlogit
from plain_baseline import fit_plain
from threadpoolctl import threadpool_limits
from workloads import SURVEY, mode_columns, peer_arrays, survey

sys.path.insert(0, str(Path(__file__).parents[1]))  # for support.py
from support import joint_model, mode_model, time_model

ROUNDS = 9
ERROR = {"activities": [], "expenses": [], "measurement_error": {"Ec": "estimate"}}
IMPORT_TIMER = """
import time
start = time.perf_counter()
import statsmodels.base.model, statsmodels.iolib.summary
middle = time.perf_counter()
import tumodels
print((time.perf_counter() - middle) / (middle - start))
"""


def xlogit_fitter(trips):
    """A function that fits xlogit on ready arrays."""
    design, chosen, mode, trip, _, available = peer_arrays(trips, mode_columns(trips))
    names = [f"x{i}" for i in range(design.shape[1])]

    def fit():
        model = xlogit.MultinomialLogit()
        model.fit(design, chosen, names, mode, trip, avail=available, verbose=0)
        return model

    return fit


def median_times(tasks):
    """Run the tasks in turn, so that a slow spell of the machine hits them all."""
    times, results = {name: [] for name in tasks}, {}
    for _ in range(ROUNDS):
        for name, task in tasks.items():
            start = time.perf_counter()
            results[name] = task()
            times[name].append(time.perf_counter() - start)
    return {name: np.median(values) for name, values in times.items()}, results


def import_overhead():
    command = [sys.executable, "-c", IMPORT_TIMER]
    return np.median([float(subprocess.check_output(command)) for _ in range(5)])


def with_errors(results):
    assert results.converged and np.isfinite(results.bse).all()
    return results


def main():
    persons, trips = survey()
    logit, joint = mode_model(trips), joint_model(persons, trips)
    fitted = time_model(persons).fit()
    seconds, results = median_times(
        {
            "plain baseline": lambda: fit_plain(persons),
            "three equations": lambda: with_errors(time_model(persons).fit()),
            "error in expenses": lambda: with_errors(
                time_model(persons, **ERROR).fit()
            ),
            "1,000 replicates": lambda: fitted.bootstrap(1000, seed=1),
            "xlogit": xlogit_fitter(trips),
            "logit fit": lambda: with_errors(logit.fit()),
            "logit with formula": lambda: with_errors(mode_model(trips).fit()),
            "joint fit": lambda: with_errors(joint.fit()),
        }
    )
    print(f"On {SURVEY}; medians of {ROUNDS} rounds, on one thread.")
    for ours, theirs in (
        (results["three equations"].llf, results["plain baseline"].llf),
        (results["logit fit"].llf, results["xlogit"].loglikelihood),
    ):
        print(f"  log-likelihood {ours:.4f}, peer {theirs:.4f}")
        if abs(ours - theirs) > 1e-3:
            sys.exit("The log-likelihoods differ, so the times cannot be compared.")
    for task, value in seconds.items():
        print(f"  {task:<20}{1000 * value:9.1f} ms")
    for top, bottom, target in (
        ("plain baseline", "three equations", "at least 10"),
        ("xlogit", "logit fit", "at least 4"),
        ("xlogit", "logit with formula", "at least 8"),
        ("joint fit", "xlogit", "at most 2"),
        ("error in expenses", "plain baseline", "at most 3"),
        ("1,000 replicates", "plain baseline", "at most 30"),
    ):
        ratio = seconds[top] / seconds[bottom]
        print(f"{f'{top} / {bottom}':<38}{ratio:6.2f}   (target: {target})")
    print(
        f"{'import / statsmodels':<38}{import_overhead():6.2f}   (target: at most 0.15)"
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
