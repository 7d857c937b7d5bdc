"""The queries whose answers are hard to make exact."""

from __future__ import annotations

import time
from argparse import Namespace
from collections.abc import Iterator
from functools import partial

from benchmarks import peers, workload
from benchmarks.harness import Connection, check, duration, interleaved, row, table, time_sql, times
from benchmarks.workload import Query

_SUMMARY = """
    SELECT count(*), count(*) FILTER (WHERE prob_low = prob_high),
           count(*) FILTER (WHERE greatest(prob_high - prob, prob - prob_low) <= 0.01),
           max(prob_high - prob_low), sum(prob_low), sum(prob_high)
    FROM happi_query(%s, %s)"""


def run(connection: Connection, _options: Namespace) -> None:
    header = ["Query", "How", "Time", "Answers", "Exact", "Within 0.01", "Widest bounds"]
    table("Hard answers", header, (r for query in workload.shared_queries("hard") for r in _rows(connection, query)))


def _in_little_time(connection: Connection, query: Query) -> Iterator[list[object]]:
    least, most = query.prob_sum or (0, 0)
    with connection.transaction():
        connection.execute("SET LOCAL happi.total_timeout = '5s'")
        start = time.perf_counter()
        count, exact, close, widest, low, high = row(connection, _SUMMARY, query.sparql, query.graph)
    elapsed = time.perf_counter() - start
    check(count == query.answers and low <= most and high >= least, query.name)
    yield [query.name, "`happi.total_timeout = '5s'`", duration(elapsed), count, exact, close, f"{widest:.2g}"]
    top = _SUMMARY.replace("happi_query(%s,", "happi_top(%s, 10,")
    calls = [query.floor], [top, query.sparql, query.graph]
    floor, elapsed = interleaved([partial(time_sql, connection, *call) for call in calls], 3)
    count, exact, close, widest, _, _ = row(connection, *calls[1])
    how = f"the ten likeliest, in {times(elapsed / floor)} the floor"
    yield [query.name, how, duration(elapsed), count, exact, close, f"{widest:.2g}"]


def _rows(connection: Connection, query: Query) -> Iterator[list[object]]:
    workload.ensure_graph(connection, query.graph)
    least, most = query.prob_sum or (0, 0)
    for epsilon in (0, 0.01):
        with connection.transaction():
            connection.execute(f"SET LOCAL happi.epsilon = {epsilon}")
            start = time.perf_counter()
            count, exact, close, widest, low, high = row(connection, _SUMMARY, query.sparql, query.graph)
            elapsed = time.perf_counter() - start
        check(count == query.answers and low <= most * (1 + 1e-9) and high >= least * (1 - 1e-9), query.name)
        how = f"`happi.epsilon = {epsilon}`" if epsilon else "default settings"
        yield [query.name, how, duration(elapsed), count, exact, close, f"{widest:.2g}"]
        if exact == count:
            return
    yield from _in_little_time(connection, query)
    answers = workload.provenances(connection, query)
    outcomes = [peers.in_child(partial(peers.count_with_ganak, answer), limit=1.0) for answer in answers]
    finished = [outcome[0] for outcome in outcomes if outcome]
    elapsed = sum(finished) + len(answers) - len(finished)
    yield [query.name, "Ganak alone, 1 s each", duration(elapsed), len(answers), len(finished), len(finished), ""]
