"""TPC-H: its queries without their aggregates, the expected values of those, and a live view over three tables."""

from __future__ import annotations

import math
import random
import re
import statistics
from argparse import Namespace
from collections.abc import Iterator
from functools import partial

import psycopg

from benchmarks import peers, tpch_data
from benchmarks.harness import (
    Connection,
    check,
    connect,
    duration,
    interleaved,
    megabytes,
    row,
    share,
    table,
    time_sql,
    times,
)
from benchmarks.tpch_data import QUERIES, SUMS, UNCERTAIN

_TOTALS = "SELECT count(*), sum(prob), count(*) FILTER (WHERE prob_low = prob_high) FROM happi_sql(%s)"
# Above this scale, listing every derivation to check the safe plans would take most of the run.
_LARGEST_CHECKED = 0.1
# Giving each row its gate would take ProvSQL longer than its limit of time.
_LARGEST_FOR_PEER = 0.1
_VIEW = """SELECT c_custkey, o_orderpriority FROM customer, orders, lineitem
           WHERE c_custkey = o_custkey AND l_orderkey = o_orderkey AND l_returnflag = 'R'
             AND o_orderdate >= date '1993-07-01' AND o_orderdate < date '1994-01-01'"""
_CHANGES = 15


def _sql(number: int) -> str:
    return "SELECT {} {}".format(*QUERIES[number])


def _track(connection: Connection, column: str) -> None:
    connection.execute("SELECT happi_untrack(tbl) FROM happi.tables WHERE name = ANY (%s)", [UNCERTAIN])
    for name in UNCERTAIN:
        connection.execute("SELECT happi_track(%s, %s)", [name, column])


def _checked_totals(connection: Connection, number: int, scale: float) -> tuple[int, float, int]:
    count, total, exact = row(connection, _TOTALS, _sql(number))
    if scale <= _LARGEST_CHECKED and count == exact:
        with connection.transaction():
            connection.execute("SET LOCAL happi.shortcuts_off = 'all'")
            expected = row(connection, _TOTALS, _sql(number))
        if expected[0] == expected[2]:
            # With negation, a probability under 1e-16 may come out as 0 by one route.
            is_same = count == expected[0] or "LEFT JOIN" in _sql(number)
            check(is_same and math.isclose(total, expected[1], rel_tol=1e-9), f"query {number}")
    return count, total, exact


def _query_rows(connection: Connection, scale: float, peer: peers.ProvSql | None) -> Iterator[list[str]]:
    ratios, theirs = [], []
    for number, (columns, rest) in QUERIES.items():
        count, total, exact = _checked_totals(connection, number, scale)
        measures = [
            partial(time_sql, connection, f"SELECT count(*) FROM (SELECT DISTINCT {columns} {rest}) q"),
            partial(time_sql, connection, _TOTALS, _sql(number)),
        ]
        floor, ours = interleaved(measures, 3)
        ratios.append(ours / floor)
        answers = f"{count:,}" + f" ({count - exact:,} not exact)" * (exact < count)
        cells = [f"Q{number}", answers, duration(floor), duration(ours), times(ours / floor)]
        if peer:
            seconds, said = _by_provsql(peer, number, total)
            theirs += [seconds / floor] if seconds else []
            cells.append(times(seconds / floor) if seconds else said)
        yield cells
    of_peer = f"{times(statistics.geometric_mean(theirs))} on {len(theirs)}" if theirs else ""
    yield ["geometric mean", "", "", "", times(statistics.geometric_mean(ratios)), *[of_peer] * bool(peer)]


def expectation_rows(connection: Connection) -> Iterator[list[str]]:
    ratios = []
    for number, sql in SUMS.items():
        ours = ["SELECT count(*), sum((answer -> 'total')::float8) FROM happi_sql_expected(%s)", sql]
        joined = re.findall(r"\w+", sql.partition("FROM")[2].partition("WHERE")[0])
        weight = " * ".join(f"{name}.prob" for name in joined if name in UNCERTAIN)
        by_hand = f"SELECT count(*), sum(total) FROM ({sql.replace('sum(', f'sum({weight} * ', 1)}) q"
        (count, total), wanted = row(connection, *ours), row(connection, by_hand)
        check(count == wanted[0] and math.isclose(total, wanted[1], rel_tol=1e-9), f"the sums of query {number}")
        calls = [f"SELECT count(q) FROM ({sql}) q"], ours
        floor, elapsed = interleaved([partial(time_sql, connection, *call) for call in calls], 3)
        ratios.append(elapsed / floor)
        yield [f"Q{number}", f"{count:,}", duration(floor), duration(elapsed), times(ratios[-1])]
    yield ["geometric mean", "", "", "", times(statistics.geometric_mean(ratios))]


def _by_provsql(peer: peers.ProvSql, number: int, expected: float) -> tuple[float | None, str]:
    columns, rest = QUERIES[number]
    try:
        outcome = peer.run_sql(f"SELECT {peer.PROBABILITY} FROM (SELECT DISTINCT {columns} {rest}) q")
    except psycopg.DatabaseError:
        return None, "an error"
    if not outcome:
        return None, f"over {peer.limit:g} s, or refused"
    return (outcome[0], "") if math.isclose(outcome[1], expected, rel_tol=1e-6) else (None, "another result")


def _provsql(options: Namespace, scale: float) -> peers.ProvSql:
    peer = peers.ProvSql(options.provsql, options.limit)
    peer.connection.execute(f"DROP TABLE IF EXISTS {', '.join(tpch_data.TABLES)}")
    tpch_data.load(peer.connection, scale)
    for name in UNCERTAIN:
        peer.reconnect()
        peer.connection.execute("SELECT add_provenance(%s)", [name])
        peer.connection.execute(f"DO $$ BEGIN PERFORM set_prob(provenance(), prob) FROM {name}; END $$")
        peer.connection.execute(f"VACUUM FULL ANALYZE {name}")
    peer.connection.execute("CHECKPOINT")
    return peer


def _view_rows(connection: Connection) -> Iterator[list[str]]:
    run = partial(time_sql, connection)
    run("SELECT happi_create_sql_view('v', %s)", _VIEW)
    run("VACUUM ANALYZE")
    rebuild = statistics.median(run("SELECT happi_refresh('v', rebuild => true)") for _ in range(3))
    run("VACUUM")
    for name in ("customer", "orders", "lineitem"):
        key = tpch_data.TABLES[name][0]
        # Only rows that the view uses: the others would flatter it.
        used = connection.execute(f"SELECT DISTINCT {key} FROM {_VIEW.partition('FROM')[2]} ORDER BY {key}").fetchall()
        columns = ", ".join(each.name for each in connection.execute(f"TABLE {name} LIMIT 0").description[:-1])
        rounds = []
        for chosen in random.Random(1).sample(used, _CHANGES):
            where = f"WHERE ({key}) = ({', '.join(map(str, chosen))})"
            run(f"CREATE TEMP TABLE IF NOT EXISTS old_{name} (LIKE {name}); DELETE FROM old_{name}")
            run(f"INSERT INTO old_{name} SELECT * FROM {name} {where}")
            changes = [
                f"UPDATE {name} SET prob = prob * 0.9 {where}",
                f"DELETE FROM {name} {where}",
                f"INSERT INTO {name} SELECT {columns} FROM old_{name}",
            ]
            rounds.append(list(map(run, changes)))
        medians = map(statistics.median, zip(*rounds, strict=True))
        yield [name, duration(rebuild), *(f"{duration(each)} ({share(each, rebuild)})" for each in medians)]
    check(not connection.execute("SELECT happi_verify('v')").fetchall(), "the view over TPC-H")
    run("DROP TABLE v")


def run(setup: Connection, options: Namespace) -> None:
    for scale in options.scales:
        setup.execute("CREATE SCHEMA tpch")
        # A connection of its own, whose peak of memory is then that of the queries.
        with connect(setup.info.dsn) as loader, connect(setup.info.dsn) as connection:
            for each in (loader, connection):
                each.execute("SET search_path = tpch, public")
            tpch_data.load(loader, scale)
            header = ["Query", "Answers", "DISTINCT", "happi", "Ratio"]
            for column, title in (("small_prob", "under 0.01"), ("prob", "up to 1")):
                _track(loader, column)
                has_peer = options.provsql and column == "prob" and scale <= _LARGEST_FOR_PEER
                peer = _provsql(options, scale) if has_peer else None
                rows = _query_rows(connection, scale, peer)
                table(f"TPC-H at scale {scale:g}, probabilities {title}", header + ["ProvSQL"] * bool(peer), rows)
            header = ["Query", "Groups", "Plain", "happi", "Ratio"]
            table(f"Expected counts and sums at scale {scale:g}", header, expectation_rows(connection))
            print(f"\nPeak memory, shared buffers included: {megabytes(connection, 'VmHWM'):.0f} MB")
            title = f"One-row changes to a view at scale {scale:g}, and their share of a rebuild"
            table(title, ["Table", "Rebuild", "update", "delete", "insert"], _view_rows(loader))
        setup.execute("DROP SCHEMA tpch CASCADE")
