"""The time assignment model."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tumodels._base.bridge import family_of, method
from tumodels._base.model import Model
from tumodels._base.results import Results
from tumodels._fit.argument_types import ColumnLike, ParamsLike
from tumodels._fit.family import Family
from tumodels._input.arguments import python_arguments
from tumodels._input.arrays import Gathered, is_column, terms_of, with_weights
from tumodels._input.frames import as_names
from tumodels._input.rows import Source
from tumodels._messages import listed
from tumodels._time_use.family import TimeFamily
from tumodels._time_use.likelihood.equations import Allocation
from tumodels._time_use.outputs import TimeOutputs, time_submodel
from tumodels._time_use.own_equations import OwnTimeFamily
from tumodels._time_use.sample import build_sample
from tumodels._time_use.sensitivity import plot_sensitivity, sensitivity
from tumodels._time_use.specification import TimeOptions
from tumodels.exceptions import SpecificationError


class TimeAssignmentResults(TimeOutputs, Results):
    r"""A fitted `TimeAssignmentModel`.

    Attributes
    ----------
    params : Series
        The free parameters.
    converged : bool
        Whether the search ended at an interior maximum.
    warnings : list of str
        Everything that the fit warned of.

    Notes
    -----
    `vol` and `vtaw` are the mean values of leisure and of work, which differ by the
    mean wage:

    .. math:: \mathrm{VoL} = w + \mathrm{VTAW}.

    `values_of_time` gives their intervals, and `individual_values` each person's.
    Before reporting them, check the fit with `diagnostics`, `influence` and
    `robustness`.

    Examples
    --------
    >>> import tumodels as tum
    >>> persons, trips = tum.datasets.load_example(300)
    >>> model = tum.TimeAssignmentModel.from_formula(
    ...     "~ 1", persons, work="Tw", activities=["Tf1"], wage="w",
    ...     committed_time="Tc", committed_expenses="Ec",
    ... )
    >>> results = model.fit()
    >>> print(results.values_of_time()["estimate"].round(1).to_dict())
    {'VoL': 7.2, 'VTAW': -4.7, 'wage': 11.9}
    """

    model: "TimeAssignmentModel"

    sensitivity = method(sensitivity, time_submodel)
    plot_sensitivity = method(plot_sensitivity, time_submodel)


class TimeAssignmentModel(Model[TimeAssignmentResults]):
    r"""How workers divide their time and money, and what their time is worth.

    The model explains hours of work, free activities and free expenses by the wage and
    by the time and money that a person has committed. Its purpose is the value of
    leisure (VoL) and the value of time assigned to work (VTAW). It is estimated by
    full-information maximum likelihood. Build it with `from_formula`, or from arrays.
    To change its equations, see :doc:`/how_to/own_model`.

    Parameters
    ----------
    endog : array_like
        Hours of work; or a frame that starts with them, whose other columns
        ``activities=`` and ``expenses=`` name.
    exog : array_like, optional
        Traits that shift all preferences, with no constant.
    **options
        The keywords of `from_formula`, with values in place of the names of columns.
        ``wage``, ``committed_time`` and ``committed_expenses`` are required.

    Attributes
    ----------
    formula : str or list of str
        The interactions.
    nobs : int
        The number of rows in use.

    Notes
    -----
    A person with the wage :math:`w`, committed time :math:`T_c` and committed expenses
    :math:`E_c` in a period of length :math:`\tau` chooses work :math:`T_w`, free
    activities :math:`T_i` and free expenses :math:`E_j` to maximise

    .. math::

        \theta_w \log T_w + \sum_i \theta_i \log T_i + \sum_j \phi_j \log E_j

    subject to :math:`T_w + \sum_i T_i + T_c = \tau` and :math:`\sum_j E_j + E_c = w
    T_w`. The :math:`\theta_i` sum to 1, and the :math:`\phi_j` to :math:`\Phi`. With
    :math:`A = \tau - T_c`, :math:`m = E_c / w`, :math:`S = 1 + \Phi + \theta_w` and
    :math:`b = (\Phi + \theta_w) A + (1 + \theta_w) m`, the optimum is

    .. math::

        T_w^* = \frac{b + \sqrt{b^2 - 4 S \theta_w m A}}{2 S}, \qquad
        T_i^* = \theta_i (A - T_w^*), \qquad
        E_j^* = \frac{\phi_j}{\Phi} (w T_w^* - E_c).

    Each observed outcome is its optimum plus an error, and the errors are multivariate
    normal. The values of time are

    .. math::

        \mathrm{VoL} = \frac{w T_w^* - E_c}{\Phi (A - T_w^*)}, \qquad
        \mathrm{VTAW} = \mathrm{VoL} - w.

    The names in ``params`` are:

    - ``theta_w``, the exponent of work, which is negative if work is disliked;
    - ``Phi``, the weight of free money against free time;
    - ``theta_<activity>`` and ``phi_<expense>``, the other exponents;
    - ``sigma_<outcome>`` and ``rho_<outcome>_<outcome>``, the standard deviations and
      correlations of the errors;
    - ``intercept_<outcome>``, if intercepts were asked for;
    - ``<parameter>:<column>``, an interaction from the formula.

    References
    ----------
    Jara-Díaz, S. and Guevara, C. (2003). Behind the subjective value of travel time
    savings. *Journal of Transport Economics and Policy* 37(1), 29-46.

    Jara-Díaz, S. (2020). Transport and time use: the values of leisure, work and
    travel. *Transport Policy*. doi:10.1016/j.tranpol.2019.12.001.

    Hössinger, R., Aschauer, F., Jara-Díaz, S., Jokubauskaite, S., Schmid, B., Peer, S.,
    Axhausen, K. W. and Gerike, R. (2019). A joint time-assignment and
    expenditure-allocation model: value of leisure and value of time assigned to travel
    for specific population segments. *Transportation*. doi:10.1007/s11116-019-10022-w.

    Examples
    --------
    >>> import tumodels as tum
    >>> persons, trips = tum.datasets.load_example(300)
    >>> model = tum.TimeAssignmentModel.from_formula(
    ...     "~ 1", persons, work="Tw", activities=["Tf1"], wage="w",
    ...     committed_time="Tc", committed_expenses="Ec",
    ... )
    >>> results = model.fit()
    >>> list(results.params.index)
    ['theta_w', 'Phi', 'theta_Tf1', 'sigma_Tw', 'sigma_Tf1', 'rho_Tw_Tf1']
    >>> print(f"VoL {results.vol:.1f}, VTAW {results.vtaw:.1f} per hour")
    VoL 7.2, VTAW -4.7 per hour
    """

    _kind = "time_assignment"
    _restore = TimeFamily.restore
    results_class = TimeAssignmentResults

    _hooks = ("demands", "value_of_leisure")
    _with_hooks = staticmethod(OwnTimeFamily.of)

    def __init__(
        self, endog: ArrayLike | Family, exog: ArrayLike | None = None, **options: Any
    ) -> None:
        extras: Mapping[str, float] = {}
        if not isinstance(endog, Family):
            options["fixed"], extras = self._split_fixed(options.get("fixed"))
            endog = family_of(_from_arrays(endog, exog, options))
        super().__init__(endog)
        self._with_fixed_extras(extras)

    def _adopt(self, family: TimeFamily) -> None:
        super()._adopt(family)
        formulas = family.spec.formula
        self.formula = formulas[0] if len(formulas) == 1 else list(formulas)

    @classmethod
    @python_arguments
    def from_formula(
        cls,
        formula: str | Sequence[str],
        data: pd.DataFrame,
        subset: ArrayLike | None = None,
        *,
        work: str | None = None,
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
        weights: ColumnLike | None = None,
        missing: str = "drop",
        infeasible: str = "raise",
        allow_nonpositive_expenses: bool = False,
        intercepts: bool | str | Sequence[str] = False,
        measurement_error: Mapping[str, float | str] | None = None,
    ) -> Self:
        r"""Build the model from a table with a row per person and period.

        Parameters
        ----------
        formula : str or list of str
            Parameters on the left, patsy terms on the right. ``"~ 1"`` has no
            interactions, ``"Phi ~ C(gender)"`` has one, and ``"~ C(gender)"`` puts it
            on every preference parameter that is not fixed. ``"sigma_Tw ~ x"``
            multiplies that standard deviation by ``exp(x * g)``. ``"Tw ~ x"`` is
            ``"~ x"`` with ``work="Tw"``.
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
            Values at which to fix parameters, by name.
        link : {"identity", "log"}
            Whether interactions add to a preference, or multiply it by ``exp(z'g)``.
        weights : str or array_like, optional
            Survey weights, or their column; they are scaled to a mean of 1.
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
        measurement_error : dict, optional
            The errors in the commitments, by their column. For the expenses give
            ``"estimate"``, or the standard deviation of the error's log; its parameter
            is ``error_<column>``. For the time give the error's standard deviation in
            `time_unit`, as a number or a column. See
            :doc:`/background/measurement_error`.

        Returns
        -------
        TimeAssignmentModel

        Raises
        ------
        DataError, SpecificationError
            With the cause, the column, some rows and the remedy.

        Notes
        -----
        `TimeAssignmentModel` gives the equations. For a person with the formula's
        columns :math:`z`, a parameter :math:`c` with the interactions :math:`g` becomes

        .. math::

            c + z'g \quad \text{(identity link)}, \qquad
            c \exp(z'g) \quad \text{(log link, and every sigma)}.

        Examples
        --------
        Let the weight of money differ between women and men:

        >>> import tumodels as tum
        >>> persons, trips = tum.datasets.load_example(300)
        >>> model = tum.TimeAssignmentModel.from_formula(
        ...     "Phi ~ C(PeGenF)", persons, work="Tw", wage="w",
        ...     committed_time="Tc", committed_expenses="Ec",
        ... )
        >>> model.exog_names
        ['theta_w', 'Phi', 'Phi:C(PeGenF)[T.male]', 'sigma_Tw']
        """
        data, weights = with_weights(data, weights)
        fixed, extras = cls._split_fixed(fixed)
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
            measurement_error=measurement_error,
        )
        source = Source.of(data, subset, spec=spec)
        return cls(TimeFamily(*build_sample(spec, source)))._with_fixed_extras(extras)  # noqa: SLF001

    def _optimum(self, params: ParamsLike, data: pd.DataFrame) -> Allocation:
        """The built-in optimum of some people, who are not checked, for speed."""
        family, layout = self._family, self._layout
        if isinstance(params, Mapping | pd.Series):
            named = layout.fixed | dict(params.items())
            names = family.structure.layout.names
            if absent := [name for name in names if name not in named]:
                raise SpecificationError(f"params gives no value for {listed(absent)}.")
            values = np.array([named[name] for name in names])
        else:
            values = self.expandparams(params)
        with np.errstate(all="ignore"):
            return family.structure.equations.allocate(values, family.unchecked(data))

    def demands(self, params: ParamsLike, data: pd.DataFrame) -> pd.DataFrame:
        """The predicted outcomes. Override this to estimate equations of your own.

        Parameters
        ----------
        params : Series
            The parameters by name, with any fixed and extra ones.
        data : DataFrame
            Some people, with the columns of your table.

        Returns
        -------
        DataFrame
            A row for each person and a column for each equation; NaN where there is no
            optimum. See :doc:`/how_to/own_model`.
        """
        means = self._optimum(params, data).means()
        return pd.DataFrame(means.T, data.index, self._family.spec.outcomes)

    def value_of_leisure(self, params: ParamsLike, data: pd.DataFrame) -> pd.Series:
        """Each person's VoL in money per hour. Override this beside `demands`.

        Parameters
        ----------
        params, data
            As in `demands`, which this method never calls.

        Returns
        -------
        Series
        """
        values = self._optimum(params, data).value_of_leisure()
        return pd.Series(self._family.spec.per_hour * values, data.index, name="VoL")


def _from_arrays(endog: Any, exog: Any, options: dict[str, Any]) -> TimeAssignmentModel:
    """The built-in model that the constructor's arguments describe."""
    table = Gathered()
    work, *others = table.add(endog, "endog", "Tw" if np.ndim(endog) == 1 else "y")
    named = [*as_names(options.get("activities")), *as_names(options.get("expenses"))]
    if set(others) != set(named):
        raise SpecificationError(
            f"endog has work and then {listed(others) or 'nothing'}, but activities= "
            f"and expenses= name {listed(named) or 'nothing'}. Name each further "
            "column."
        )
    traits = [] if exog is None else table.add(exog, "exog", "x")
    if constant := [name for name in traits if table.columns[name].nunique() == 1]:
        raise SpecificationError(
            f"exog has the constant {listed(constant)}, but each preference is its own "
            "constant. Leave it out."
        )
    roles = ["wage", "committed_time", "committed_expenses", "nonlabor_income"]
    options = table.roles(options, [*roles, "total_time", "weights"])
    if isinstance(errors := options.get("measurement_error"), Mapping):
        options["measurement_error"] = {
            options.get(key, key) if key in roles else key: (
                table.add(value, "measurement_error", "time_error")[0]
                if is_column(value)
                else value
            )
            for key, value in errors.items()
        }
    formula = f"~ {terms_of(traits)}"
    return TimeAssignmentModel.from_formula(formula, table.frame, work=work, **options)
