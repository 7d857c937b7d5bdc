"""A star and a chain on the generated graph: on a Citus coordinator alone, and sharded over its workers."""

from __future__ import annotations

import math
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from typing import Any

from benchmarks import queries, workload
from benchmarks.harness import Connection, check, connect, duration, interleaved, row, table, time_sql, times
from tests.support import citus

_QUERIES = {
    "star": "SELECT ?a { ?a <livesIn> ?c . ?a <worksAt> ?w . ?a <likes> ?m . ?a <knows> ?b }",
    "star, one subject": "SELECT ?m { <person7> <worksAt> ?w . <person7> <likes> ?m }",
    "chain": "SELECT ?a ?t { ?a <knows> ?b . ?b <likes> ?m . ?m <hasTag> ?t }",
    "chain, one subject": "SELECT ?t { <person7> <knows> ?b . ?b <likes> ?m . ?m <hasTag> ?t }",
}


def _rows_from_workers(plan: dict[str, Any]) -> int:
    if plan.get("Custom Plan Provider") or plan.get("Function Name") == "_gathered":
        return int(plan["Actual Rows"])
    return sum(map(_rows_from_workers, plan.get("Plans", ())))


def _rows_crossing(connection: Connection, sparql: str) -> int:
    arguments = "jsonb_build_array(%s::text, 'sharded'::regclass::bigint, 0, 'auto')"
    with connection.transaction():
        (statement,) = row(connection, f"SELECT happi._read('sparql_answers', {arguments})", sparql)
        connection.execute("SET LOCAL enable_nestloop = off")
        (plans,) = row(connection, f"EXPLAIN (ANALYZE, TIMING off, FORMAT JSON) {statement.replace('$1', '0')}")
    return _rows_from_workers(plans[0]["Plan"])


def _rows(connection: Connection) -> Iterator[list[str]]:
    for name, sparql in _QUERIES.items():
        calls = [(queries.TOTALS, sparql, graph) for graph in ("whole", "sharded")]
        (count, total, _), (found, found_total, exact) = (row(connection, *call) for call in calls)
        check(count == found == exact and math.isclose(total, found_total, rel_tol=1e-9), name)
        whole, sharded = interleaved([partial(time_sql, connection, *call) for call in calls], 3)
        yield [name, f"{count:,}", duration(whole), times(sharded / whole), f"{_rows_crossing(connection, sparql):,}"]


def run(_: Connection, options: Namespace) -> None:
    if not citus.IS_INSTALLED:
        print("\nSkipping the sharded graph: Citus is not installed.")
        return
    with citus.running_nodes() as nodes, connect(nodes[0].dsn) as connection:
        connection.execute("SELECT happi_create_graph('whole'), happi_create_graph('sharded')")
        connection.execute("SELECT happi_distribute('sharded')")
        for graph in ("whole", "sharded"):
            workload.copy_facts(connection, graph, workload.facts_of(f"generated_{options.facts}"))
        table(
            f"Citus, {options.facts:,} facts in four shards on two workers",
            ["Query", "Answers", "On one server", "Sharded", "Rows that cross nodes"],
            _rows(connection),
        )
