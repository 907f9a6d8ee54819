"""A simulated survey with MAED's columns."""

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import log_softmax

from tumodels import theory
from tumodels._arrays import Floats, Ints
from tumodels._input.arguments import python_arguments
from tumodels._joint.likelihood.lee_transformation import Correlations, simulate_lee
from tumodels._messages import require_count
from tumodels._optimisation.linalg import correlation_matrix
from tumodels.datasets._layout import MODES, PERSON_COLUMNS, TRIP_COLUMNS, long_trips

# theta_w and Phi are Hössinger's Table 4; the rest is chosen to match their Table 10.
_THETA_W = -0.421
_PHI = 0.365
_THETA_LEISURE = 0.715
_PHI_LEISURE = 0.236
_SIGMAS = np.array([[6.0], [6.9], [33.0]])
_BETWEEN_EQUATIONS = [-0.78, 0.34, -0.45]
# By mode, with work, leisure and leisure goods. The car stands against the rest,
# so that Lee's terms nearly sum to 1 and several trips can share one person.
_WITH_MODES = [[0.3, -0.2, 0.1], [0.3, -0.2, 0.1], [-0.3, 0.2, -0.1], [0.3, -0.2, 0.1]]
_CONSTANTS = np.array([[0.0], [-2.8], [-0.2], [-1.5]])
_PER_MINUTE = np.array([[-0.16], [-0.09], [-0.14], [-0.058]])
_PER_EURO = -0.77
# Where people differ: in three constants, and in the log of the cost's coefficient.
_DEVIATIONS = np.array([[2.0], [1.5], [1.5], [0.5]])
_WITH_CAR = [0.3, -0.2, 0.1]

_EDUCATION = {
    "university": 0.37,
    "apprenticeship, college": 0.36,
    "high school degree": 0.24,
    "elementary and secondary school": 0.03,
}


def _standard(rng: np.random.Generator, count: int) -> Floats:
    return np.clip(rng.standard_normal(count), -2.7, 2.7)


def _persons(rng: np.random.Generator, count: int) -> pd.DataFrame:
    female, children = rng.random(count) < 0.5, rng.random(count) < 0.37
    age = np.round(44.7 + 10.3 * _standard(rng, count))
    education = rng.choice(list(_EDUCATION), count, p=list(_EDUCATION.values()))
    schooled = np.isin(education, ["university", "high school degree"])
    log_wage = 2.325 + 0.24 * schooled - 0.1 * female + 0.007 * (age - 45)
    wage = np.exp(log_wage + 0.385 * _standard(rng, count))
    committed = 82.8 + 10.4 * female + 4.8 * children + 12.9 * _standard(rng, count)
    # The hours it takes to pay the bills fall with commitments and with the wage.
    required = 28.2 - 0.25 * (committed - 89.8) - 4.5 * np.log(wage / 11.2)
    required += 8.6 * _standard(rng, count)
    required = np.clip(required, 4, 0.62 * (168 - committed))
    return pd.DataFrame(
        {
            "PeID": np.arange(1, count + 1),
            "PeGenF": np.where(female, "female", "male"),
            "PeAge": age,
            "PeEduc": education,
            "PeEmploy": np.where(rng.random(count) < 0.11, "self employed", "employed"),
            "HhCh": np.where(
                children, "household with children", "household without children"
            ),
            "w": wage.round(2),
            "I": (rng.exponential(75, count) * (rng.random(count) < 0.37)).round(2),
            "Tc": committed.round(2),
            "Ec": (required * wage).round(2),
            "ta": 168,
            "Td": ((committed - 45) * rng.beta(3, 6.4, count)).round(2),
        }
    )


def _trips(
    rng: np.random.Generator, persons: pd.DataFrame, person: Ints
) -> pd.DataFrame:
    count = len(person)

    def noisy(values: Floats, sd: float) -> Floats:
        return (values * rng.lognormal(0, sd, count)).round(2)

    def of_person(chance: float) -> Ints:
        return (rng.random(len(persons)) < chance)[person].astype(np.int64)

    def of_trip(chance: float) -> Ints:
        return (rng.random(count) < chance).astype(np.int64)

    distance = np.clip(rng.lognormal(1.45, 1.35, count), 0.05, 95).round(3)
    work = (purpose := rng.random(count)) < 0.22
    leisure = purpose > 0.88
    other = (~work & ~leisure).astype(np.int64)
    columns = {
        "WeID": np.arange(1, count + 1),
        "dist": distance,
        "avl_1": 1,
        "avl_2": of_person(0.89),
        "avl_3": of_person(0.92),
        "avl_4": of_trip(0.63),
        "cost_3": noisy(0.075 * distance, 0.35),
        "cost_4": noisy(1.9 + 0.14 * distance, 0.2) * of_person(0.78),
        "dur_1": noisy(1 + 11 * distance, 0.12),
        "dur_2": noisy(4 + 5 * distance, 0.2),
        "dur_3": noisy(5 + 3.6 * distance**0.66, 0.25),
        "vdur_4": noisy(4.6 * distance**0.8, 0.4),
        "acc_4": noisy(np.full(count, 11.7), 0.5),
        "HhCarPark": of_person(0.85),
        "JobCarPark": of_person(0.62).astype(float),
        "PbAvl_3": of_trip(0.11),
        "servIdx_4": noisy(np.full(count, 21.0), 0.8),
        "stopUs1R1_4": rng.poisson(0.14, count),
        "leis": leisure - other,
        "work": work - other,
        "oth": other,
    }
    return persons.iloc[person, :6].reset_index(drop=True).assign(**columns)


def _with_outcomes(
    persons: pd.DataFrame, z: Floats, rng: np.random.Generator
) -> pd.DataFrame:
    """The people with their time use and expenses, at standardised errors `z`."""
    wage, time, bills = persons[["w", "Tc", "Ec"]].to_numpy().T
    optimal = theory.work_time(_THETA_W, _PHI, wage, time, bills)
    means = [
        optimal,
        theory.activity_time(_THETA_LEISURE, optimal, time),
        theory.expense(_PHI_LEISURE, _PHI, optimal, wage, bills),
    ]
    work, leisure, goods = means + _SIGMAS * z
    # A survey has no negative amounts, and its week adds up.
    work = np.clip(work, 2, 168 - time - 2).round(2)
    leisure = np.clip(leisure, 1, 168 - time - work - 0.5).round(2)
    goods = np.maximum(goods, 2).round(2)
    clothes = (2.17 * wage * rng.gamma(2, 0.5, len(wage))).round(2)
    return persons.assign(
        Tw=work,
        Tf1=leisure,
        Tf2=(168 - time - work - leisure).round(2),
        Ef1=goods,
        Ef2=clothes,
        Ef3=np.maximum(wage * work - bills - goods - clothes, 1).round(2),
    )[PERSON_COLUMNS]


def _by_lee(
    utilities: Floats, costs: Floats, person: Ints, rng: np.random.Generator
) -> tuple[Floats, Ints]:
    """The time equations' standardised errors, and modes, from Lee's model."""
    utilities[2:] += _PER_EURO * costs
    pairs = [(equation, mode) for mode in range(4) for equation in range(3)]
    return simulate_lee(
        Correlations.of(3, 3, 4, pairs),
        np.append(_BETWEEN_EQUATIONS, _WITH_MODES),
        log_softmax(utilities, axis=0),
        person,
        person[-1] + 1,
        rng,
    )


def _by_mixed_logit(
    utilities: Floats, costs: Floats, person: Ints, rng: np.random.Generator
) -> tuple[Floats, Ints]:
    """The time equations' standardised errors, and modes from a mixed logit."""
    matrix = block_diag(correlation_matrix(np.array(_BETWEEN_EQUATIONS), 3), np.eye(4))
    matrix[4, :3] = matrix[:3, 4] = _WITH_CAR
    normals = np.linalg.cholesky(matrix) @ rng.standard_normal((7, person[-1] + 1))
    deviates = (_DEVIATIONS * normals[3:])[:, person]
    utilities[1:] += deviates[:3]
    utilities[2:] += _PER_EURO * np.exp(deviates[3]) * costs
    return normals[:3], (utilities + rng.gumbel(size=utilities.shape)).argmax(axis=0)


@python_arguments
def load_example(
    n_persons: int = 737, seed: int = 2015, *, heterogeneous: bool = False
) -> tuple[pd.DataFrame, pd.DataFrame]:
    r"""Simulate a survey with the columns of MAED. No row is a real person.

    The means and standard deviations follow Table 10 of Hössinger et al. (2019), and
    the outcomes follow the joint model, cut off where an amount would be negative.
    People who work more than predicted lean toward the car.

    Parameters
    ----------
    n_persons : int
        The number of people; each makes about 23 trips.
    seed : int
        Seed of the simulation.
    heterogeneous : bool
        Give people random coefficients, in place of Lee's term. The constants of bike,
        car and pt are then independent normals around -2.8, -0.2 and -1.5, with
        standard deviations 2, 1.5 and 1.5. The log of the size of the cost's
        coefficient is normal around log(0.77), with 0.5. The car's constant has
        correlations 0.3, -0.2 and 0.1 with the errors of work, leisure and leisure
        goods.

    Returns
    -------
    persons, trips : DataFrame
        With MAED's columns, which :doc:`/reference/example_data` explains.

    Notes
    -----
    Time use follows `TimeAssignmentModel` with :math:`\theta_w = -0.421` and
    :math:`\Phi = 0.365`. With the time :math:`\tau` in minutes and the cost :math:`c`
    in euros, mode :math:`j` has the utility

    .. math:: V_j = a_j + b_j \tau_j - 0.77 \, c_j.

    For walk, bike, car and pt, :math:`a_j` is 0, -2.8, -0.2 and -1.5, and :math:`b_j`
    is -0.16, -0.09, -0.14 and -0.058. So the true VTTS, :math:`-60 \, b_j / 0.77`, is
    12.5, 7.0, 10.9 and 4.5 euros per hour, unless `heterogeneous` is set.

    Examples
    --------
    >>> import tumodels as tum
    >>> persons, trips = tum.datasets.load_example(100)
    >>> len(persons), trips["trip"].nunique()
    (100, 2386)
    >>> trips[["trip", "mode", "chosen", "time", "cost"]].head(3)
       trip  mode  chosen   time  cost
    0     1  walk       0  17.70  0.00
    1     1  bike       0   8.13  0.00
    2     1   car       1  10.43  0.12
    """
    require_count("n_persons", n_persons, 1)
    rng = np.random.default_rng(seed)
    persons = _persons(rng, n_persons)
    person = np.repeat(
        np.arange(n_persons), 4 + rng.negative_binomial(6, 0.238, n_persons)
    )
    trips = _trips(rng, persons, person)

    minutes = np.array(
        [
            trips["dur_1"],
            trips["dur_2"],
            trips["dur_3"],
            trips["vdur_4"] + trips["acc_4"],
        ]
    )
    utilities = _CONSTANTS + _PER_MINUTE * minutes
    costs = trips[["cost_3", "cost_4"]].to_numpy().T
    utilities[trips[[f"avl_{code}" for code in MODES]].to_numpy().T == 0] = -np.inf
    choose = _by_mixed_logit if heterogeneous else _by_lee
    z, modes = choose(utilities, costs, person, rng)
    trips["choice"] = modes + 1
    previous = trips.groupby("PeID")["choice"].shift()
    for code in MODES:
        trips[f"int_{code}"] = (previous == code).astype(np.int64)
    return _with_outcomes(persons, z, rng), long_trips(trips[TRIP_COLUMNS])
