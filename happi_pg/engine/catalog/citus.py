"""What Citus's catalog says of a table, where Citus is installed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace

from happi_pg.engine import settings
from happi_pg.planning.columns import Sharding
from happi_pg.planning.compiled import ON_WORKERS, Options
from happi_pg.server import database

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


def is_possible() -> bool:
    return bool(database.value("SELECT to_regclass('pg_catalog.pg_dist_partition')"))


def on_this_node_alone() -> AbstractContextManager[None]:
    """Citus would copy each new function and view to its workers."""
    return database.locally_set({"citus.enable_ddl_propagation": "off"} if is_possible() else {})


def of(oid: int) -> Sharding | None:
    if not are_any([oid]):
        return None
    (found,) = database.run(_SHARDING, ("oid", oid))
    types = tuple((name, text) for name, text in map(dict.values, database.run(_TYPES, ("oid", oid))))
    return Sharding(found["name"], found["colocationid"], types, found["logicalrelid"])


def are_any(oids: Sequence[int]) -> bool:
    return bool(database.value("SELECT happi._sharded($1) <> '{}'", ("oid[]", list(oids))))


def statement(write: Callable[[Options], str], options: Options, search_path: str | None = None) -> str:
    """One that leaves the inference to the workers if it can, and if Citus can plan that."""
    if not (is_possible() and database.value(_HAS_PLAIN_STYLES)):
        return write(options)
    text = write(replace(options, for_workers=settings.for_workers(options.method)))
    if ON_WORKERS not in text:
        return text
    with database.locally_set(
        {"citus.explain_distributed_queries": "off"} | ({"search_path": search_path} if search_path else {})
    ):
        is_planned = database.can_plan(text)
    return text if is_planned else write(options)
