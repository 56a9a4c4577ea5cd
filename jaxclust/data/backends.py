"""Converting columns of any library or dtype to a few plain pandas dtypes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    import pyarrow

# The smallest IBM float, 16**-65, which pandas.read_sas gives for zero; text may round it.
_SAS_ZERO = 5.39e-79, 5.41e-79
_R_INTEGER_NA = np.iinfo(np.int32).min


def is_sas_zero(numbers: ArrayLike) -> Any:
    """A mask of the numbers that are the 5.4e-79 which stands for zero in SAS files."""
    size = np.abs(np.asarray(numbers, np.float64))
    return (size > _SAS_ZERO[0]) & (size < _SAS_ZERO[1])


def quiet_nans(numbers: np.ndarray) -> np.ndarray:
    """A copy with ordinary NaN. R's NA is a signalling NaN, at which NumPy's arithmetic warns."""
    return np.where(np.isnan(numbers), numbers.dtype.type(np.nan), numbers)


def plain_column(column: pd.Series) -> pd.Series:
    """A column in NumPy's types or as a categorical, with SAS's zero as 0 and R's NA as missing.

    Integers and booleans with missing values stay nullable, since floats would round long ids. A
    column that needs no change is returned itself.
    """
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    if isinstance(column.dtype, pd.ArrowDtype):
        column = from_arrow(column.array.__arrow_array__()).set_axis(column.index)  # type: ignore[attr-defined]
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories
        if levels.dtype.kind == "f" and is_sas_zero(levels).any() and 0 not in levels:
            return column.cat.rename_categories(levels.where(~is_sas_zero(levels), 0.0))
    elif column.dtype.kind == "f":
        if not isinstance(column.dtype, np.dtype):
            # A nullable float tells NaN from NA, and would count NaN as a value.
            column = pd.Series(column.to_numpy(np.float64, na_value=np.nan), column.index)
        if column.hasnans:
            column = pd.Series(quiet_nans(column.to_numpy()), column.index, name=column.name)
        if (zero := is_sas_zero(column)).any():
            return column.mask(zero, 0.0)
    elif column.dtype == np.int32 and (absent := column == _R_INTEGER_NA).any():
        return column.astype("Int32").mask(absent)
    return column


def from_arrow(values: pyarrow.Array) -> pd.Series:
    """An Arrow array as a column. A dictionary keeps its order and its unused values."""
    import pyarrow

    if pyarrow.types.is_dictionary(values.type):
        chunked = pyarrow.chunked_array(getattr(values, "chunks", [values]), values.type)
        joined = chunked.unify_dictionaries().combine_chunks()
        # Unlike pandas' categories, a dictionary may repeat a value or hold a null.
        recode, levels = pd.factorize(from_arrow(joined.dictionary))
        places = joined.indices.cast(pyarrow.int64()).fill_null(-1).to_numpy()
        codes = np.append(recode, -1)[places]
        return pd.Series(pd.Categorical.from_codes(codes, levels, ordered=values.type.ordered))
    if pyarrow.types.is_integer(values.type) and values.null_count:
        return pd.Series(pd.array(values.to_pylist()))
    return values.to_pandas().copy()
