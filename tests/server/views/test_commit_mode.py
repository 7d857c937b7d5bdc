"""Views that are right when the writing transaction commits. test_concurrency.py has their races."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.database import Database, wait_until
from tests.support.views import counters, leftovers, problems

JOIN = "SELECT a.k FROM a JOIN b USING (k)"


def create(db):
    for name in "ab":
        db.run(f"CREATE TABLE {name} (k int PRIMARY KEY, prob float8); SELECT happi_track('{name}')")
        db.run("SELECT happi_create_sql_view(%s, %s, mode => 'commit')", f"of_{name}", f"TABLE {name}")
    db.run("SELECT happi_create_sql_view('v', %s, mode => 'commit')", JOIN)
    return db


@pytest.fixture
def tables(db):
    return create(db)


def shown(db):
    return db.rows("SELECT k, prob FROM v ORDER BY 1")


def test_all_changes_are_applied_once_at_the_commit(tables):
    tables.run("BEGIN; INSERT INTO a VALUES (1, 0.5), (2, 0.5); INSERT INTO b VALUES (1, 0.5); UPDATE b SET prob = 0.2")
    assert shown(tables) == []
    assert tables.value("SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()") == 0
    tables.run("COMMIT")
    assert shown(tables) == [(1, 0.1)] and counters(tables, "v") == {"added": 1}


def test_savepoints_and_constraints_made_immediate(tables):
    tables.run("BEGIN; SAVEPOINT s; INSERT INTO a VALUES (2, 0.5); ROLLBACK TO s; INSERT INTO a VALUES (1, 0.5)")
    tables.run("INSERT INTO b VALUES (1, 0.5), (2, 0.5); SAVEPOINT t; SET CONSTRAINTS ALL IMMEDIATE")
    assert shown(tables) == [(1, 0.25)]
    tables.run("UPDATE a SET prob = 1")
    assert shown(tables) == [(1, 0.5)]
    tables.run("ROLLBACK TO t; COMMIT")
    assert shown(tables) == [(1, 0.25)] and problems(tables) == []


@pytest.mark.parametrize("drop", ["SELECT happi_drop_view(name) FROM happi.views", "DROP TABLE v, of_a, of_b"])
def test_a_view_can_be_dropped_after_a_write(tables, drop):
    tables.run(f"BEGIN; INSERT INTO a VALUES (1, 0.5); {drop}; COMMIT")
    assert leftovers(tables) == []


def test_columns_can_swap_their_names_between_writes(tables):
    tables.run("""BEGIN; INSERT INTO a VALUES (1, 0.5); INSERT INTO b VALUES (1, 0.5), (2, 0.5);
                  ALTER TABLE a RENAME k TO x; ALTER TABLE a RENAME prob TO k; ALTER TABLE a RENAME x TO prob;
                  INSERT INTO a VALUES (2, 0.2); COMMIT""")
    assert shown(tables) == [(1, 0.25), (2, 0.1)]


def test_writers_in_opposite_orders_never_deadlock(tables, connect):
    both_ready = threading.Barrier(2)

    def write(db, order):
        for k in range(15):
            db.run("BEGIN")
            # As Django's update_or_create does.
            db.run(f"SELECT FROM {order[0]} WHERE k = %s FOR UPDATE", k)
            for name, key in zip(order, (k, k + 100), strict=True):
                db.run(f"INSERT INTO {name} VALUES (%s, 0.5)", key)
            both_ready.wait(60)
            db.run("COMMIT")

    with ThreadPoolExecutor() as pool:
        list(pool.map(write, (connect(), connect()), ("ab", "ba")))
    assert len(shown(tables)) == 30 and problems(tables) == []


def test_a_row_lock_beside_a_plain_update(tables, connect):
    tables.run("INSERT INTO a VALUES (1, 0.5); INSERT INTO b VALUES (1, 0.5)")
    other = connect()
    tables.run("BEGIN; SELECT FROM a FOR UPDATE")
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(other.run, "UPDATE a SET prob = prob / 2")
        wait_until(lambda: tables.value("SELECT pg_blocking_pids(%s)", other.pid))
        tables.run("UPDATE a SET prob = 0.8; COMMIT")
        waiting.result()
    assert shown(tables) == [(1, 0.2)]


def test_prepared_transactions(own_cluster):
    with Database(own_cluster.dsn) as db:
        db.run("ALTER SYSTEM SET max_prepared_transactions = 2")
    own_cluster.stop()
    own_cluster.start()
    with Database(own_cluster.dsn) as db, Database(own_cluster.dsn) as other, ThreadPoolExecutor() as pool:
        create(db).run("BEGIN; INSERT INTO a VALUES (1, 0.5); PREPARE TRANSACTION 'first'")
        waiting = pool.submit(other.run, "INSERT INTO b VALUES (1, 0.5), (2, 0.5)")
        wait_until(lambda: db.value("SELECT pg_blocking_pids(%s)", other.pid))
        db.run("COMMIT PREPARED 'first'")
        waiting.result()
        db.run("BEGIN; INSERT INTO a VALUES (2, 0.5); PREPARE TRANSACTION 'second'")
        db.run("ROLLBACK PREPARED 'second'")
        assert shown(db) == [(1, 0.25)] and problems(db) == []


def test_statement_timeout_holds_at_the_commit(db):
    db.run("""CREATE TABLE u (id int PRIMARY KEY, prob float8);
              SELECT happi_track('u'), happi_create_sql_view('v', 'TABLE u', mode => 'commit');
              CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(60); RETURN NULL; END';
              CREATE TRIGGER slow AFTER INSERT ON v FOR EACH ROW WHEN (NEW.id = 1) EXECUTE FUNCTION slow()""")
    db.run("SET statement_timeout = '1s'")
    assert "57014 canceling statement due to statement timeout" in db.error("INSERT INTO u VALUES (1, 0.5)")
    db.run("SET statement_timeout = '1min'")
    db.run("INSERT INTO u VALUES (2, 0.5)")
    assert db.rows("SELECT id FROM v") == [(2,)]


def test_statement_timeout_holds_while_a_commit_waits_for_its_turn(tables, connect):
    other = connect()
    other.run("BEGIN; SELECT happi_refresh('of_a')")
    tables.run("SET statement_timeout = '500ms'; SET lock_timeout = '1min'")
    assert "statement timeout" in tables.error("INSERT INTO a VALUES (1, 0.5)")
