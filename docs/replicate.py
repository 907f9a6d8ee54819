"""Set our figures on MAED beside those that Hössinger et al. (2019) print.

Run it as ``python docs/replicate.py PATH``, with PATH as for ``load_maed``. With a
folder as second argument, it writes the tables and the figures of the manual there. The
flag ``--full`` adds the model with eight random coefficients, which takes minutes.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import tumodels as tum

ROLES = {
    "work": "Tw",
    "activities": ["Tf1"],
    "expenses": ["Ef1"],
    "wage": "w",
    "committed_time": "Tc",
    "committed_expenses": "Ec",
}
PUBLISHED = {"theta_w": -0.421, "Phi": 0.365, "theta_Tf1": 0.732, "phi_Ef1": 0.226}
TABLE_4 = PUBLISHED | {
    "theta_remainder": 0.268,
    "phi_remainder": 0.139,
    "R2 Tw": 0.702,
    "R2 Tf1": 0.624,
    "R2 Ef1": 0.379,
    "mu": 0.0277,
    "lambda": 0.0043,
    "VoL": 8.17,
    "VTAW": -3.97,
    "wage": 12.14,
}
# The VoL by segment: ex-post, with all four interactions, and a-priori.
TABLE_11 = {
    "men": (8.89, 9.97, 10.40),
    "women": (7.45, 7.12, 5.97),
    "under 46": (7.56, 7.47, 6.85),
    "from 46": (8.74, 8.91, 9.78),
    "no degree": (6.99, 8.80, 7.92),
    "degree": (8.93, 7.31, 7.82),
    "no children": (7.92, 8.75, 8.65),
    "children": (8.60, 6.95, 7.16),
    "low income": (6.19, 7.60, 4.52),
    "high income": (10.20, 9.76, 11.99),
}
# The VTTS that Table 12 takes from another study, and its VTAT: walk, bike, car, pt.
TABLE_12 = {
    "all": ((12.3, 11.2, 12.4, 7.9), (-4.13, -3.03, -4.23, 0.27)),
    "men": ((12.3, 11.2, 13.1, 7.8), (-3.41, -2.31, -4.21, 1.09)),
    "women": ((12.4, 11.2, 11.7, 8.0), (-4.95, -3.75, -4.25, -0.55)),
    "under 46": ((12.3, 11.2, 12.4, 7.9), (-4.74, -3.64, -4.84, -0.34)),
    "from 46": ((12.3, 11.2, 12.4, 7.9), (-3.56, -2.46, -3.66, 0.84)),
    "no degree": ((12.3, 11.2, 12.1, 7.8), (-5.31, -4.21, -5.11, -0.81)),
    "degree": ((12.4, 11.3, 12.6, 7.9), (-3.47, -2.37, -3.67, 1.03)),
    "no children": ((11.6, 11.2, 12.4, 7.9), (-3.68, -3.28, -4.48, 0.02)),
    "children": ((13.5, 11.2, 12.4, 8.0), (-4.90, -2.60, -3.80, 0.60)),
    "low income": ((12.3, 11.2, 12.3, 7.3), (-6.11, -5.01, -6.11, -1.11)),
    "high income": ((12.3, 11.3, 12.5, 8.7), (-2.10, -1.10, -2.30, 1.50)),
}
MODES = ["walk", "bike", "car", "pt"]
WITH_ERROR = "{0[estimate]:.1f} ({0[std_err]:.1f})"


def segmentations(persons):
    names = np.reshape(list(TABLE_11), (-1, 2))
    in_second = [
        persons["PeGenF"] == "female",
        persons["PeAge"] >= 46,
        persons["PeEduc"].isin(["university", "high school degree"]),
        persons["HhCh"] == "household with children",
        persons["w"] * persons["Tw"] + persons["I"] >= 432,
    ]
    return [
        pd.Series(pd.Categorical.from_codes(second * 1, pair))
        for pair, second in zip(names, in_second, strict=True)
    ]


def table_4(stated, fitted):
    def column(results):
        parts = [
            results.params,
            results.remainder_shares["estimate"],
            results.rsquared.add_prefix("R2 "),
            results.individual_values[["mu", "lambda"]].mean(),
            results.values_of_time()["estimate"],
        ]
        return pd.concat(parts)[list(TABLE_4)]

    columns = {
        "printed": pd.Series(TABLE_4),
        "evaluated": column(stated),
        "fitted": column(fitted),
    }
    return pd.DataFrame(columns).to_string(float_format="{:.4f}".format)


def table_11(stated, fitted, splits):
    lines, evaluated = {}, stated.segment_table(splits).values["estimate"]
    for by in splits:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", tum.EstimateWarning)  # of uneven spreads
            ours = tum.compare_segmentations(fitted, by).values["estimate"]
        for name in by.cat.categories:
            ex_post, full, a_priori = TABLE_11[name]
            lines[name] = {
                ("ex-post", "printed"): ex_post,
                ("ex-post", "evaluated"): evaluated[name, "VoL"],
                ("ex-post", "fitted"): ours["ex-post", name],
                ("all four", "printed"): full,
                ("all four", "fitted"): ours["full interaction", name],
                ("a-priori", "printed"): a_priori,
                ("a-priori", "fitted"): ours["a-priori", name],
            }
    return pd.DataFrame(lines).T.to_string(float_format="{:.2f}".format)


def table_12(stated, splits):
    vtts = pd.DataFrame([row[0] for row in TABLE_12.values()], list(TABLE_12), MODES)
    table = stated.segment_table(splits, vtts=vtts, values="VTAT", brackets="none")
    ours = table.to_frame(numeric=True).to_numpy()
    gap = np.abs(ours - [row[1] for row in TABLE_12.values()]).max()
    return table.as_text(notes=[f"Largest gap to the printed table: {gap:.3f}."])


def time_model(persons):
    return tum.TimeAssignmentModel.from_formula("~ 1", persons, **ROLES)


def mode_model(trips, **options):
    return tum.ModeChoiceModel.from_formula(
        "chosen ~ C(mode) + C(mode):time + cost",
        trips,
        trip="trip",
        mode="mode",
        time="time",
        cost="cost",
        time_unit="minutes",
        **options,
    )


def commuters(persons, trips):
    """One work trip per person, as in Munizaga et al."""
    trips = trips[trips["work"] == 1]
    trips = trips[trips["trip"] == trips.groupby("PeID")["trip"].transform("min")]
    return persons[persons["PeID"].isin(trips["PeID"])], mode_model(trips)


def centred(persons):
    """Add a constant to each outcome, such that the residuals have mean 0."""
    for _ in range(80):
        means = time_model(persons).fit().resid.mean()
        persons = persons.assign(**persons[means.index] - means)
    return persons


def trap_table(persons, mode):
    lines = {}
    for name, data in (("as they are", persons), ("centred", centred(persons))):
        time = time_model(data)
        joint = tum.JointTimeModeModel(time, mode, on="PeID").fit()
        test = joint.correlation_test(499, seed=2008)
        residuals = time.fit().diagnostics()
        lines[name] = {
            "mean of Ef1's residuals, in std. errors": residuals.loc["Ef1", "mean_z"],
            "skewness of Ef1's residuals": residuals.loc["Ef1", "skewness"],
            "LR statistic, 12 df": test.statistic,
            "median LR of 499 shuffles": np.median(test.shuffled),
            "share of shuffles above 21.03": np.mean(test.shuffled > 21.03),
            "p-value of the shuffle test": test.pvalue,
        }
    return pd.DataFrame(lines).to_string(float_format="{:z.2f}".format)


def joint_table(persons, mode):
    time = time_model(persons)
    full = tum.JointTimeModeModel(time, mode, on="PeID").fit()
    selection = full.select_correlations()
    table = tum.summary_table(
        [mode.fit(), time.fit(), selection.results],
        ["Mode choice", "Activities", "Simultaneous"],
        brackets="t",
        currency="EUR",
    )
    statistic, df, pvalue = selection.tests.loc["against all"]
    test = f"Against all 12: LR {statistic:.2f}, {df:.0f} df, p {pvalue:.2f}."
    return f"{table.as_text()}\n{test}"


def two_links(persons, trips):
    """Lee's term and person effects, on all trips."""
    time, lines = time_model(persons), {}
    mixed = {"person": "PeID", "random": {"C(mode)": "normal"}, "correlated": True}
    for name, options in (("Lee's term", {}), ("person effects", mixed)):
        mode = mode_model(trips, **options)
        none, fit = (
            tum.JointTimeModeModel(time, mode, on="PeID", correlations=pairs).fit(
                cov_type="HC0"
            )
            for pairs in (None, "all")
        )
        links, test = fit.params[len(none.params) :], fit.compare_lr_test(none)
        gap = fit.value_test("VTAT[car] - VTAT[pt]")
        values = pd.concat([fit.values_of_time().drop(["VTAW", "wage"]), gap])
        lines[name] = {
            "links": f"{len(links)}",
            "lowest, highest": f"{links.min():.2f}, {links.max():.2f}",
            "LR statistic": f"{test.statistic:.0f}",
            "its p-value": f"{test.pvalue:.2f}",
            **values.apply(WITH_ERROR.format, axis=1),
        }
    return pd.DataFrame(lines).to_string()


def vtts_model(persons, trips):
    """A joint model in WTP space with multipliers, beside the first row of Table 12."""
    mode = mode_model(
        trips.merge(persons[["PeID", "w"]], on="PeID"),
        person="PeID",
        space="wtp",
        random={
            "C(mode)": "normal",
            "C(mode):time": "-lognormal",
            "scale": "lognormal",
        },
        multipliers={"C(mode):time": "~ np.log(dist / 10) + np.log(w / 12)"},
        scale="~ np.log(dist / 10)",
    )
    fit = tum.JointTimeModeModel(time_model(persons), mode, on="PeID").fit(
        cov_type="HC0"
    )
    rows = ["VoL", *(f"{kind}[{mode}]" for kind in ("VTTS", "VTAT") for mode in MODES)]
    columns = {"printed": pd.Series([TABLE_4["VoL"], *np.ravel(TABLE_12["all"])], rows)}
    for name, options in {
        "mean": {},
        "median": {"statistic": "median"},
        "mean, chosen trips": {"trips": "chosen"},
    }.items():
        values = fit.values_of_time(**options).loc[rows]
        columns[name] = values.apply(WITH_ERROR.format, axis=1)
    return pd.DataFrame(columns).to_string(float_format="{:.1f}".format)


def tables(persons, trips, full=False):
    model = time_model(persons)
    stated, fitted = model.evaluate(PUBLISHED), model.fit()
    splits, one_trip = segmentations(persons), commuters(persons, trips)
    texts = {
        "table_4": table_4(stated, fitted),
        "table_10": model.describe(splits).as_text(),
        "table_11": table_11(stated, fitted, splits),
        "table_12": table_12(stated, splits),
        "joint": joint_table(*one_trip),
        "trap": trap_table(*one_trip),
        "links": two_links(persons, trips),
    }
    if full:
        texts["vtts_model"] = vtts_model(persons, trips)
    return {
        name: "".join(f"{line.rstrip()}\n" for line in text.splitlines())
        for name, text in texts.items()
    }


def main(path, folder=None, full=False):
    persons, trips = tum.datasets.load_maed(path)
    for name, text in tables(persons, trips, full).items():
        print(f"{name}\n{text}")
        if folder:
            Path(folder, f"{name}.txt").write_text(text, encoding="utf-8")
    if folder:
        time = time_model(persons)
        joint = tum.JointTimeModeModel(time, mode_model(trips), on="PeID").fit()
        joint.plot_vtts(currency="EUR").savefig(Path(folder, "vtts.png"), dpi=110)
        table = joint.segment_table(segmentations(persons), currency="EUR")
        table.plot().savefig(Path(folder, "segments.png"), dpi=90)


if __name__ == "__main__":
    paths = [argument for argument in sys.argv[1:] if argument != "--full"]
    if len(paths) not in (1, 2):
        sys.exit(__doc__)
    main(*paths, full="--full" in sys.argv)
