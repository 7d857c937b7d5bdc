"""Converts values to and from PostgreSQL's text.

The engine gets them as PL/Python would give them, so that it finds the same on either host. Users get psycopg's.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

from psycopg import Connection, DataError, Error, postgres
from psycopg.adapt import AdaptersMap, Dumper, PyFormat, Transformer
from psycopg.pq import Escaping, Format
from psycopg.pq.abc import PGresult
from psycopg.types.json import Jsonb

from happi_pg.engine.host import Record
from happi_pg.errors import InvalidValue

Reader = Callable[[bytes], Any]

_ARRAY_TOKEN = re.compile(rb'"((?:[^"\\]+|\\.)*)"|([{}]|[^,{}]+)', re.DOTALL)
_ESCAPE = re.compile(rb"\\(.)", re.DOTALL)


@functools.cache
def type_oid(name: str) -> int:
    """Of a built-in type."""
    return postgres.types.get_oid(name.removeprefix("pg_catalog."))


def as_text(value: object) -> str | None:
    """The text form of an argument, or None for NULL."""
    if value is None:
        return None
    if isinstance(value, bytes):
        return "\\x" + value.hex()
    if isinstance(value, list | tuple):
        return "{" + ",".join(map(_as_element, value)) + "}"
    return str(value)


def _as_element(value: object) -> str:
    text = as_text(value)
    if text is not None and isinstance(value, list | tuple):
        return text
    return "NULL" if text is None else '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


_FROM_TEXT: dict[str, Reader] = {
    "bool": b"t".__eq__,
    **dict.fromkeys(("int2", "int4", "int8", "oid"), int),
    "float4": float,
    "float8": float,
    "numeric": lambda data: Decimal(data.decode()),
    "bytea": lambda data: Escaping().unescape_bytea(data),
}


def _array(read: Reader, data: bytes) -> list[Any]:
    """One of several dimensions becomes lists in a list."""
    open_lists: list[list[Any]] = [[]]
    for quoted, bare in _ARRAY_TOKEN.findall(data, data.index(b"{")):
        if bare == b"{":
            open_lists.append([])
        elif bare == b"}":
            closed = open_lists.pop()
            open_lists[-1].append(closed)
        else:
            open_lists[-1].append(None if bare == b"NULL" else read(bare or _ESCAPE.sub(rb"\1", quoted)))
    whole: list[Any] = open_lists[0][0]
    return whole


@functools.cache
def _engines_reader(oid: int) -> Reader:
    info = postgres.types.get(oid)
    read = _FROM_TEXT.get(info.name if info else "", bytes.decode)
    return functools.partial(_array, read) if info and oid == info.array_oid else read


class _Adapters(NamedTuple):
    connection: Connection[Any]
    adapters: AdaptersMap


def users_reader(connection: Connection[Any], oid: int, form: Format) -> Reader:
    """The connection gives the time zone. A type that psycopg does not know comes as text."""
    # A result must not depend on what a framework has registered on its connection, as Django does for jsonb.
    load = Transformer(_Adapters(connection, postgres.adapters)).get_loader(oid, form).load

    def read(data: bytes) -> Any:
        try:
            return load(data)
        except (DataError, NotImplementedError, RecursionError, ValueError) as error:
            raise InvalidValue(
                f"a value of the result has no form in Python: {error}", hint="Cast its column to text in the query."
            ) from None

    return read


class _HexDumper(Dumper):
    """psycopg's own doubles the backslash where standard_conforming_strings is off, as a literal would need."""

    oid = postgres.types["bytea"].oid

    def dump(self, obj: Any) -> bytes:
        return b"\\x" + bytes(obj).hex().encode()


def _plain(value: Any) -> Any:
    """A dict is JSON. NumPy's and pandas's arrays are lists, and pandas's missing values are NULL."""
    if type(value).__name__ in ("NAType", "NaTType"):
        return None
    if isinstance(value, dict):
        return Jsonb(value)
    if isinstance(value, list | set | frozenset):
        return list(map(_plain, value))
    if getattr(value, "ndim", 0) and hasattr(value, "tolist") and not isinstance(value, memoryview):
        return _plain(value.tolist())
    return value


def parameter_text(connection: Connection[Any], value: object) -> str | None:
    """The text of a user's value, by the connection's adapters."""
    if (value := _plain(value)) is None:
        return None
    adapters = AdaptersMap(connection.adapters)
    for binary in (bytes, bytearray, memoryview):
        adapters.register_dumper(binary, _HexDumper)
    try:
        dumped = Transformer(_Adapters(connection, adapters)).get_dumper(value, PyFormat.TEXT).dump(value)
    except (Error, TypeError, UnicodeError) as error:
        raise InvalidValue(
            f"a value of the type {type(value).__name__} cannot be a parameter",
            detail=f"{error}.",
            hint="Pass its text, as PostgreSQL would write it.",
        ) from None
    return None if dumped is None else bytes(dumped).decode()


def column_names(result: PGresult) -> list[str]:
    return [(result.fname(column) or b"").decode() for column in range(result.nfields)]


def records(result: PGresult, first_readers: Sequence[Reader] = ()) -> list[Record]:
    get, rows = result.get_value, range(result.ntuples)
    found: list[Record] = [{} for _ in rows]
    for column, name in enumerate(column_names(result)):
        read = first_readers[column] if column < len(first_readers) else _engines_reader(result.ftype(column))
        for row in rows:
            data = get(row, column)
            found[row][name] = None if data is None else read(data)
    return found
