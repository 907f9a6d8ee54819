"""The time assignment model."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

from tumodels._base.model import Model
from tumodels._input.arguments import python_arguments
from tumodels._input.source import Source
from tumodels._time_use.family import TimeFamily
from tumodels._time_use.results import TimeAssignmentResults
from tumodels._time_use.sample import build_sample
from tumodels._time_use.specification import TimeOptions


class TimeAssignmentModel(Model[TimeAssignmentResults]):
    """Work, free activities and free expenses, by full-information likelihood.

    Build it with `from_formula`.

    Attributes
    ----------
    formula : str or list of str
        The interactions.
    nobs : int
        The number of rows in use.
    """

    _kind, _restore = "time_assignment", TimeFamily.restore
    results_class = TimeAssignmentResults

    def _adopt(self, family: TimeFamily) -> None:
        super()._adopt(family)
        formulas = family.spec.formula
        self.formula = formulas[0] if len(formulas) == 1 else list(formulas)

    @classmethod
    @python_arguments
    def from_formula(
        cls,
        formula: str | Sequence[str],
        data: Any,
        subset: Any = None,
        *,
        work: str,
        wage: str,
        committed_time: str,
        committed_expenses: str,
        activities: str | Sequence[str] = (),
        expenses: str | Sequence[str] = (),
        nonlabor_income: str | None = None,
        time_unit: str = "hours",
        total_time: float | str | None = None,
        correlated: bool = True,
        fixed: Mapping[str, float] | None = None,
        link: str = "identity",
        weights: str | None = None,
        missing: str = "drop",
        infeasible: str = "raise",
        allow_nonpositive_expenses: bool = False,
        intercepts: bool | str | Sequence[str] = False,
    ) -> Self:
        """Build the model from a table with a row per person and period.

        Parameters
        ----------
        formula : str or list of str
            Parameters on the left, patsy terms on the right. ``"~ 1"`` has no
            interactions, ``"Phi ~ C(gender)"`` has one, and ``"~ C(gender)"`` puts it
            on every preference parameter that is not fixed. ``"sigma_Tw ~ x"``
            multiplies that standard deviation by ``exp(x * g)``.
        data : DataFrame
            From pandas or polars. It is never changed.
        subset : array_like, optional
            A boolean per row, or index labels.
        work, committed_time : str
            Columns of durations over the period.
        wage : str
            Column of money per hour, whatever `time_unit` is.
        committed_expenses : str
            Column of money per period.
        activities, expenses : list of str
            Free activities and free expenses. One of each kind must stay out, as
            the remainder.
        nonlabor_income : str, optional
            Column to subtract from the committed expenses.
        time_unit : {"hours", "minutes"}
            Unit of the durations.
        total_time : float or str, optional
            Length of the period, or its column; a week by default.
        correlated : bool
            False makes the errors of the equations independent.
        fixed : dict, optional
            Values to hold, by parameter name.
        link : {"identity", "log"}
            Whether interactions add to a preference, or multiply it by ``exp(z'g)``.
        weights : str, optional
            Column of survey weights; they are scaled to a mean of 1.
        missing : {"drop", "raise"}
            What to do with rows that lack a value the model uses.
        infeasible : {"raise", "drop"}
            What to do with rows for which no allocation is possible.
        allow_nonpositive_expenses : bool
            Keep the rows whose other income covers their committed expenses.
        intercepts : bool or list of str
            Add ``intercept_<equation>`` to the mean of every equation, or of these. The
            theory has none, so they are a test of it. Predictions include them, and
            the values of time do not.

        Returns
        -------
        TimeAssignmentModel

        Raises
        ------
        DataError, SpecificationError
            With the cause, the column, some rows and the remedy.
        """
        spec = TimeOptions.of(
            formula=formula,
            work=work,
            activities=activities,
            expenses=expenses,
            wage=wage,
            committed_time=committed_time,
            committed_expenses=committed_expenses,
            nonlabor_income=nonlabor_income,
            time_unit=time_unit,
            total_time=total_time,
            correlated=correlated,
            fixed=fixed,
            link=link,
            weights=weights,
            missing=missing,
            infeasible=infeasible,
            allow_nonpositive_expenses=allow_nonpositive_expenses,
            intercepts=intercepts,
        )
        return cls(TimeFamily(*build_sample(spec, Source.of(data, subset, spec=spec))))
