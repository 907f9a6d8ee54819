"""Time the mixed logit beside xlogit and jaxlogit, and the joint model beside it.

Run it as ``python tests/benchmarks/mixed.py``, with the extra named benchmark. It takes
about 20 minutes, and jaxlogit needs 20 GB. Each fit has a process of its own.
"""

import json
import resource
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from workloads import SURVEY, mode_columns, peer_arrays, repeated, survey

import tumodels as tum

sys.path.insert(0, str(Path(__file__).parents[1]))  # for the tests' helpers
from panels import mixed_model, panel, tastes, with_choices
from support import UTILITY, time_model

DRAWS, EXACT = 1000, 2**13
PATIENCE = 480  # seconds
SIX = [f"x{i}" for i in range(6)]
CONSTANTS = {"C(mode)": "normal"}


def six_normals():
    """A simulated panel of 1,000 people with 10 trips each."""
    frame = panel(1000, 10, extra=6)
    means, deviations = np.array(
        [[1, -1, 0.5, -0.5, 0.8, -0.8], [0.8, 0.8, 0.5, 0.5, 1, 1]]
    )
    beta = means + deviations * tastes(frame, 6).T
    return with_choices(frame, (beta * frame[SIX]).sum(axis=1))


def ours(case):
    """A function that builds the model from its formula."""
    if case == "six normals":
        random, formula = dict.fromkeys(SIX, "normal"), "chosen ~ " + "+".join(SIX)
        roles = {"time": None, "cost": None, "time_unit": None}
        return partial(mixed_model, six_normals(), random, formula, **roles)
    persons, trips = (repeated(t, 10 if "tenfold" in case else 1) for t in survey())
    mode = partial(
        mixed_model, trips, CONSTANTS, UTILITY, correlated=case != "independent"
    )
    if "joint" not in case:
        return mode
    return lambda: tum.JointTimeModeModel(time_model(persons), mode(), on="PeID")


def theirs(peer, case):
    """A function that fits a peer on ready arrays."""
    if case == "six normals":
        trips = six_normals()
        columns, count = trips[SIX].to_numpy(), 6
    else:  # in minutes, xlogit's first step overflows
        trips = survey()[1]
        columns, count = mode_columns(trips, minutes=10), 3
    design, chosen, mode, trip, person, available = peer_arrays(trips, columns)
    names = [f"x{i}" for i in range(design.shape[1])]
    data = design, chosen, names, mode, trip, dict.fromkeys(names[:count], "n")
    options = {"avail": available, "panels": person, "n_draws": DRAWS}
    if peer == "xlogit":
        from xlogit import MixedLogit

        def fit():
            model = MixedLogit()
            model.fit(*data, **options, verbose=0)
            return model.loglikelihood, model.stderr

        return fit
    import jax

    jax.config.update("jax_enable_x64", True)  # as it advises; else its errors are NaN
    from jaxlogit.mixed_logit import ConfigData, MixedLogit

    if case == "independent":  # all trips at once would take over 23 GB
        options["batch_size"] = 6000

    def fit():
        model = MixedLogit()
        model.fit(*data, ConfigData(**options), verbose=0)
        return model.loglikelihood, model.stderr

    return fit


def measure(program, case, draws=None):
    """Seconds, peak memory and log-likelihood of a fit with its standard errors."""
    build = ours(case) if program == "tumodels" else None

    def fit():
        results = build().fit(draws=draws and int(draws))
        assert results.converged
        return results.llf, results.bse

    task, seconds = fit if build else theirs(program, case), []
    for _ in range(3 if build and draws != str(EXACT) else 1):
        start = time.perf_counter()
        llf, errors = task()
        seconds.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    return {"seconds": np.median(seconds), "MB": peak, "llf": float(llf)} | {
        "finite errors": float(np.isfinite(errors).mean())
    }


def run(*task):
    command = [sys.executable, __file__, *map(str, task)]
    try:
        output = subprocess.check_output(command, timeout=PATIENCE)
    except subprocess.SubprocessError as error:  # out of time, or of memory
        print(error, flush=True)
        return {}
    return json.loads(output.splitlines()[-1])


def main():
    print(f"On {SURVEY} and a simulated panel; the peers take {DRAWS:,} draws.")
    for case in ("independent", "six normals"):
        programs = "tumodels", "xlogit", "jaxlogit"
        table = pd.DataFrame({name: run(name, case) for name in programs}).T
        table["times ours"] = table["seconds"] / table["seconds"].iloc[0]
        table["llf less the integral"] = (
            table["llf"] - run("tumodels", case, EXACT)["llf"]
        )
        print(f"\n{case}\n{table.round(2).to_string()}", flush=True)
    cases = {"correlated": [], "joint": [], "joint, tenfold": [256]}
    found = {case: run("tumodels", case, *draws) for case, draws in cases.items()}
    found["joint, 256 draws"] = run("tumodels", "joint", 256)
    table = pd.DataFrame(found).T
    print(f"\n{table.round(2).to_string()}")
    for top, bottom, target in (
        ("joint", "correlated", "at most 3"),
        ("joint, tenfold", "joint, 256 draws", "at most 12"),
    ):
        ratio = table.loc[top, "seconds"] / table.loc[bottom, "seconds"]
        print(f"{f'{top} / {bottom}':<38}{ratio:6.2f}   (target: {target})")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(measure(*sys.argv[1:]))) if sys.argv[1:] else main()
