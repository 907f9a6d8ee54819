"""Fit the time, mode and joint models, and print the values of time."""

import argparse
import sys
from collections.abc import Sequence

import tumodels as tum


def _report(maed: str | None) -> str:
    if maed is None:
        persons, trips = tum.datasets.load_example(heterogeneous=True)
    else:
        persons, trips = tum.datasets.load_maed(maed)
    time_model = tum.TimeAssignmentModel.from_formula(
        "~ 1",
        persons,
        work="Tw",
        activities=["Tf1"],
        expenses=["Ef1"],
        wage="w",
        committed_time="Tc",
        committed_expenses="Ec",
    )
    mode_model, mixed = (
        tum.ModeChoiceModel.from_formula(
            "chosen ~ C(mode) + C(mode):time + cost",
            trips,
            trip="trip",
            mode="mode",
            time="time",
            cost="cost",
            time_unit="minutes",
            person="PeID",
            random=random,
        )
        for random in (None, {"C(mode)": "normal"})
    )
    fits = {
        "Time use": time_model.fit(cov_type="HC0"),
        "Mode choice": mode_model.fit(),
        "Joint, Lee": tum.JointTimeModeModel(time_model, mode_model, on="PeID").fit(),
        "Joint, effects": tum.JointTimeModeModel(time_model, mixed, on="PeID").fit(
            cov_type="HC0"
        ),
    }
    table = tum.summary_table(list(fits.values()), list(fits), currency="EUR")
    source = "Simulated survey" if maed is None else "MAED survey"
    return f"{source}: {time_model.nobs:,} people, {mode_model.nobs:,} trips\n{table}"


def _main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m tumodels", description=__doc__)
    parser.add_argument(
        "--maed",
        metavar="PATH",
        help="use the MAED survey (a folder, or nmm's source archive), not the "
        "simulated example",
    )
    parser.add_argument("--version", action="version", version=tum.__version__)
    try:
        print(_report(parser.parse_args(arguments).maed))
    except (OSError, ImportError, tum.DataError, tum.SpecificationError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(_main())
