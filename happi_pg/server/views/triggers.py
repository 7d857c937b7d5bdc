"""The triggers on a view's graph, and on each of its partitions, which can be written directly."""

from __future__ import annotations

from happi_pg.errors import SnapshotTooOld
from happi_pg.server import database
from happi_pg.server.database import identifier
from happi_pg.server.views.view import View

_AFTER = {
    "insert": "AFTER INSERT ON {} REFERENCING NEW TABLE AS happi_new",
    "update": "AFTER UPDATE ON {} REFERENCING OLD TABLE AS happi_old NEW TABLE AS happi_new",
    "delete": "AFTER DELETE ON {} REFERENCING OLD TABLE AS happi_old",
    "truncate": "AFTER TRUNCATE ON {}",
}
# Lock before the rows are written: a writer that held rows while it waited could deadlock.
_BEFORE = {"lock": "BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE ON {}"}

# Why no trigger could see every write to a graph.
_OBSTACLE = """
    SELECT CASE
        WHEN EXISTS (SELECT FROM pg_inherits WHERE inhrelid = $1) THEN 'is a partition or an heir of another table'
        WHEN bool_or(relkind = 'r' AND EXISTS (SELECT FROM pg_inherits WHERE inhparent = c.oid)) THEN 'has heirs'
        WHEN bool_or(relkind = 'f') THEN 'is wholly or partly a foreign table'
        WHEN bool_or(relpersistence <> 'p') THEN 'is temporary or unlogged'
        WHEN row_security_active($1) THEN 'has row-level security that applies to the view''s owner'
    END FROM pg_class c WHERE oid = $1 OR oid IN (SELECT relid FROM pg_partition_tree($1))
"""


def obstacle(graph_oid: int) -> str | None:
    found: str | None = database.value(_OBSTACLE, ("oid", graph_oid))
    return found


def tables(graph_oid: int) -> list[str]:
    """The graph, then its partitions."""
    rows = database.run(
        """SELECT $1::regclass::text AS name UNION ALL
           SELECT relid::text FROM pg_partition_tree($1) WHERE level > 0""",
        ("oid", graph_oid),
    )
    return [row["name"] for row in rows]


def _wanted(view: View) -> dict[tuple[str, str], str]:
    events = _AFTER if view.is_deferred else _BEFORE | _AFTER
    return {
        (table, f"happi_{view.id}_{event}"): definition.format(table)
        for table in tables(view.registered["graph"])
        for event, definition in events.items()
    }


def _present(view: View) -> dict[tuple[str, str], bool]:
    rows = database.run(
        """SELECT tgrelid::regclass::text AS table, tgname, tgenabled IN ('O', 'A') AS is_enabled
           FROM pg_trigger WHERE tgfoid = to_regproc($1)""",
        ("text", view.table("trigger")),
    )
    return {(row["table"], row["tgname"]): row["is_enabled"] for row in rows}


def faults(view: View) -> dict[tuple[str, str], str]:
    present = _present(view)
    return {key: "disabled" if key in present else "missing" for key in _wanted(view) if not present.get(key)}


def _owns(table: str) -> bool:
    return bool(
        database.value("SELECT pg_has_role(relowner, 'USAGE') FROM pg_class WHERE oid = $1::regclass", ("text", table))
    )


def install(view: View) -> None:
    """Makes the triggers that are missing or disabled, which waits for the writers under way."""
    wanted = _wanted(view)
    mode = "deferred" if view.is_deferred else "immediate"
    for table, name in faults(view):
        database.run_once(f"""CREATE OR REPLACE TRIGGER {identifier(name)} {wanted[table, name]}
                              FOR EACH STATEMENT EXECUTE FUNCTION {view.table("trigger")}('{mode}')""")
        if _owns(table):
            # Otherwise session_replication_role could switch it off.
            database.run_once(f"ALTER TABLE {table} ENABLE ALWAYS TRIGGER {identifier(name)}")
    for table, name in _present(view).keys() - wanted.keys():
        if _owns(table):
            database.run_once(f"DROP TRIGGER {identifier(name)} ON {table}")


def check_snapshot_is_fresh() -> None:
    """A write that committed after the snapshot and before the triggers would never reach the view."""
    if database.value("SELECT happi._snapshot_is_stale()"):
        raise SnapshotTooOld(
            "could not serialize access: another transaction has committed since this one's snapshot",
            hint="Retry, or use READ COMMITTED for this.",
        )
