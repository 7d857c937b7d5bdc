"""Compiled text outlives the catalog that it was written for, so it checks what it takes for granted."""

from __future__ import annotations

from collections.abc import Collection, Sequence

from happi_pg.engine.catalog import descriptions
from happi_pg.engine.catalog.graphs import Graph
from happi_pg.engine.host import Host
from happi_pg.engine.quoting import literal
from happi_pg.relational.catalog import Table

_OF_TABLE = """
    SELECT happi._assumptions($1) || ARRAY(
        SELECT assumption FROM happi._column_assumptions($1) WHERE name = ANY ($2) ORDER BY 1)
"""
_OF_GRAPH = """
    SELECT happi._dependence_text($1) || ARRAY(
        SELECT assumption FROM unnest(happi._assumptions($1)) assumption WHERE assumption = 'key ' || $2)
"""


def guard(host: Host, table: Table, columns: Collection[str]) -> str | None:
    """SQL that fails unless the table, and those of its columns that have one of these names, are as they are now."""
    if table.is_view and table.is_uncertain:
        # The text has the view's definition in its place, and must not keep it from being dropped.
        return None
    assumed = host.value(_OF_TABLE, ("oid", table.oid), ("name[]", list(columns)))
    return _assuming(descriptions.qualified_name(table), assumed) if assumed else None


def guard_of_graph(host: Host, graph: Graph) -> str:
    return _assuming(graph.name, host.value(_OF_GRAPH, ("oid", graph.oid), ("text", graph.schema.id.name)))


def _assuming(name: str, assumptions: Sequence[str]) -> str:
    return f"happi._assume({', '.join(map(literal, [name, *assumptions]))})"
