"""MAED's columns, and the reshaping of its trips."""

import pandas as pd

from tumodels._mode_choice.data.long_format import long_format

MODES = {1: "walk", 2: "bike", 3: "car", 4: "pt"}
LABELS = ["PeGenF", "PeEduc", "PeEmploy", "HhCh"]
BACKGROUND = ["PeID", "PeGenF", "PeAge", "PeEduc", "PeEmploy", "HhCh"]
PERSON_COLUMNS = [
    *BACKGROUND,
    *["w", "I", "Tw", "Tf1", "Tf2", "Tc", "Ef1", "Ef2", "Ef3", "Ec", "ta", "Td"],
]
TRIP_COLUMNS = [
    *BACKGROUND,
    *[
        "WeID",
        "choice",
        "dist",
        "avl_1",
        "avl_2",
        "avl_3",
        "avl_4",
        "cost_3",
        "cost_4",
        "dur_1",
        "dur_2",
        "dur_3",
    ],
    *[
        "vdur_4",
        "acc_4",
        "HhCarPark",
        "JobCarPark",
        "PbAvl_3",
        "servIdx_4",
        "stopUs1R1_4",
    ],
    *["leis", "work", "oth", "int_1", "int_2", "int_3", "int_4"],
]


def long_trips(wide: pd.DataFrame) -> pd.DataFrame:
    """MAED's trips by available mode, without the redundant ``chc_`` dummies."""
    wide = wide.drop(columns=[f"chc_{code}" for code in MODES], errors="ignore")
    wide = wide.astype(dict.fromkeys(LABELS, "category"))  # they repeat in every row
    return long_format(
        wide.assign(dur_4=wide["vdur_4"] + wide["acc_4"]),
        choice="choice",
        modes=MODES,
        attributes={
            "time": {name: f"dur_{code}" for code, name in MODES.items()},
            "cost": {"car": "cost_3", "pt": "cost_4"},
        },
        available={name: f"avl_{code}" for code, name in MODES.items()},
        trip="WeID",
    )
