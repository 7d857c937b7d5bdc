"""HAVING and whole distributions, against the plain query."""

from __future__ import annotations

import math
from argparse import Namespace
from collections.abc import Iterator
from functools import partial

from benchmarks import workload
from benchmarks.harness import Connection, check, duration, interleaved, row, table, time_sql, times

_TOTALS = "SELECT count(*), sum(prob), bool_and(prob_low = prob_high) FROM {}"
_BY_SUBJECT = "SELECT subject{} FROM ppi GROUP BY subject {}"
_ROWS = 10_000


def _compared(connection: Connection, what: str, plain: str, sparql: str | None = None) -> list[str]:
    call, text = ("happi_query(%s, 'ppi')", sparql) if sparql else ("happi_sql(%s)", plain)
    count, _, is_exact = row(connection, _TOTALS.format(call), text)
    check(is_exact, what)
    calls = [f"SELECT count(q) FROM ({plain}) q"], [_TOTALS.format(call), text]
    floor, ours = interleaved([partial(time_sql, connection, *each) for each in calls])
    return [what, f"{count:,}", duration(floor), duration(ours), times(ours / floor)]


def _rows(connection: Connection) -> Iterator[list[str]]:
    if workload.shared_queries("core"):
        workload.ensure_graph(connection, "ppi")
        plain = _BY_SUBJECT.format("", "HAVING count(*) >= 10")
        yield _compared(connection, "`HAVING count(*) >= 10` over the subjects of `ppi`", plain)
        sparql = "SELECT ?s { ?s ?p ?o } GROUP BY ?s HAVING (COUNT(*) >= 10)"
        yield _compared(connection, "the same in SPARQL", plain, sparql)
        distinct = _BY_SUBJECT.format("", "HAVING count(DISTINCT object) >= 10")
        yield _compared(connection, "the same with `count(DISTINCT object)`", distinct)
        yield _compared(connection, "each subject's distribution of counts", _BY_SUBJECT.format(", count(*)", ""))
    connection.execute(f"""SELECT setseed(0.15); CREATE TABLE counted (id int PRIMARY KEY, value int, prob float8);
                           INSERT INTO counted SELECT n, 1 + n % 9, 1 - random() FROM generate_series(1, {_ROWS}) n;
                           SELECT happi_track('counted'); ANALYZE counted""")
    for aggregate in ("count(*)", "sum(value)", "max(id)"):
        plain = f"SELECT {aggregate} AS n FROM counted"
        yield _compared(connection, f"the distribution of `{aggregate}` over {_ROWS:,} rows", plain)
        check(math.isclose(row(connection, _TOTALS.format("happi_sql(%s)"), plain)[1], 1), aggregate)
    connection.execute("DROP TABLE counted")


def run(connection: Connection, _options: Namespace) -> None:
    table("Distributions", ["What", "Answers", "Plain", "happi", "Ratio"], _rows(connection))
