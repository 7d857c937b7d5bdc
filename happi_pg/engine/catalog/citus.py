"""Reads from Citus's catalog how a table is sharded, and decides whether Citus's workers can solve a query's answers.

Every function here also works where Citus is not installed.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace

from happi_pg.engine import settings
from happi_pg.engine.host import DatabaseError, Host
from happi_pg.planning.columns import Sharding
from happi_pg.planning.compiled import ON_WORKERS, Compiled, Options

_SHARDING = """
    SELECT CASE WHEN partmethod = 'h' THEN column_to_column_name(logicalrelid, partkey) END AS name,
           colocationid, logicalrelid::text
    FROM pg_dist_partition WHERE logicalrelid = $1
"""

_TYPES = """
    SELECT attname, format_type(atttypid, -1) || coalesce(' COLLATE ' || nullif(attcollation, 0)::regcollation, '')
    FROM pg_attribute WHERE attrelid = $1 AND attnum > 0 AND NOT attisdropped ORDER BY attnum
"""
# The workers read a statement's constants by their own settings.
_HAS_PLAIN_STYLES = "SELECT current_setting('DateStyle') LIKE 'ISO%'"


def is_possible(host: Host) -> bool:
    """Whether the database has the Citus extension."""
    return bool(host.value("SELECT to_regclass('pg_catalog.pg_dist_partition')"))


def on_this_node_alone(host: Host) -> AbstractContextManager[None]:
    """Keeps DDL on the coordinator. Citus would otherwise copy each new function and view to its workers."""
    return host.locally_set({"citus.enable_ddl_propagation": "off"} if is_possible(host) else {})


def of(host: Host, oid: int) -> Sharding | None:
    """How a table is sharded, or None if Citus does not manage it."""
    if not are_any(host, [oid]):
        return None
    (found,) = host.run(_SHARDING, ("oid", oid))
    types = tuple((name, text) for name, text in map(dict.values, host.run(_TYPES, ("oid", oid))))
    return Sharding(found["name"], found["colocationid"], types, found["logicalrelid"])


def are_any(host: Host, oids: Sequence[int]) -> bool:
    """Whether Citus manages any of these tables."""
    return bool(host.value("SELECT happi._sharded($1) <> '{}'", ("oid[]", list(oids))))


def statement(
    host: Host, write: Callable[[Options], Compiled], options: Options, search_path: str | None = None
) -> Compiled:
    """Writes a query's statement so that the workers solve their own answers, if Citus can plan that.

    Otherwise the statement is written again, for the coordinator to solve. `write` compiles the query with given
    options.
    """
    if options.is_staged or not (is_possible(host) and host.value(_HAS_PLAIN_STYLES)):
        return write(options)
    text = write(replace(options, for_workers=settings.for_workers(host, options.method)))
    if not isinstance(text, str) or ON_WORKERS not in text:
        return text
    with host.locally_set(
        {"citus.explain_distributed_queries": "off"} | ({"search_path": search_path} if search_path else {})
    ):
        is_planned = _can_plan(host, text)
    return text if is_planned else write(options)


def _can_plan(host: Host, sql: str) -> bool:
    try:
        host.run("SELECT happi._plan_of($1, false)", ("pg_catalog.text", sql))
    except DatabaseError as error:
        if not error.is_about_the_statement:
            raise
        return False
    return True
