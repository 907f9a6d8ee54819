"""Names for the kinds of argument that the public methods take and return."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TypeAlias

import pandas as pd
from numpy.typing import ArrayLike

#: A column's name, or its values.
ColumnLike: TypeAlias = Hashable | pd.Series | ArrayLike
#: One column or several, as ``by=`` takes them.
ColumnsLike: TypeAlias = ColumnLike | Sequence[ColumnLike] | pd.DataFrame
#: Parameter values, by name or in the model's order.
ParamsLike: TypeAlias = Mapping[str, float] | pd.Series | ArrayLike
#: A scenario's table: a changed copy, or new values or functions by column name.
Changes: TypeAlias = pd.DataFrame | Mapping[Hashable, object]
#: Predictions on the index of the data.
Predicted: TypeAlias = pd.Series | pd.DataFrame
#: Simulated rows; those of the people and of the trips for a joint model.
Simulated: TypeAlias = pd.DataFrame | tuple[pd.DataFrame, pd.DataFrame]
