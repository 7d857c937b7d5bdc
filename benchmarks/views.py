"""Live views: making them, and keeping them against rebuilding them."""

from __future__ import annotations

import random
import statistics
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from benchmarks import workload
from benchmarks.harness import Connection, check, duration, interleaved, row, seconds, share, table, time_sql, times
from benchmarks.workload import Query
from happi_pg.loading.options import Fact

_KINDS = ("update", "delete", "insert")
_ONE_FACT_CHANGES = 100
_JOB_HEADER = [
    "Rows",
    "View",
    "A row, of the first 1,000",
    "Of the last 1,000",
    "The commit",
    "The whole, over that with no view",
]


class Bench:
    def __init__(self, connection: Connection, query: Query) -> None:
        workload.ensure_graph(connection, query.graph)
        self.connection, self.query, self.graph = connection, query, query.graph
        self.rng = random.Random(1)
        predicates = [pattern[1][1:-1] for pattern in query.patterns]
        # Only facts that the view could use: the others would flatter it.
        (self.ids,) = row(
            connection, f"SELECT array_agg(id ORDER BY id) FROM {self.graph} WHERE predicate = ANY (%s)", predicates
        )

    def create(self, mode: str = "immediate") -> float:
        return time_sql(
            self.connection, "SELECT happi_create_view('v', %s, %s, mode => %s)", self.query.sparql, self.graph, mode
        )

    @contextmanager
    def viewed(self, mode: str = "immediate") -> Iterator[None]:
        self.create(mode)
        self.connection.execute("VACUUM ANALYZE")
        yield
        self.connection.execute("SELECT happi_refresh('v')")
        check(not self.connection.execute("SELECT happi_verify('v')").fetchall(), f"the view of {self.query.name}")
        self.connection.execute("DROP TABLE v")

    def rebuild(self) -> float:
        elapsed = time_sql(self.connection, "SELECT happi_refresh('v', rebuild => true)")
        self.connection.execute("VACUUM")
        return elapsed

    def change(self, count: int) -> list[float]:
        """Updates, deletes and inserts again some facts, and leaves the graph as it was."""
        run, graph = partial(time_sql, self.connection), self.graph
        chosen = "'{" + ",".join(map(str, self.rng.sample(self.ids, count))) + "}'"
        run(f"CREATE TEMP TABLE IF NOT EXISTS saved (LIKE {graph}); DELETE FROM saved")
        run(f"INSERT INTO saved SELECT * FROM {graph} WHERE id = ANY ({chosen})")
        return [
            run(f"UPDATE {graph} SET prob = prob * 0.9 WHERE id = ANY ({chosen})"),
            run(f"DELETE FROM {graph} WHERE id = ANY ({chosen})"),
            run(f"INSERT INTO {graph} TABLE saved"),
        ]

    def median_change(self, count: int, rounds: int) -> list[float]:
        return _medians([self.change(count) for _ in range(rounds)])


def _medians(rounds: Sequence[Sequence[float]]) -> list[float]:
    return [statistics.median(column) for column in zip(*rounds, strict=True)]


def _creation_row(bench: Bench) -> list[str]:
    ids = ", ".join(f"t{number}.id AS id{number}" for number in range(len(bench.query.patterns)))
    listing = f"SELECT {ids} FROM {bench.query.join().partition(' FROM ')[2].partition(' GROUP BY')[0]}"

    def then_drop(measure: Callable[[], float]) -> float:
        elapsed = measure()
        bench.connection.execute("DROP TABLE v")
        return elapsed

    plain = partial(time_sql, bench.connection, f"CREATE TABLE v AS {listing}; CREATE INDEX ON v (id0)")
    baseline, ours = interleaved([partial(then_drop, plain), partial(then_drop, bench.create)])
    return [bench.query.name, duration(baseline), duration(ours), times(ours / baseline)]


def _change_rows(bench: Bench) -> Iterator[list[str]]:
    sizes = {"one fact": (1, _ONE_FACT_CHANGES // 3)}
    sizes |= {f"{percent}%": (len(bench.ids) * percent // 100, 3 if percent == 1 else 1) for percent in (1, 5, 20, 100)}
    with bench.viewed():
        rounds = [[[bench.rebuild()], *(bench.median_change(*size) for size in sizes.values())] for _ in range(3)]
    (rebuild,), *changes = (_medians(column) for column in zip(*rounds, strict=True))
    for label, medians in zip(sizes, changes, strict=True):
        yield [bench.query.name, duration(rebuild), label, *(f"{duration(t)} ({share(t, rebuild)})" for t in medians)]


def _scaling_row(connection: Connection, facts: int) -> list[str]:
    small, large = (Bench(connection, workload.generated_queries(size)[2]) for size in (facts // 10, facts))
    with small.viewed():
        connection.execute("ALTER TABLE v RENAME TO smaller")
        with large.viewed():
            rounds = [(small.change(1), large.change(1)) for _ in range(_ONE_FACT_CHANGES)]
        connection.execute("ALTER TABLE smaller RENAME TO v")
    before, after = (_medians(column) for column in zip(*rounds, strict=True))
    return [
        large.query.name,
        *(f"{duration(a)} to {duration(b)} ({times(b / a)})" for a, b in zip(before, after, strict=True)),
    ]


def _deferred_row(connection: Connection, query: Query) -> list[str]:
    benches = []
    for name in ("without_view", "with_view"):
        connection.execute("SELECT happi_create_graph(%s)", [name])
        workload.copy_facts(connection, name, workload.facts_of(query.graph))
        benches.append(Bench(connection, replace(query, graph=name)))
    with benches[1].viewed("deferred"):
        rounds = [[bench.change(1000) for bench in benches] for _ in range(31)]
    connection.execute("DROP TABLE without_view, with_view")
    plain, logged = (_medians(column) for column in zip(*rounds, strict=True))
    return [
        query.name,
        *(f"{duration(a)} to {duration(b)} ({times(b / a)})" for a, b in zip(plain, logged, strict=True)),
    ]


def _jobs() -> dict[str, list[Fact]]:
    """Among random edges a later row makes more answers. Separate paths show a row's cost with that held level."""
    rng = random.Random(1)
    return {
        "random edges": [
            (f"n{rng.randrange(2000)}", rng.choice("pq"), f"n{rng.randrange(2000)}", 0.5) for _ in range(4000)
        ],
        "separate paths": [
            fact for n in range(2000) for fact in ((f"a{n}", "p", f"b{n}", 0.5), (f"b{n}", "q", f"c{n}", 0.5))
        ],
    }


def _job_rows(connection: Connection, name: str, facts: list[Fact]) -> Iterator[list[str]]:
    insert = "INSERT INTO job (subject, predicate, object, prob) VALUES (%s, %s, %s, %s)"

    def job(mode: str | None) -> list[float]:
        """The seconds of each quarter, and of the commit."""
        connection.execute("SELECT happi_create_graph('job')")
        if mode:
            sparql = "SELECT ?a ?c { ?a <p> ?b . ?b <q> ?c }"
            connection.execute("SELECT happi_create_view('v', %s, 'job', mode => %s)", [sparql, mode])
        connection.execute("BEGIN")
        write = partial(connection.cursor().executemany, insert)
        times_taken = [seconds(partial(write, facts[start : start + 1000])) for start in range(0, 4000, 1000)]
        times_taken.append(time_sql(connection, "COMMIT"))
        check(not (mode and connection.execute("SELECT happi_verify('v')").fetchall()), f"the job in {mode}")
        connection.execute("DROP TABLE IF EXISTS v, job")
        return times_taken

    modes = {"none": None, "`commit`": "commit", "`immediate`": "immediate"}
    rounds = [[job(mode) for mode in modes.values()] for _ in range(3)]
    medians = [_medians(runs) for runs in zip(*rounds, strict=True)]
    plain = medians[0]
    for label, (first, *rest, last, commit) in zip(modes, medians, strict=True):
        total = sum([first, *rest, last, commit])
        yield [name, label, duration(first / 1000), duration(last / 1000), duration(commit), times(total / sum(plain))]


def run(connection: Connection, options: Namespace) -> None:
    queries = [*workload.named("nell-outfits", "ppi-pairs"), workload.generated_queries(options.facts // 10)[2]]
    benches = [Bench(connection, query) for query in queries]
    table(
        "Creating a view", ["View", "Its derivations' ids, indexed", "The view", "Ratio"], map(_creation_row, benches)
    )
    table(
        "Changes to an immediate view's facts, and their share of a rebuild",
        ["View", "Rebuild", "Change", *_KINDS],
        (cells for bench in benches for cells in _change_rows(bench)),
    )
    title = f"One-fact changes, from {options.facts // 10:,} to {options.facts:,} facts"
    table(title, ["View", *_KINDS], [_scaling_row(connection, options.facts)])
    title = "Writing 1,000 rows, without and with a deferred view"
    table(title, ["View", *_KINDS], (_deferred_row(connection, query) for query in queries[-2:]))
    table(
        "A job of 4,000 inserts in one transaction, into an empty graph",
        _JOB_HEADER,
        (cells for name, facts in _jobs().items() for cells in _job_rows(connection, name, facts)),
    )
