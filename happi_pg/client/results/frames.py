"""Columns as a frame of pandas, Polars or Arrow. Each library is imported only when it is asked for."""

from __future__ import annotations

import importlib
import json
from array import array
from collections.abc import Sequence
from typing import Any, NamedTuple

from happi_pg.client.results.columns import Column
from happi_pg.errors import WrongState


class _Dtype(NamedTuple):
    arrow: str
    polars: str
    numpy: str | None = None
    # pandas would make floats of integers that have a NULL among them.
    pandas_with_nulls: str | None = None


_TEXT = _Dtype("string", "String")
_DTYPES = {
    "boolean": _Dtype("bool", "Boolean", "bool", "boolean"),
    "smallint": _Dtype("int16", "Int16", "int64", "Int64"),
    "integer": _Dtype("int32", "Int32", "int64", "Int64"),
    "bigint": _Dtype("int64", "Int64", "int64", "Int64"),
    "real": _Dtype("float64", "Float64", "float64", "float64"),
    "double precision": _Dtype("float64", "Float64", "float64", "float64"),
    "text": _TEXT,
    "character varying": _TEXT,
    "character": _TEXT,
    "bytea": _Dtype("binary", "Binary"),
    "date": _Dtype("date32", "Date"),
}


def _library(name: str, extra: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise WrongState(
            f"{name} is not installed", hint=f"pip install {name}, or happi_pg with the extra {extra}."
        ) from None


def to_pandas(columns: Sequence[Column]) -> Any:
    pandas, numpy = _library("pandas", "pandas"), _library("numpy", "pandas")

    def series(column: Column) -> Any:
        values, dtype = column.values, _DTYPES.get(column.unsized_type)
        if isinstance(values, array):
            return numpy.array(values)
        if dtype and dtype.numpy:
            return (
                pandas.Series(values, dtype=dtype.pandas_with_nulls)
                if None in values
                else numpy.array(values, dtype.numpy)
            )
        # pandas would guess a type for JSON's numbers from the rows at hand.
        return pandas.Series(values, dtype=object) if _is_json(column) or not values else values

    return pandas.DataFrame({column.name: series(column) for column in columns}, copy=False)


def to_arrow(columns: Sequence[Column]) -> Any:
    pyarrow = _library("pyarrow", "arrow")

    def vector(column: Column) -> Any:
        values, dtype = column.values, _DTYPES.get(column.unsized_type)
        if isinstance(values, array):
            return pyarrow.Array.from_buffers(pyarrow.float64(), len(values), [None, pyarrow.py_buffer(bytes(values))])
        if dtype or _is_json(column):
            return pyarrow.array(_as_text(column) if _is_json(column) else values, type=(dtype or _TEXT).arrow)
        try:
            return pyarrow.array(values)
        except (pyarrow.ArrowException, OverflowError, TypeError):
            return pyarrow.array(_as_text(column), type="string")

    return pyarrow.table({column.name: vector(column) for column in columns})


def to_polars(columns: Sequence[Column]) -> Any:
    polars = _library("polars", "polars")

    def series(column: Column) -> Any:
        values, dtype = list(column.values), _DTYPES.get(column.unsized_type)
        if dtype:
            return polars.Series(column.name, values, dtype=getattr(polars, dtype.polars))
        if not _is_json(column):
            try:
                found = polars.Series(column.name, values)
                # Polars can do next to nothing with Python's objects, and makes a NULL of a numeric NaN.
                if found.dtype != polars.Object and found.null_count() == values.count(None):
                    return found
            except (polars.exceptions.PolarsError, OverflowError, RuntimeError, TypeError, ValueError):
                pass
        return polars.Series(column.name, _as_text(column), dtype=polars.String)

    return polars.DataFrame(list(map(series, columns)))


def _is_json(column: Column) -> bool:
    return column.type in ("json", "jsonb")


def _as_text(column: Column) -> list[str | None]:
    """For JSON, whose rows can differ in shape, and for values that the library has no type for."""
    write = (lambda value: json.dumps(value, ensure_ascii=False)) if _is_json(column) else str
    return [None if value is None else write(value) for value in column.values]
