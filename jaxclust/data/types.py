"""What users may pass as data."""

from collections.abc import Hashable, Iterable
from typing import TypeAlias

import pandas as pd
from narwhals.typing import IntoFrame, IntoSeries
from numpy.typing import ArrayLike

Frame: TypeAlias = pd.DataFrame | IntoFrame
"""A table of pandas, Polars or Arrow."""

Values: TypeAlias = Frame | pd.Series | IntoSeries | ArrayLike
"""A vector or a matrix. Where it has labels, they name its rows and columns."""

NewData: TypeAlias = Values | tuple[Values | None, ...]
"""Items that a fit has not seen: a table, or the arrays that the model was made from."""

Names: TypeAlias = Hashable | Iterable[Hashable]
"""The name of one column, or of several."""
