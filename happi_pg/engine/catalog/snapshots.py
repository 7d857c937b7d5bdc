"""Makes sure that the snapshot shows the table that a statement will read.

A function has its snapshot before it waits for a table's lock. TRUNCATE and rewrites empty a table
for older snapshots, and names are resolved by the latest catalog, whatever the snapshot says.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from happi_pg.engine.host import Host
from happi_pg.engine.quoting import identifier
from happi_pg.errors import SnapshotTooOld, Unsupported

# A partition that is newer than the snapshot has no rows in it, so that alone does no harm.
_IS_OUTDATED = """
    SELECT NOT EXISTS (SELECT FROM pg_class WHERE oid = $1)
        OR EXISTS (SELECT FROM pg_class WHERE oid = ANY (tree)
                   AND relfilenode <> 0 AND relfilenode IS DISTINCT FROM pg_relation_filenode(oid))
        OR EXISTS (SELECT FROM pg_attribute WHERE attrelid = $1 AND xmax <> 0 AND happi._is_superseded(xmax))
        OR EXISTS (SELECT FROM pg_constraint WHERE conrelid = $1 AND contype = 'c' AND xmax <> 0
                   AND (pg_identify_object(tableoid, oid, 0)).identity IS NULL)
        OR EXISTS (SELECT FROM pg_rewrite WHERE ev_class = $1 AND xmax <> 0 AND happi._is_superseded(xmax))
        OR EXISTS (SELECT FROM pg_inherits WHERE inhparent = ANY (tree) AND xmax <> 0 AND happi._is_superseded(xmax))
        OR EXISTS (SELECT FROM pg_partition_tree($1) JOIN pg_class c ON c.oid = relid WHERE c.oid <> ALL (tree))
    FROM happi._with_descendants(ARRAY[$1]) tree
"""
_MAY_BE_UNCERTAIN = """
    SELECT relname FROM pg_class c WHERE oid = ANY (happi._with_descendants(ARRAY[$1])) AND relkind IN ('r', 'p', 'f')
    AND xmax <> 0 AND happi._is_superseded(xmax) AND NOT EXISTS (SELECT FROM happi._uncertain WHERE tbl = c.oid)
"""


class Outdated(SnapshotTooOld):
    """`is_same_table` says that the name still means the same table, so a newer snapshot could read it."""

    def __init__(self, table: str, *, is_same_table: bool) -> None:
        super().__init__(
            f'could not serialize access: "{table}" was truncated, altered or replaced after the snapshot was taken',
            hint="Retry the transaction.",
        )
        self.is_same_table = is_same_table


def latest_name(host: Host, oid: int) -> list[str]:
    """The schema and the name that SQL would have to use now. Empty if the table is gone."""
    return host.value("SELECT happi._latest_name($1)", ("oid", oid)) or []


def lock(host: Host, oid: int) -> list[str]:
    """Locks a table as a query would. Returns the name that it had before any wait."""
    first = name = latest_name(host, oid)
    locked = None
    while name and name != locked:
        host.run(f"SELECT FROM {identifier(*name)} LIMIT 0")
        locked, name = name, latest_name(host, oid)
    return first


def check(host: Host, oid: int, first_name: list[str] | None = None) -> list[str]:
    """Makes sure that the snapshot can read a table that is locked, and returns its latest name."""
    name = latest_name(host, oid)
    first = name if first_name is None else first_name
    if not name or host.value(_IS_OUTDATED, ("oid", oid)):
        raise Outdated(first[-1] if first else str(oid), is_same_table=bool(name) and name == first)
    return name


def check_is_still_certain(host: Host, oid: int) -> None:
    """Fails if a table that looks certain has been altered since the snapshot.

    The snapshot cannot show whether that change made it uncertain, or gave it an uncertain child table.
    """
    for row in host.run(_MAY_BE_UNCERTAIN, ("oid", oid)):
        raise Outdated(row["relname"], is_same_table=True)


def check_rules_are_readable(host: Host) -> None:
    """Otherwise a view would seem to read no table and to call no function."""
    if not host.value("SELECT happi._can_read_rules()"):
        raise Unsupported(
            "views are not supported, since happi cannot read how this version of PostgreSQL stores them",
            hint="Name the tables themselves, or install a later version of happi.",
        )


def check_name(host: Host, oid: int, name: list[str]) -> None:
    """A table's lock does not keep its schema from being renamed."""
    if latest_name(host, oid) != name:
        raise Outdated(name[-1], is_same_table=False)


def afresh_if_outdated(write_statement: Callable[..., str]) -> Callable[..., str | None]:
    """Wraps a function that writes a statement, so that it returns None where a retry would succeed.

    Under READ COMMITTED, plain SQL would wait for the lock and then read the new rows. None asks happi._rows to do so
    too.
    """

    @functools.wraps(write_statement)
    def attempt(host: Host, *arguments: Any) -> str | None:
        try:
            return write_statement(host, *arguments)
        except Outdated as error:
            if error.is_same_table and host.value("SELECT current_setting('transaction_isolation') LIKE 'read %'"):
                return None
            raise

    return attempt
