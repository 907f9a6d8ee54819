"""Expenses for a time-use survey, drawn from the people of a budget survey."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from datetime import timedelta
from numbers import Real

import numpy as np
import pandas as pd

from tumodels._arrays import Floats, Seed
from tumodels._input.arguments import python_arguments
from tumodels._input.codes import nines
from tumodels._input.frames import HOURS_PER_WEEK, PER_HOUR, as_frame, as_names, column
from tumodels._input.screening import Screening
from tumodels._messages import Message, counted, require_count, require_option, warn
from tumodels._time_use.sample import Constraints, add_too_long, screen_noisy_time
from tumodels._time_use.specification import TimeOptions
from tumodels._time_use.survey_checks import ABOVE_PAY, is_clearly_over
from tumodels.exceptions import DataError, DataWarning, SpecificationError
from tumodels.prepare._inputs import (
    Predictors,
    assigned,
    errors_about,
    require_one_role,
)
from tumodels.prepare._nearest_donors import NEIGHBOURS, Matcher, standardised
from tumodels.prepare._overlap import SharedColumn, outside_range, unlike
from tumodels.prepare._screening import StepScreening, model_options

_MANY_REDRAWS = 0.05
_OVERRUNS = 0.1  # the share of the rows in which a duration may overrun the period
_MARGIN = 1e-6  # keeps a draw feasible after rounding, even to float32


@dataclass(frozen=True)
class _Survey:
    """What both surveys record: the hours of work, and the wage per hour."""

    screening: StepScreening
    hours: Floats
    wage: Floats

    @classmethod
    def read(
        cls, frame: pd.DataFrame, work: str, wage: str, per_hour: float
    ) -> "_Survey":
        screening = StepScreening.of(frame)
        hours = screening.amounts(work, per_hour=per_hour) / per_hour
        return cls(screening, hours, screening.wages(wage))

    def design(self, covariates: Floats) -> Floats:
        """The columns of ``hours * log(wage)``, and then the user's."""
        log_wage = np.log(self.wage)
        return np.vstack([self.hours, log_wage, self.hours * log_wage, covariates])


def _counting_donors(donors: pd.DataFrame, weights: str | None) -> pd.DataFrame:
    """The donors with a positive weight, whose other columns alone are read."""
    frame = as_frame(donors)
    screening = StepScreening.of(frame)
    screening.weights(weights)
    return frame[screening.settle()]


def _period(
    screening: Screening, total_time: float | str | timedelta | None, per_hour: float
) -> Floats:
    """The length of each person's period, in hours."""
    if total_time is None:
        hours = float(HOURS_PER_WEEK)
    elif isinstance(total_time, timedelta):
        hours = total_time / timedelta(hours=1)
    elif isinstance(total_time, Real):
        hours = float(total_time) / per_hour
    else:
        return screening.amounts(total_time, per_hour=per_hour) / per_hour
    if not 0 < hours < np.inf:
        raise SpecificationError(f"total_time must be positive, not {total_time}.")
    return np.full(len(screening.frame), hours)


def _likely_committed(
    frame: pd.DataFrame, worked: Floats, period: Floats, per_hour: float
) -> Floats:
    """The committed hours if no column is named for them; 0 if none could hold them.

    They include sleep, so they are taken to be the column with the largest median, of
    those that fit into the period beside work. Work itself is no substitute as a limit
    on the expenses, and would bias the VoL: many people spend more than they earn.
    """
    candidates = [np.zeros(len(frame))]
    for _, values in frame.items():
        if values.dtype.kind in "iufm":
            hours = Screening.of(values.to_frame(0)).numbers(0, per_hour) / per_hour
            if np.mean(hours + worked > period) <= _OVERRUNS:
                # The model leaves out the other rows, whatever their expenses.
                candidates.append(np.where((hours >= 0) & (hours < period), hours, 0))
    return max(candidates, key=lambda hours: float(np.median(hours)))


def _warn_of_unnamed_error(screening: Screening, committed_time: str) -> None:
    """Warn of weeks from `estimate_week` whose column of errors was not named."""
    if (name := f"{committed_time}_error") in screening.frame.columns:
        reason = "estimate from a few days, whose noise then chooses the donors"
        remedy = f"Pass time_error={name!r}."
        screening.add(
            screening.active,
            committed_time,
            reason,
            remedy,
            "warn",
            code="unused_time_error",
        )


def _noisy_committed(
    spec: TimeOptions, screening: StepScreening, time_error: str, period: Floats
) -> Floats:
    """The committed hours by which draws are judged: the mean, for a week with error.

    A person's own week would choose their donor by its noise.
    """
    if spec.committed_time is None:
        raise SpecificationError("time_error is that of committed_time=. Name both.")
    time = screening.numbers(spec.committed_time, spec.per_hour)
    error = screening.amounts(time_error, "standard deviation", spec.per_hour)
    screen_noisy_time(spec, screening, time, error, period * spec.per_hour)
    too_long = (error == 0) & (time > period * spec.per_hour)
    add_too_long(spec, screening, too_long, spec.committed_time)
    screening.settle()
    hours = time / spec.per_hour
    return np.where(error > 0, period * np.mean(hours / period), hours)


def _screen_donors(
    spec: TimeOptions, donors: _Survey, period: Floats, busy: Floats
) -> None:
    """Check the donors' budgets, with the persons' `period` and `busy` hours."""
    screening = donors.screening
    screening.add(
        donors.hours > period.max(),
        spec.work,
        "duration longer than the period",
        f"It must be in {spec.time_unit}, over the persons' period. If it is a code "
        f"for no answer, {screening.FOR_A_CODE}.",
    )
    bills = screening.watched[spec.committed_expenses]
    alike = np.full(len(bills), spec.per_hour)
    constraints = Constraints(
        donors.wage,
        alike * np.median(period),
        alike * np.median(busy),
        bills,
        income=0 * alike,
        time_error=0 * alike,
    )
    # An infeasible donor is drawn again, so only a code among them does harm.
    screening.check_feasible(spec, constraints, among=nines(bills))
    screening.check_spending(
        [spec.committed_expenses, *spec.expenses],
        donors.wage * donors.hours,
        spec.wage,
        "wage",
        among=nines(donors.wage),  # a large survey has some thrifty rich
    )
    screening.check_hours_of_work(spec.work)
    above = bills > donors.wage * donors.hours
    if is_clearly_over(above, screening.active, ABOVE_PAY):
        option = {spec.committed_expenses: "its standard deviation in logs"}
        screening.add(
            above,
            spec.committed_expenses,
            "committed expenses above the pay, so often that the VoL may be too high",
            "Choose donors who live on their own pay. If the cause is error in their "
            f"reports, fit with measurement_error={option}.",
            "warn",
            code="donors_above_pay",
        )
    screening.finish("the donors")


def _warn_of_overlap(
    labels: pd.Index, shared: list[SharedColumn], weights: Floats
) -> None:
    """Warn of surveys whose people differ.

    The first two `shared` columns are work and the wage. `labels` are the persons'.
    """
    warnings = [w for item in shared[:2] for w in unlike(item, weights)]
    warnings += [w for item in shared for w in outside_range(item, labels)]
    for warning in warnings:
        warn(warning, DataWarning)


@python_arguments
def match_expenses(
    persons: pd.DataFrame,
    donors: pd.DataFrame,
    *,
    expenses: str | Sequence[str],
    work: str,
    wage: str,
    on: str = "~ 1",
    weights: str | None = None,
    nrep: int = 20,
    seed: Seed = None,
    committed_time: str | None = None,
    nonlabor_income: str | None = None,
    total_time: float | str | None = None,
    time_unit: str = "hours",
    time_error: str | None = None,
) -> list[pd.DataFrame]:
    r"""Impute expenses several times from a second survey, by predictive mean matching.

    Fit the model on each of the tables, with ``cov_type="HC0"`` or clusters, and
    combine the fits with `tumodels.pool`. One table alone gives errors that are too
    small.

    Parameters
    ----------
    persons : DataFrame
        The time-use survey, with a row per person.
    donors : DataFrame
        The budget survey, with a row per worker. Its units, period and prices must be
        those of `persons`.
    expenses : str or list of str
        Columns of `donors`, with the committed expenses first. They replace any columns
        of these names in `persons`.
    work, wage : str
        Columns of both tables: the time at work, and the wage per hour.
    on : str
        Further predictors that both tables have, as in ``"~ C(gender) + age"``. Include
        every variable of the model's formula, and every one that will define segments.
    weights : str, optional
        Column of the donors' survey weights. A donor of weight 0 is ignored.
    nrep : int
        The number of tables.
    seed : int or Generator, optional
        Seed of the draws.
    committed_time, nonlabor_income, total_time, time_unit : optional
        As you will give them to `TimeAssignmentModel.from_formula`. They tell which
        draws are feasible, and only `persons` needs their columns. Without
        `committed_time`, the column with the largest median stands in for it, of those
        that fit into the period beside work.
    time_error : str, optional
        Column with the standard deviation of the error in `committed_time`, as
        `estimate_week` gives it. A week with an error may lie outside the period, by
        up to six times that. The sample's mean stands in for it when draws are judged.

    Returns
    -------
    list of DataFrame
        `nrep` copies of `persons`, each with its own draw of the expenses.

    Raises
    ------
    DataError
        If a value is missing, a person has a level that no donor has, the donors are
        too few, or no donor's expenses are feasible for someone. Also for a code for
        no answer, in either table, that the model would refuse.

    Warns
    -----
    DataWarning
        If the surveys' hours or wages do not look alike, if people lie outside the
        donors' range, if many donors' committed expenses exceed their pay, or if over
        5% of the draws were infeasible. Also for the likely codes and wrong units that
        the model would warn of.

    Notes
    -----
    For each table the donors are resampled with replacement. Their :math:`E_c / w` is
    regressed on :math:`T_w`, :math:`\log w`, the product of the two, and the columns of
    `on`. Person :math:`i` gets a random donor :math:`d` from the 10 with the nearest
    predictions, and takes all of that donor's expenses:

    .. math:: E_{ij} = E_{dj} \, w_i / w_d.

    With non-labour income :math:`I` and a period of length :math:`\tau`, the draw is
    repeated until :math:`0 < E_c - I < w (\tau - T_c)`, as the model requires.

    Matching assumes that expenses are unrelated to committed time and to the free
    activities, given the predictors. Neither survey can test that.

    Examples
    --------
    >>> import tumodels as tum
    >>> diaries = tum.datasets.load_example(300, seed=1)[0].drop(columns=["Ec", "Ef1"])
    >>> budgets = tum.datasets.load_example(500, seed=2)[0]
    >>> tables = tum.prepare.match_expenses(
    ...     diaries, budgets, expenses=["Ec", "Ef1"], work="Tw", wage="w",
    ...     on="~ C(PeGenF)", committed_time="Tc", nrep=5, seed=0)
    >>> len(tables), list(tables[0].columns[-2:])
    (5, ['Ec', 'Ef1'])
    """
    require_count("nrep", nrep, 1)
    require_option("time_unit", time_unit, PER_HOUR)
    per_hour = PER_HOUR[time_unit]
    names: list[Hashable] = as_names(expenses)
    if not names:
        raise SpecificationError("Name the committed expenses in expenses=.")
    require_one_role([*names, work, wage, committed_time, nonlabor_income])
    spec = model_options(
        work=work,
        wage=wage,
        committed_time=committed_time,
        committed_expenses=names[0],
        expenses=names[1:],
        total_time=total_time,
        time_unit=time_unit,
    )

    with errors_about("donors"):
        budgets = _counting_donors(donors, weights)
        if len(budgets) < NEIGHBOURS:
            raise DataError(
                f"There are too few to match from: {len(budgets)} with a positive "
                f"weight, and each person draws from the nearest {NEIGHBOURS}."
            )
        giving = _Survey.read(budgets, work, wage, per_hour)
        bills = giving.screening.committed_expenses(names[0])
        spent = np.column_stack([bills, *map(giving.screening.money, names[1:])])
        donor_weights = giving.screening.weights(weights)
        giving.screening.settle()
        predictors = Predictors.learn(on, giving.screening)
        donor_design = giving.design(predictors.design)
        if len(budgets) < 2 * len(donor_design):
            raise DataError(
                f"There are too few to match from: {len(budgets)}, for a regression "
                f"on {len(donor_design)} columns. Simplify on=."
            )

    with errors_about("persons"):
        frame = as_frame(persons)
        if not len(frame):
            raise DataError("The table has no rows.")
        taking = _Survey.read(frame, work, wage, per_hour)
        screening = taking.screening
        period = _period(screening, total_time, per_hour)
        add_too_long(spec, screening, taking.hours > period, work)
        if time_error is not None:
            busy = _noisy_committed(spec, screening, time_error, period)
        elif committed_time is None:
            others = frame.loc[:, ~frame.columns.isin([work, wage, *names])]
            busy = _likely_committed(others, taking.hours, period, per_hour)
        else:
            _warn_of_unnamed_error(screening, committed_time)
            busy = screening.amounts(committed_time, per_hour=per_hour) / per_hour
            add_too_long(spec, screening, busy > period, committed_time)
            screening.check_time([work, committed_time], period * per_hour)
        income = 0 if nonlabor_income is None else screening.money(nonlabor_income)
        screening.settle()
        for name in frame.columns.intersection(names):
            column(frame, name)  # raises if two have that name
        design = taking.design(predictors.design_of(screening))
        screening.finish("the persons")

    with errors_about("donors"):
        _screen_donors(spec, giving, period, busy)

    shared = [
        SharedColumn(work, taking.hours * per_hour, giving.hours * per_hour),
        SharedColumn(wage, taking.wage, giving.wage, in_logs=True),
    ]
    of_persons = predictors.variables.numeric(screening)
    shared += [
        SharedColumn(name, of_persons[name], values)
        for name, values in predictors.variables.numeric(giving.screening).items()
        if name in of_persons and name not in (work, wage)
    ]
    _warn_of_overlap(frame.index, shared, donor_weights)

    # In hours of work, a person's expenses are exactly those of their donor.
    in_hours = spent / giving.wage[:, None]
    covered = income / taking.wage
    matcher = Matcher(
        *standardised(donor_design, design),
        in_hours[:, 0],
        donor_weights,
        lowest=covered + _MARGIN * np.abs(covered),
        highest=covered + (1 - _MARGIN) * (period - busy),
    )
    guess = "" if committed_time else " Name committed_time=, which was guessed."
    screening.add(
        matcher.without_donor,
        committed_time or work,
        f"no donor's {names[0]!r} is feasible",
        "Committed expenses, less other income, must be above 0 and below what a "
        "person could earn in all their uncommitted time. Check the units of both "
        f"tables, or leave these people out.{guess}",
    )
    with errors_about("persons"):
        screening.settle()

    rng = np.random.default_rng(seed)
    tables, redrawn = [], 0
    for _ in range(nrep):
        drawn, count = matcher.draw(rng)
        redrawn += count
        values = in_hours[drawn] * taking.wage[:, None]
        tables.append(assigned(frame.copy(), names, values, like=budgets))
    if redrawn > _MANY_REDRAWS * nrep * len(frame):
        warn(
            Message(
                "many_redraws",
                f"Of {counted(nrep * len(frame), 'draw')}, "
                f"{redrawn / (nrep * len(frame)):.0%} were infeasible and were drawn "
                f"again, so the imputed {names[0]!r} is unlike the donors'.",
                advice=f"Check that their expenses cover the same period as {work!r}, "
                f"and that {wage!r} is per hour.{guess}",
            ),
            DataWarning,
        )
    return tables
