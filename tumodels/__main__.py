"""Fit a joint model of time use and mode choice, and print the values of time."""

import argparse
import sys
from collections.abc import Sequence
from functools import partial

import tumodels as tum

_MEANINGS = (
    "VoL: the value of leisure. VTAW: of time assigned to work, which is the VoL less\n"
    "the wage. VTTS: of travel time savings. VTAT: of time assigned to travel, which\n"
    "is the VoL less the VTTS. Add --full for the estimates of four models."
)


def _report(maed: str | None, full: bool) -> str:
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
    mode_model = partial(
        tum.ModeChoiceModel.from_formula,
        "chosen ~ C(mode) + C(mode):time + cost",
        trips,
        trip="trip",
        mode="mode",
        time="time",
        cost="cost",
        time_unit="minutes",
        person="PeID",
    )
    mixed = mode_model(random={"C(mode)": "normal"})
    joint = tum.JointTimeModeModel(time_model, mixed, on="PeID").fit(cov_type="HC0")
    source = "Simulated survey" if maed is None else "MAED survey"
    lines = [
        f"{source}: {time_model.nobs:,} people, {mixed.nobs:,} trips",
        "Values of time, from a joint model of time use and mode choice",
        str(joint.values_of_time(method="score", currency="EUR").round(2)),
    ]
    if not full:
        return "\n".join([*lines, "", _MEANINGS])
    logit = mode_model()
    fits = {
        "Time use": time_model.fit(cov_type="HC0"),
        "Mode choice": logit.fit(),
        "Joint, Lee": tum.JointTimeModeModel(time_model, logit, on="PeID").fit(),
        "Joint, effects": joint,
    }
    table = tum.summary_table(list(fits.values()), list(fits), currency="EUR")
    return "\n".join([*lines, "", str(table)])


def _main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m tumodels", description=__doc__)
    parser.add_argument(
        "--maed",
        metavar="PATH",
        help="use the MAED survey (a folder, or nmm's source archive), not the "
        "simulated example",
    )
    parser.add_argument(
        "--full",
        action="store_true",
        help="add a table of the time model, the logit and both joint models",
    )
    parser.add_argument("--version", action="version", version=tum.__version__)
    options = parser.parse_args(arguments)
    try:
        print(_report(options.maed, options.full))
    except (OSError, ImportError, tum.DataError, tum.SpecificationError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(_main())
