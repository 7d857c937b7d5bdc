"""Influence and Shapley values on the largest answers."""

from __future__ import annotations

import math
from argparse import Namespace
from functools import partial

from benchmarks import workload
from benchmarks.harness import Connection, check, duration, interleaved, row, table, time_sql, times

_TIMED = [
    "SELECT happi_prob(provenance) FROM largest",
    "SELECT count(*) FROM largest, happi_influence(provenance)",
    "SELECT sum(value) FROM largest, happi_shapley(provenance)",
]
_WORST_INFLUENCE_ERROR = """
    SELECT max(abs(influence - happi_what_if(provenance, jsonb_build_object(fact, 1))
                             + happi_what_if(provenance, jsonb_build_object(fact, 0))))
    FROM (SELECT * FROM largest, happi_influence(provenance) LIMIT 20) strongest"""


def _row(connection: Connection, query: workload.Query) -> list[object]:
    workload.ensure_graph(connection, query.graph)
    with connection.transaction(force_rollback=True):
        connection.execute(
            """CREATE TEMP TABLE largest AS
               SELECT * FROM happi_trace(%s, %s) ORDER BY happi_count(provenance) DESC LIMIT 1""",
            [query.sparql, query.graph],
        )
        (prob,), (facts,), (shapley_sum,) = (row(connection, sql) for sql in _TIMED)
        check(math.isclose(prob, shapley_sum, rel_tol=1e-9), f"the Shapley values of {query.name}")
        check(row(connection, _WORST_INFLUENCE_ERROR)[0] < 2e-9, f"the influences of {query.name}")
        base, *others = interleaved([partial(time_sql, connection, sql) for sql in _TIMED])
        (count,) = row(connection, "SELECT happi_count(provenance) FROM largest")
    return [query.name, count, facts, duration(base), *(f"{duration(t)} ({times(t / base)})" for t in others)]


def run(connection: Connection, options: Namespace) -> None:
    queries = workload.named("nell-rivals", "social-chain") or workload.generated_queries(options.facts // 100)[:1]
    header = ["Largest answer of", "Derivations", "Facts", "Probability", "Influence", "Shapley values"]
    table("Explanations", header, (_row(connection, query) for query in queries))
