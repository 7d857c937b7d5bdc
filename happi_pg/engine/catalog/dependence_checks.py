"""Runs the queries that check what happi_correlate has declared, which happi._dependence_checks writes."""

from __future__ import annotations

import json
from typing import NamedTuple

from happi_pg.engine.host import Host
from happi_pg.errors import InvalidFact
from happi_pg.relational.catalog import Table


class Checks(NamedTuple):
    """See happi._dependence_checks."""

    claim: str
    has_fault: str
    violation: str


def checks_of(host: Host, oid: int, *, only_written: bool) -> Checks | None:
    (row,) = host.run("SELECT * FROM happi._dependence_checks($1, $2)", ("oid", oid), ("bool", only_written))
    return Checks(**row) if row["claim"] else None


def raise_violation(host: Host, checks: Checks, *, is_shown: bool) -> None:
    """Names a faulty block or group, if there is one. It shows values only if `is_shown`: the caller may see them."""
    (row,) = host.run_once(f"SELECT ({checks.violation})::text AS violation")
    if row["violation"]:
        found = json.loads(row["violation"])
        if is_shown:
            raise InvalidFact(found["message"], detail=found["detail"], hint=found["hint"])
        raise InvalidFact(found["discreet_message"], hint=found["hint"])


def check_as_read(host: Host, table: Table) -> None:
    """Checks a whole table before a query reads it, which is needed unless its triggers have seen every row."""
    # A block can span partitions, and the query may read several of those by their own names.
    may_read_root = host.value("SELECT has_table_privilege($1, 'SELECT')", ("oid", table.root))
    checks = checks_of(host, table.root, only_written=False) if may_read_root else None
    checks = checks or checks_of(host, table.oid, only_written=False)
    if checks and any(host.run_once(checks.has_fault)[0].values()):
        raise_violation(host, checks, is_shown=True)
