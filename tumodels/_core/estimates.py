"""What a fit has found, apart from the model and its data."""

from dataclasses import dataclass, field, fields
from typing import Any

from tumodels._core.arrays import Floats
from tumodels._core.covariance import Sampling


@dataclass(frozen=True)
class Estimates:
    """`params` holds the fixed values too; the matrices cover the free ones."""

    params: Floats
    llf: float
    hessian: Floats
    sampling: Sampling
    status: str
    method: str = "none"
    iterations: int = 0
    optima: list[list[Any]] = field(default_factory=list)
    moving: list[int] = field(default_factory=list)

    def record(self) -> dict[str, Any]:
        """The estimates as plain data."""
        record = {item.name: getattr(self, item.name) for item in fields(self)}
        return {**record, "sampling": dict(vars(self.sampling))}

    @classmethod
    def restore(cls, record: dict[str, Any]) -> "Estimates":
        """The inverse of `record`."""
        parts: dict[str, Any] = {**record, "sampling": Sampling(**record["sampling"])}
        return cls(**parts)
