"""From a fact to its row: what it holds, and the UPDATE that gives it another probability."""

from __future__ import annotations

import json
import re
from typing import NamedTuple

from psycopg import sql

from happi_pg.client.connection import Connection, value
from happi_pg.errors import Unsupported

_TABLE = """
    SELECT name, prob, quote_ident(prob), exclusive_by IS NOT NULL,
           (SELECT string_agg(quote_ident(name), ', ') FROM unnest(together_by) name)
    FROM happi.tables WHERE tbl = to_regclass(%s)
"""
_KEY = """
    SELECT quote_ident(key), jsonb_typeof(value), value #>> '{}', quote_literal(value #>> '{}'), quote_literal(%s::text)
    FROM jsonb_each(%s::text::jsonb)
"""


class Fact(NamedTuple):
    """A row of happi_facts, with the key as text so that its numbers keep their digits."""

    source: str
    key: str
    prob: float


class _Table(NamedTuple):
    name: str
    prob: str
    quoted_prob: str
    has_alternatives: bool
    together_by: str | None


def _table(connection: Connection, fact: Fact) -> _Table:
    if not (found := connection.execute(_TABLE, [fact.source]).fetchone()):
        raise Unsupported(f"{fact.source} is not listed in happi.tables, so its rows cannot be named")
    return _Table(*found)


def _condition(connection: Connection, table: _Table, fact: Fact) -> str:
    tests = []
    for column, kind, text, literal, whole_key in connection.execute(_KEY, [fact.key, fact.key]).fetchall():
        if column == "tableoid":
            literal += "::regclass"
        elif kind in ("array", "object"):
            literal = f"(jsonb_populate_record(NULL::{table.name}, {whole_key})).{column}"
        elif kind == "number" and re.fullmatch(r"-?[0-9]+", text):
            literal = text
        tests.append(f"{column} = {literal}")
    return " AND ".join(tests)


def other_cells(connection: Connection, fact: Fact) -> str:
    """What the row holds beside its key and its probability."""
    table = _table(connection, fact)
    statement = sql.SQL(
        """SELECT string_agg(key || ' = ' || left(value, 80), ', ')
           FROM (SELECT row_to_json(t.*) FROM {} t WHERE {}) found (cells), json_each_text(cells)
           WHERE key <> ALL ({})"""
    ).format(sql.SQL(table.name), sql.SQL(_condition(connection, table, fact)), [table.prob, *json.loads(fact.key)])
    return value(connection, statement) or ""


def update(connection: Connection, fact: Fact, prob: float) -> str:
    table = _table(connection, fact)
    condition = _condition(connection, table, fact)
    # Rows that are one fact must change in one statement.
    if same := table.together_by:
        condition += f"\n  OR ({same}) = (SELECT {same} FROM {table.name} WHERE {condition})"
    statement = f"UPDATE {table.name} SET {table.quoted_prob} = {prob!r} WHERE {condition};"
    if table.has_alternatives and prob > fact.prob:
        return f"-- If this row's alternatives would then sum to more than 1, lower them first.\n{statement}"
    return statement
