"""Four writers, mixed changes, and views that must come out right."""

from __future__ import annotations

import random
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from benchmarks.harness import Connection, check, connect, duration, row, seconds, table

_WRITERS = 4
_CHANGES = 100_000
_IDS, _NODES = 3_000, 1_000
_VIEWS = [
    ("soak_path", "SELECT ?a ?c { ?a <p> ?b . ?b <q> ?c }", 0.3, "immediate"),
    ("soak_optional", "SELECT ?a ?c { ?a <q> ?b OPTIONAL { ?b <q> ?c } }", 0, "immediate"),
    ("soak_deferred", "SELECT ?a { ?a ?p ?b . ?b <p> ?c }", 0, "deferred"),
]


def _write(dsn: str, seed: int) -> tuple[int, int]:
    """Returns how many rows were changed for good, and in how many statements. Any error ends the benchmark."""
    rng = random.Random(seed)
    changed = statements = 0
    with connect(dsn) as connection:
        while changed < _CHANGES / _WRITERS:
            is_undone = rng.random() < 0.05
            with connection.transaction(force_rollback=is_undone):
                for _ in range(rng.randint(1, 3)):
                    count = connection.execute(_statement(rng)).rowcount
                    changed += count * (not is_undone)
                    statements += 1
            if rng.random() < 0.01:
                connection.execute("SELECT happi_refresh('soak_deferred')")
    return changed, statements


def _statement(rng: random.Random) -> str:
    ids = rng.sample(range(_IDS), rng.choice([1, 1, 5, 40]))
    chosen = f"id IN ({', '.join(map(str, ids))})"
    rows = (
        f"({n}, {rng.randrange(_NODES)}, '{rng.choice('pq')}', {rng.randrange(_NODES)}, {rng.random()})" for n in ids
    )
    upsert = f"INSERT INTO soak VALUES {', '.join(rows)} ON CONFLICT (id) DO UPDATE SET object = excluded.object"
    return rng.choice(
        [upsert, upsert, f"UPDATE soak SET prob = 1 - prob WHERE {chosen}", f"DELETE FROM soak WHERE {chosen}"]
    )


def run(connection: Connection, _options: Namespace) -> None:
    connection.execute("SELECT happi_create_graph('soak')")
    for view in _VIEWS:
        connection.execute("SELECT happi_create_view(%s, %s, 'soak', %s, %s)", view)
    totals: list[tuple[int, int]] = []
    with ThreadPoolExecutor(_WRITERS) as pool:
        elapsed = seconds(lambda: totals.extend(pool.map(partial(_write, connection.info.dsn), range(_WRITERS))))
    connection.execute("SELECT happi_refresh('soak_deferred')")
    problems, rebuilds = row(
        connection,
        """SELECT sum((SELECT count(*) FROM happi_verify(name))), sum((counters -> 'rebuilds')::int)
           FROM happi.views WHERE graph = 'soak' """,
    )
    check(problems == 0, "the views after the soak")
    connection.execute("DROP TABLE soak")
    changed, statements = map(sum, zip(*totals, strict=True))
    header = ["Writers", "Rows changed", "Statements", "Time", "Rebuilds", "Rows from `happi_verify`"]
    table("Soak", header, [[_WRITERS, f"{changed:,}", f"{statements:,}", duration(elapsed), rebuilds, problems]])
