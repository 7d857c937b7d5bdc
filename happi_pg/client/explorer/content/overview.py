"""The graphs, uncertain tables and live views of the database, with their sizes and health."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from psycopg import sql

from happi_pg.client.driver.session import Session
from happi_pg.client.engines.base import Engine
from happi_pg.client.explorer import error_reports
from happi_pg.client.explorer.content import view_listing
from happi_pg.client.explorer.error_reports import Message
from happi_pg.client.graph_loading.layout import layout_of

Entry = dict[str, Any]

# A larger table is sampled, so that listing it stays quick.
_MOST_BYTES_READ = 16 * 1024 * 1024
_PREDICATES_SHOWN = 8
_TABLES = """
    SELECT name, is_graph, exclusive_by, together_by FROM happi.tables JOIN pg_class c ON c.oid = tbl
    WHERE relpersistence <> 't' ORDER BY name
"""
_UNINDEXED = """
    SELECT array_agg(attname::text ORDER BY attnum) FROM pg_attribute
    WHERE attrelid = %s::regclass AND attname = ANY (%s) AND NOT EXISTS (
        SELECT FROM pg_index WHERE indrelid = attrelid AND indkey[0] = attnum AND indisvalid AND indpred IS NULL)
"""


def described(engine: Engine) -> dict[str, Any]:
    session = engine.session
    # A table that is locked or slow gets a note, and does not hold up the others.
    session.set_local({"lock_timeout": "250ms", "statement_timeout": "10s"})
    graphs, tables = list[Entry](), list[Entry]()
    for name, is_graph, exclusive_by, together_by in session.execute(_TABLES).fetchall():
        entry = _entry(engine, name, _graph if is_graph else _table)
        (graphs if is_graph else tables).append(entry | {"exclusiveBy": exclusive_by, "togetherBy": together_by})
    view_names = session.execute("SELECT relation::text FROM happi._views ORDER BY 1").fetchall()
    views = [_entry(engine, name, _view) for (name,) in view_names]
    return {"database": session.connection.info.dbname, "graphs": graphs, "tables": tables, "views": views}


def _entry(engine: Engine, name: str, describe: Callable[[Engine, str], Entry]) -> Entry:
    problems: list[Message] = []
    with error_reports.tolerated(engine.session, problems):
        return {"name": name, "health": {"level": "ok", "text": "healthy"}} | describe(engine, name)
    return {"name": name, "health": {"level": "fault", "text": problems[0]["message"]}}


def _sample(session: Session, name: str) -> tuple[sql.Composable, float]:
    """Returns a FROM item that reads the table or a sample of it, and how many rows each row read stands for.

    `name` comes from the catalog, so it is already quoted.
    """
    measure = "SELECT sum(pg_relation_size(t))::float8 FROM unnest(happi._with_descendants(ARRAY[%s::regclass::oid])) t"
    scale = max((session.value(measure, name) or 0) / _MOST_BYTES_READ, 1)
    sampling = sql.SQL(" TABLESAMPLE SYSTEM ({}) REPEATABLE (0)" if scale > 1 else "").format(100 / scale)
    return sql.SQL(name) + sampling, scale


def _scaled(count: int, scale: float) -> int:
    """Scales a sample's count up to the table, with two significant digits."""
    return count if scale == 1 else round(float(f"{count * scale:.2g}"))


def _size(session: Session, name: str) -> Entry:
    rows, scale = _sample(session, name)
    count = session.value(sql.SQL("SELECT count(*) FROM {}").format(rows))
    return {"size": _scaled(count, scale), "isEstimate": scale > 1}


def _table(engine: Engine, name: str) -> Entry:
    columns = """SELECT array_agg(attname::text ORDER BY attnum) FROM pg_attribute
                 WHERE attrelid = %s::regclass AND attnum > 0 AND NOT attisdropped"""
    return _size(engine.session, name) | {"columns": engine.session.value(columns, name)}


def _graph(engine: Engine, name: str) -> Entry:
    session, layout = engine.session, layout_of(engine, name)
    rows, scale = _sample(session, name)
    commonest = sql.SQL(
        "SELECT {0}::text, count(*) FROM {1} WHERE {0} IS NOT NULL GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT {2}"
    )
    counts = session.execute(commonest.format(layout.columns["predicate"], rows, _PREDICATES_SHOWN))
    predicates = [{"term": term, "size": _scaled(count, scale)} for term, count in counts]
    entry = _size(session, name) | {"predicates": predicates}
    terms = [layout.names[role] for role in ("subject", "predicate", "object")]
    if unindexed := session.value(_UNINDEXED, name, terms):
        entry["health"] = {"level": "note", "text": f"no index starts with {' or '.join(unindexed)}"}
    return entry


def _view(engine: Engine, name: str) -> Entry:
    return _size(engine.session, name) | view_listing.state(engine, name, checks_staleness=True)
