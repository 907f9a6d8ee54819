import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.optimize import brentq, minimize, minimize_scalar

from tumodels import theory


def utility(work, theta_w, Phi, wage, time, bills):
    free_time, free_money = 168 - time - work, wage * work - bills
    return theta_w * np.log(work) + np.log(free_time) + Phi * np.log(free_money)


def best_by_search(*worker):
    _, _, wage, time, bills = worker
    found = minimize_scalar(
        lambda work: -utility(work, *worker),
        bounds=(bills / wage, 168 - time),
        method="bounded",
        options={"xatol": 1e-11},
    )
    return found.x, -found.fun


@given(
    st.floats(-20, 3),
    st.floats(0.05, 10),
    st.floats(1, 80),
    st.floats(20, 140),
    st.floats(0.02, 0.95),
)
@example(-18.7, 8.2, 12.0, 90.0, 0.35)  # S < 0
@example(-1.5, 0.5, 12.0, 90.0, 0.35)  # S = 0
@example(-1.5 + 1e-13, 0.5, 12.0, 90.0, 0.35)
def test_closed_forms_match_a_numerical_maximum(theta_w, Phi, wage, time, burden):
    worker = theta_w, Phi, wage, time, burden * wage * (168 - time)
    work, highest = best_by_search(*worker)
    assert theory.work_time(*worker) == pytest.approx(work, rel=1e-6)
    assert theory.indirect_utility(*worker) == pytest.approx(highest, abs=1e-8)

    def slope(position):  # the envelope theorem gives the multipliers
        step = 1e-6 * worker[position] * np.eye(5)[position]
        below, above = (theory.indirect_utility(*worker + s) for s in (-step, step))
        return (below - above) / (2 * step.sum())

    assert theory.multipliers(*worker) == pytest.approx((slope(3), slope(4)), rel=1e-5)
    vol = theory.value_of_leisure(*worker)
    assert vol == pytest.approx(slope(3) / slope(4), rel=1e-5)
    assert theory.value_of_work(*worker) == pytest.approx(vol - wage, abs=1e-8 * wage)


def test_activities_and_expenses_match_a_maximum_over_all_of_them():
    def loss(x):
        work, leisure, goods = x
        rest = [78 - work - leisure, 12 * work - 330 - goods]
        amounts = np.maximum([work, leisure, goods, *rest], 1e-9)
        return -np.log(amounts) @ [-0.4, 0.7, 0.25, 0.3, 0.15]

    options = {"xatol": 1e-9, "fatol": 1e-15}
    found = minimize(loss, [40, 25, 60], method="Nelder-Mead", options=options).x
    work = theory.work_time(-0.4, 0.4, 12, 90, 330)
    ours = (
        work,
        theory.activity_time(0.7, work, 90),
        theory.expense(0.25, 0.4, work, 12, 330),
    )
    assert ours == pytest.approx(tuple(found), rel=1e-6)


def test_conditional_indirect_utility_is_the_maximum_given_the_trip():
    ours = theory.conditional_indirect_utility(
        -0.4, 0.4, 12, 85, 300, travel_time=[5, 9], travel_cost=[30, 4]
    )
    expected = [
        best_by_search(-0.4, 0.4, 12, *side)[1] for side in ((90, 330), (94, 304))
    ]
    assert ours == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("wage", [7.0, 12.0, 20.0])
def test_compensating_variation_restores_the_utility(wage):
    before = best_by_search(-0.4, 0.37, 12, 90, 330)[1]
    expected = brentq(
        lambda paid: best_by_search(-0.4, 0.37, wage, 90, 330 + paid)[1] - before,
        -320,
        wage * 77 - 330,
    )
    ours = theory.compensating_variation(-0.4, 0.37, wage, 90, 330, utility=before)
    assert ours == pytest.approx(expected, abs=1e-6)


def test_munizaga_average_person():
    exponents = theory.from_alpha_beta(0.2868, 0.0977)
    assert theory.alpha_beta(*exponents) == pytest.approx((0.2868, 0.0977))

    def work(wage=4.45, time=26.31):
        return theory.work_time(*exponents, wage, time, 14.22 * 4.45)

    assert 100 * (work(wage=1.5 * 4.45) / work() - 1) == pytest.approx(-11.4, abs=0.05)
    elasticity = (work(time=26.31 * 1.0001) / work() - 1) / 1e-4
    assert elasticity == pytest.approx(-0.125, abs=0.0005)
    care = theory.activity_time(0.1841 / (1 - 2 * 0.0977), work(), 26.31)
    assert care == pytest.approx(21.9, abs=0.05)


def test_no_interior_optimum_gives_nan():
    work = theory.work_time(
        -0.4, 0.37, [0, 12, 12, 12], [90, 170, 90, 90], [9, 9, 999, -50]
    )
    assert np.isnan(work).all()
