"""Putting fills into a copy of the user's data, in the form that it came in."""

from collections.abc import Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from skmv._inputs._table import MatrixRows, Table
from skmv._typing import Booleans, Data


def completed(
    table: Table,
    gaps: Mapping[int, Booleans],
    fills: Mapping[int, np.ndarray],
    extra: Mapping[str, Booleans],
) -> Data:
    """Return the data with each column's fills at its gaps, and any extra columns after.

    Fills of a float dtype are continuous. Labels and constants come as objects.
    """
    if not table.is_frame:
        kept = table.values.dtype in (object, np.float32) and isinstance(table.values, np.ndarray)
        array = np.array(table.values if kept else MatrixRows(table.values)[:], order="C")
        if table.values.dtype.kind in "iu" and np.abs(array).max() >= 2**53:
            array = np.asarray(table.values).astype(object)  # float64 would round such ids
        for j, values in fills.items():
            array[gaps[j], j] = values
        return (
            np.column_stack([array, *(v.astype(float) for v in extra.values())]) if extra else array
        )

    columns = {j: _filled(table.column(table.names[j]), gaps[j], v) for j, v in fills.items()}
    if isinstance(table.values, pd.DataFrame):
        frame = table.values.copy()
        for j, column in columns.items():
            frame.isetitem(j, column)
        flags = pd.DataFrame(dict(extra), index=frame.index, dtype=np.float64)
        return pd.concat([frame, flags], axis=1) if extra else frame
    frame = table.values
    series = [_as_native(c, frame[:, j], fills[j].dtype == object) for j, c in columns.items()]
    series += [
        nw.new_series(name, v.astype(float), backend=frame.implementation)
        for name, v in extra.items()
    ]
    return frame.with_columns(series).to_native()


def _filled(column: pd.Series, gaps: Booleans, values: np.ndarray) -> pd.Series:
    dtype: Any = column.dtype
    if values.dtype != object and dtype.kind != "f" and dtype != np.dtype(object):
        arrow, plain = isinstance(dtype, pd.ArrowDtype), isinstance(dtype, np.dtype)
        dtype = "double[pyarrow]" if arrow else np.float64 if plain else "Float64"
    if isinstance(dtype, np.dtype) and dtype.kind == "f" and values.dtype != object:
        data = column.to_numpy(copy=True)
    else:
        data = column.to_numpy(dtype=object, copy=True)
    data[gaps] = values
    filled = pd.Series(data, index=column.index, name=column.name, dtype=data.dtype)
    if isinstance(dtype, pd.CategoricalDtype):
        new = [label for label in pd.unique(values) if label not in dtype.categories]
        dtype = column.cat.add_categories(new).dtype
    try:
        return filled.astype(dtype)
    except (TypeError, ValueError):  # a column of nothing but gaps may have any dtype
        return filled.infer_objects()


def _as_native(column: pd.Series, old: nw.Series[Any], labels: bool) -> nw.Series[Any]:
    """Return a filled column in its own library, and in its old dtype if the fills suit that."""
    keeps = old.dtype.is_float() or (labels and old.null_count() < len(old))
    values = column.infer_objects().tolist()
    return nw.new_series(old.name, values, old.dtype if keeps else None, backend=old.implementation)
