"""Queries and writes with a declaration of happi_correlate, against the same without one."""

from __future__ import annotations

import itertools
from argparse import Namespace
from collections.abc import Iterator
from functools import partial

import happi_pg
from benchmarks import workload
from benchmarks.harness import Connection, check, duration, interleaved, row, table, time_sql, times

_HEADER = ["What", "Independent", "Declared", "Ratio"]
_TOTALS = "SELECT count(*), count(*) FILTER (WHERE prob_low = prob_high) FROM {}"
_FACT = "subject, predicate, object, prob"
_BLOCKS = 100_000
# Ten labels for each item, whose probabilities sum to about a half.
_ROWS = "SELECT n / 10, n % 10, 0.1 * random() FROM generate_series({} * 10, {} * 10 - 1) n"
_QUERIES = {
    "each block": "SELECT item FROM {0} WHERE label < 7",
    "across all blocks": "SELECT label FROM {0}",
    "joined to a certain table": "SELECT item, kind FROM {0} JOIN kinds USING (label)",
    "the same, across all blocks": "SELECT kind FROM {0} JOIN kinds USING (label)",
    "self-join": "SELECT a.item FROM {0} a JOIN {0} b ON b.item = a.item + 1 AND b.label = a.label",
    "negation": "SELECT item FROM {0} WHERE label < 3 EXCEPT SELECT item FROM {0} WHERE label > 7",
}


def _compared(what: str, connection: Connection, calls: list[list[str]], rounds: int) -> list[str]:
    (count, exact), (declared_count, declared_exact) = (row(connection, *call) for call in calls)
    check(count == exact > 0, what)
    if declared_exact < declared_count:
        what, rounds = f"{what} ({declared_count - declared_exact} of {declared_count} not exact)", 1
    plain, declared = interleaved([partial(time_sql, connection, *call) for call in calls], rounds)
    return [what, duration(plain), duration(declared), times(declared / plain)]


def _symmetric_rows(connection: Connection) -> Iterator[list[str]]:
    queries = [query for query in workload.shared_queries("core") if query.graph == "ppi"]
    if not queries:
        return
    names = "ppi_both_ways", "ppi_symmetric"
    happi_pg.connect(connection).load_graph(
        workload.SHARED / "graphs" / "ppi.tsv.gz", names[1], symmetric=True, duplicates="max"
    )
    connection.execute("SELECT happi_create_graph(%s)", names[:1])
    workload.copy_facts(connection, names[0], connection.execute(f"SELECT {_FACT} FROM {names[1]}").fetchall())
    connection.execute(f"VACUUM ANALYZE {names[1]}")
    for query in queries:
        calls = [[_TOTALS.format("happi_query(%s, %s)"), query.sparql, graph] for graph in names]
        yield _compared(query.name, connection, calls, 7)
    both_ways = """INSERT INTO {0} (subject, predicate, object, prob{1}) SELECT s, 'new', o, 0.5{2}
                   FROM (SELECT n, gen_random_uuid() AS pair FROM generate_series({3} + 1, {3} + {4}) n OFFSET 0) e,
                   LATERAL (VALUES (n, -n), (-n, n)) ends (s, o)"""
    for count, rounds in ((1, 101), (500, 15), (50_000, 3)):
        starts = itertools.count(count * 1000, count)

        def insert(*parts: str, count: int = count, starts: Iterator[int] = starts) -> float:
            return time_sql(connection, both_ways.format(*parts, next(starts), count))

        measures = [partial(insert, names[0], "", ""), partial(insert, names[1], ", same_fact", ", pair")]
        plain, declared = interleaved(measures, rounds)
        yield [f"insert {2 * count:,} rows", duration(plain), duration(declared), times(declared / plain)]
    connection.execute(f"DROP TABLE {', '.join(names)}")


def _block_rows(connection: Connection) -> Iterator[list[str]]:
    names = "independent", "exclusive"
    connection.execute("CREATE TABLE kinds AS SELECT label, label % 3 AS kind FROM generate_series(0, 9) label")
    connection.execute("ALTER TABLE kinds ADD PRIMARY KEY (label)")
    for name in names:
        connection.execute(f"""CREATE TABLE {name} (item int, label int, prob float8, PRIMARY KEY (item, label));
                               SELECT setseed(0.13); INSERT INTO {name} {_ROWS.format(0, _BLOCKS)};
                               SELECT happi_track('{name}')""")
    connection.execute("SELECT happi_correlate('exclusive', '{item}')")
    connection.execute("VACUUM ANALYZE independent, exclusive, kinds")
    for what, sql in _QUERIES.items():
        yield _compared(what, connection, [[_TOTALS.format("happi_sql(%s)"), sql.format(name)] for name in names], 3)
    for blocks, rounds in ((1, 101), (100, 15), (20_000, 3)):
        starts = itertools.count(2 * _BLOCKS + 1000 * blocks, blocks)

        def insert(name: str, blocks: int = blocks, starts: Iterator[int] = starts) -> float:
            start = next(starts)
            return time_sql(connection, f"INSERT INTO {name} {_ROWS.format(start, start + blocks)}")

        def update(name: str, blocks: int = blocks) -> float:
            return time_sql(connection, f"UPDATE {name} SET prob = prob * 0.99 WHERE item < {blocks}")

        for write in (insert, update):
            plain, declared = interleaved([partial(write, name) for name in names], rounds)
            yield [
                f"{write.__name__} {10 * blocks:,} rows",
                duration(plain),
                duration(declared),
                times(declared / plain),
            ]
    connection.execute("DROP TABLE independent, exclusive, kinds")


def run(connection: Connection, _options: Namespace) -> None:
    table("`ppi`, loaded with --symmetric", _HEADER, _symmetric_rows(connection))
    table(f"{10 * _BLOCKS:,} rows, and the same in blocks of ten", _HEADER, _block_rows(connection))
