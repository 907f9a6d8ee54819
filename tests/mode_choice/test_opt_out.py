"""An opt-out with blank attributes: the advice of each error leads to the right fit."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad, quad_vec
from scipy.optimize import minimize
from scipy.special import logsumexp
from support import mode_model, reloaded

import tumodels as tum

N = 300
MODES = ["a", "b", "none"]
FORMULA = "chosen ~ C(mode) + time + cost + seat"


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "trip": np.repeat(range(N), 3),
            "mode": np.tile(MODES, N),
            "time": rng.uniform(10, 60, 3 * N),
            "cost": rng.uniform(1, 9, 3 * N),
            "seat": rng.choice(["hard", "soft"], 3 * N),
            "wage": np.repeat(rng.uniform(0.5, 2, N), 3),
        }
    )
    out = table["mode"] == "none"
    utility = -0.04 * table["time"] - 0.3 * table["cost"] + (table["seat"] == "soft")
    utility = utility.mask(out, -2.5) + rng.gumbel(size=3 * N)
    table["chosen"] = utility == utility.groupby(table["trip"]).transform("max")
    table.loc[out, ["time", "cost", "seat", "wage"]] = np.nan
    return table


def logit(data, time, cost):
    """The maximum, where the opt-out's utility is its constant alone."""
    columns = [data["mode"] == "b", data["mode"] == "none", data["seat"] == "soft"]
    x = np.nan_to_num(np.array([*columns, time, cost], float)).reshape(5, N, 3)
    chosen = data["chosen"].to_numpy().reshape(N, 3)

    def loss(beta):
        utility = np.tensordot(beta, x, 1)
        return logsumexp(utility, axis=1).sum() - utility[chosen].sum()

    return minimize(loss, np.zeros(5), method="BFGS", jac="3-point", tol=1e-7)


def assert_is_the_logit(fit, data, time, cost):
    best = logit(data, time, cost)
    assert fit.llf == pytest.approx(-best.fun, abs=1e-7)
    np.testing.assert_allclose(fit.params.iloc[-2:], best.x[-2:], rtol=1e-5)


def advised(data, formula):
    """Do what each error says, word for word, until the model fits."""
    data = data.copy()
    for _ in range(4):
        try:
            return mode_model(data, formula).fit()
        except tum.DataError as error:
            text = str(error)
        for code in re.findall(r"Then set (.*?)\. For any other mode", text):
            exec(code, {"data": data, "pd": pd})
        for new, old in re.findall(r"the term as (np.where\(.*?, 0, (.*?)\));", text):
            formula = formula.replace(old, new)
    raise AssertionError(text)


FORMS = {
    "text": lambda d: d,
    "categories": lambda d: d.astype({"seat": "category", "mode": "category"}),
    "labelled cost": lambda d: d.astype({"cost": "category"}),
    "timedeltas": lambda d: d.assign(time=pd.to_timedelta(d["time"], "min")),
    "flags": lambda d: d.assign(seat=d["seat"].map({"hard": False, "soft": True})),
    "nullable": lambda d: d.convert_dtypes(),
}


@pytest.mark.parametrize("form", FORMS)
def test_blanks_in_a_long_table(data, form):
    fit = advised(FORMS[form](data), FORMULA)
    assert_is_the_logit(fit, data, data["time"], data["cost"])


def test_logs_ratios_and_traits_of_the_trip(data):
    fit = advised(data, "chosen ~ C(mode) + seat + np.log(time) + I(cost / wage)")
    assert_is_the_logit(fit, data, np.log(data["time"]), data["cost"] / data["wage"])


@pytest.mark.parametrize("codes", [False, True])
@pytest.mark.parametrize("listed", [MODES, MODES[:2]])
def test_blanks_through_long_format(data, listed, codes):
    table = (
        data.assign(seat=data["seat"].map({"hard": 1, "soft": 2})) if codes else data
    )
    wide = table.pivot(index="trip", columns="mode", values=["time", "cost", "seat"])
    wide.columns = wide.columns.map("_".join)
    wide["pick"] = data.loc[data["chosen"], "mode"].to_numpy()
    long = tum.long_format(
        wide,
        choice="pick",
        modes=MODES,
        attributes={
            name: {mode: f"{name}_{mode}" for mode in listed}
            for name in ("time", "cost", "seat")
        },
    )
    fit = advised(long, "chosen ~ C(mode) + C(seat) + time + cost")
    assert_is_the_logit(fit, data, data["time"], data["cost"])


@pytest.mark.parametrize("level", ["absent", "none", "void"])
def test_a_level_of_its_own(data, level):
    filled = data.fillna({"time": 0, "cost": 0, "seat": level})
    fit = reloaded(mode_model(filled, FORMULA).fit())
    best = logit(data, data["time"], data["cost"])
    np.testing.assert_allclose(fit.params, best.x, rtol=1e-5)
    assert "cannot be told from that mode's constant" in fit.summary().extra_txt
    with pytest.raises(tum.DataError, match="has no coefficient"):
        fit.predict(filled.assign(seat=filled["seat"].mask(filled.index == 0, level)))


def test_an_opt_out_on_some_trips_is_not_dropped_without_advice(data):
    unoffered = (data["mode"] == "none") & ~data["chosen"] & (data["trip"] < 200)
    with pytest.warns(tum.DataWarning) as seen:
        mode_model(data[~unoffered], FORMULA).fit()
    assert any("every trip that offers it" in str(item.message) for item in seen)


def test_scattered_blanks_get_the_usual_advice(data):
    data = data.fillna({"time": 0, "cost": 0, "seat": "hard"})
    data.loc[2, "time"] = np.nan
    with pytest.raises(tum.DataError, match="Fill them in, or leave these rows out"):
        mode_model(data, FORMULA, missing="raise")


@pytest.mark.parametrize("level", ["absent", "none"])  # the reference, and not
@pytest.mark.parametrize("constants", ["C(mode)", "is_b + is_none"])
def test_values_are_those_of_the_real_modes(data, level, constants):
    filled = data.fillna({"time": 0, "cost": 0, "seat": level})
    filled = filled.assign(**{f"is_{m}": 1 * (data["mode"] == m) for m in MODES})
    fit = reloaded(
        mode_model(filled, f"chosen ~ {constants} + time + cost + seat").fit()
    )
    *_, soft, time, cost = logit(data, data["time"], data["cost"]).x
    vtts = pytest.approx(60 * time / cost, rel=1e-5)
    assert fit.vtts.to_dict() == {"a": vtts, "b": vtts}
    seat = pytest.approx(-soft / cost, rel=1e-5)
    assert fit.wtp("seat")["estimate"].to_dict() == {("soft", m): seat for m in "ab"}
    assert list(fit.wtp("time").index) == ["a", "b"]
    with pytest.raises(tum.SpecificationError, match="there is no value"):
        fit.value_test("VTTS[none]")
    # The fit says what an opt-out is, and not the trips that a value describes.
    zeros = filled.head(3).assign(time=0.0, cost=0.0)
    for table in (
        fit.values_of_time(trips=zeros),
        fit.scenario(trips={"cost": filled["cost"] * 1.1}),
        fit.elasticities(),
    ):
        assert [x for x in table.index if "VTTS" in x] == ["VTTS[a]", "VTTS[b]"]
    with pytest.warns(tum.DataWarning, match=r"gives an opt-out \(none\)"):
        table = fit.scenario(trips={"cost": filled["cost"] + 1})
    assert [x for x in table.index if "VTTS" in x] == ["VTTS[a]", "VTTS[b]"]
    assert table.loc["welfare", "scenario"] == pytest.approx(-1)


def test_a_free_mode_is_no_opt_out(data):
    free = data.fillna({"time": 0, "cost": 0, "seat": "hard"})
    free["cost"] *= free["mode"] == "a"
    *_, time, cost = logit(data, data["time"], free["cost"]).x
    fit = mode_model(free, FORMULA).fit()
    assert fit.vtts["b"] == pytest.approx(60 * time / cost, rel=1e-5)
    unnamed = mode_model(free, FORMULA, time=None, time_unit=None).fit()
    assert list(unnamed.wtp("time").index) == ["a", "b"]


def test_a_mode_with_a_level_of_its_own_blocks_no_other(data):
    """The constant of b cannot be told from its seat, so it has no WTP."""
    filled = data.fillna({"time": 0, "cost": 0, "seat": "none"})
    filled["seat"] = filled["seat"].mask(filled["mode"] == "b", "bench")
    only_a = data.assign(seat=data["seat"].where(data["mode"] == "a"))
    *_, soft, _, cost = logit(only_a, data["time"], data["cost"]).x
    fit = mode_model(filled, FORMULA).fit()
    values = fit.wtp("seat")["estimate"]
    assert values["soft", "a"] == pytest.approx(-soft / cost, rel=1e-5)
    assert list(values.index.unique(0)) == ["soft"]
    with pytest.raises(tum.SpecificationError, match="not identified"):
        fit.wtp("mode")


LOG_COST = "np.where(mode == 'none', 0, np.log(cost))"


@pytest.fixture
def filled(data):
    return data.fillna({"time": 0, "cost": 0, "seat": "hard"})


def with_cost(table, term):
    return mode_model(table, f"chosen ~ C(mode) + time + {term}")


def welfare(fit, trips):
    return fit.scenario(trips=trips).loc["welfare", "scenario"]


@pytest.mark.parametrize("term", ["np.sqrt(cost)", "np.log(cost + 1)", "I(cost**1.5)"])
def test_withdrawing_an_opt_out_does_not_depend_on_its_cost_term(filled, term):
    first, second = (
        welfare(with_cost(filled, x).fit(), filled[filled["mode"] != "none"])
        for x in (term, f"np.where(mode == 'none', 0, {term})")
    )
    assert first == pytest.approx(second, rel=1e-8)


def test_a_cost_that_the_utility_ignores_costs_no_welfare(filled):
    fit, pays = with_cost(filled, LOG_COST).fit(), filled["mode"] != "none"

    def demand(rise):
        dearer = filled.assign(cost=filled["cost"] + rise * pays)
        return fit.predict(dearer)[pays].sum() / N

    with pytest.warns(tum.DataWarning, match="gives an opt-out"):
        found = welfare(fit, {"cost": filled["cost"] + 1})
    assert found == pytest.approx(-quad(demand, 0, 1)[0], rel=1e-6)


@pytest.mark.parametrize("slope", [-0.9, -1.1, -1.6, -2.5, -4])
def test_the_area_under_a_log_cost_ends_below_a_slope_of_minus_1(filled, slope):
    model = with_cost(filled, LOG_COST)
    fit = mode_model(
        filled,
        f"chosen ~ C(mode) + time + {LOG_COST}",
        fixed={model.fit().params.index[-1]: slope},
    ).fit()
    is_b = filled["mode"] == "b"
    p, cost = fit.predict()[is_b].to_numpy(), filled["cost"][is_b].to_numpy()
    odds = p / (1 - p)

    def demand(s):  # in the log of the cost
        return cost * odds * np.exp((slope + 1) * s) / (1 + odds * np.exp(slope * s))

    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        found = welfare(fit, filled[~is_b])
    assert any("has no end" in str(item.message) for item in seen) == (slope > -1)
    area = quad_vec(demand, 0, 400)[0].mean() if slope < -1 else np.nan
    assert found == pytest.approx(-area, rel=1e-3, nan_ok=True)


def test_a_numeric_term_may_name_the_mode_or_a_category(filled):
    fit = with_cost(filled, f"{LOG_COST} + I(1.0 * (seat == 'soft'))").fit()
    [slope] = fit.params.filter(like="np.log")
    costs = filled["cost"][filled["mode"] == "b"]
    expected = -fit.params["C(mode)[T.b]"] * costs.mean() / slope
    assert fit.wtp("mode")["estimate"].to_dict() == {"b": pytest.approx(expected)}
    for call in (fit.wtp, lambda name: fit.elasticities(attributes=[name])):
        with pytest.raises(tum.SpecificationError, match="as a category"):
            call("seat")
