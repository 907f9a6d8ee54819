"""Coverage for the elasticities of multipliers, and for the values through them.

Run it as ``python tests/studies/multipliers.py``. All samples are simulated.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1]))  # for the tests' helpers
from panels import panel
from support import mode_model

PEOPLE, TRIPS = 400, 8
DISTANCE, WAGE = "mult_time:np.log(dist / 10)", "mult_time:np.log(w / 12)"
TRUTH = {"time": -0.12, "scale": 0.5, DISTANCE: 0.3, WAGE: 0.5}
TRUTH |= {"scale:np.log(dist / 10)": -0.2}
CLUSTERS = {"groups": "village"}
DESIGNS = {
    "plain": ({}, {}),
    "weights": ({"weights": "k"}, {}),
    "20 clusters": ({}, {"cov_type": "cluster", "cov_kwds": CLUSTERS, "use_t": True}),
    "10 strata": (
        {"weights": "k"},
        {
            "cov_type": "cluster",
            "cov_kwds": CLUSTERS | {"strata": "region"},
            "use_t": True,
        },
    ),
    "triangular": ({"random": {"time": "triangular"}}, {}),
}


def trips():
    frame, rng = panel(PEOPLE, TRIPS), np.random.default_rng(0)
    return frame.assign(
        dist=rng.lognormal(2.3, 0.8, PEOPLE * TRIPS)[frame["trip"]],
        w=rng.lognormal(2.4, 0.4, PEOPLE)[frame["PeID"] - 1],
        village=frame["PeID"] % 20,
        region=frame["PeID"] % 10,
    )


def model(frame, **options):
    return mode_model(
        frame,
        "chosen ~ time + cost",
        person="PeID",
        space="wtp",
        multipliers={"time": "~ np.log(dist / 10) + np.log(w / 12)"},
        scale="~ np.log(dist / 10)",
        **options,
    )


def study(name, samples):
    of_model, of_fit = DESIGNS[name]
    is_mixed = "random" in of_model
    params = TRUTH | ({"sd_time": 0.04} if is_mixed else {})
    truth, lines = model(trips(), **of_model).evaluate(params), []
    for number in range(samples):
        rng = np.random.default_rng([2026, list(DESIGNS).index(name), number])
        drawn = truth.simulate(rng)
        fit = model(drawn, **of_model).fit(**of_fit)
        limits = fit.conf_int().loc[[DISTANCE, WAGE]].to_numpy()
        line = {
            label: low <= params[key] <= high
            for label, key, (low, high) in zip(
                ("distance", "wage"), (DISTANCE, WAGE), limits, strict=True
            )
        }
        variants = {"VTTS": {}, "VTTS, chosen": {"trips": "chosen"}}
        if not is_mixed:
            variants["VTTS, score"] = {"method": "score"}
        for label, options in variants.items():
            # The true value is that of the same trips, at the true parameters.
            own = drawn[drawn["chosen"] == 1] if "trips" in options else drawn
            car = own[own["mode"] == "car"]
            true = np.average(
                7.2 * (car["dist"] / 10) ** 0.3 * (car["w"] / 12) ** 0.5,
                weights=car["k"] if "weights" in of_model else None,
            )
            row = fit.values_of_time(**options).loc["VTTS[car]"]
            line[label] = row["ci_lower"] <= true <= row["ci_upper"]
        lines.append(line | {"converged": fit.converged})
    return 100 * pd.DataFrame(lines).mean()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=500)
    samples = parser.parse_args().samples
    warnings.simplefilter("ignore")  # fits that fail are counted, and stay in
    for name, (options, _) in DESIGNS.items():
        count = samples // 2 if "random" in options else samples
        print(
            f"{name}, {count} samples:",
            study(name, count).round(1).to_dict(),
            flush=True,
        )
