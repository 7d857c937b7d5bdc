"""From a fact to its row: what it holds, and the UPDATE that gives it another probability."""

from __future__ import annotations

import json
import re
from typing import NamedTuple

from psycopg import sql

from happi_pg.client.driver.session import Session
from happi_pg.client.explaining.traced import Fact
from happi_pg.errors import Unsupported

_TABLE = """
    SELECT name, prob, quote_ident(prob), exclusive_by IS NOT NULL,
           (SELECT string_agg(quote_ident(name), ', ') FROM unnest(together_by) name),
           format_type(atttypid, atttypmod), attgenerated <> ''
    FROM happi.tables JOIN pg_attribute ON attrelid = tbl AND attname = prob WHERE tbl = to_regclass(%s)
"""
_KEY = """
    SELECT quote_ident(key), jsonb_typeof(value), text, quote_literal(text), quote_literal(%(key)s::text), is_json
    FROM jsonb_each(%(key)s::text::jsonb),
         LATERAL (SELECT coalesce(bool_or('jsonb'::regtype IN (t.oid, typbasetype)), false)
                  FROM pg_attribute JOIN pg_type t ON t.oid = atttypid
                  WHERE attrelid = %(table)s::regclass AND attname = key) type (is_json),
         LATERAL (SELECT CASE WHEN is_json THEN value::text ELSE value #>> '{}' END) spelled (text)
"""


class _Table(NamedTuple):
    name: str
    prob: str
    quoted_prob: str
    has_alternatives: bool
    together_by: str | None
    prob_type: str
    is_generated: bool


def _table(session: Session, fact: Fact) -> _Table:
    if not (found := session.execute(_TABLE, [fact.source]).fetchone()):
        raise Unsupported(f"{fact.source} is not listed in happi.tables, so its rows cannot be named")
    return _Table(*found)


def _condition(session: Session, table: _Table, fact: Fact) -> str:
    """Returns a WHERE condition that selects the fact's row by its key."""
    predicates = []
    parts = session.execute(_KEY, {"key": fact.key, "table": table.name}).fetchall()
    for column, kind, text, literal, whole_key, is_json in parts:
        if column == "tableoid":
            literal += "::regclass"
        elif is_json:
            literal += "::jsonb"
        elif kind in ("array", "object"):
            literal = f"(jsonb_populate_record(NULL::{table.name}, {whole_key})).{column}"
        elif kind == "number" and re.fullmatch(r"-?[0-9]+", text):
            literal = text
        predicates.append(f"{column} = {literal}")
    return " AND ".join(predicates)


def other_cells(session: Session, fact: Fact) -> str:
    """Lists the row's columns other than its key and its probability, as `name = value`."""
    table = _table(session, fact)
    statement = sql.SQL(
        """SELECT string_agg(key || ' = ' || left(value, 80), ', ')
           FROM (SELECT row_to_json(t.*) FROM {} t WHERE {}) found (cells), json_each_text(cells)
           WHERE key <> ALL ({})"""
    ).format(sql.SQL(table.name), sql.SQL(_condition(session, table, fact)), [table.prob, *json.loads(fact.key)])
    return session.value(statement) or ""


def current_prob(session: Session, fact: Fact) -> float | None:
    """Reads the row's probability now. Returns None if the row is gone or, in a table without a key, has moved."""
    table = _table(session, fact)
    parts = map(sql.SQL, (table.quoted_prob, table.name, _condition(session, table, fact)))
    prob: float | None = session.value(sql.SQL("SELECT {}::text::float8 FROM {} WHERE {}").format(*parts))
    return prob


def as_stored(session: Session, fact: Fact, prob: float) -> float:
    """Returns the probability as the row's column would store it. A type such as numeric(2, 1) rounds."""
    cast = sql.SQL("SELECT {}::numeric::{}::text::float8")
    return float(session.value(cast.format(repr(prob), sql.SQL(_table(session, fact).prob_type))))


def update(session: Session, fact: Fact, prob: float) -> str:
    """Returns the text of an UPDATE that gives the fact this probability."""
    table = _table(session, fact)
    if table.is_generated:
        raise Unsupported(
            f"the column {table.quoted_prob} of {table.name} is generated, so no UPDATE can set it",
            hint="Change the columns that it is computed from.",
        )
    condition = _condition(session, table, fact)
    # Rows that are one fact must change in one statement.
    if same := table.together_by:
        condition += f"\n  OR ({same}) = (SELECT {same} FROM {table.name} WHERE {condition})"
    statement = f"UPDATE {table.name} SET {table.quoted_prob} = {prob!r} WHERE {condition};"
    if table.has_alternatives and prob > fact.prob:
        return f"-- If this row's alternatives would then sum to more than 1, lower them first.\n{statement}"
    return statement
