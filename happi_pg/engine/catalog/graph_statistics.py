"""Probes a graph's indexes and statistics, for the SPARQL compiler and for PostgreSQL's planner.

A triple table is hard to plan: every join is a self-join, and a newly loaded predicate has no statistics. So these
functions find out which constants occur and how common each predicate is, and choose planner settings to match. A
*cell* is a term as the table stores it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from happi_pg.engine.catalog.graphs import Graph
from happi_pg.engine.host import Host, Record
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
# Whether an index gives the predicates in their order. It would not reach a table's child tables.
_HAS_SORTED_PREDICATES = """
    SELECT FROM pg_index JOIN pg_class c ON c.oid = indrelid JOIN pg_opclass o ON o.oid = indclass[0]
    JOIN pg_am m ON m.oid = opcmethod JOIN pg_attribute a ON (attrelid, attnum) = (indrelid, indkey[0])
    WHERE indrelid = $1 AND attname = $2 AND indisvalid AND indpred IS NULL AND amname = 'btree' AND opcdefault
      AND indcollation[0] = attcollation AND (relkind = 'p' OR NOT relhassubclass)
"""
# A scan that hopes to find a common predicate early may read half the table first.
_BY_INDEX = {"enable_seqscan": "off", "enable_bitmapscan": "off"}
_PREDICATES_EACH_WAY = 1_000
_ROWS_SAMPLED = 20_000
_FEW_FACTS = 500
_LACKS_STATISTICS = """
    SELECT relkind = 'r' AND NOT row_security_active(oid) AND (
        pg_relation_size(oid) > 8 * relpages::int8 * current_setting('block_size')::int8
        OR NOT EXISTS (SELECT FROM pg_stats WHERE (schemaname, tablename, attname) = ($2, $3, $4)))
    FROM pg_class WHERE oid = $1
"""


def _predicate_column(graph: Graph) -> list[tuple[str, object]]:
    schema = graph.schema
    return [("oid", graph.oid), *(("name", name) for name in (schema.namespace, schema.table, schema.predicate.name))]


def planner_settings(host: Host, graph: Graph) -> dict[str, str]:
    """Settings for a query. Without fresh statistics the planner expects one row for any predicate, and picks
    quadratic loops.
    """
    if graph.schema.sharding:
        return {"enable_nestloop": "off"}
    return {"enable_nestloop": "off"} if host.value(_LACKS_STATISTICS, *_predicate_column(graph)) else {}


def rebuild_settings(host: Host, graph: Graph, predicates: Sequence[str]) -> dict[str, str]:
    """Settings for rebuilding a view, which often follows a write of a predicate that the statistics still call
    rare.
    """
    if (settings := planner_settings(host, graph)) or not _can_probe(graph, _PREDICATE):
        return settings
    is_underrated = f"""
        SELECT FROM ({_SIZES}) s WHERE size < {_FEW_FACTS} AND (
            SELECT true FROM {graph.name} g WHERE g.{graph.terms[_PREDICATE]}::text = s.cell
            OFFSET (10 * size)::int8 + {_FEW_FACTS} LIMIT 1)"""
    with host.locally_set(_BY_INDEX):
        found = host.run(is_underrated, *_predicate_column(graph), ("text[]", predicates))
    return {"enable_nestloop": "off"} if found else {}


def look_up_settings(host: Host, graph: Graph) -> dict[str, str]:
    """Settings for maintaining a view. Without statistics, ten subjects seem to have as many facts as a predicate."""
    is_by_index = all(graph.is_indexed) and planner_settings(host, graph)
    return {"enable_hashjoin": "off", "enable_mergejoin": "off"} if is_by_index else {}


def _can_probe(graph: Graph, position: int) -> bool:
    """Whether an index can say cheaply if a cell occurs as subject (0), predicate (1) or object (2)."""
    return graph.is_indexed[position] and not (graph.schema.terms[position].is_integer or graph.schema.sharding)


def _absent(host: Host, graph: Graph, position: int, cells: Sequence[str]) -> set[str]:
    rows = host.run(
        f"""SELECT cell FROM unnest($1) cell WHERE (
                SELECT true FROM {graph.name} g WHERE g.{graph.terms[position]}::text = cell.cell LIMIT 1) IS NULL""",
        ("text[]", cells),
    )
    return {row["cell"] for row in rows}


def has_predicate(host: Host, graph: Graph, spellings: Sequence[str]) -> bool:
    if _can_probe(graph, _PREDICATE) and not graph.schema.predicate.is_recast:
        with host.locally_set(_BY_INDEX):
            return not _absent(host, graph, _PREDICATE, spellings).issuperset(spellings)
    # One scan for all the spellings, which ends at the first row that has any.
    scan = f"SELECT FROM {graph.name} WHERE {graph.terms[_PREDICATE]}::text = ANY ($1) LIMIT 1"
    return bool(graph.run(host, scan, ("text[]", spellings)))


def some_predicates(host: Host, graph: Graph, around: str) -> list[str]:
    """Lists predicates for a "did you mean" hint, at a cost that does not grow with the graph.

    With a B-tree, they are those that sort nearest to `around`, by a loose index scan. Otherwise they are those of the
    first rows.
    """
    name, column = graph.terms[_PREDICATE], graph.schema.predicate
    # As bytes, since a SQL_ASCII database may hold text that Python cannot read.
    cells = "SELECT DISTINCT convert_to(cell, getdatabaseencoding()) AS cell FROM found WHERE octet_length(cell) < 500"
    is_plain_text = not (column.is_recast or column.is_integer or graph.schema.sharding)
    if is_plain_text and host.run(_HAS_SORTED_PREDICATES, ("oid", graph.oid), ("name", column.name)):
        rows: list[Record] = []
        with host.locally_set(_BY_INDEX):
            for beyond, direction in ((">", "ASC"), ("<", "DESC")):
                step = f"""SELECT g.{name}::text COLLATE "default" FROM {graph.name} g"""
                rows += host.run(
                    f"""WITH RECURSIVE walk (cell, steps) AS (
                            SELECT $1, 0 UNION ALL
                            SELECT ({step} WHERE g.{name} {beyond} walk.cell ORDER BY g.{name} {direction} LIMIT 1),
                                   steps + 1
                            FROM walk WHERE cell IS NOT NULL AND steps < {_PREDICATES_EACH_WAY}),
                        found AS (SELECT cell FROM walk WHERE steps > 0) {cells}""",
                    ("text", around),
                )
    else:
        sample = f"""SELECT {name}::text COLLATE "C" FROM {graph.name} LIMIT {_ROWS_SAMPLED}"""
        rows = list(host.run(f"WITH found (cell) AS ({sample}) {cells} LIMIT {2 * _PREDICATES_EACH_WAY}"))
    return sorted(row["cell"].decode(errors="replace") for row in rows)


def look(host: Host, graph: Graph, cells: Sequence[tuple[int, str]]) -> Contents:
    """Finds which of a query's constants are absent from the graph, and how many facts each of its predicates has.

    `cells` are pairs (position in the triple, cell). The result is true for the calling statement's snapshot alone.
    """
    if not cells:
        return Contents()
    absent = set()
    with host.locally_set(_BY_INDEX):
        for position in range(len(graph.terms)):
            wanted = [cell for at, cell in cells if at == position]
            if wanted and _can_probe(graph, position):
                absent |= {(position, cell) for cell in _absent(host, graph, position, wanted)}
    predicates = [cell for position, cell in cells if position == _PREDICATE]
    rows = host.run(_SIZES, *_predicate_column(graph), ("text[]", predicates))
    # Rounded, so that the compiled statement stays cached as the graph changes.
    sizes = sorted((row["cell"], 2 ** round(math.log2(max(1, row["size"])))) for row in rows)
    return Contents(frozenset(absent), tuple(sizes))
