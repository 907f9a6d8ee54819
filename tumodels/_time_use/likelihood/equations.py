"""The demand system of a Cobb-Douglas worker, evaluated for many people at once.

With ``A`` the `available` time and ``m`` the work that is `required` to pay the
committed expenses, `tumodels.theory` gives the optimal ``work``. The rest follows::

    free_time  = A - work
    free_money = wage * (work - m)
    activity i = theta_i * free_time
    expense j  = phi_j / Phi * free_money

A *coefficient* is one of theta_w, Phi, theta_i, phi_j, a sigma or an intercept. It may
differ between people, as a function of some *parameters* and of their covariates.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from tumodels._arrays import Bools, Floats, Ints
from tumodels._time_use.likelihood.true_values import (
    Reports,
    TrueExpenses,
    affordable,
)
from tumodels.theory import _solve_work

#: A value for each person, or one that holds for all.
PerPerson = Floats | float
_CHUNK = 2**16  # the values at quadrature nodes that are held at a time


@dataclass(frozen=True)
class Persons:
    """The checked data of the time equations, with people on the last axis.

    Attributes
    ----------
    outcomes
        Observed work, free activities and free expenses, a row per equation.
    wage
        Money per unit of the durations.
    available
        ``A``: the length of the period less `committed_time`.
    required
        ``m``: the committed expenses, net of non-labour `income`, over the wage.
    covariates
        For each coefficient, its interaction columns as rows; None if it has none.
    """

    outcomes: Floats
    wage: Floats
    available: Floats
    required: Floats
    committed_time: Floats
    income: Floats
    covariates: tuple[Floats | None, ...]
    #: Under measurement error. `committed_time` and `available` are then calibrated.
    reports: Reports | None = None
    #: In a scenario, the most that each may work.
    cap: Floats | None = None

    def __len__(self) -> int:
        return len(self.wage)

    def take(self, rows: slice | Ints | Bools) -> Self:
        """Some of the people."""
        return type(self)(
            self.outcomes[:, rows],
            self.wage[rows],
            self.available[rows],
            self.required[rows],
            self.committed_time[rows],
            self.income[rows],
            tuple(None if z is None else z[:, rows] for z in self.covariates),
            None if self.reports is None else self.reports.take(rows),
            None if self.cap is None else self.cap[rows],
        )

    def true_required(self, log_required: Floats) -> Floats:
        """The `required` hours at true expenses, which may have leading axes.

        A scenario has multiplied the reported hours by the `gain`, and added the rest
        of its change. The true ones change likewise.
        """
        reports = self.reports
        assert reports is not None
        added = self.required - reports.gain * np.exp(reports.log_required)
        return affordable(log_required, reports.available)[0] * reports.gain + added

    @property
    def most_work(self) -> Floats:
        """The longest that each person can work."""
        return np.minimum(self.available, np.inf if self.cap is None else self.cap)

    def at_true_expenses(self, log_required: Floats) -> Self:
        """A copy with the `true_required` hours, kept to where there is an optimum."""
        most = self.most_work
        true = np.clip(self.true_required(log_required), 1e-12 * most, 0.9999 * most)
        return replace(self, required=true, reports=None)

    def committed_to(self, time: PerPerson, money: PerPerson) -> Self:
        """A copy with `time` and `money` added to everyone's commitments."""
        return replace(
            self,
            available=self.available - time,
            committed_time=self.committed_time + time,
            required=self.required + money / self.wage,
        )


@dataclass(frozen=True)
class Coefficient:
    """A base parameter and its interactions, at ``params[start:stop]``.

    With ``base = params[start]``, ``g`` the other parameters and ``z`` the covariates,
    the value is ``base + g @ z``, or ``base * exp(g @ z)`` under the `log` link.
    """

    start: int
    stop: int
    log: bool

    def value(self, params: Floats, z: Floats | None) -> PerPerson:
        """The coefficient of each person; a scalar without interactions."""
        if z is None:
            return params[self.start]
        shift = params[self.start + 1 : self.stop] @ z
        if self.log:
            return params[self.start] * np.exp(shift)
        return params[self.start] + shift

    def gradient(self, params: Floats, z: Floats) -> Floats:
        """The derivative of `value`, by parameter and person."""
        gradient = np.vstack([np.ones(z.shape[1]), z])
        if self.log:
            gradient *= np.exp(params[self.start + 1 : self.stop] @ z)
            gradient[1:] *= params[self.start]
        return gradient

    def weighted_hessian(self, params: Floats, z: Floats, weights: Floats) -> Floats:
        """The sum over people of `weights` times the Hessian of `value`.

        For the log link only. There a derivative in ``g[k]`` multiplies by ``z[k]``,
        and the value is linear in the base parameter.
        """
        hessian = np.zeros((len(z) + 1, len(z) + 1))
        hessian[:, 1:] = (self.gradient(params, z) * weights) @ z.T
        hessian[1:, 0] = hessian[0, 1:]
        return hessian


@dataclass(frozen=True)
class Equations:
    """Where everything stands in the parameter vector.

    The coefficients are theta_w, Phi, an exponent for each equation after work,
    a sigma for each equation, and an intercept for those in `shifted`. The
    correlations follow them.
    """

    coefficients: tuple[Coefficient, ...]
    n_activities: int
    n_expenses: int
    n_correlations: int
    shifted: tuple[int, ...] = ()
    true_expenses: TrueExpenses | None = None  # its parameters follow the `size` here

    @cached_property
    def count(self) -> int:
        """The number of equations."""
        return 1 + self.n_activities + self.n_expenses

    @cached_property
    def n_mean(self) -> int:
        """The number of parameters before the correlations."""
        return self.coefficients[-1].stop

    @cached_property
    def size(self) -> int:
        """The number of parameters."""
        return self.n_mean + self.n_correlations

    @cached_property
    def activities(self) -> range:
        """The equations of the activities."""
        return range(1, 1 + self.n_activities)

    @cached_property
    def expenses(self) -> range:
        """The equations of the expenses."""
        return range(1 + self.n_activities, self.count)

    @cached_property
    def sigmas(self) -> slice:
        """Where the sigmas stand among the coefficients."""
        return slice(self.count + 1, 2 * self.count + 1)

    def rho(self, params: Floats) -> Floats:
        """The correlations between equations."""
        return params[self.n_mean : self.size]

    def allocate(self, params: Floats, persons: Persons) -> "Allocation":
        """Each person's optimum; its expectation, if their expenses have error."""
        pairs = zip(self.coefficients, persons.covariates, strict=True)
        values = [coefficient.value(params, z) for coefficient, z in pairs]
        if self.true_expenses is None or persons.reports is None:
            return Allocation(self, persons, values)
        return ExpectedAllocation(self, persons, values, params)

    def expected(
        self, function: Callable[..., Floats], params: Floats, *states: Persons
    ) -> Floats:
        """The expectation of ``function(*states)`` over each person's true expenses.

        The `states` are the same people, as before and after a change. The function
        gets them with nodes on the last axis but one, and must keep that axis. Only the
        nodes that are `possible` in the first state count.
        """
        reports = states[0].reports
        if self.true_expenses is None or reports is None:
            return function(*states)
        components = self.true_expenses.components(params, reports)
        count = len(states[0])
        nodes = components.nodes().reshape(-1, count)
        probabilities = components.probabilities().reshape(-1, count) * reports.possible
        probabilities /= probabilities.sum(axis=0)
        step = max(1, _CHUNK // count)
        total: Floats = np.zeros(())
        for first in range(0, len(nodes), step):
            some = slice(first, first + step)
            values = function(*(item.at_true_expenses(nodes[some]) for item in states))
            total = total + (values * probabilities[some]).sum(axis=-2)
        return total


class Allocation:
    """Each person's optimum at given coefficients; NaN where there is none.

    `values` has the coefficients in the order of `Equations`. `root` is the square root
    of the discriminant of the quadratic that `work` solves, and `surplus` is
    ``work - m``.
    """

    def __init__(
        self, equations: Equations, persons: Persons, values: list[PerPerson]
    ) -> None:
        self.equations, self.persons, self.values = equations, persons, values
        self.theta_w, self.Phi = values[:2]
        self.work, self.root = _solve_work(
            self.theta_w, self.Phi, persons.available, persons.required
        )
        if persons.cap is not None:
            capped = np.minimum(self.work, persons.cap)
            self.work = np.where(
                capped > np.maximum(persons.required, 0), capped, np.nan
            )
        self.free_time = persons.available - self.work
        self.surplus = self.work - persons.required  # hours beyond the bills
        self.free_money = persons.wage * self.surplus

    def share(self, equation: int) -> PerPerson:
        """An activity's share of free time, or an expense's of free money."""
        exponent = self.values[equation + 1]
        return (
            exponent if equation in self.equations.activities else exponent / self.Phi
        )

    def means(self) -> Floats:
        """The predictions, a row per equation."""
        means = np.empty((self.equations.count, *self.work.shape))
        means[0] = self.work
        for equation in self.equations.activities:
            means[equation] = self.share(equation) * self.free_time
        for equation in self.equations.expenses:
            means[equation] = self.share(equation) * self.free_money
        for equation, value in self.intercepts().items():
            means[equation] += value
        return means

    def intercepts(self) -> dict[int, PerPerson]:
        """The intercepts, by the number of their equation."""
        values = self.values[self.equations.sigmas.stop :]
        return dict(zip(self.equations.shifted, values, strict=True))

    def sigmas(self) -> Floats:
        """The standard deviations, a row per equation; one column if constant."""
        sigmas = self.values[self.equations.sigmas]
        if any(isinstance(sigma, np.ndarray) for sigma in sigmas):
            return np.array(np.broadcast_arrays(*sigmas))
        return np.array(sigmas)[:, None]

    def expected(self, function: Callable[["Allocation"], Floats]) -> Floats:
        """A function of the optimum; its expectation, if expenses have error."""
        return function(self)

    def value_of_work(self) -> Floats:
        """The VTAW, ``theta_w / Phi * free_money / work``, per unit of the durations.

        This form is exactly 0 when theta_w is.
        """
        return self.theta_w / self.Phi * self.free_money / self.work

    def value_of_leisure(self) -> Floats:
        """The VoL, ``wage + VTAW``, per unit of the durations.

        At a cap that identity fails, and the VoL is the marginal rate of substitution.
        """
        free = self.persons.wage + self.value_of_work()
        if self.persons.cap is None:
            return free
        substitution = self.free_money / (self.Phi * self.free_time)
        return np.where(self.work == self.persons.cap, substitution, free)

    def log_utility(self) -> Floats:
        """The log of utility, up to a constant of each person's preferences."""
        of_work = self.theta_w * np.log(self.work)
        return of_work + np.log(self.free_time) + self.Phi * np.log(self.free_money)


class ExpectedAllocation(Allocation):
    """The mean optimum over a person's true expenses, given what they reported.

    The predictions are linear in `work` and in `required`, so those two means give
    them all. Anything else needs `expected`.
    """

    def __init__(
        self,
        equations: Equations,
        persons: Persons,
        values: list[PerPerson],
        params: Floats,
    ) -> None:
        self.equations, self.persons, self.values = equations, persons, values
        self.theta_w, self.Phi = values[:2]
        self._params = params
        self.work, self.surplus, self._value_of_work = self.expected(
            lambda true: np.array([true.work, true.surplus, true.value_of_work()])
        )
        self.free_time = persons.available - self.work
        self.free_money = persons.wage * self.surplus

    def expected(self, function: Callable[[Allocation], Floats]) -> Floats:
        """The expectation of a function of the optimum."""
        return self.equations.expected(
            lambda true: function(Allocation(self.equations, true, self.values)),
            self._params,
            self.persons,
        )

    def sigmas(self) -> Floats:
        """The standard deviations about `means`, with what the true expenses add."""
        means = self.means()[:, None]
        added = self.expected(lambda true: (true.means() - means) ** 2)
        return np.sqrt(super().sigmas() ** 2 + added)

    def value_of_work(self) -> Floats:
        """The mean VTAW, per unit of the durations."""
        return self._value_of_work
