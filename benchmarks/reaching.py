"""Reachability: exact networks beside ProbLog, bounds on real ones, and sampling against the plain recursive query."""

from __future__ import annotations

import time
from argparse import Namespace
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import combinations

import happi_pg
from benchmarks import peers, workload
from benchmarks.harness import Connection, check, connect, duration, interleaved, megabytes, row, table, time_sql, times

_Edges = Sequence[tuple[int, int]]

# Each is undirected, and is asked for a path from node 0 to its last.
_EXACT: dict[str, tuple[_Edges, float]] = {
    "a clique of 7 nodes": (list(combinations(range(7), 2)), 0.2),
    "a clique of 12 nodes": (list(combinations(range(12), 2)), 0.2),
    "a chain of 50 such cliques": ([p for n in range(0, 550, 11) for p in combinations(range(n, n + 12), 2)], 0.4),
    "a ladder of 10 rungs": ([(n, n + 1) for n in range(0, 20, 2)] + [(n, n + 2) for n in range(18)], 0.97),
    "a ladder of 1,000 rungs": ([(n, n + 1) for n in range(0, 2000, 2)] + [(n, n + 2) for n in range(1998)], 0.97),
    **{
        f"a grid of {k} × {k}": (
            [(n, n + 1) for n in range(k * k) if (n + 1) % k] + [(n, n + k) for n in range(k * k - k)],
            0.6,
        )
        for k in (4, 6)
    },
}
_REAL = [("krogan", "binds"), ("nell", "concept:agentcompeteswithagent"), ("ppi", "r3")]
_SUMMARY = """SELECT count(*), count(*) FILTER (WHERE prob_low = prob_high), max(prob_high - prob_low),
                     percentile_cont(0.5) WITHIN GROUP (ORDER BY prob_high - prob_low)
              FROM happi_query(%s, %s, method => %s)"""
_PLAIN = """WITH RECURSIVE r (n) AS (SELECT object FROM ppi WHERE subject = %s AND predicate = 'r0'
                UNION SELECT object FROM r JOIN ppi ON subject = n AND predicate = 'r0') SELECT count(*) FROM r"""


def _by_problog(edges: _Edges, prob: float, end: int) -> float:
    from problog import get_evaluatable
    from problog.program import PrologString

    facts = "".join(f"{prob}::edge({a}, {b}).\n" for a, b in edges)
    rules = "reached(0). reached(B) :- reached(A), edge(A, B). reached(A) :- reached(B), edge(A, B)."
    program = PrologString(f"{facts}{rules} query(reached({end})).")
    return float(sum(get_evaluatable("sdd").create_from(program).evaluate().values()))


def _exact_rows(connection: Connection, limit: float) -> Iterator[list[str]]:
    for name, (edges, prob) in _EXACT.items():
        end = max(map(max, edges))
        connection.execute("SELECT happi_create_graph('network')")
        workload.copy_facts(connection, "network", ((f"n{a}", "p", f"n{b}", prob) for a, b in edges))
        call = "SELECT happi_prob(%s, 'network')", f"ASK {{ :n0 (:p|^:p)+ :n{end} }}"
        (ours,), (elapsed,) = row(connection, *call), interleaved([partial(time_sql, connection, *call)], 3)
        theirs = peers.in_child(partial(_by_problog, edges, prob, end), limit=limit)
        check(not theirs or abs(theirs[1] - ours) < 1e-9, name)
        yield [
            name,
            f"{len(edges):,}",
            f"{ours:.6f}",
            duration(elapsed),
            duration(theirs[0]) if theirs else f"over {limit:g} s",
        ]
        connection.execute("DROP TABLE network")


def _starts(connection: Connection, graph: str, predicate: str) -> dict[str, str]:
    """The node with the most edges, and of those that it reaches the one with the median number."""
    by_degree = f"""WITH RECURSIVE d AS (SELECT subject, count(*) FROM {graph} WHERE predicate = %(p)s GROUP BY 1),
                    r (n) AS ((SELECT subject FROM d ORDER BY count DESC, 1 LIMIT 1)
                              UNION SELECT object FROM r JOIN {graph} ON subject = n AND predicate = %(p)s)
                    SELECT subject FROM d JOIN r ON n = subject ORDER BY count DESC, 1"""
    nodes = [node for (node,) in connection.execute(by_degree, {"p": predicate})]
    return {"hub": nodes[0], "median": nodes[len(nodes) // 2]}


def bounded_rows(connection: Connection) -> Iterator[list[str]]:
    if row(connection, "SELECT to_regclass('krogan')")[0] is None:
        happi_pg.connect(connection).load_graph(
            workload.SHARED / "graphs" / "krogan.tsv.gz", "krogan", predicate="binds", symmetric=True
        )
    for graph, predicate in _REAL:
        workload.ensure_graph(connection, graph)
        for kind, start in _starts(connection, graph, predicate).items():
            query, started = f'SELECT ?x {{ "{start}" <{predicate}>+ ?x }}', time.perf_counter()
            with connection.transaction():
                connection.execute("SET LOCAL happi.total_timeout = '10s'")
                count, exact, widest, median = row(connection, _SUMMARY, query, graph, "auto")
            elapsed = time.perf_counter() - started
            yield [
                f"`{graph}`, `{predicate}`",
                kind,
                f"{count:,}",
                f"{exact:,}",
                f"{median:.2g}",
                f"{widest:.2g}",
                duration(elapsed),
            ]


def sampled_rows(setup: Connection) -> Iterator[list[str]]:
    with connect(setup.info.dsn) as connection:
        for kind, start in _starts(connection, "ppi", "r0").items():
            calls = [_PLAIN, start], [_SUMMARY, f"SELECT ?x {{ <{start}> <r0>+ ?x }}", "ppi", "sample"]
            floor, ours = interleaved([partial(time_sql, connection, *call) for call in calls], 3)
            answers, peak = row(connection, *calls[1])[0], megabytes(connection, "VmHWM")
            yield [kind, f"{answers:,}", duration(floor), duration(ours), times(ours / floor), f"{peak:.0f} MB"]


def run(connection: Connection, options: Namespace) -> None:
    table(
        "Exact reachability",
        ["Network", "Edges", "Probability", "happi", "ProbLog"],
        _exact_rows(connection, options.limit),
    )
    if workload.shared_queries("core"):
        header = ["Network", "Start", "Answers", "Exact", "Median gap", "Widest", "Time"]
        table("From one node to all others, with `happi.total_timeout` at 10 s", header, bounded_rows(connection))
        header = ["Start", "Answers", "Plain", "happi", "Ratio", "Peak memory"]
        table("10,000 sampled worlds of `ppi`'s `r0`", header, sampled_rows(connection))
