"""Whether ``llf_error`` is honest, on simulated panels that are hard to integrate.

Run it as ``python tests/studies/integration_error.py``. The model is in WTP space, with
a lognormal scale and a normal or lognormal value of time. With two normals, a fine grid
gives each person's integral by brute force.
"""

import itertools
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import log_expit, logsumexp

sys.path.insert(0, str(Path(__file__).parents[1]))  # for panels.py
from panels import grid, mixed_model

PEOPLE, NODES, SEEDS = 100, 301, range(3)
TIME = {"normal": (-0.2, 0.15), "-lognormal": (-1.8, 0.8)}  # the mean and the sd


def gains(distribution, sd_scale, normals, time, cost):
    """The utility of the second route less the first's, by trip and pair of normals."""
    mean, sd = TIME[distribution]
    value = mean + sd * normals[0]
    value = value if distribution == "normal" else -np.exp(value)
    return np.exp(sd_scale * normals[1]) * (value * time[:, None] - cost[:, None])


def simulated(distribution, sd_scale, trips, alike, rng):
    """A panel of choices between two routes, and its log-likelihood by brute force.

    A share `alike` of the people always take the cheaper route.
    """
    nodes, weights = grid(2, NODES)
    frames, llf = [], 0.0
    for person in range(PEOPLE):
        time, cost = rng.normal(0, 15, trips), rng.normal(0, 3, trips)
        own = gains(distribution, sd_scale, rng.normal(size=(2, 1)), time, cost)[:, 0]
        second = own + rng.logistic(size=trips) > 0
        second = cost < 0 if person < alike * PEOPLE else second
        signs = np.where(second, 1, -1)
        log_p = log_expit(
            gains(distribution, sd_scale, nodes, signs * time, signs * cost)
        )
        llf += logsumexp(log_p.sum(axis=0), b=weights)
        keys = {"PeID": person, "trip": person * trips + np.arange(trips)}
        frames += [
            pd.DataFrame(
                keys | {"mode": "a", "time": 90.0, "cost": 20.0, "chosen": ~second}
            ),
            pd.DataFrame(
                keys
                | {"mode": "b", "time": 90 + time, "cost": 20 + cost, "chosen": second}
            ),
        ]
    return pd.concat(frames, ignore_index=True), llf


def main():
    rng, rows = np.random.default_rng(2026), []
    for case in itertools.product(TIME, [0.5, 2], [4, 40], [0, 0.3]):
        frame, llf = simulated(*case, rng)
        random = {"time": case[0], "scale": "lognormal"}
        model = mixed_model(frame, random, "chosen ~ time + cost", space="money")
        mean, sd = TIME[case[0]]
        params = {"time": mean, "scale": 0.0, "sd_time": sd, "sd_scale": case[1]}
        results = [(None, model.evaluate(params))]
        for draws, seed in itertools.product([32, 256], SEEDS):
            results.append(
                (draws, model.fit(params, maxiter=0, draws=draws, seed=seed))
            )
        rows += [
            (*case, draws or "default", r.llf - llf, r.llf_error)
            for draws, r in results
        ]
    names = ["time", "sd_scale", "trips", "alike", "draws", "miss", "llf_error"]
    table = pd.DataFrame(rows, columns=names)
    table["ratio"] = (table["miss"] / table["llf_error"]).abs()
    print(table.nlargest(5, "ratio").round(3).to_string(index=False))
    summary = table.groupby("draws", sort=False).agg(
        runs=("ratio", "size"),
        largest_error=("llf_error", "max"),
        root_mean_square_ratio=("ratio", lambda x: np.sqrt((x**2).mean())),
        largest_ratio=("ratio", "max"),
    )
    print(summary.round(2).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
