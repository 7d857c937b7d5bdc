"""Checks the rows that a statement has written to a table with alternatives, or with rows that are one fact.

Like a foreign key's, the check runs as the table's owner and sees all that is committed. It first claims the blocks
and groups that were written to, so that of two writers the later sees the other's rows. The core schema's triggers run
the same queries, but can neither cache their plans nor see past their snapshot.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from happi_pg.engine.catalog.dependence_checks import Checks, checks_of, raise_violation
from happi_pg.engine.host import Host, Record
from happi_pg.engine.lru import LruCache
from happi_pg.errors import NotPermitted
from happi_pg.server import backend

_MOST_CLAIMS_FOR_CACHED_PLAN = 50

# For each declaration, all that the text of its checks depends on.
_DECLARED = """
    SELECT d.tbl, d.tbl::regclass::text AS name, relowner AS owner, is_exclusive,
           happi._column_names(d.tbl, attnums)::text AS columns, attname AS prob, atttypid AS prob_type
    FROM happi._dependences d JOIN pg_class c ON c.oid = d.tbl
    JOIN pg_attribute ON attrelid = d.tbl AND attnum = (SELECT prob FROM happi._uncertain WHERE tbl = d.tbl LIMIT 1)
    WHERE d.tbl = {}
"""
_OF_TABLE = _DECLARED.format("$1") + " LIMIT 1"
_OF_ROOTS = _DECLARED.format("ANY ((SELECT happi._with_ancestors(ARRAY[$1]))::oid[]) AND NOT is_inherited")


class _ChecksCache(LruCache[Checks]):
    pass


def _checks_after_write(host: Host, root: int, declared: Sequence[Record]) -> Checks:
    def build() -> Checks:
        with backend.latest_snapshot():
            checks = checks_of(host, root, only_written=True)
        assert checks
        return checks

    return host.state(_ChecksCache).get((root, *(tuple(row.values()) for row in declared)), build)


def _check_as_owner(
    host: Host, table: Record, has_fault: str, run: Callable[[str], Sequence[Record]], *, only_written: bool
) -> None:
    with backend.latest_snapshot():
        with backend.as_role(table["owner"], sees_own_rows=True):
            if not any(run(has_fault)[0].values()):
                return
        may_see = "SELECT has_table_privilege($1, 'SELECT') AND NOT row_security_active($1)"
        is_shown = host.value(may_see, ("oid", table["tbl"]))
        # Not from the cache, since the error also names the table's key.
        checks = checks_of(host, table["tbl"], only_written=only_written)
        assert checks
        with backend.as_role(table["owner"], sees_own_rows=True):
            raise_violation(host, checks, is_shown=is_shown)


def check_written(host: Host, oid: int) -> bool:
    """Checks one statement's rows, which its trigger has as the transition table happi_new. Returns True."""
    with backend.latest_snapshot():
        declared = host.run(_OF_ROOTS, ("oid", oid))
    for root, table in {row["tbl"]: row for row in declared}.items():
        checks = _checks_after_write(host, root, declared)
        # A plan is cached for each table that is written, since their columns may be in different orders.
        claims = host.value(f"{checks.claim} -- {oid}")
        if claims > _MOST_CLAIMS_FOR_CACHED_PLAN:
            # The planner knows nothing of the written keys, and a merge join to new ones walks the whole index.
            with host.locally_set({"enable_seqscan": "on", "enable_mergejoin": "off", "random_page_cost": "1"}):
                _check_as_owner(host, table, checks.has_fault, host.run_once, only_written=True)
        elif claims:
            _check_as_owner(host, table, f"{checks.has_fault} -- {oid}", host.run, only_written=True)
    return True


def check_all(host: Host, oid: int) -> None:
    """Checks all rows, after DDL. That holds the table's lock, so nothing need be claimed."""
    for table in host.run(_OF_TABLE, ("oid", oid)):
        if not host.value("SELECT pg_has_role($1, 'USAGE')", ("oid", table["owner"])):
            raise NotPermitted(f"must be owner of table {table['name']}")
        checks = checks_of(host, oid, only_written=False)
        assert checks
        # A superuser may have run the DDL, and the check can call the owner's casts.
        with backend.restricted():
            _check_as_owner(host, table, checks.has_fault, host.run_once, only_written=False)
