"""Reads a query's answers through COPY and compiled code, which works on the rows while the server makes more.

Where the planner allows it, the server only joins, and the rows are grouped here (planning/staging/ungrouped.py).
Otherwise they come grouped. Either way no Python runs for an easy answer.
"""

from __future__ import annotations

from array import array
from typing import Any

from psycopg import postgres
from psycopg.pq import Format
from psycopg.types import TypeInfo

from happi_pg.client.driver.session import Session
from happi_pg.client.driver.wire import NextRow
from happi_pg.client.results import columns
from happi_pg.client.results.columns import Column, unsized
from happi_pg.engine.host import Argument
from happi_pg.engine.queries import stages
from happi_pg.inference.estimate import Estimate
from happi_pg.inference.solvers import easy_answers, factorisation
from happi_pg.planning.compiled import LastColumn, StagedQuery

try:
    from happi_pg.client.results import _copy_reader

    IS_COMPILED = factorisation.IS_COMPILED
except ImportError:
    IS_COMPILED = False

# Past this, the server groups the rows after all, since it can do so on disk.
MOST_HELD_BYTES = 200 << 20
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


def _can_read(session: Session, query: StagedQuery) -> bool:
    known = (*_INTEGERS, *_TEXTS, *_OTHERS, "double precision")
    has_known_types = all(unsized(type_name) in known for type_name in query.types)
    return IS_COMPILED and session.host.can_copy and has_known_types and not query.limit


def can_group(session: Session, query: StagedQuery) -> bool:
    return query.ungrouped is not None and _can_read(session, query)


def columns_of(session: Session, run: stages.Run) -> list[Column] | None:
    """None if the query has to be read row by row."""
    query = run.query
    if not _can_read(session, query):
        return None
    if query.ungrouped is not None:
        try:
            with session.host.savepoint():
                return _read(session, run, query.ungrouped, [], is_grouped=False)
        except _TooManyRows:
            pass
    last, arguments = run.last_statement()
    # The reader trusts the types, so the statement makes sure of them.
    typed = [f"CAST(c{n} AS {_castable(type_name)})" for n, type_name in enumerate(query.types)]
    typed += [f"CAST({LastColumn.EXACT.value} AS pg_catalog.float8)", LastColumn.PACKED.value]
    return _read(session, run, f"SELECT {', '.join(typed)} FROM ({last}) l", arguments, is_grouped=True)


def _read(
    session: Session, run: stages.Run, statement: str, arguments: list[Argument], *, is_grouped: bool
) -> list[Column]:
    query, host = run.query, session.host
    # By the answer's position.
    inexact: dict[int, Estimate] = {}

    def solve_hard(derivations: bytes) -> float | None:
        estimate = run.solve(derivations)
        if estimate and not estimate.is_exact:
            inexact[len(reader.probs)] = estimate
        return estimate.prob if estimate else None

    def read_rows(next_row: NextRow) -> int:
        size = reader.read(next_row)
        session.progress.report("solving" if is_grouped else "joining", reader.row_count, "rows")
        if reader.held_bytes > MOST_HELD_BYTES:
            raise _TooManyRows
        return size

    solve_easy = easy_answers.bits if query.tries_small_answers else lambda _: None
    reader = _copy_reader.Reader(list(map(_kind, query.types)), is_grouped, run.threshold, solve_easy, solve_hard)
    with run.as_caller():
        host.copy_out(statement, arguments, read_rows)
    while reader.solve_some():
        session.progress.report("solving", len(reader.probs), "answers")
        host.poll()
    run.warn_of_straddling()
    values = [_loaded(session, *each) for each in zip(query.types, reader.values, strict=True)]
    return columns.with_probabilities(query.columns, query.types, values, _with_bounds(reader.probs, inexact))


def _castable(type_name: str) -> str:
    return "pg_catalog." + _built_in(type_name).name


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


def _with_bounds(probs: array[float], inexact: dict[int, Estimate]) -> list[array[float]]:
    if not inexact:
        return [probs, probs, probs]
    lows, highs = array("d", probs), array("d", probs)
    for position, estimate in inexact.items():
        lows[position], highs[position] = estimate.low, estimate.high
    return [probs, lows, highs]
