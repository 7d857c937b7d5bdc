"""A backend's memory, the growth of time with size, and how soon a cancel is heeded."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import psycopg

from benchmarks import queries, workload
from benchmarks.harness import (
    Connection,
    check,
    connect,
    duration,
    interleaved,
    megabytes,
    row,
    seconds,
    table,
    time_sql,
    times,
)


def _memory_rows(dsn: str, options: Namespace) -> Iterator[list[str]]:
    query = (workload.named("nell-two-hop") or workload.generated_queries(options.facts // 10))[0]
    with connect(dsn) as setup:
        workload.ensure_graph(setup, query.graph)
    with psycopg.connect(dsn, autocommit=True) as connection:
        row(connection, queries.TOTALS, query.sparql, query.graph)
        yield [f"peak on {query.name}, shared buffers included", f"{megabytes(connection, 'VmHWM'):.0f} MB"]
    with psycopg.connect(dsn, autocommit=True) as connection:
        connection.execute("""
            SELECT happi_create_graph('busy');
            INSERT INTO busy SELECT n, n % 9, 'p', n % 7, 0.3 FROM generate_series(1, 20) n;
            SELECT happi_create_view('busy_view', 'SELECT ?a { ?a <p> ?b . ?b <p> ?c }', 'busy')""")
        for done in range(1, 10_001):
            statement = [
                f"UPDATE busy SET object = {done % 5}, prob = {done % 97 / 97} WHERE id = {done % 19}",
                f"SELECT * FROM happi_query('SELECT ?a {{ ?a <p> ?b . ?b <p> ?c{done % 1000} }}', 'busy')",
                "SELECT happi_prob(ARRAY[id], ARRAY[prob]) OVER (ORDER BY id) FROM busy LIMIT 5",
                "SELECT happi_prob(ARRAY[id, 1 / (id - 20)], ARRAY[prob, prob]) FROM busy",
            ][done % 4]
            with suppress(psycopg.errors.DivisionByZero):
                connection.execute(statement)
            if done in (2_000, 10_000):
                yield [f"private, after {done:,} mixed statements", f"{megabytes(connection, 'RssAnon'):.1f} MB"]
        connection.execute("DROP TABLE busy")


def _outer_join_rows(dsn: str) -> Iterator[list[str]]:
    """A chain over tables of three rows, with all columns selected. Each size gets a new backend, with JIT on."""
    with connect(dsn) as setup:
        for n in range(21):
            setup.execute(f"""CREATE TABLE link{n} AS SELECT id, 0.5::float8 AS prob FROM generate_series(1, 3) id;
                              SELECT happi_track('link{n}')""")
        for count in (5, 10, 20):
            joins = (f"LEFT JOIN link{n} ON link{n}.id = link{n - 1}.id" for n in range(1, count + 1))
            sql = f"SELECT * FROM link0 {' '.join(joins)}"
            with psycopg.connect(dsn, autocommit=True) as connection:
                # Loads the compiler.
                row(connection, "SELECT happi_sql_compile('TABLE link0')")
                compiling = time_sql(connection, "SELECT happi_sql_compile(%s)", sql)
                (text,) = row(connection, "SELECT happi_sql_compile(%s)", sql)
                answers, total = row(connection, f"SELECT count(*), sum(prob) FROM ({text}) answers")
                check(answers == 3 * (count + 1) and abs(total - 1.5) < 1e-9, sql)
                yield [str(count), duration(compiling), f"{megabytes(connection, 'VmHWM'):.0f} MB"]
        setup.execute(f"DROP TABLE {', '.join(f'link{n}' for n in range(21))}")


def _growth_rows(connection: Connection, options: Namespace) -> Iterator[list[str]]:
    sizes = [workload.generated_queries(facts) for facts in (options.facts // 10, options.facts)]
    for small, large in zip(*sizes, strict=True):
        for query in (small, large):
            workload.ensure_graph(connection, query.graph)
        (floor_a, ours_a), (floor_b, ours_b) = (queries.against_floor(connection, q, 3) for q in (small, large))
        yield [small.name, times(ours_b / ours_a), times(floor_b / floor_a)]
    for label, key in (("aggregate, one group", "0 * n"), ("aggregate, groups of 4", "n / 4")):
        ratios = []
        for aggregate in ("happi_prob(ARRAY[n, -1], ARRAY[1e-6, 0.5])", "count(*)"):
            sql = f"SELECT sum(p) FROM (SELECT {aggregate} AS p FROM generate_series(1, %s) n GROUP BY {key}) g"
            less, more = interleaved([partial(time_sql, connection, sql, rows) for rows in (20_000, 200_000)], 3)
            ratios.append(times(more / less))
        yield [label, *ratios]


def _cancel_rows(connection: Connection) -> Iterator[list[str]]:
    for query in workload.named("ppi-triangles"):
        workload.ensure_graph(connection, query.graph)
        delays = []
        for limit in range(1, 9):
            connection.execute(f"SET happi.answer_timeout = 0; SET statement_timeout = '{limit}s'")
            delays.append(_seconds_until_cancelled(connection, query) - limit)
        connection.execute("RESET happi.answer_timeout; RESET statement_timeout")
        yield [query.name, duration(max(delays))]


def _seconds_until_cancelled(connection: Connection, query: workload.Query) -> float:
    def attempt() -> None:
        with suppress(psycopg.errors.QueryCanceled):
            row(connection, queries.TOTALS, query.sparql, query.graph)
            check(False, f"{query.name} finished before it could be cancelled")

    return seconds(attempt)


def run(connection: Connection, options: Namespace) -> None:
    table("Memory, with the default work_mem", ["What", "Memory"], _memory_rows(connection.info.dsn, options))
    table("Outer joins", ["LEFT JOINs", "Compiling", "The backend's peak"], _outer_join_rows(connection.info.dsn))
    table("Time at ten times the size", ["Query", "happi", "Floor"], _growth_rows(connection, options))
    table("Cancelling", ["Query", "Longest delay after statement_timeout, of 8"], _cancel_rows(connection))
