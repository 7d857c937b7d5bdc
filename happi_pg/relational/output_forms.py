"""The forms in which values of any type can be grouped into answers."""

from __future__ import annotations

from happi_pg.planning.columns import Column
from happi_pg.planning.syntax import nodes
from happi_pg.planning.syntax.nodes import Node
from happi_pg.relational.catalog import Catalog
from happi_pg.relational.scopes import Field, typed


def is_anonymous_record(field: Field) -> bool:
    return field.column.type in ("record", "record[]")


def record_as_json(field: Field) -> Field:
    """A record without a type may hold what has no equality, and only a row of it would tell."""
    if not is_anonymous_record(field):
        return field
    return Field(Column(field.name, "jsonb"), nodes.call("to_jsonb", field.value))


def lacks_equality(column: Column, catalog: Catalog) -> bool:
    """Whether PostgreSQL cannot group or sort the type, as with json and point."""
    return not column.family and bool(catalog.fault(f"SELECT CAST(NULL AS {column.type}) GROUP BY 1 ORDER BY 1"))


def text_form(field: Field) -> Node:
    """What stands in for a value whose type lacks equality."""
    value = field.with_resolved_type.value
    if field.column.type == "json":
        value = nodes.cast(value, "jsonb")
    return typed(value, Column(field.name, "text"))
