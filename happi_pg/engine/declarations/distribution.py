"""happi_distribute, which has Citus shard a graph by its subject, so that joins on one subject stay on one worker."""

from __future__ import annotations

from happi_pg.engine.catalog import citus, graphs
from happi_pg.engine.host import Host
from happi_pg.engine.quoting import identifier
from happi_pg.errors import Unsupported, WrongState

# Citus can enforce only keys that hold the distribution column.
_KEYS_OF_ID = """
    SELECT conname, contype FROM pg_constraint JOIN pg_attribute ON attrelid = conrelid AND conkey = ARRAY[attnum]
    WHERE conrelid = $1 AND contype IN ('p', 'u') AND attname = $2
"""
_VIEWS = "SELECT relation::text FROM happi._views WHERE $1 = ANY (tables::oid[]) AND mode <> 'manual' LIMIT 1"


def distribute(host: Host, oid: int) -> None:
    graph = graphs.describe(host, oid)
    schema, subject = graph.schema, graph.terms[0]
    if not citus.is_possible(host):
        raise WrongState("the database does not have the extension citus", hint="Set up a Citus cluster first.")
    if schema.sharding:
        if schema.sharding.column != schema.subject.name:
            raise WrongState(f'Citus keeps "{schema.table}" in another way', hint="It can be queried as it is.")
        return
    if schema.dependences:
        raise Unsupported(
            "sharding a graph whose facts depend on each other is not supported,"
            " since Citus runs no triggers to check them",
            hint="Keep it on one server, or call happi_correlate with no columns.",
        )
    if view := host.value(_VIEWS, ("oid", oid)):
        raise Unsupported(
            f"the live view {view} could not follow a sharded graph, since Citus runs no triggers",
            hint="Drop it, and create it again in the mode 'manual'.",
        )
    if host.run_once(f"SELECT FROM {graph.name} WHERE {subject} IS NULL LIMIT 1"):
        raise WrongState(f'a row of "{schema.table}" has no subject, so no shard', hint="It is no fact, so delete it.")
    keys = host.run(_KEYS_OF_ID, ("oid", oid), ("name", schema.id.name))
    changes = [f"DROP CONSTRAINT {identifier(key['conname'])}" for key in keys]
    kind = "PRIMARY KEY" if any(key["contype"] == "p" for key in keys) else "UNIQUE"
    if keys or not graph.has_unique_rows:
        host.run_once(f"ALTER TABLE {graph.name} {', '.join([*changes, f'ADD {kind} ({graph.id}, {subject})'])}")
    with host.locally_set({"client_min_messages": "warning"}):
        host.run_once("SELECT create_distributed_table($1::regclass, $2)", ("oid", oid), ("text", schema.subject.name))
        host.run_once("SELECT truncate_local_data_after_distributing_table($1::regclass)", ("oid", oid))
