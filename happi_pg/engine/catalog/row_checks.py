"""Looks in a table's rows for the faults that no constraint, index or trigger rules out."""

from __future__ import annotations

from collections.abc import Sequence

from happi_pg.engine.catalog import citus, dependence_checks
from happi_pg.engine.catalog.descriptions import qualified_name
from happi_pg.engine.host import Host
from happi_pg.engine.quoting import identifier
from happi_pg.errors import DuplicateId, InvalidFact
from happi_pg.planning.columns import Column
from happi_pg.relational.catalog import Table

_NEEDING_A_LOOK = """
    SELECT false AS has_dependences, 0::oid AS root FROM happi._uncertain
    WHERE tbl = ANY (happi._with_descendants($1))
      AND (NOT convalidated OR tbl IN (SELECT ftrelid FROM pg_foreign_table))
    UNION SELECT true, tbl FROM happi._dependences WHERE tbl = ANY (happi._with_ancestors($1)) AND NOT is_inherited
"""


def check_before_reading(host: Host, table: Table) -> None:
    """All that every query needs. One that tells rows apart by their key also needs `check_key`."""
    if not table.prob:
        return
    if table.is_foreign or not table.is_validated:
        _check_probabilities(host, table, table.prob)
    if table.is_elsewhere and not table.key_across_shards:
        check_key(host, table)
    if table.dependences and not has_write_checks(host, table.root):
        dependence_checks.check_as_read(host, table)


def are_needless(host: Host, oids: Sequence[int]) -> bool:
    """Whether `check_before_reading` reads no row of these tables, so that its verdict holds until DDL."""
    rows = host.run(_NEEDING_A_LOOK, ("oid[]", list(oids)))
    are_checked_on_write = all(row["has_dependences"] and has_write_checks(host, row["root"]) for row in rows)
    return are_checked_on_write and not citus.are_any(host, oids)


def has_write_checks(host: Host, oid: int) -> bool:
    """Whether triggers have checked every write to a table whose rows depend on each other."""
    return bool(host.value("SELECT happi._has_write_checks($1)", ("oid", oid)))


def _check_probabilities(host: Host, table: Table, prob: Column) -> None:
    faults = [f"({identifier(prob.name)} BETWEEN 0 AND 1) IS NOT TRUE"]
    faults += [f"{identifier(column.name)} IS NULL" for column in table.key]
    if host.run(f"SELECT FROM {qualified_name(table)} WHERE {' OR '.join(faults)} LIMIT 1"):
        key = "an id" if table.terms else "its key"
        raise InvalidFact(f'a row of "{table.name}" lacks {key} or a probability between 0 and 1')


def check_key(host: Host, table: Table, *, is_for_sql: bool = False) -> None:
    """Looks for two rows with one key, where no index rules that out. To SQL a graph's id is a key like any other."""
    if table.is_key_enforced or not table.key:
        return
    key = ", ".join(identifier(column.name) for column in table.key)
    noun, shown = ("id", key) if table.terms and not is_for_sql else ("key", f"ROW({key})")
    for row in host.run_once(
        f"""SELECT {shown}::text AS key, count(*) AS uses FROM {qualified_name(table)}
            GROUP BY {key} HAVING count(*) > 1 LIMIT 1"""
    ):
        raise DuplicateId(f'{row["uses"]} rows of "{table.name}" have the {noun} {row["key"]}')
