import subprocess
import sys
from contextlib import contextmanager

from tests.support import oracle

WRITES = """INSERT INTO {0} (subject, predicate, object, prob) VALUES ('DEL', 'A1', 'MUN', 0.2);
            UPDATE {0} SET prob = 0.6 WHERE id = 2; DELETE FROM {0} WHERE id = 5"""

# What migrations start with: some have one line, and some all that pg_dump writes.
MIGRATION_SETTINGS = [
    "SET check_function_bodies = off",
    "SET check_function_bodies = off; SET row_security = off; SET client_min_messages = warning",
]


def assert_right(db, name, sparql, threshold=0.0, graph="triples", relative=True):
    """Compares a view, both ways, with the answers in every possible world of the graph as it is now."""
    facts = db.rows(
        f"""SELECT subject, predicate, object, prob::float8 FROM {graph}
            WHERE num_nulls(subject, predicate, object) = 0 ORDER BY 1, 2, 3, 4"""
    )
    expected = oracle.sparql_answers(sparql, facts)
    passing = {answer: prob for answer, prob in expected.items() if prob >= threshold * (1 - 1e-15)}
    oracle.assert_same(db.table_answers(f"SELECT * FROM {name}"), passing, relative)
    assert db.value(f"SELECT count(*) FROM {name} WHERE prob_low <> prob OR prob_high <> prob") == 0


def counters(db, name):
    return {key: count for key, count in db.views("counters")[name].items() if count}


def mode_on(db, mode):
    """That mode, or else the one that the database has in its place."""
    return mode if db.has_extension or mode == "manual" else "deferred"


def leftovers(db):
    return db.rows(
        r"""SELECT relname::text FROM pg_class WHERE relname LIKE '\_view\_%'
            UNION ALL SELECT proname FROM pg_proc WHERE proname ~ '^_view_[0-9a-f]{12}'
            UNION ALL SELECT tgname FROM pg_trigger WHERE tgname LIKE 'happi%'
            UNION ALL SELECT id FROM happi._views"""
    )


def assert_follows_writes(db, graph="triples", view="v"):
    """For the flights and their one-stop connections."""
    db.run(WRITES.format(graph))
    assert sorted(row[:3] for row in db.rows(f"TABLE {view}")) == [("DEL", "BAR", 0.544), ("SIN", "MUN", 0.6256)]
    assert db.rows("SELECT * FROM happi_verify(%s)", view) == []


def create_partitioned(db):
    db.run("""
        CREATE TABLE parts (id int PRIMARY KEY, subject text, predicate text, object text, prob real)
            PARTITION BY RANGE (id);
        CREATE TABLE first PARTITION OF parts FOR VALUES FROM (1) TO (10);
        INSERT INTO parts VALUES (1, 'a', 'p', 'b', 0.5);
        SELECT happi_attach('parts');
        SELECT happi_create_view('pv', 'SELECT ?s { ?s <p> ?o }', 'parts')""")


def stale(db):
    return sorted(name for name, is_stale in db.views("stale").items() if is_stale)


def problems(db):
    return [(name, row[0]) for name in db.views("mode") for row in db.verify(name)]


@contextmanager
def watching(dsn, log, *arguments):
    """Runs `happi refresh --watch`, whose messages go to the file `log`."""
    command = [sys.executable, "-m", "happi_pg", "refresh", "--dsn", dsn, "--watch", "0.02", *arguments]
    with log.open("a") as errors, subprocess.Popen(command, stderr=errors) as watcher:
        try:
            yield watcher
        finally:
            watcher.kill()
