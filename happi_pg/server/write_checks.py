"""Checks the rows that a statement has written to a table with alternatives, or with rows that are one fact.

Like a foreign key's, the check runs as the table's owner and sees all that is committed. It first claims the blocks
and groups that were written to, so that of two writers the later sees the other's rows.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

from happi_pg.engine.catalog.dependence_checks import (
    OF_ROOTS,
    OF_TABLE,
    Rules,
    has_fault,
    has_no_null,
    rules_in,
    violation,
)
from happi_pg.engine.host import Host, Record
from happi_pg.errors import NotPermitted
from happi_pg.server import backend

_MOST_CLAIMS_FOR_CACHED_PLAN = 50


@functools.lru_cache(maxsize=64)
def _claim(rules: Rules) -> str:
    """A statement that locks the written blocks and groups, by their hashes, and returns their number."""
    hashes = (
        f"""SELECT DISTINCT hash_record_extended(ROW({", ".join(columns)}), {rules.oid})
            FROM happi_new WHERE {has_no_null(columns)}"""
        for columns in filter(None, (rules.together_by, rules.exclusive_by))
    )
    return f"SELECT happi._claim(ARRAY({' UNION ALL '.join(hashes)}))"


def _check_as_owner(host: Host, rules: Rules, run: Callable[[str], Sequence[Record]], *, only_written: bool) -> None:
    with backend.latest_snapshot():
        with backend.as_role(rules.owner, sees_own_rows=True):
            if not has_fault(rules, run, only_written=only_written):
                return
        may_see = "SELECT has_table_privilege($1, 'SELECT') AND NOT row_security_active($1)"
        is_shown = host.value(may_see, ("oid", rules.oid))
        with backend.as_role(rules.owner, sees_own_rows=True):
            raise violation(host, rules, only_written=only_written, is_shown=is_shown)


def check_written(host: Host, oid: int) -> bool:
    """Checks one statement's rows, which its trigger has as the transition table happi_new. Returns True."""
    with backend.latest_snapshot():
        declared = host.run(OF_ROOTS, ("oid", oid))
    for rules in rules_in(declared):
        # A plan is cached for each table that is written, since their columns may be in different orders.
        claims = host.value(f"{_claim(rules)} -- {oid}")
        if claims > _MOST_CLAIMS_FOR_CACHED_PLAN:
            # The planner knows nothing of the written keys, and a merge join to new ones walks the whole index.
            with host.locally_set({"enable_seqscan": "on", "enable_mergejoin": "off", "random_page_cost": "1"}):
                _check_as_owner(host, rules, host.run_once, only_written=True)
        elif claims:
            _check_as_owner(host, rules, lambda sql: host.run(f"{sql} -- {oid}"), only_written=True)
    return True


def check_all(host: Host, oid: int) -> None:
    """Checks all rows, after DDL. That holds the table's lock, so nothing need be claimed."""
    for rules in rules_in(host.run(OF_TABLE, ("oid", oid))):
        if not host.value("SELECT pg_has_role($1, 'USAGE')", ("oid", rules.owner)):
            raise NotPermitted(f"must be owner of table {rules.name}")
        _check_as_owner(host, rules, host.run_once, only_written=False)
