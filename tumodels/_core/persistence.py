"""Saving, loading and pickling results, with or without their data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from tumodels._core import archive
from tumodels._core.derived import DerivedInference
from tumodels._core.estimates import Estimates
from tumodels._core.inference import ParameterInference
from tumodels._core.messages import listed, warn
from tumodels._core.migration import current_kept
from tumodels._core.model import KINDS
from tumodels.exceptions import DataWarning, SpecificationError


class Persistence(DerivedInference):
    """Results as a record of plain data. Each layer names in `_KEPT` what it keeps."""

    warnings: list[str]

    def _kept_names(self) -> dict[str, str]:
        """The attributes that outlive the data, by their name in a saved file."""
        names = (n for cls in type(self).__mro__ for n in vars(cls).get("_KEPT", ()))
        return {name.lstrip("_"): name for name in names}

    def remove_data(self) -> None:
        """Release the data, and keep the estimates, the summary and the mean values.

        Tests of parameters and prediction on new data still work. The model that
        was fitted is not touched: these results get a copy without data.
        """
        outside: dict[str, Any] = {}
        self.__setstate__((self._record(False, outside), outside))

    def _record(self, with_data: bool, outside: dict[str, Any]) -> dict[str, Any]:
        with_data = with_data and self.model._built is not None
        kept = {} if with_data else self._kept_names()
        estimates = self._estimates
        if not with_data:
            estimates = replace(estimates, sampling=estimates.sampling.without_units())
        return {
            "kind": self.model._kind,
            "model": self.model._record(with_data, outside),
            "names": self.model._layout.names,
            "estimates": estimates.record(),
            "covariance": self._covariance,
            "steps": self._steps,
            "use_t": self.use_t,
            "warnings": list(self.warnings),
            "kept": {key: getattr(self, name) for key, name in kept.items()},
            "bootstrap": {
                name: getattr(self, f"bootstrap_{name}")
                for name in ("results", "failed")
                if hasattr(self, f"bootstrap_{name}")
            },
        }

    def __getstate__(self) -> tuple[dict[str, Any], Mapping[str, Any]]:
        outside: dict[str, Any] = {}
        return self._record(True, outside), outside

    def __setstate__(self, state: tuple[dict[str, Any], Mapping[str, Any]]) -> None:
        record, outside = state
        model = KINDS[record["kind"]]._opened(record["model"], outside)
        estimates = Estimates.restore(record["estimates"])
        same = model._layout.names == record["names"]
        if same and model._built is not None:
            llf = model._built.value(estimates.params)
            same = bool(np.isclose(llf, estimates.llf, rtol=1e-9, atol=1e-6))
        if not same:
            raise SpecificationError(
                "The saved formula no longer gives the model that was fitted. If it "
                "calls functions of your own, pass the same ones in namespace=."
            )
        self.__dict__.clear()
        ParameterInference.__init__(self, model, estimates, record["covariance"])
        self.use_t, self.warnings = record["use_t"], record["warnings"]
        self._steps = record["steps"]
        for key, value in current_kept(record["kept"]).items():
            self.__dict__[self._kept_names()[key]] = value
        for name, value in record["bootstrap"].items():
            setattr(self, f"bootstrap_{name}", value)

    def save(self, fname: archive.File, remove_data: bool = False) -> None:
        """Save the specification, the data and the estimates for `load`.

        The file opens in every later release. If saving fails, an earlier file of
        that name stays as it was.

        Parameters
        ----------
        fname : path or binary file
            Where to write.
        remove_data : bool
            Leave the data out of the file. These results keep theirs.
        """
        outside: dict[str, Any] = {}
        archive.write(self._record(not remove_data, outside), fname)
        if outside:
            warn(
                f"The formula uses your own {listed(list(outside))}, which a file "
                "cannot hold. To open it, pass them as load(file, namespace={...}).",
                DataWarning,
            )

    @classmethod
    def load(
        cls, fname: archive.File, namespace: Mapping[str, Any] | None = None
    ) -> Any:
        """Open saved results of any of the models. See `tumodels.load`."""
        return load(fname, namespace)


def load(fname: archive.File, namespace: Mapping[str, Any] | None = None) -> Any:
    """Open results that were written by ``results.save``.

    The saved formulas are run as Python code, so open only files that you trust.

    Parameters
    ----------
    fname : path or binary file
        The file, from this release or an earlier one.
    namespace : dict, optional
        Functions of your own that the formulas call, by name.

    Returns
    -------
    results
        As they were saved; nothing is estimated again.
    """
    record = archive.read(fname)
    results = object.__new__(KINDS[record["kind"]].results_class)
    results.__setstate__((record, namespace or {}))
    return results
