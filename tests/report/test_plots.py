"""The look of the plots, and the numbers that each draws for each kind of model."""

import io
import itertools
import warnings
from functools import cache

import numpy as np
import pandas as pd
import panels
import pytest
from scipy import stats
from support import differences, mode_model, time_model

import tumodels as tum

figure = pytest.importorskip("matplotlib.figure")

PLOTS = {
    "values": lambda fit, ax: fit.plot_values(ax=ax),
    "segments": lambda fit, ax: fit.plot_values(
        ["PeGenF", "HhCh"], currency="$$", ax=ax
    ),
    "vtts": lambda fit, ax: fit.plot_vtts(vtts={"car": 12.4}, ax=ax),
    "individual": lambda fit, ax: fit.plot_individual_values(ax=ax),
    "fit": lambda fit, ax: fit.plot_fit(ax=ax),
    "residuals": lambda fit, ax: fit.plot_residuals("Ef1", ax=ax),
    "supply": lambda fit, ax: fit.plot_labor_supply(ax=ax),
    "sensitivity": lambda fit, ax: fit.plot_sensitivity([0.9, 1.1], ax=ax),
    "scenario": lambda fit, ax: fit.plot_scenario({"w": 30.0}, method="delta", ax=ax),
    "comparison": lambda fit, ax: tum.compare_segmentations(fit, "HhCh").plot(ax=ax),
}


@pytest.fixture
def ax():
    return figure.Figure().subplots()


@pytest.mark.parametrize("name", PLOTS)
def test_plots_have_units_and_no_colour(time_fit, ax, name):
    image = pytest.importorskip("matplotlib.image")
    assert PLOTS[name](time_fit, ax) is ax.figure
    labels = ax.get_xlabel() + ax.get_ylabel()
    assert " per " in labels or "%" in labels
    stream = io.BytesIO()
    ax.figure.savefig(stream, dpi=40)
    pixels = image.imread(io.BytesIO(stream.getvalue()))[..., :3]
    assert np.ptp(pixels, axis=-1).max() == 0
    assert pixels.min() < 0.5


def test_a_figure_is_made_when_none_is_given(mode_fit):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    made = mode_fit.plot_values()
    assert list(made.axes[0].lines[0].get_xdata()) == list(mode_fit.vtts)
    pyplot.close(made)


def test_skewed_values_get_a_log_scale(time_fit):
    def scales(*args, **options):
        ax = figure.Figure().subplots()
        time_fit.plot_individual_values(*args, **options, ax=ax)
        return ax.get_xscale(), ax.get_yscale()

    assert scales() == ("log", "log")
    assert scales(log=False) == scales("VTAW") == ("linear", "linear")
    assert scales("VTAW", log=True) == ("log", "symlog")
    ax = figure.Figure().subplots()
    time_fit.plot_distribution(log=True, ax=ax)
    assert ax.get_xscale() == "log"


def survey():
    """100 people with 5 trips each, and a copy where a third work and spend more."""
    persons = tum.datasets.load_example(100, seed=7)[0]
    persons = persons.assign(
        k=1 + persons["PeID"] % 3, female=(persons["PeID"] - 1) % 2
    )
    trips = panels.panel(100, 5)
    work = trips["PeID"].map(persons.set_index("PeID")["Tw"]) - 40
    haste = np.exp(0.7 * panels.tastes(trips, 1)[0] + 0.04 * work)
    trips = panels.with_choices(
        trips, -0.07 * haste * trips["time"] - 0.6 * trips["cost"]
    )
    keen = persons["PeID"] % 3 == 0
    spenders = persons.assign(
        Tw=persons["Tw"] + 20 * keen, Ef1=persons["Ef1"] + 150 * keen
    )
    return persons, spenders, trips


PERSONS, SPENDERS, TRIPS = survey()
IN_MINUTES = PERSONS.assign(
    **{name: 60 * PERSONS[name] for name in ("Tw", "Tf1", "Tc")}
)


def logit(**options):
    return mode_model(TRIPS, panels.UTILITY, person="PeID", **options)


def mixed():
    return logit(random={"time": "-lognormal"})


def joint(mode, *pairs):
    return tum.JointTimeModeModel(
        time_model(PERSONS, activities=[]), mode, on="PeID", correlations=list(pairs)
    )


MODELS = {
    "time": lambda: time_model(PERSONS),
    "survey": lambda: time_model(
        IN_MINUTES, time_unit="minutes", weights="k", intercepts=["Tw"]
    ),
    "logit": logit,
    "nested": lambda: logit(nests={"public": ["bus", "rail"]}),
    "mixed": mixed,
    "joint": lambda: joint(logit(), ("Tw", "car")),
    "effects": lambda: joint(mixed(), ("Tw", "time")),
    "time classes": lambda: tum.LatentClassModel(
        time_model(SPENDERS, activities=[], intercepts=["Ef1"]),
        specific=["Phi", "intercept_Ef1"],
    ),
    "mode classes": lambda: tum.LatentClassModel(logit(), specific=["time"]),
}
OPTIONS = {"survey": {"use_t": True}, "mixed": {"draws": 16}, "effects": {"draws": 16}}
WITH_TIME = ["time", "survey", "joint", "effects", "time classes"]
WITH_TRIPS = ["logit", "nested", "mixed", "joint", "effects", "mode classes"]
CHECKED = {}  # the kinds of model on which each plot's numbers are tested


def draws(plot, kinds):
    def register(test):
        CHECKED.setdefault(plot, set()).update(kinds)
        return pytest.mark.parametrize("kind", kinds)(test)

    return register


@cache
def fitted(kind):
    return MODELS[kind]().fit(**OPTIONS.get(kind, {}))


def people(kind):
    return {"survey": IN_MINUTES, "time classes": SPENDERS}.get(kind, PERSONS)


def weights(kind):
    return PERSONS["k"].to_numpy() if kind == "survey" else np.ones(len(PERSONS))


def close(found, expected, rtol=1e-9):
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    assert found.shape == expected.shape and found.size
    np.testing.assert_allclose(found, expected, rtol, atol=1e-9, equal_nan=False)


def texts(labels):
    return [label.get_text() for label in labels]


def line(ax, label):
    (found,) = (own for own in ax.lines if own.get_label() == label)
    return found


def assert_intervals(ax, tables, names):
    """Each series has its markers and whiskers on the rows that bear their names."""
    assert texts(ax.get_yticklabels()) == names
    close(ax.get_yticks(), range(len(names)))
    markers = [own for own in ax.lines if own.get_linestyle() == "None"]
    for table, points, whiskers in zip(tables, markers, ax.collections, strict=True):
        known = table["estimate"].notna().to_numpy()  # a failed fit leaves a gap
        ends = np.array([own for own in whiskers.get_segments() if len(own)])
        assert list(np.isfinite(points.get_xdata())) == list(known)
        close(points.get_xdata()[known], table["estimate"][known])
        close(ends[..., 0], table[["ci_lower", "ci_upper"]][known])
        close(ends[..., 1].T, [points.get_ydata()[known]] * 2)
        close(np.round(points.get_ydata()), range(len(names)))


def assert_curve(ax, x, y, lower, upper, rtol=1e-9):
    close(ax.lines[0].get_xydata().T, [x, y], rtol)
    outline = pd.DataFrame(ax.collections[0].get_paths()[0].vertices)
    band = outline.groupby(0)[1].agg(["min", "max"]).reset_index()
    close(band.T, [x, lower, upper], rtol)


def assert_points(ax, x, y, slope):
    close(ax.collections[0].get_offsets().T, [x, y])
    ends = np.array([min(x), max(x)])
    close(ax.lines[0].get_xydata().T, [ends, slope * ends])


@draws("plot_values", MODELS)
def test_values_are_those_of_the_table(kind, ax):
    table = fitted(kind).values_of_time(alpha=0.2)
    fitted(kind).plot_values(alpha=0.2, ax=ax)
    assert_intervals(ax, [table], list(table.index))
    assert "80% interval" in ax.get_xlabel()


@draws("plot_values", MODELS)
def test_segments_are_those_of_each_variable_in_turn(kind, ax):
    fit, row = fitted(kind), "VoL" if kind in WITH_TIME else "VTTS[rail]"
    fit.plot_values(["female", "k"], values=None if row == "VoL" else row, ax=ax)
    parts = [fit.values_of_time(by).xs(row, level=1) for by in ("female", "k")]
    names = ["female: 0", "female: 1", "k: 1", "k: 2", "k: 3"]
    assert_intervals(ax, [pd.concat(parts)], names)
    overall = fit.values_of_time().loc[row, "estimate"]
    close(line(ax, "Whole sample").get_xdata(), [overall] * 2)


@draws("plot_values", ["time classes", "mode classes"])
def test_classes_have_a_series_for_each_value(kind, ax):
    rows = ["VTAW", "VoL"] if kind in WITH_TIME else ["VTTS[car]", "VTTS[bus]"]
    table = fitted(kind).values_of_time("class")
    fitted(kind).plot_values("class", values=rows, ax=ax)
    tables = [table.xs(row, level=1) for row in rows]
    assert_intervals(ax, tables, ["class: 1", "class: 2"])
    assert texts(ax.get_legend().get_texts()) == rows


@pytest.mark.parametrize("by", [None, "female"])
@draws("plot_vtts", WITH_TIME)
def test_bars_split_the_vtts(kind, by, ax):
    given = {} if kind in WITH_TRIPS else {"vtts": {"car": 12.4, "bus": 5.0}}
    table = fitted(kind).values_of_time(by, alpha=0.1, **given)
    fitted(kind).plot_vtts(by=by, alpha=0.1, **given, ax=ax)
    modes = given.get("vtts", panels.MODES)
    groups = [(mode, part) for part in ([0, 1] if by else [None]) for mode in modes]
    names = [f"{mode}\n{part}" if by else mode for mode, part in groups]
    assert texts(ax.get_xticklabels()) == names
    series = zip(
        ("VTTS[{}]", "VoL", "VTAT[{}]"), ax.containers, ax.collections, strict=True
    )
    for row, bars, whiskers in series:
        keys = [(part, row.format(m)) if by else row.format(m) for m, part in groups]
        ends, centres = (
            np.array(whiskers.get_segments()),
            [b.get_center()[0] for b in bars],
        )
        assert bars.get_label().split()[0] == row.split("[")[0]
        close(bars.datavalues, table.loc[keys, "estimate"])
        close([bar.get_y() + bar.get_height() for bar in bars], bars.datavalues)
        close(ends[..., 1], table.loc[keys, ["ci_lower", "ci_upper"]])
        close(ends[..., 0].T, [centres] * 2)
        close(np.round(centres), ax.get_xticks())
    vtts, vol, vtat = (bars.datavalues for bars in ax.containers)
    close(vtts, vol - vtat)


def classes_of(fit):
    """Each class's share, and its parameters under the names of the base model."""
    names = fit.model.base_model.exog_names
    for i, share in enumerate(fit.class_shares, 1):
        yield share, {n: fit.params.get(f"{n}[{i}]", fit.params.get(n)) for n in names}


def leisure_by_hand(params):
    """The VoL at the predicted work, in Jara-Díaz et al. (2008)."""
    work = work_by_hand(params, PERSONS["w"], PERSONS["Tc"], PERSONS["Ec"])
    free, left = 168 - PERSONS["Tc"] - work, PERSONS["w"] * work - PERSONS["Ec"]
    return (left / free / params["Phi"]).to_numpy()


def work_by_hand(params, wage, committed, bills):
    """The root of the first-order condition for work, in hours."""
    theta, Phi, time, needed = (
        params["theta_w"],
        params["Phi"],
        168 - committed,
        bills / wage,
    )
    b, total = (Phi + theta) * time + (1 + theta) * needed, 1 + Phi + theta
    return (b + np.sqrt(b**2 - 4 * total * theta * time * needed)) / (2 * total)


def spread_by_hand(kind):
    """Each value as the points and the weights of its distribution."""
    fit, found = fitted(kind), {}
    parts = list(classes_of(fit)) if "classes" in kind else [(1, fit.params)]
    if kind in WITH_TIME:
        vol = [leisure_by_hand(params) for _, params in parts]
        found["VoL"] = vol, [share * weights(kind) for share, _ in parts]
    if kind not in WITH_TRIPS:
        return found
    shares = np.array([share for share, _ in parts])
    vtts = np.array([60 * params["time"] / params["cost"] for _, params in parts])
    if "sd_time" in fit.params:
        shares, z = np.ones(500), stats.norm.ppf((np.arange(500) + 0.5) / 500)
        time = -np.exp(fit.params["time"] + fit.params["sd_time"] * z)
        vtts = 60 * time / fit.params["cost"]
    found |= {f"VTTS[{mode}]": (vtts, shares) for mode in panels.MODES}
    for mode in panels.MODES if kind in WITH_TIME else []:
        trips = TRIPS[TRIPS["mode"] == mode].groupby("PeID").size()
        found[f"VTAT[{mode}]"] = (
            np.subtract.outer(vol[0], vtts),
            np.outer(trips, shares),
        )
    return found


@draws("plot_distribution", MODELS)
def test_boxes_are_the_quantiles_over_people(kind, ax):
    fitted(kind).plot_distribution(ax=ax)
    expected, levels = spread_by_hand(kind), np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    assert texts(ax.get_yticklabels()) == list(expected)
    means = fitted(kind).values_of_time().loc[list(expected), "estimate"]
    close(line(ax, "Mean").get_xydata().T, [means, ax.get_yticks()])
    # Tastes are drawn 50,000 times: 0.01 is over four standard errors of a level.
    slack = 0.01 if kind in ("mixed", "effects") or "classes" in kind else 1e-9
    whiskers, medians = (
        ax.collections[0].get_segments(),
        line(ax, "Median").get_xydata(),
    )
    rows = zip(expected.items(), whiskers, ax.patches, medians, strict=True)
    for row, ((name, (points, mass)), ends, box, median) in enumerate(rows):
        close([*ends[:, 1], box.get_center()[1], median[1]], [row] * 4)
        left, right = box.get_x(), box.get_x() + box.get_width()
        drawn = np.array([ends[0, 0], left, median[0], right, ends[1, 0]])[:, None]
        points, mass = np.ravel(points), np.ravel(mass) / np.sum(mass)
        # The VTTS comes from differences, good to about 7 digits.
        assert ((points < drawn - 1e-6) @ mass <= levels + slack).all(), name
        assert ((points < drawn + 1e-6) @ mass >= levels - slack).all(), name


@draws("plot_scenario", MODELS)
def test_bars_are_the_changes_in_per_cent(kind, ax):
    options, rows = {"method": "delta", "alpha": 0.1}, {}
    if kind in WITH_TIME:
        options["persons"] = {"w": lambda d: 1.1 * d["w"]}
        rows |= {"Tw": "Tw", "VoL": "VoL", "labor_income": "labour income"}
    if kind in WITH_TRIPS:
        options["trips"] = {"cost": lambda d: d["cost"] + (d["mode"] == "car")}
        rows |= {"share[car]": "share[car]", "travel_cost": "travel cost"}
    if kind in WITH_TIME and kind in WITH_TRIPS:
        options["trips_per_period"] = 10
    table = fitted(kind).scenario(**options).loc[list(rows)]
    fitted(kind).plot_scenario(**options, rows=list(rows), ax=ax)
    assert texts(ax.get_yticklabels()) == list(rows.values())
    change = 100 * (table["scenario"] / table["base"] - 1)
    close([bar.get_x() + bar.get_width() for bar in ax.patches], change)
    close([bar.get_center()[1] for bar in ax.patches], ax.get_yticks())
    limits = 100 * table[["ci_lower", "ci_upper"]].div(table["base"], axis=0)
    close(np.array(ax.collections[0].get_segments())[..., 0], limits)
    close([float(x.replace("−", "-")) for x in texts(ax.texts)], change.round(1))


def test_a_scenario_shows_what_changes_by_default(ax):
    dearer = {"cost": lambda d: 1.2 * d["cost"]}
    fitted("logit").plot_scenario(trips=dearer, ax=ax)
    shares = [f"share[{mode}]" for mode in panels.MODES]
    assert texts(ax.get_yticklabels()) == [*shares, "travel time", "travel cost"]
    table = fitted("logit").scenario(trips=dearer)
    close([bar.get_width() for bar in ax.patches], table["change_pct"].iloc[:6])
    assert not ax.collections


@pytest.mark.parametrize("equation", [None, "Ef1"])
@draws("plot_fit", WITH_TIME)
def test_points_are_the_observations(kind, equation, ax):
    fit, name = fitted(kind), equation or "Tw"
    fit.plot_fit(equation, ax=ax)
    assert_points(ax, fit.predict()[name], people(kind)[name], 1)


@pytest.mark.parametrize("equation", [None, "Ef1"])
@draws("plot_residuals", WITH_TIME)
def test_points_are_the_residuals(kind, equation, ax):
    fit, name = fitted(kind), equation or "Tw"
    fit.plot_residuals(equation, ax=ax)
    predicted = fit.predict()[name]
    assert_points(ax, predicted, people(kind)[name] - predicted, 0)


@pytest.mark.parametrize(("value", "slope"), [("VoL", 1), ("VTAW", 0)])
@draws("plot_individual_values", WITH_TIME)
def test_points_are_the_values_against_the_wage(kind, value, slope, ax):
    fitted(kind).plot_individual_values(value, ax=ax)
    assert_points(ax, PERSONS["w"], fitted(kind).individual_values[value], slope)


@draws("plot_labor_supply", ["time", "survey", "joint", "effects"])
def test_labour_supply_is_the_work_of_a_mean_person(kind, ax):
    fit, per_hour = fitted(kind), 60 if kind == "survey" else 1
    fit.plot_labor_supply(alpha=0.1, ax=ax)
    wages = np.linspace(*PERSONS["w"].quantile([0.025, 0.975]), 60)
    wage, *commitments = np.average(PERSONS[["w", "Tc", "Ec"]], 0, weights(kind))

    def work(values):
        params = pd.Series(values, fit.params.index)
        hours = work_by_hand(params, wages, *commitments)
        return per_hour * hours + params.get("intercept_Tw", 0)

    params = fit.params.to_numpy()
    slopes = differences(work, params, 1e-4 * fit.bse.to_numpy())
    errors = np.sqrt(np.diag(slopes @ fit.cov_params().to_numpy() @ slopes.T))
    margin = errors * (fit.conf_int(0.1)[1] - fit.params).iloc[0] / fit.bse.iloc[0]
    y = work(params)
    assert_curve(ax, wages, y, y - margin, y + margin, rtol=1e-6)
    close(line(ax, "Mean wage").get_xdata(), [wage] * 2)


@draws("plot_sensitivity", ["time", "survey"])
def test_sensitivity_is_that_of_the_table(kind, ax):
    table = fitted(kind).sensitivity([0.9, 1.0, 1.1], alpha=0.1)
    fitted(kind).plot_sensitivity([1.1, 0.9, 1.0], alpha=0.1, ax=ax)
    assert_curve(ax, *table[["sd_work", "VoL", "ci_lower", "ci_upper"]].to_numpy().T)
    spread = np.cov(people(kind)["Tw"], aweights=weights(kind)) ** 0.5
    close(line(ax, "Observed standard deviation").get_xdata(), [spread] * 2)


@pytest.mark.filterwarnings("ignore:No maximum was found:tumodels.EstimateWarning")
@draws("plot_robustness", WITH_TIME)
@pytest.mark.slow
def test_robustness_is_that_of_the_table(kind, ax):
    fit = fitted(kind)
    table = fit.robustness()
    fit.plot_robustness(alpha=0.1, ax=ax)
    critical = (fit.conf_int(0.1)[1] - fit.params).iloc[0] / fit.bse.iloc[0]
    table = table.assign(
        ci_lower=(table["estimate"] - critical * table["std_err"]).clip(lower=0),
        ci_upper=table["estimate"] + critical * table["std_err"],
    )
    names = [
        k + " (no estimate)" * (not done) for k, done in table["converged"].items()
    ]
    if "no_error_found" in [note.code for note in table.attrs["notes"]]:
        names[names.index("error in expenses")] += " (none found)"
    assert_intervals(ax, [table], names)
    close(line(ax, "As fitted").get_xdata(), [fit.vol] * 2)


@pytest.mark.filterwarnings("ignore:a-priori.*shares sum:tumodels.EstimateWarning")
@draws("plot", ["time", "survey"])
def test_a_comparison_shows_each_approach(kind, ax):
    comparison = tum.compare_segmentations(fitted(kind), "female")
    comparison.plot(["a-priori", "ex-post"], ax=ax)
    tables = [comparison.values.loc[name] for name in ("a-priori", "ex-post")]
    assert_intervals(ax, tables, list(map(str, tables[0].index)))
    assert texts(ax.get_legend().get_texts())[:2] == ["a-priori", "ex-post"]
    close(line(ax, "Whole sample").get_xdata(), [fitted(kind).vol] * 2)


@draws("plot", ["time"])
def test_a_comparison_with_the_deviation_of_work(kind, ax):
    tum.compare_segmentations(fitted(kind), "female").plot(sd_work=True, ax=ax)
    expected = [rows["Tw"].std() for _, rows in PERSONS.groupby("female")]
    close([bar.get_width() for bar in ax.child_axes[1].containers[0]], expected)


@draws("plot", ["joint"])
def test_a_segment_table_has_a_panel_for_each_kind_of_value(kind, ax):
    table = fitted(kind).segment_table(["female", "k"])
    table.plot(ax=ax)
    assert [panel.get_title() for panel in ax.child_axes] == ["VoL", "VTTS", "VTAT"]
    values = table.values.to_frame()
    names = list(values.index.unique(0))
    assert_intervals(ax.child_axes[0], [values.xs("VoL", level=1)], names)
    for panel in ax.child_axes[1:]:
        for mode in panels.MODES:
            rows = values.xs(f"{panel.get_title()}[{mode}]", level=1)
            close(line(panel, mode).get_xdata(), rows["estimate"])


@draws("plot_budgets", WITH_TIME)
def test_budgets_are_shares_of_weighted_means(kind, ax):
    fitted(kind).plot_budgets("female", ax=ax)
    per_hour = 60 if kind == "survey" else 1
    table = people(kind).assign(weight=weights(kind))
    table = table.assign(
        period=168 * per_hour, income=table["w"] * table["Tw"] / per_hour
    )
    groups = [table, *(rows for _, rows in table.groupby("female"))]
    sums = pd.DataFrame(
        [
            rows["weight"] @ rows[["Tw", "Tc", "Ef1", "Ec", "period", "income"]]
            for rows in groups
        ]
    )
    budgets = [(["Tw", "Tc"], "period"), (["Ef1", "Ec"], "income")]
    for panel, (ends, total) in zip(ax.child_axes, budgets, strict=True):
        widths = np.array(
            [[bar.get_width() for bar in part] for part in panel.containers]
        )
        close(widths[[0, -1]], 100 * sums[ends].T / sums[total])
        close(widths.sum(axis=0), [100] * 3)


def test_figures_grow_until_no_labels_overlap():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    fit, by = fitted("time"), (PERSONS["PeID"] % 40).rename("a rather long name")
    for made in (fit.plot_values(by), fit.plot_vtts(by=by, vtts={"car": 9, "bus": 5})):
        made.draw_without_rendering()
        boxes = [label.get_window_extent() for label in made.axes[0].get_yticklabels()]
        assert len(boxes) == 40
        assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))
        pyplot.close(made)


def plots_of(owner):
    return {name for name in dir(owner) if name.startswith("plot")}


def test_every_public_plot_has_a_test_of_its_numbers():
    public = [getattr(tum, name) for name in tum.__all__]
    owners = [own for own in public if own is not tum.ResultFrame]  # that is pandas'
    assert set().union(*map(plots_of, [tum, *owners])) == set(CHECKED)
    assert plots_of(tum.ResultFrame) == plots_of(pd.DataFrame)
    results = {name for name in tum.__all__ if name.endswith("Results")}
    assert not plots_of(tum.PooledResults)
    assert {type(fitted(k)).__name__ for k in MODELS} == results - {"PooledResults"}


@pytest.mark.parametrize("kind", MODELS)
def test_a_plot_is_tested_on_every_kind_that_does_not_refuse_it(kind, ax):
    for name in sorted(plots_of(fitted(kind))):
        if kind not in CHECKED[name]:
            with pytest.raises(tum.SpecificationError):
                getattr(fitted(kind), name)(ax=ax)


def test_an_interval_without_end_has_an_arrowhead():
    trips = tum.datasets.load_example(150, seed=3)[1]
    noise = 1 - np.random.default_rng(0).random(len(trips))
    with warnings.catch_warnings(action="ignore", category=tum.EstimateWarning):
        fit = mode_model(trips.assign(cost=noise)).fit()
        table = fit.segment_table("PeGenF", method="score", values="VTTS[car]")
    whiskers, heads = table.plot().axes[0].collections
    is_open = np.isinf(table.values["ci_upper"].xs("VTTS[car]", level=-1).to_numpy())
    ends = np.array([line[1] for line in whiskers.get_segments()])
    assert is_open.any()
    np.testing.assert_allclose(heads.get_offsets(), ends[is_open])
