"""happi_correlate, which declares that some rows of a table are mutually exclusive, or are one fact.

A declaration is a check constraint that is always true and names the columns, so PostgreSQL carries it through renames
and dumps. The extension's event trigger then checks the rows and adds the triggers that check writes: see
happi._guard_dependences. Without the extension, happi._renew_write_checks does.
"""

from __future__ import annotations

from collections.abc import Sequence

from happi_pg.engine.catalog import descriptions, row_checks
from happi_pg.engine.host import Host, Record
from happi_pg.engine.quoting import identifier, literal
from happi_pg.errors import InvalidValue, UndefinedColumn, Unsupported, WrongObject
from happi_pg.relational.catalog import Table

_INDEX_COMMENT = "Made by happi_correlate, for checking writes."
_INDEXES = """
    SELECT indexrelid::regclass::text AS name, obj_description(indexrelid, 'pg_class') = $2 AS is_ours,
           happi._column_names($1, (indkey::int2[])[0:indnkeyatts - 1]) AS columns
    FROM pg_index JOIN pg_class i ON i.oid = indexrelid JOIN pg_am a ON a.oid = relam
    WHERE indrelid = $1 AND indisvalid AND amname IN ('btree', 'hash')
      AND (indpred IS NULL OR obj_description(indexrelid, 'pg_class') = $2)
"""
_ALL_INDEXES = "SELECT ARRAY(SELECT indexrelid::regclass::text FROM pg_index WHERE indrelid = $1)"


def correlate(host: Host, oid: int, exclusive_by: list[str] | None, together_by: list[str] | None) -> None:
    table = descriptions.lock_and_describe(host, oid, with_dependences=False)
    if table.live_view:
        raise WrongObject(
            f'"{table.name}" is a live view, whose rows depend on each other as its query says',
            hint="Call happi_correlate on the tables that it reads.",
        )
    if not table.prob:
        raise WrongObject(f'"{table.name}" is not uncertain', hint="Call happi_track or happi_attach first.")
    if table.root != oid:
        raise WrongObject(
            f'"{table.name}" is part of another uncertain table', hint="Call happi_correlate on that table."
        )
    wanted = {
        kind: names for kind, names in (("exclusive", exclusive_by), ("together", together_by)) if names is not None
    }
    if wanted and table.sharding:
        raise Unsupported(
            f'rows that depend on each other are not supported in "{table.name}",'
            " since Citus runs no triggers to check them",
            hint="Keep that table on one server.",
        )
    for kind, names in wanted.items():
        _check_columns(table, f"{kind}_by", names)
    present = host.run("SELECT happi._dependent_columns($1, kind) AS c FROM unnest('{t,f}'::bool[]) kind", ("oid", oid))
    changes = _dropping_clauses(host, oid) + [
        f"ADD CONSTRAINT happi_{kind} CHECK (true OR happi._{kind}_by(num_nulls({', '.join(map(identifier, names))})))"
        for kind, names in wanted.items()
    ]
    if changes and (
        [row["c"] for row in present] != [exclusive_by, together_by] or not row_checks.has_write_checks(host, oid)
    ):
        # In a session that looks like a restore, the event trigger would wait for the dump's own triggers.
        with host.locally_set({"check_function_bodies": "on"}):
            name = descriptions.qualified_name(table)
            host.run_once(f"ALTER TABLE {name} {', '.join(changes)}")
        _adjust_indexes(host, table, list(wanted.values()))
        renew_write_checks(host, oid)
    elif not wanted:
        # Without the extension, a declaration that went with its column has left its triggers.
        renew_write_checks(host, oid)


def renew_write_checks(host: Host, oid: int) -> None:
    """After a change to the constraints of a table, which that has locked."""
    if not host.has_extension:
        host.run_once("SELECT happi._renew_write_checks($1)", ("oid", oid))


def _dropping_clauses(host: Host, oid: int) -> list[str]:
    rows = host.run("SELECT conname FROM happi._dependences WHERE tbl = $1", ("oid", oid))
    return [f"DROP CONSTRAINT {identifier(row['conname'])}" for row in rows]


def make_certain(host: Host, table: Table) -> None:
    """Drops every constraint and index that we have put on a table."""
    assert table.constraint
    clauses = [f"DROP CONSTRAINT {identifier(table.constraint)}", *_dropping_clauses(host, table.oid)]
    host.run_once(f"ALTER TABLE {descriptions.qualified_name(table)} {', '.join(clauses)}")
    _adjust_indexes(host, table, [])
    renew_write_checks(host, table.oid)


def _check_columns(table: Table, role: str, names: Sequence[str]) -> None:
    by_name = {column.name: column for column in table.columns if column != table.prob}
    if not names or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise InvalidValue(
            f"{role} must be a list of one or more different columns",
            hint="Pass NULL for none. To tie all rows together, name a column that has one value.",
        )
    for name in names:
        if name not in by_name:
            raise UndefinedColumn(
                f'"{table.name}" has no column "{name}" besides its probability',
                hint=f"Name some of these in {role}: {', '.join(by_name)}.",
            )
        descriptions.check_can_tie(table, by_name[name])


def _adjust_indexes(host: Host, table: Table, wanted: Sequence[Sequence[str]]) -> None:
    """Makes sure that each list of columns has an index, and drops those of ours that are no longer wanted.

    Without an index that finds a block's rows, each write would scan the table.
    """
    indexes = list(map(dict, host.run(_INDEXES, ("oid", table.oid), ("text", _INDEX_COMMENT))))

    def serves(index: Record, names: Sequence[str]) -> bool:
        return set(index["columns"][: len(names)]) == set(names)

    for index in indexes:
        if index["is_ours"] and not any(set(index["columns"]) == set(names) for names in wanted):
            host.run_once(f"DROP INDEX {index['name']}")
            index["columns"] = []
    if table.is_foreign:
        return
    for names in wanted:
        if not any(serves(index, names) for index in indexes):
            complete = " AND ".join(f"{identifier(name)} IS NOT NULL" for name in names)
            columns = ", ".join(map(identifier, names))
            before = host.value(_ALL_INDEXES, ("oid", table.oid))
            host.run_once(f"CREATE INDEX ON {descriptions.qualified_name(table)} ({columns}) WHERE {complete}")
            (made,) = set(host.value(_ALL_INDEXES, ("oid", table.oid))).difference(before)
            host.run_once(f"COMMENT ON INDEX {made} IS {literal(_INDEX_COMMENT)}")
            indexes.append({"columns": names})
