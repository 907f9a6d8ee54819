"""What a model was built from."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tumodels._arrays import Bools, Ints
from tumodels._input.frames import as_frame
from tumodels._input.rows import Rows, selected
from tumodels._messages import listed, user_frame, warn
from tumodels.exceptions import DataWarning

# In `attrs` of a simulated table: the lowest value drawn for each outcome. Normal
# errors can fall below zero, and those draws are not a survey's codes.
SIMULATED_MINIMA = "tumodels_simulated_minima"


def user_scope() -> dict[str, Any]:
    """The variables that the caller of this package can see."""
    frame, _ = user_frame()
    return {**frame.f_globals, **frame.f_locals}


@dataclass(frozen=True)
class Source:
    """The user's table, the rows that ``subset`` chose, and the names in scope."""

    frame: pd.DataFrame
    subset: Bools
    scope: Mapping[str, Any]
    shuffled: bool = False

    @classmethod
    def of(
        cls, data: object, subset: object, repeatable: bool = True, spec: object = None
    ) -> "Source":
        """From the arguments of ``from_formula``, in the scope of its caller.

        A column is in use if the `spec` has its name anywhere, as a whole word.
        """

        def in_use(name: Hashable) -> bool:
            whole = rf"(?<!\w){re.escape(repr(str(name))[1:-1])}(?!\w)"
            return spec is None or bool(re.search(whole, repr(spec)))

        frame = as_frame(data, in_use)
        chosen = Rows(frame, selected(frame, subset))
        mask = chosen.mask
        if mask.sum() < len(chosen.used):
            if repeatable:
                return cls(
                    chosen.table(), np.ones(len(chosen.used), bool), user_scope()
                )
            twice = frame.index[np.bincount(chosen.used, minlength=len(frame)) > 1]
            warn(
                f"subset names the rows {listed(twice)} more than once, and they count "
                "once. To repeat trips, give them weights or ids of their own.",
                DataWarning,
            )
        return cls(frame, mask, user_scope(), bool((np.diff(chosen.used) < 0).any()))

    def rows(self, used: Ints) -> Rows:
        """Some rows of the table."""
        return Rows(self.frame, used, self.shuffled)
