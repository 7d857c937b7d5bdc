"""Reads a query's answers through COPY and compiled code, which works on the rows while the server makes more.

Where the planner allows it, the server only joins, and the rows are grouped here (planning/staging/ungrouped.py).
Otherwise they come grouped, or even solved. Either way no Python runs for an easy answer.
"""

from __future__ import annotations

import struct
from array import array
from collections.abc import Callable, Iterable, Sequence
from itertools import compress
from typing import Any, NamedTuple

from psycopg import postgres
from psycopg.pq import Format
from psycopg.types import TypeInfo

from happi_pg.client.driver.session import Session
from happi_pg.client.driver.wire import NextRow
from happi_pg.client.results import columns
from happi_pg.client.results.columns import Column
from happi_pg.engine.host import Argument
from happi_pg.engine.queries import stages
from happi_pg.inference.estimate import Estimate
from happi_pg.planning.columns import unsized
from happi_pg.planning.compiled import LastColumn, StagedQuery

try:
    from happi_pg.client.results import _copy_reader

    IS_COMPILED = True
except ImportError:
    IS_COMPILED = False

# Past this, the server groups the rows after all, since it can do so on disk.
MOST_HELD_BYTES = 150 << 20
_PARALLEL_DEFAULTS = {"min_parallel_table_scan_size": "8MB", "parallel_setup_cost": "1000"}
_INTEGERS = ("smallint", "integer", "bigint")
_TEXTS = ("text", "character varying", "character")
# psycopg reads the binary form of these as it reads their text.
_OTHERS = (
    "boolean",
    "bytea",
    "date",
    "numeric",
    "time without time zone",
    "timestamp with time zone",
    "timestamp without time zone",
    "uuid",
)


class _TooManyRows(Exception):
    pass


class _Rows(NamedTuple):
    """What a statement's rows are, and how to finish those that the kernel does not."""

    names: Sequence[str]
    types: Sequence[str]
    is_grouped: bool
    threshold: float
    tries_kernel: bool
    # Gives None for an answer that is left out.
    solve_hard: Callable[[bytes], Estimate | None]


def can_read(session: Session, types: Iterable[str]) -> bool:
    known = (*_INTEGERS, *_TEXTS, *_OTHERS, "double precision")
    return IS_COMPILED and session.host.can_copy and all(unsized(type_name) in known for type_name in types)


def can_group(session: Session, query: StagedQuery) -> bool:
    return query.ungrouped is not None and can_read(session, query.types)


def of_stages(session: Session, run: stages.Run) -> list[Column] | None:
    """For a query without a LIMIT, whose types `can_read` accepts. None if it must be read row by row after all."""
    query = run.query
    rows = _Rows(query.columns, query.types, False, run.threshold, query.tries_small_answers, run.solve)
    found = None
    if query.ungrouped is not None:
        with run.as_caller(), session.host.locally_set(_parallel_settings(session)):
            found = _read(session, query.ungrouped, [], rows)
    if found is None:
        last, arguments = run.last_statement()
        statement = _typed(last, query.types, LastColumn.EXACT.value, LastColumn.PACKED.value)
        with run.as_caller():
            found = _read(session, statement, arguments, rows._replace(is_grouped=True))
    run.warn_of_straddling()
    return found


def _parallel_settings(session: Session) -> dict[str, str]:
    """PostgreSQL considers a parallel plan only for a large table, however large the join. These let the join's cost
    decide, and ask more of it. Anyone's own choice of them stands.
    """
    if session.host.current_settings(_PARALLEL_DEFAULTS) != _PARALLEL_DEFAULTS:
        return {}
    return {"min_parallel_table_scan_size": "512kB", "parallel_setup_cost": "5000"}


def of_solved(session: Session, statement: str, names: Sequence[str], types: Sequence[str]) -> list[Column] | None:
    """For a statement that ends in the probability and its bounds. Those of an inexact answer come as its bytes."""
    own = "".join(f"c{n}, " for n in range(len(names)))
    numbered = f"SELECT * FROM ({statement}) s ({own}prob, low, high)"
    exact = "CASE WHEN low = high THEN prob END"
    inexact = "CASE WHEN low <> high THEN {0}(prob) || {0}(low) || {0}(high) END".format("pg_catalog.float8send")
    rows = _Rows(names, types, True, 0.0, False, lambda floats: Estimate(*struct.unpack(">3d", floats)))
    return _read(session, _typed(numbered, types, exact, inexact), [], rows)


def _typed(source: str, types: Sequence[str], prob: str, derivations: str) -> str:
    """The reader trusts the types, so the statement makes sure of them."""
    own = (f"CAST(c{n} AS pg_catalog.{_built_in(type_name).name}), " for n, type_name in enumerate(types))
    return f"SELECT {''.join(own)}CAST({prob} AS pg_catalog.float8), {derivations} FROM ({source}) answers"


def _read(session: Session, statement: str, arguments: list[Argument], rows: _Rows) -> list[Column] | None:
    """None if too much would have to be held."""
    reader = _copy_reader.Reader(list(map(_kind, rows.types)), rows.is_grouped, rows.threshold, rows.tries_kernel)

    def read_rows(next_row: NextRow) -> int:
        size = reader.read(next_row)
        session.progress.report("reading" if rows.is_grouped else "joining", reader.row_count, "rows")
        if reader.held_bytes > MOST_HELD_BYTES:
            raise _TooManyRows
        return size

    try:
        with session.host.savepoint():
            session.host.copy_out(statement, arguments, read_rows)
    except _TooManyRows:
        return None
    while reader.solve_some():
        session.progress.report("solving", len(reader.are_kept), "answers")
        session.host.poll()
    probabilities = _with_hard_answers(session, reader, rows)
    values = reader.values
    if 0 in reader.are_kept:
        values = [list(compress(column, reader.are_kept)) for column in values]
        probabilities = [array("d", compress(column, reader.are_kept)) for column in probabilities]
    values = [_loaded(session, *each) for each in zip(rows.types, values, strict=True)]
    return columns.with_probabilities(rows.names, rows.types, values, probabilities)


def _with_hard_answers(session: Session, reader: _copy_reader.Reader, rows: _Rows) -> list[array[float]]:
    """Solves those that the reader has set aside. Returns all probabilities, and their two bounds."""
    probs = reader.probabilities()
    if not reader.hard:
        return [probs, probs, probs]
    lows, highs = array("d", probs), array("d", probs)
    for count, (position, derivations) in enumerate(reader.hard):
        session.progress.report("solving", len(reader.hard) - count, "hard answers to go")
        session.host.poll()
        if estimate := rows.solve_hard(derivations):
            probs[position], lows[position], highs[position] = estimate
            reader.are_kept[position] = True
    return [probs, lows, highs]


def _built_in(type_name: str) -> TypeInfo:
    return postgres.types[unsized(type_name)]


def _kind(type_name: str) -> int:
    if type_name in _INTEGERS:
        return _copy_reader.INTEGER
    if unsized(type_name) in _TEXTS:
        return _copy_reader.TEXT
    return _copy_reader.FLOAT if type_name == "double precision" else _copy_reader.BYTES


def _loaded(session: Session, type_name: str, values: list[Any]) -> list[Any]:
    if _kind(type_name) != _copy_reader.BYTES:
        return values
    read = session.host.users_reader(_built_in(type_name).oid, Format.BINARY)
    return [None if field is None else read(field) for field in values]
