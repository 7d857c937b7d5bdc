"""Columns as a frame of pandas, Polars or Arrow. Each library is imported only when it is asked for."""

from __future__ import annotations

import importlib
import json
from array import array
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, time, timedelta
from decimal import Decimal
from typing import Any, NamedTuple

from happi_pg.client.results.columns import Column
from happi_pg.errors import WrongState


class _Dtype(NamedTuple):
    arrow: str
    polars: str
    numpy: str | None = None
    # pandas would make floats of integers that have a NULL among them.
    pandas_with_nulls: str | None = None


# Of a decimal in Polars.
_MOST_DIGITS = 38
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
        if dtype:
            return pyarrow.array(values, type=dtype.arrow)
        if _has_plain_values(column):
            with suppress(pyarrow.ArrowException, OverflowError, TypeError):
                return pyarrow.array(values)
        return pyarrow.array(_as_text(column), type="string")

    return pyarrow.table({column.name: vector(column) for column in columns})


def to_polars(columns: Sequence[Column]) -> Any:
    polars = _library("polars", "polars")

    def series(column: Column) -> Any:
        values, dtype = list(column.values), _DTYPES.get(column.unsized_type)
        if dtype:
            return polars.Series(column.name, values, dtype=getattr(polars, dtype.polars))
        if _has_plain_values(column):
            with suppress(polars.exceptions.PolarsError, OverflowError, RuntimeError, TypeError, ValueError):
                found = polars.Series(column.name, values)
                if found.dtype != polars.Object and found.null_count() == values.count(None):
                    return found
        return polars.Series(column.name, _as_text(column), dtype=polars.String)

    return polars.DataFrame(list(map(series, columns)))


def _is_json(column: Column) -> bool:
    return column.type.removesuffix("[]") in ("json", "jsonb")


def _has_plain_values(column: Column) -> bool:
    """Whether Arrow and Polars can infer a type that loses nothing. The rows of JSON can differ in shape."""
    return not _is_json(column) and all(map(_is_plain, column.values))


def _is_plain(value: Any) -> bool:
    if isinstance(value, list):
        return all(map(_is_plain, value))
    if isinstance(value, Decimal):
        # Polars panics at any other.
        return value.is_finite() and value.adjusted() < _MOST_DIGITS and -int(value.as_tuple().exponent) < _MOST_DIGITS
    if isinstance(value, time):
        return value.tzinfo is None
    return value is None or isinstance(value, bool | int | float | str | bytes | date | timedelta)


def _as_text(column: Column) -> list[str | None]:
    """An array becomes JSON too."""

    def write(value: object) -> str:
        is_json = _is_json(column) or isinstance(value, list)
        return json.dumps(value, ensure_ascii=False, default=str) if is_json else str(value)

    return [None if value is None else write(value) for value in column.values]
