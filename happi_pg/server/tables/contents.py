"""Looks at a graph's rows and statistics on the compiler's behalf."""

from __future__ import annotations

import math
from collections.abc import Sequence

from happi_pg.server import database
from happi_pg.server.tables.graphs import Graph
from happi_pg.sparql.contents import Contents

_PREDICATE = 1
_SIZES = """
    SELECT cell, reltuples * coalesce(
        most_common_freqs[array_position(most_common_vals::text::text[], cell)],
        (1 - (SELECT coalesce(sum(f), 0) FROM unnest(most_common_freqs) f))
            / greatest(1, CASE WHEN n_distinct < 0 THEN -n_distinct * reltuples ELSE n_distinct END)) AS size
    FROM pg_stats, pg_class c, unnest($5) cell
    WHERE (schemaname, tablename, attname) = ($2, $3, $4) AND c.oid = $1
"""
_LACKS_STATISTICS = """
    SELECT relkind = 'r' AND NOT row_security_active(oid) AND (
        pg_relation_size(oid) > 8 * relpages::int8 * current_setting('block_size')::int8
        OR NOT EXISTS (SELECT FROM pg_stats WHERE (schemaname, tablename, attname) = ($2, $3, $4)))
    FROM pg_class WHERE oid = $1
"""


def _predicate_column(graph: Graph) -> list[tuple[str, object]]:
    schema = graph.schema
    return [("oid", graph.oid), *(("name", name) for name in (schema.namespace, schema.table, schema.predicate.name))]


def planner_settings(graph: Graph) -> dict[str, str]:
    """Without fresh statistics the planner expects one row for any predicate, and picks quadratic loops."""
    return {"enable_nestloop": "off"} if database.value(_LACKS_STATISTICS, *_predicate_column(graph)) else {}


def look(graph: Graph, cells: Sequence[tuple[int, str]]) -> Contents:
    """True for the calling statement's snapshot alone. `cells` are pairs (position in the triple, cell)."""
    if not cells:
        return Contents()
    absent = set()
    # A scan that hopes to find a common predicate early may read half the table first.
    with database.locally_set({"enable_seqscan": "off", "enable_bitmapscan": "off"}):
        for position, column in enumerate(graph.terms):
            wanted = [cell for at, cell in cells if at == position]
            if wanted and graph.is_indexed[position] and not graph.schema.terms[position].is_integer:
                rows = database.run(
                    f"""SELECT cell FROM unnest($1) cell
                        WHERE (SELECT true FROM {graph.name} g WHERE g.{column}::text = cell.cell LIMIT 1) IS NULL""",
                    ("text[]", wanted),
                )
                absent |= {(position, row["cell"]) for row in rows}
    predicates = [cell for position, cell in cells if position == _PREDICATE]
    rows = database.run(_SIZES, *_predicate_column(graph), ("text[]", predicates))
    # Rounded, so that the compiled statement stays cached as the graph changes.
    sizes = sorted((row["cell"], 2 ** round(math.log2(max(1, row["size"])))) for row in rows)
    return Contents(frozenset(absent), tuple(sizes))
