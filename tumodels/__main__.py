"""Fit the three models and print the values of time."""

import argparse
import sys
from collections.abc import Sequence

import tumodels as tum


def _report(maed: str | None) -> str:
    if maed is None:
        persons, trips = tum.datasets.load_example()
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
    mode_model = tum.ModeChoiceModel.from_formula(
        "chosen ~ C(mode) + C(mode):time + cost",
        trips,
        trip="trip",
        mode="mode",
        time="time",
        cost="cost",
        time_unit="minutes",
        person="PeID",
    )
    fits = [
        time_model.fit(cov_type="HC0"),
        mode_model.fit(),
        tum.JointTimeModeModel(time_model, mode_model, on="PeID").fit(),
    ]
    table = tum.summary_table(
        fits, ["Time use", "Mode choice", "Joint"], currency="EUR"
    )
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
