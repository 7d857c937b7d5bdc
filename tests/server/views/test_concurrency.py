"""Each race, scripted on two connections, at each isolation level."""

from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from tests.support.database import Database, wait_until
from tests.support.views import assert_right

QUERY = "SELECT ?a ?c { ?a <x:p> ?b . ?b <x:q> ?c }"
FACTS = [("<x:a>", "<x:p>", "<x:b>", 0.5), ("<x:b>", "<x:q>", "<x:c>", 0.5)]
LEFT_HALF = "INSERT INTO triples VALUES (10, '<x:a>', '<x:p>', '<x:m>', 0.9)"
RIGHT_HALF = "INSERT INTO triples VALUES (11, '<x:m>', '<x:q>', '<x:c>', 0.8)"
EXTEND = "INSERT INTO triples VALUES (12, '<x:b>', '<x:q>', '<x:d>', 0.7)"
DELETE = "DELETE FROM triples WHERE id = 1"
REFRESH, REBUILD = "SELECT happi_refresh('v')", "SELECT happi_refresh('v', rebuild => true)"

levels = pytest.mark.parametrize("level", ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"])


def create(mode, name="v"):
    return f"SELECT happi_create_view('{name}', '{QUERY}', mode => '{mode}')"


def reweigh(fact):
    return f"UPDATE triples SET prob = prob / 2 WHERE id = {fact}"


@pytest.fixture(scope="module")
def other_connections(cluster):
    """A new connection takes longer to load the engine than a race takes."""
    with Database(cluster.dsn) as other, Database(cluster.dsn) as watcher:
        yield other, watcher


@pytest.fixture
def race(db, other_connections):
    db.graph(FACTS)
    other, watcher = other_connections
    other.reconnect_if_bloated()
    other.run("SET search_path = scratch, public")

    def has_commit_view():
        return watcher.value("SELECT bool_or(mode = 'commit') FROM happi._views")

    def attempt(statement, level):
        try:
            other.run(statement)
            other.run("COMMIT")
        except psycopg.errors.SerializationFailure:
            assert level != "READ COMMITTED"
            other.run("ROLLBACK")
            other.run(statement)

    def run(level, first, second, then=None):
        """`second` starts, from an older snapshot, while `first` is uncommitted. Returns whether it waited."""
        other.run(f"BEGIN ISOLATION LEVEL {level}; SELECT 1")
        db.run(f"BEGIN ISOLATION LEVEL {level}; {first}")
        with ThreadPoolExecutor() as pool:
            pending = pool.submit(attempt, second, level)
            wait_until(lambda: pending.done() or watcher.value("SELECT pg_blocking_pids(%s)", other.pid))
            waited = not pending.done()
            try:
                if then:
                    db.run(then)
                db.run("COMMIT")
            except psycopg.errors.SerializationFailure:
                # A writer of a view in the mode `commit` finds out only now.
                assert level == "SERIALIZABLE" or (level == "REPEATABLE READ" and not waited and has_commit_view())
                db.run("ROLLBACK")
                db.run(first)
            finally:
                db.connection.rollback()
            pending.result()
        return waited

    yield run
    other.connection.rollback()


WRITER_PAIRS = [
    (LEFT_HALF, RIGHT_HALF),
    (DELETE, EXTEND),
    (EXTEND, DELETE),
    (reweigh(1), reweigh(2)),
    (reweigh(1), EXTEND),
    ("TRUNCATE triples", EXTEND),
]


@levels
@pytest.mark.parametrize(("first", "second"), [*WRITER_PAIRS, (EXTEND, REBUILD), (REBUILD, EXTEND)])
def test_writers_of_an_immediate_view_take_turns(db, race, level, first, second):
    db.run(create("immediate"))
    assert race(level, first, second)
    assert_right(db, "v", QUERY)


@levels
@pytest.mark.parametrize(
    ("first", "second"),
    [*WRITER_PAIRS[:-1], (RIGHT_HALF, REFRESH), (REFRESH, RIGHT_HALF), (DELETE, REBUILD), (REBUILD, DELETE)],
)
def test_writers_of_a_deferred_view_never_wait(db, race, level, first, second):
    db.run(create("deferred"))
    db.run(LEFT_HALF.replace("10", "20"))
    assert not race(level, first, second)
    db.run(REFRESH)
    assert_right(db, "v", QUERY)


@levels
def test_two_refreshes(db, race, level):
    db.run(create("deferred"))
    db.run(EXTEND)
    assert race(level, REFRESH, f"{reweigh(1)}; {REFRESH}")
    assert_right(db, "v", QUERY)


@levels
@pytest.mark.parametrize("mode", ["immediate", "deferred"])
@pytest.mark.parametrize("creator_goes_first", [True, False])
def test_creation_and_a_writer(db, race, level, mode, creator_goes_first):
    assert race(level, *([create(mode), EXTEND] if creator_goes_first else [EXTEND, create(mode)]))
    if mode == "deferred":
        db.run(REFRESH)
    assert_right(db, "v", QUERY)


@levels
def test_creation_works_at_every_level_when_alone(db, level):
    db.graph(FACTS)
    for attempts_left in reversed(range(5)):
        try:
            db.run(f"BEGIN ISOLATION LEVEL {level}; {create('immediate')}; COMMIT")
            break
        except psycopg.errors.SerializationFailure:
            # Autovacuum's commits count too.
            assert attempts_left
            db.run("ROLLBACK")
    assert_right(db, "v", QUERY)


def test_several_views_and_crossed_rows_do_not_deadlock(db, race):
    for name in ("u", "v", "w"):
        db.run(create("immediate", name))
    assert race("READ COMMITTED", reweigh(1), f"{reweigh(2)}; {reweigh(1)}", then=reweigh(2))
    assert race("READ COMMITTED", "SELECT happi_refresh('w')", reweigh(1), then=reweigh(1))
    assert race("READ COMMITTED", reweigh(1), "SELECT happi_drop_view('u')", then=reweigh(2))
    for name in ("v", "w"):
        assert_right(db, name, QUERY)


@levels
@pytest.mark.parametrize("first", [EXTEND, REBUILD])
def test_readers_never_wait(db, race, level, first):
    db.run(create("immediate"))
    assert not race(level, first, "TABLE v; TABLE happi.views; SELECT happi_verify('v')")


@levels
@pytest.mark.parametrize(("first", "second"), [*WRITER_PAIRS, (EXTEND, REBUILD), (REBUILD, EXTEND)])
def test_writers_of_a_commit_view_overlap(db, race, level, first, second):
    db.run(create("commit"))
    assert race(level, first, second) == (first in (REBUILD, "TRUNCATE triples"))
    assert_right(db, "v", QUERY)
