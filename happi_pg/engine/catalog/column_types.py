"""Describes columns for the planner, from their types and collations.

The main result is a column's *family* (see planning/columns.py). A type has one only if its equal values are identical.
`text` has one. Plain `numeric` has none, since 1.0 = 1.00, so the planner cannot swap one for the other.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from happi_pg.engine.host import Host
from happi_pg.planning.columns import Column

_DEFAULT_COLLATION = 100
# Types whose equal values are identical, and those for which that takes a length or a scale.
_EXACT = ("bool", "date", "time", "timestamp", "timestamptz", "uuid", "bytea", "oid", "char", "macaddr")
_EXACT_IF_SIZED = ("numeric", "bpchar")
_FAMILIES = {"int2": "integer", "int4": "integer", "int8": "integer", "text": "text", "varchar": "text"}

_TYPES = """
    SELECT format_type(b.type, b.typmod) AS label, b.typmod, t.typtype = 'e' AS is_enum, t.oid,
           t.typcategory IN ('S', 'E') AS is_string,
           CASE WHEN t.oid < 16384 THEN t.typname END AS built_in, t.typcollation <> 0 AS is_collatable,
           (SELECT collisdeterministic FROM pg_collation WHERE oid = c.collation_id) AS is_deterministic,
           c.collation_id::regcollation::text AS collation_name,
           CASE WHEN c.type <> b.type THEN format_type(c.type, NULL) END AS domain
    FROM unnest($1, $2, $3) WITH ORDINALITY c (type, typmod, collation_id, place), happi._base_type(c.type, c.typmod) b,
         LATERAL (SELECT * FROM pg_type WHERE oid = b.type OFFSET 0) t ORDER BY place
"""


class Typed(NamedTuple):
    """A column as PostgreSQL's catalog, or a query's result, describes it."""

    name: str
    type_oid: int
    typmod: int
    collation_oid: int = 0
    may_be_null: bool = True


def columns_of(host: Host, typed: Sequence[Typed]) -> list[Column]:
    rows = host.run(
        _TYPES,
        ("oid[]", [column.type_oid for column in typed]),
        ("int4[]", [column.typmod for column in typed]),
        ("oid[]", [column.collation_oid for column in typed]),
    )
    columns = []
    for column, row in zip(typed, rows, strict=True):
        name = row["built_in"] or ""
        family = _FAMILIES.get(name)
        if name.removeprefix("_") in _FAMILIES and not family:
            family = f"array of {name}"
        elif row["is_enum"] or name in _EXACT or (name in _EXACT_IF_SIZED and row["typmod"] >= 0):
            family = f"type {row['oid']} {row['typmod'] if name in _EXACT_IF_SIZED else ''}"
        if family and row["is_collatable"]:
            family = f"{family} {column.collation_oid}" if row["is_deterministic"] else None
        if family and row["domain"]:
            # A function can tell it from its base type.
            family = f"{family} {row['domain']}"
        collation = row["collation_name"] if column.collation_oid not in (0, _DEFAULT_COLLATION) else None
        described = Column(column.name, row["label"], family, may_be_null=column.may_be_null)
        columns.append(replace(described, collation=collation, domain=row["domain"], is_string=row["is_string"]))
    return columns
