"""The time assignment model."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from tumodels._core import schema
from tumodels._core.arrays import Floats, Ints
from tumodels._core.frames import as_frame
from tumodels._core.linalg import least_squares
from tumodels._core.messages import counted, listed, warn
from tumodels._core.model import Model, Predictor, still_there, survey_weights
from tumodels._core.rows import Rows
from tumodels._core.source import SIMULATED_MINIMA, Source
from tumodels._time_use import design
from tumodels._time_use.likelihood import TimeLikelihood
from tumodels._time_use.results import TimeAssignmentResults
from tumodels._time_use.specification import Specification, Structure
from tumodels._time_use.start import starting_values
from tumodels.exceptions import DataError, DataWarning, SpecificationError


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

    _kind, _title = "time_assignment", "Time assignment model"
    _unit = ("person", "people")
    results_class = TimeAssignmentResults
    _built: TimeLikelihood | None

    def __init__(self, structure: Structure, sample: design.Sample | int) -> None:
        if not isinstance(structure, Structure):
            raise TypeError("Build the model with TimeAssignmentModel.from_formula().")
        self._structure, self._spec = structure, structure.spec
        formulas = self._spec.formula
        self.formula = formulas[0] if len(formulas) == 1 else list(formulas)
        layout, outcomes = structure.layout, list(self._spec.outcomes)
        if isinstance(sample, int):
            self._kept_sample = self._built = None
            self._declare(layout, outcomes, sample, None)
            return
        self._kept_sample, persons = sample, sample.persons
        exog = np.array([persons.wage, persons.available, persons.required]).T
        self._declare(layout, outcomes, len(persons), (persons.outcomes.T, exog))
        self._built = TimeLikelihood(structure.equations, persons, sample.weights)

    @classmethod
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

        Returns
        -------
        TimeAssignmentModel

        Raises
        ------
        DataError, SpecificationError
            With the cause, the column, some rows and the remedy.
        """
        spec = Specification.of(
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
        )
        return cls(*design.build(spec, Source.of(data, subset)))

    @property
    def _sample(self) -> design.Sample:
        return still_there(self._kept_sample)

    @property
    def _likelihood(self) -> TimeLikelihood:
        return still_there(self._built)

    @property
    def dropped(self) -> pd.DataFrame:
        """The rows left out, by label: ``position``, ``reason`` and ``column``."""
        return self._sample.screening.dropped()

    def _variant(self, source: Source, **changes: Any) -> Self:
        """The same model on other rows, or with other arguments."""
        return type(self)(*design.build(replace(self._spec, **changes), source))

    @property
    def _pseudo(self) -> str:
        return "" if self._spec.weights is None else "survey weights"

    def _start(self, known: Mapping[int, float]) -> Floats:
        return starting_values(self._likelihood, known)

    def _structural(self) -> list[int]:
        equations = self._structure.equations
        sigmas = {item.start for item in equations.coefficients[-equations.count :]}
        return [i for i in range(equations.n_mean) if i not in sigmas]

    def _per_unit(self, source: Any) -> pd.Series:
        return self._sample.rows.lookup(source)

    def _unit_names(self, units: Ints) -> str:
        return f"index {listed(self._sample.rows.labels[units])}"

    def _data_warnings(self) -> list[str]:
        return self._sample.screening.warnings("people")

    def _facts(self) -> dict[str, str]:
        spec, dropped = self._spec, len(self.dropped)
        facts = {
            "Outcomes": ", ".join(map(str, spec.outcomes)),
            "People": f"{self.nobs:,} ({counted(dropped, 'row')} dropped)",
            "Units": f"{spec.time_unit} and money per period; period = {spec.period}",
        }
        if self._structure.encoders:
            facts["Interactions"] = f"{'; '.join(spec.formula)} ({spec.link} link)"
        return (
            facts if spec.weights is None else {**facts, "Weights": str(spec.weights)}
        )

    def _null_fit(self, weights: Floats) -> float:
        moments = np.atleast_2d(np.cov(self.endog.T, aweights=weights, ddof=0))
        if not self._spec.correlated:
            moments = np.diag(moments.diagonal())
        log_det = np.linalg.slogdet(2 * np.pi * moments)[1]
        return float(-weights.sum() / 2 * (log_det + len(moments)))

    def _predictor(self, data: Any, **options: Any) -> Predictor:
        if options and options != {"which": "allocations"}:
            raise SpecificationError(f"predict() does not know {options}.")
        if data is None:
            persons, index = self._sample.persons, self._sample.rows.labels
            rows, reasons = np.arange(len(index)), []
        else:
            new, sample = Rows.all_of(as_frame(data)), self._kept_sample
            fitted = None if sample is None else sample.rows
            screening, read = design.read_new(self._structure, new, fitted, "drop")
            rows, index = np.flatnonzero(screening.settle()), new.labels
            reasons = screening.texts("drop")
            columns = self._structure.variables.read(new.take(rows), fitted)
            persons = read.persons(self._structure, columns, np.empty((0, len(rows))))

        def predict(params: Floats) -> Floats:
            predicted = np.full((len(index), len(self._spec.outcomes)), np.nan)
            with np.errstate(all="ignore"):
                predicted[rows] = (
                    self._structure.equations.allocate(params, persons).means().T
                )
            return predicted

        def label(predicted: Floats) -> pd.DataFrame:
            lost = np.isnan(predicted[:, 0])
            if lost.any():
                cause = " ".join(reasons) or "They have no optimum at these parameters."
                text = (
                    f"No prediction (NaN) for the rows {listed(index[lost])}. {cause}"
                )
                warn(text, DataWarning)
            return pd.DataFrame(predicted, index=index, columns=self._spec.outcomes)

        return predict, label

    def _row_weights(self, data: Any, **options: Any) -> pd.Series:
        if data is None:
            return pd.Series(self._sample.weights, self._sample.rows.labels)
        return survey_weights(as_frame(data), self._spec.weights)

    def _with_errors(self, params: Floats, errors: Floats) -> pd.DataFrame:
        """The rows in use, with outcomes that have these standardised errors."""
        optimum = self._structure.equations.allocate(params, self._sample.persons)
        drawn = optimum.means() + optimum.sigmas() * errors
        frame = self._sample.rows.table()
        for name, values in zip(self._spec.outcomes, drawn, strict=True):
            frame[name] = values
        minima = zip(self._spec.outcomes, drawn.min(axis=1).tolist(), strict=True)
        frame.attrs[SIMULATED_MINIMA] = dict(minima)
        return frame

    def _simulate(self, params: Floats, rng: np.random.Generator) -> pd.DataFrame:
        root = np.linalg.cholesky(self._likelihood.correlations(params))
        return self._with_errors(
            params, root @ rng.standard_normal((len(root), self.nobs))
        )

    def _difference(self, other: Self) -> str:
        if self._spec.outcomes != other._spec.outcomes:
            return (
                f"the models explain different outcomes ({listed(self._spec.outcomes)} "
                f"against {listed(other._spec.outcomes)})."
            )
        if self.nobs != other.nobs:
            return (
                f"the models use different rows ({self.nobs:,} and {other.nobs:,}). "
                "Look at model.dropped, and fit both on the same subset."
            )
        ours, theirs = self._sample, other._sample
        try:
            order = self._places_in(other)
        except DataError:
            order = np.arange(self.nobs)
        if not np.array_equal(ours.persons.outcomes, theirs.persons.outcomes[:, order]):
            return (
                "the models use different rows, or the same in another unit. Fit both "
                "on one table."
            )
        if not np.allclose(ours.weights, theirs.weights[order]):
            return "the models weight the rows differently."
        return ""

    def _places_in(self, other: Self) -> Ints:
        ours, theirs = self._sample, other._sample
        outcomes = ours.persons.outcomes
        if np.array_equal(outcomes, theirs.persons.outcomes):
            return np.arange(self.nobs)
        return ours.rows.locate(theirs.rows.table(), "The other model's table")

    def _embed(self, other: Self, params: Floats) -> Floats:
        equations, persons = self._structure.equations, self._sample.persons
        targets = other._structure.equations.allocate(
            params, other._sample.persons.take(self._places_in(other))
        ).values
        embedded = np.zeros(equations.size)
        for item, z, target in zip(
            equations.coefficients, persons.covariates, targets, strict=True
        ):
            target = np.broadcast_to(target, len(persons))
            sign = np.sign(target[0])
            if z is None or (item.log and (sign * target <= 0).any()):
                embedded[item.start] = target[0]
                continue
            columns = np.vstack([np.ones(len(persons)), z])
            found = least_squares(
                columns, np.log(sign * target) if item.log else target
            )
            found[0] = sign * np.exp(found[0]) if item.log else found[0]
            embedded[item.start : item.stop] = found
        if self._spec.correlated and other._spec.correlated:
            embedded[equations.n_mean :] = other._structure.equations.rho(params)
        return embedded

    def _record(self, with_data: bool, outside: dict[str, Any]) -> dict[str, Any]:
        structure, sample = self._structure, self._sample if with_data else None
        return {
            "specification": asdict(self._spec),
            "nobs": self.nobs,
            "data": sample
            and schema.write_data(sample.source, sample.rows, sample.screening),
            "formulas": schema.write_formulas(
                structure.variables, structure.factors.values(), with_data, outside
            ),
            "columns": {
                name: schema.write_columns(item)
                for name, item in structure.encoders.items()
            },
        }

    @classmethod
    def _restore(cls, record: dict[str, Any], outside: Mapping[str, Any]) -> Self:
        spec = Specification(**record["specification"])
        variables, factors = schema.read_formulas(
            record["formulas"], spec.reading, outside
        )
        encoders = {
            name: schema.read_columns(item, factors)
            for name, item in record["columns"].items()
        }
        structure = Structure(spec, variables, factors, encoders)
        if record["data"] is None:
            return cls(structure, record["nobs"])
        data = schema.read_data(record["data"], variables.namespace)
        return cls(structure, design.reassemble(structure, *data))
