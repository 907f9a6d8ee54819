"""Time models with several lognormals, in units of the one with random constants.

Run it as ``python tests/benchmarks/wtp_space.py``. ``TUMODELS_SWISS`` may name a CSV
file of the Swiss route choices, which come with the R package apollo. With
``--baseline`` it also times plain draws from the population.
"""

import os
import resource
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import logsumexp, ndtri
from workloads import SURVEY, survey

import tumodels as tum
from tumodels._base.bridge import family_of
from tumodels._integration.integral import SINGLE_PRECISION
from tumodels._integration.sobol import BITS, digital_shifts, sobol

sys.path.insert(0, str(Path(__file__).parents[1]))  # for the tests' helpers
from panels import mixed_model
from support import UTILITY, time_model

NEGATIVE = "-lognormal"
CONSTANTS = {"C(mode)": "normal"}


def swiss_models(path):
    stems = {"time": "tt", "cost": "tc", "headway": "hw", "changes": "ch"}
    columns = {name: {1: f"{stem}1", 2: f"{stem}2"} for name, stem in stems.items()}
    trips = tum.long_format(
        pd.read_csv(path), choice="choice", modes=[1, 2], attributes=columns
    )
    build = partial(
        mixed_model, trips, formula="chosen ~ " + "+".join(stems), person="ID"
    )
    random = dict.fromkeys(stems, NEGATIVE)
    in_money = {name: NEGATIVE for name in stems if name != "cost"}
    return {
        "Swiss, WTP space": partial(
            build, in_money | {"scale": "lognormal"}, space="wtp"
        ),
        "Swiss, correlated": partial(build, random, correlated=True),
    }


def timed(task):
    start = time.perf_counter()
    result = task()
    return time.perf_counter() - start, result


def fitted(build):
    results = build().fit()
    assert results.converged and np.isfinite(results.bse).all()
    return results


def vtts_model(persons, trips):
    """The joint model with eight random coefficients and three elasticities."""
    mode = mixed_model(
        trips,
        CONSTANTS | {"C(mode):time": NEGATIVE, "scale": "lognormal"},
        UTILITY,
        space="wtp",
        multipliers={"C(mode):time": "~ np.log(dist / 10) + np.log(w / 12)"},
        scale="~ np.log(dist / 10)",
    )
    return tum.JointTimeModeModel(time_model(persons), mode, on="PeID")


def report(name, seconds, unit, results):
    print(
        f"{name:<20}{seconds:6.1f} s{seconds / unit:6.1f} units   "
        f"llf {results.llf:.2f} with an error of {results.llf_error:.3f}",
        flush=True,
    )


def population_baseline(results, seconds):
    """Print what Sobol draws from the population need for an error of 0.1.

    They get our own kernel and threads, and only evaluate the log-likelihood at our
    estimates. The draws grow fourfold until four independent sets are that close to our
    value, as a root mean square.
    """
    likelihood = family_of(results.model).mixed
    integral = likelihood.integral
    position = integral.position(likelihood.inner(results.params.to_numpy())[0])
    size = len(integral.random)

    def llf(count, stream):
        shifts = digital_shifts(1, stream, (integral.n_units, size, 1))

        def task(batch):
            sums = []
            for first in range(0, count, batch.chunk):
                bits = sobol(size, first, batch.chunk) ^ shifts[batch.units]
                arguments = position.factor @ ndtri((bits + 0.5) / 2**BITS)
                arguments += position.base[batch.units, :, None]
                terms = batch.integrand.terms(batch.some, arguments, SINGLE_PRECISION)
                sums.append(logsumexp(terms.value, axis=1))
            return [logsumexp(sums, axis=0) - np.log(count)]

        return integral.by_unit(task, count)[0].sum()

    for count in 4 ** np.arange(5, 9):
        runs = [timed(partial(llf, int(count), stream)) for stream in range(4)]
        one_pass, values = np.transpose(runs)
        error = np.sqrt(np.mean((values - results.llf) ** 2))
        print(
            f"    population, {count:6,} draws: off by {error:5.2f}; one value takes "
            f"{one_pass.mean() / seconds:.2f} of our whole fit",
            flush=True,
        )
        if error < np.hypot(0.1, results.llf_error):
            return


def main():
    persons, trips = survey()
    constants = partial(mixed_model, trips, CONSTANTS, UTILITY)
    random = CONSTANTS | {"time": NEGATIVE, "scale": "lognormal"}
    models = {"WTP space": partial(mixed_model, trips, random, space="wtp")}
    if path := os.environ.get("TUMODELS_SWISS"):
        models |= swiss_models(path)
    unit = np.median([timed(partial(fitted, constants))[0] for _ in range(3)])
    print(f"On {SURVEY}; three random constants take {unit:.2f} s.")
    for name, build in models.items():
        seconds, results = timed(partial(fitted, build))
        report(name, seconds, unit, results)
        if "--baseline" in sys.argv:
            population_baseline(results, seconds)
    with_wages = trips.merge(persons[["PeID", "w"]])
    seconds, results = timed(partial(fitted, partial(vtts_model, persons, with_wages)))
    report("Joint VTTS model", seconds, unit, results)
    joint = tum.JointTimeModeModel(time_model(persons), constants(), on="PeID").fit()
    for name, task in {
        "Score intervals": partial(joint.values_of_time, method="score"),
        "Elasticities": joint.elasticities,
    }.items():
        seconds = timed(task)[0]
        print(f"{name:<20}{seconds:6.1f} s{seconds / unit:6.1f} units")
    print(
        f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} "
        "MB"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
