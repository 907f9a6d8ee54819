"""Names, order and fixed values of a model's parameters."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from tumodels._arrays import Floats
from tumodels._messages import counted, suggestion
from tumodels.exceptions import DataError, SpecificationError

PREFERENCES = "Preferences"
INTERCEPTS = "Intercepts"
MODE_CHOICE = "Mode choice"
RANDOM = "Random coefficients"
DEVIATIONS = "Standard deviations"
CORRELATIONS = "Correlations between equations"
MODE_CORRELATIONS = "Correlations with mode choice"
MEMBERSHIP = "Class membership"
MEASUREMENT = "Measurement error"
EXTRA = "Further parameters"
TRUE_EXPENSES = "Distribution of true expenses"
BLOCKS = (
    PREFERENCES,
    INTERCEPTS,
    MODE_CHOICE,
    RANDOM,
    DEVIATIONS,
    CORRELATIONS,
    MODE_CORRELATIONS,
    MEMBERSHIP,
    MEASUREMENT,
    EXTRA,
    TRUE_EXPENSES,
)
_BY_SYMBOL = {
    "rho": (-1.0, 1.0),
    "sigma": (0.0, np.inf),
    "lambda": (0.0, np.inf),
    "Phi": (0.0, np.inf),
}


@dataclass(frozen=True)
class Parameter:
    """A parameter, with what tables and tests need to know of it."""

    name: str
    block: str
    term: str
    greek: str = ""
    subscript: str = ""
    interaction: str = ""
    about: tuple[str, ...] = ()  # the names that an sd or a correlation is of
    starred: bool = True  # whether a test against 0 means anything
    scaling: bool = False  # whether it is a term of a multiplier or a scale formula
    # In a latent class model: its class, and what it is in that class's column.
    of_class: tuple[int, "Parameter"] | None = None
    multiplies: tuple[str, ...] = ()  # a multiplier's key, and its own column
    remark: str = ""  # what a table adds to its label, in brackets

    @classmethod
    def symbol(cls, block: str, greek: str, *subscripts: object) -> "Parameter":
        """A parameter such as ``rho_Tw_car``."""
        parts = [str(part) for part in subscripts]
        name = "_".join([greek, *parts])
        starred = greek not in ("sigma", "lambda")
        about = tuple(parts) if greek == "rho" else ()
        return cls(name, block, name, greek, ",".join(parts), "", about, starred)

    def times(self, column: str, term: str) -> "Parameter":
        """The interaction of this parameter with a design column."""
        name, term = f"{self.name}:{column}", f"{self.name}:{term}"
        return Parameter(name, self.block, term, self.greek, self.subscript, column)

    def in_class(self, number: int) -> "Parameter":
        """The copy of this parameter that one latent class has."""
        tag = f"[{number}]"
        return replace(
            self,
            name=self.name + tag,
            term=self.term + tag,
            subscript=self.subscript + tag,
            of_class=(number, self),
        )


class Layout:
    """All parameters in order. The likelihoods see all; users see the free ones.

    `fixed_at` has the fixed values by position and `fixed` by name. `free` has the
    positions of the other parameters.
    """

    def __init__(
        self, parameters: Sequence[Parameter], fixed: Mapping[str, float]
    ) -> None:
        self.parameters = tuple(parameters)
        self.names = [parameter.name for parameter in parameters]
        repeated = [name for name, n in Counter(self.names).items() if n > 1]
        if repeated:
            raise SpecificationError(
                f"Two parameters would be named {repeated[0]!r}. Rename the column "
                "or the mode that the name comes from."
            )
        self.fixed_at = self.by_position(fixed, "fixed")
        self.fixed = {
            self.names[i]: value for i, value in sorted(self.fixed_at.items())
        }
        self.free = np.array(
            [i for i in range(len(self.names)) if i not in self.fixed_at], dtype=np.intp
        )
        self.free_names = [self.names[i] for i in self.free]
        if not self.free_names:
            raise SpecificationError(
                "No parameter is left to estimate. To apply given values, call "
                "model.evaluate(params)."
            )

    def by_position(
        self, values: Mapping[str, object], argument: str
    ) -> dict[int, float]:
        """Named values by their position, with names and numbers checked."""
        by_position = {}
        for name, value in values.items():
            if isinstance(value, np.ndarray):
                value = value[()]  # the number in a 0-d array
            if name not in self.names:
                raise SpecificationError(
                    f"{argument} names {name!r}, which is no parameter of this model. "
                    f"{suggestion(name, self.names)}"
                )
            if not isinstance(value, Real) or not np.isfinite(float(value)):
                raise SpecificationError(
                    f"{argument} gives {value!r} for {name!r}. Give a finite number."
                )
            by_position[self.names.index(name)] = float(value)
        return by_position

    def stated(self, values: Any, argument: str) -> dict[int, float]:
        """The fixed values and those of a dict, a Series or a whole vector."""
        if isinstance(values, pd.Series) and values.index.dtype.kind != "i":
            values = values.to_dict()
        if values is not None and not isinstance(values, Mapping):
            vector = self._vector(values, argument).tolist()
            values = dict(zip(self.free_names, vector, strict=True))
        return {**self.by_position(values or {}, argument), **self.fixed_at}

    def _vector(self, values: Any, argument: str) -> Floats:
        vector = np.asarray(values, dtype=float)
        if vector.shape != self.free.shape:
            raise SpecificationError(
                f"{argument} has {vector.size} values, but the model has "
                f"{len(self.free)} free parameters: {', '.join(self.free_names)}."
            )
        return vector

    def expand(self, params: Any) -> Floats:
        """The full vector, from the free parameters."""
        full = np.full(len(self.names), np.nan)
        if isinstance(params, Mapping | pd.Series):
            known = self.stated(params, "params")
            self.require(known, range(len(full)))
        else:
            known = self.fixed_at
            full[self.free] = self._vector(params, "params")
        full[list(known)] = list(known.values())
        return full

    def given(self, params: Any, optional: Sequence[int]) -> dict[int, float]:
        """The values that a user states, with only the `optional` ones left out."""
        known = self.stated(params, "params")
        for name, value in self.fixed.items():
            if (
                isinstance(params, Mapping | pd.Series)
                and params.get(name, value) != value
            ):
                raise SpecificationError(
                    f"params gives {params[name]} for {name!r}, which this model fixes "
                    f"at {value}. Leave it out, or build the model without fixing it."
                )
        self.require(known, [i for i in range(len(self.names)) if i not in optional])
        return known

    def require(self, known: Mapping[int, float], needed: Sequence[int]) -> None:
        """Raise if a needed parameter has no value."""
        absent = [self.names[i] for i in needed if i not in known]
        if absent:
            raise SpecificationError(f"params gives no value for {', '.join(absent)}.")


def require_enough(
    layout: Layout, count: int, unit: tuple[str, str], causes: Sequence[str] = ()
) -> None:
    """Raise unless there are more observations than parameters."""
    if count <= len(layout.free):
        raise DataError(
            f"The model has {counted(len(layout.free), 'parameter')} but only "
            f"{counted(count, *unit)} to estimate them from: it needs more rows than "
            f"parameters. {' '.join(causes) or 'Simplify it, or check subset.'}"
        )


def is_standard_deviation(parameter: Parameter) -> bool:
    """Whether a parameter is a standard deviation that may be 0."""
    return parameter.block in (RANDOM, MEASUREMENT) and parameter.greek != "rho"


def parameter_ranges(layout: Layout) -> Floats:
    """The lowest and the highest value of each free parameter, as two rows."""
    # Phi is positive for each person, which says nothing of its intercept. A sigma's
    # interactions multiply it.
    plain_Phi = not any(p.greek == "Phi" and p.interaction for p in layout.parameters)

    def limits(parameter: Parameter) -> tuple[float, float]:
        if is_standard_deviation(parameter):
            return 0.0, np.inf
        if parameter.interaction or (parameter.greek == "Phi" and not plain_Phi):
            return -np.inf, np.inf
        return _BY_SYMBOL.get(parameter.greek, (-np.inf, np.inf))

    return np.transpose([limits(layout.parameters[i]) for i in layout.free])
