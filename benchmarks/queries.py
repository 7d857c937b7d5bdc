"""Queries against the floor: the same join and GROUP BY with count(*)."""

from __future__ import annotations

import math
import statistics
from argparse import Namespace
from collections.abc import Iterator
from functools import partial

from benchmarks import charts, peers, workload
from benchmarks.harness import Connection, check, duration, interleaved, row, table, time_sql, times
from benchmarks.workload import Query

TOTALS = "SELECT count(*), sum(prob), count(*) FILTER (WHERE prob_low = prob_high) FROM happi_query(%s, %s)"
_TIMED = "SELECT count(*), sum(prob) FROM happi_query(%s, %s)"


def checked_totals(connection: Connection, query: Query) -> tuple[int, float]:
    """Against the published values, or else against the plain route with every shortcut off."""
    workload.ensure_graph(connection, query.graph)
    count, total, exact = row(connection, TOTALS, query.sparql, query.graph)
    if query.prob_sum:
        expected = query.prob_sum[0]
    else:
        with connection.transaction():
            connection.execute("SET LOCAL happi.shortcuts_off = 'all'")
            expected = row(connection, TOTALS, query.sparql, query.graph)[1]
    check(count == exact == row(connection, query.floor)[0] and math.isclose(total, expected, rel_tol=1e-9), query.name)
    return count, total


def against_floor(connection: Connection, query: Query, rounds: int = 7) -> list[float]:
    measures = [
        partial(time_sql, connection, query.floor),
        partial(time_sql, connection, _TIMED, query.sparql, query.graph),
    ]
    return interleaved(measures, rounds)


def run(connection: Connection, options: Namespace) -> None:
    for title, queries in (
        ("Real graphs", workload.shared_queries("core")),
        (f"Generated graph of {options.facts:,} facts", workload.generated_queries(options.facts)),
    ):
        if queries:
            table(
                title,
                ["Query", "Answers", "Floor", "`happi_query`", "`happi_sql`", "The aggregate"],
                _floor_rows(connection, queries),
            )


def _other_ways(query: Query) -> list[list[str]]:
    aggregate = f"happi_prob({query.array_of('id')}, {query.array_of('prob')}) AS p"
    return [
        ["SELECT count(*), sum(prob) FROM happi_sql(%s)", query.join()],
        [f"SELECT count(*), sum(p) FROM ({query.join(aggregate)}) answers"],
    ]


def _floor_rows(connection: Connection, queries: list[Query]) -> Iterator[list[str]]:
    ratios = []
    for query in queries:
        count, total = checked_totals(connection, query)
        for call in _other_ways(query):
            found = row(connection, *call)
            check(found[0] == count and math.isclose(found[1], total, rel_tol=1e-9), query.name)
        calls = [[query.floor], [_TIMED, query.sparql, query.graph], *_other_ways(query)]
        rounds = 7 if query.prob_sum and count < 100_000 else 3
        floor, *ours = interleaved([partial(time_sql, connection, *call) for call in calls], rounds)
        ratios.append([each / floor for each in ours])
        yield [query.name, f"{count:,}", duration(floor), *map(times, ratios[-1])]
    yield ["geometric mean", "", "", *(times(statistics.geometric_mean(way)) for way in zip(*ratios, strict=True))]


def run_peers(connection: Connection, options: Namespace) -> None:
    rivals: list[peers.Peer] = [peers.ProbLog(options.limit), peers.Ganak(connection, options.limit)]
    if options.provsql:
        rivals.insert(0, peers.ProvSql(options.provsql, options.limit))
    queries = workload.shared_queries("core") or workload.generated_queries(options.facts // 100)
    over_floor: dict[str, dict[str, float | None]] = {name: {} for name in ["happi", *(peer.name for peer in rivals)]}

    def rows() -> Iterator[list[str]]:
        for query in queries:
            _, total = checked_totals(connection, query)
            floor, ours = against_floor(connection, query, 3)
            over_floor["happi"][query.name] = ours / floor
            cells = [query.name, duration(ours)]
            for peer in rivals:
                theirs = peers.measure(peer, query, total)
                over_floor[peer.name][query.name] = theirs and theirs / floor
                cells.append(times(theirs / ours) if theirs else f"over {options.limit:g} s")
            yield cells
        means = []
        for peer in rivals:
            ratios = [
                ratio / (over_floor["happi"][name] or 1) for name, ratio in over_floor[peer.name].items() if ratio
            ]
            means.append(f"{times(statistics.geometric_mean(ratios))} on {len(ratios)}" if ratios else "")
        yield ["geometric mean", "", *means]

    table("Peers: their time over happi's", ["Query", "happi", *(peer.name for peer in rivals)], rows())
    if options.charts:
        charts.against_floor(over_floor, options.charts / "floor.svg")
