"""happi_track and happi_untrack.

A table is uncertain if it has the check constraint that is added here. catalog/descriptions.py reads it back.
"""

from __future__ import annotations

from collections.abc import Sequence

from happi_pg.engine.catalog import descriptions, row_checks
from happi_pg.engine.declarations import correlations
from happi_pg.engine.host import Host
from happi_pg.engine.quoting import identifier
from happi_pg.errors import InvalidValue, UndefinedColumn, WrongObject, WrongState, WrongType
from happi_pg.relational.catalog import Table


def _say_needs_no_tracking(host: Host, name: str) -> None:
    host.notice(f'"{name}" is a live view, so it stands for its query, and tracking changes nothing')


def _check_columns(table: Table, prob: str, key: Sequence[str]) -> None:
    by_name = {column.name: column for column in table.columns}
    if prob is None or not all(isinstance(name, str) for name in key) or len({prob, *key}) <= len(key):
        raise InvalidValue("prob and key must name different columns, and key must be a list of names")
    for role, name in [("prob", prob), *(("key", name) for name in key)]:
        if name not in by_name:
            raise UndefinedColumn(
                f'"{table.name}" has no column "{name}"', hint=f"Name one of these in {role}: {', '.join(by_name)}."
            )
    if not by_name[prob].is_number:
        raise WrongType(
            f'column "{prob}" of "{table.name}" has type {by_name[prob].type}, but a probability needs a numeric type'
        )


def track(host: Host, oid: int, prob: str, key: list[str] | None) -> None:
    table = descriptions.lock_and_describe(host, oid)
    row_checks.check_before_reading(host, table)
    if table.live_view:
        _say_needs_no_tracking(host, table.name)
        return
    present = [column.name for column in table.key]
    if key is None:
        key = present or host.value(
            "SELECT happi._column_names($1, conkey) FROM pg_constraint WHERE conrelid = $1 AND contype = 'p'",
            ("oid", oid),
        )
    key = key or []
    _check_columns(table, prob, key)
    changes = []
    if table.constraint:
        if table.prob and (table.prob.name, present) == (prob, key):
            return
        if present or not table.prob or table.prob.name != prob:
            raise WrongState(
                f'"{table.name}" is already uncertain, with other columns',
                hint=f"Call {'happi_detach' if table.terms else 'happi_untrack'} first.",
            )
        changes.append(f"DROP CONSTRAINT {identifier(table.constraint)}")
    elif table.is_uncertain:
        raise WrongState(
            f'a partition or a child table of "{table.name}" is uncertain', hint="Call happi_untrack on it first."
        )
    # The probability appears first, then the key in its order.
    p, columns = identifier(prob), ", ".join(map(identifier, key))
    nulls, row = (f"num_nulls({columns})", f"ROW({columns})::text") if key else ("0", "NULL")
    changes.append(f"""ADD CONSTRAINT happi_table CHECK (({p} >= 0 AND {p} <= 1 AND {nulls} = 0) IS TRUE
                                                         OR happi._refuse_row(tableoid, {p}::text, {nulls}, {row}))""")
    host.run_once(f"ALTER TABLE {descriptions.qualified_name(table)} {', '.join(changes)}")
    correlations.renew_write_checks(host, oid)
    table = descriptions.describe(host, oid)
    row_checks.check_before_reading(host, table)
    row_checks.check_key(host, table)
    if key and not table.is_key_enforced:
        host.notice(
            f'no unique index covers the key of "{table.name}", so two rows with one key are found only later',
            f"CREATE UNIQUE INDEX ON {descriptions.qualified_name(table)} ({columns});",
        )


def untrack(host: Host, oid: int) -> None:
    table = descriptions.lock_and_describe(host, oid, with_dependences=False)
    if table.live_view:
        _say_needs_no_tracking(host, table.name)
    elif table.terms:
        raise WrongObject(f'"{table.name}" is a graph', hint="Call happi_detach.")
    elif not table.constraint:
        raise WrongObject(f'"{table.name}" is not uncertain', hint="happi.tables lists the uncertain tables.")
    else:
        correlations.make_certain(host, table)
