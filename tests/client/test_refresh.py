"""`happi refresh`, with the extension and without."""

import signal

import pytest
from psycopg.conninfo import make_conninfo

from tests.support import hosts
from tests.support.database import Database, happi, wait_until
from tests.support.views import watching

_SETUP = "CREATE TABLE t (id int PRIMARY KEY, x int, prob float8); INSERT INTO t VALUES (1, 1, 0.5)"


def create_views(db):
    """In the order of their names, the top one would come first, and the one that can fail before the lower one."""
    db.run(_SETUP)
    db.track("t")
    db.create_view("lower", "SELECT x FROM t")
    db.create_view("a_top", "SELECT x FROM lower")
    db.create_view("inverse", "SELECT 6 / x AS y FROM t")


def in_scratch(db, **options):
    return make_conninfo(db.dsn, options="-c search_path=scratch,public", **options)


def shown(db, view):
    return dict(row[:2] for row in db.rows(f"TABLE {view}"))


@pytest.mark.both_hosts
def test_once(db):
    create_views(db)
    db.run("INSERT INTO t VALUES (2, 2, 0.25)")
    done = happi("refresh", "--dsn", in_scratch(db), "a_top", "scratch.LOWER")
    assert (done.returncode, done.stderr) == (0, "Refreshed lower.\nRefreshed a_top.\n")
    assert shown(db, "a_top") == {1: 0.5, 2: 0.25} and shown(db, "inverse") == {6: 0.5}

    db.run("INSERT INTO t VALUES (3, 0, 0.1)")
    done = happi("refresh", "--dsn", in_scratch(db), "--rebuild")
    assert done.returncode == 1 and "could not refresh inverse: division by zero" in done.stderr
    assert shown(db, "a_top") == {0: 0.1, 1: 0.5, 2: 0.25} and db.views("counters")["a_top"]["rebuilds"] == 1

    for arguments, message in [
        (["t"], "t is not a live view"),
        (["missing", "--watch", 1], 'relation "missing" does not exist'),
        (["a b"], "invalid name syntax"),
        (["--watch", "nan"], "a number of seconds"),
    ]:
        done = happi("refresh", "--dsn", in_scratch(db), *arguments)
        assert done.returncode and message in done.stderr


@pytest.mark.both_hosts
def test_a_view_that_fails_is_reported_once_and_stops_no_other(db, tmp_path):
    create_views(db)
    log = tmp_path / "log"
    with watching(in_scratch(db, application_name="watcher"), log) as watcher:
        for number in range(2, 6):
            db.run("INSERT INTO t VALUES (%s, %s, 0.5)", number, number - 2)
            wait_until(lambda number=number: shown(db, "a_top").get(number - 2) == (0.75 if number == 3 else 0.5))
        db.run("DELETE FROM t WHERE x = 0")
        wait_until(lambda: "again" in log.read_text())
        assert shown(db, "inverse") == {6: 0.75, 3: 0.5, 2: 0.5}
        db.create_view("later", "SELECT id FROM t WHERE id > 5")
        db.run("INSERT INTO t VALUES (6, 1, 0.5)")
        wait_until(lambda: shown(db, "later"))
        watcher.send_signal(signal.SIGINT)
        assert watcher.wait() == 0
    assert log.read_text() == "error: could not refresh inverse: division by zero\nRefreshed inverse again.\n"
    assert not any(counters.get("rebuilds") for counters in db.views("counters").values())


@pytest.mark.client_host
def test_a_view_that_is_locked_holds_up_no_other(db, connect, tmp_path):
    create_views(db)
    db.run("INSERT INTO t VALUES (2, 2, 0.25)")
    log, blocker = tmp_path / "log", connect()
    blocker.run("BEGIN; LOCK inverse IN SHARE MODE")
    with watching(in_scratch(db), log):
        wait_until(lambda: 2 in shown(db, "a_top"))
        blocker.run("COMMIT")
        wait_until(lambda: 3 in shown(db, "inverse"))
    assert log.read_text() == ""


@pytest.mark.client_host
def test_two_watchers_of_which_one_is_killed_at_work(db, connect, tmp_path):
    create_views(db)
    log, blocker = tmp_path / "log", connect()
    waiting = "SELECT count(*) FROM pg_stat_activity WHERE application_name = %s AND wait_event_type = 'Lock'"
    db.run("INSERT INTO t VALUES (2, 2, 0.25)")
    # Writing the view is the last step, so by then the refresh has deleted the log.
    blocker.run("BEGIN; LOCK lower IN SHARE MODE")
    with watching(in_scratch(db, application_name="first"), log, "lower") as first:
        wait_until(lambda: db.value(waiting, "first"))
        with watching(in_scratch(db, application_name="second"), log, "lower"):
            wait_until(lambda: db.value(waiting, "second"))
            first.kill()
            first.wait()
            blocker.run("COMMIT")
            wait_until(lambda: shown(db, "lower") == {1: 0.5, 2: 0.25})
            with watching(in_scratch(db, application_name="third"), log, "lower"):
                for number in range(3, 60):
                    db.run("INSERT INTO t VALUES (%s, %s, 0.5)", number, number % 7)
                wait_until(lambda: db.views("pending_changes")["lower"] == 0)
    assert db.verify("lower") == [] and log.read_text() == ""


def test_a_watcher_is_idle_without_writes_and_survives_a_restart(own_cluster, tmp_path):
    with Database(own_cluster.dsn) as superuser:
        superuser.run("CREATE DATABASE core")
    with Database(own_cluster.direct_dsn("core")) as superuser:
        dsn = hosts.as_ordinary_role(superuser)
    log = tmp_path / "log"
    with hosts.CoreDatabase(dsn) as db:
        create_views(db)
    with watching(make_conninfo(dsn, application_name="watcher"), log):
        with Database(dsn) as db:
            # Several rounds in a row that ask only whether anything has been committed.
            last = "SELECT query_start, query FROM pg_stat_activity WHERE application_name = 'watcher'"
            idle_rounds = set()

            def has_idled():
                for started, query in db.rows(last):
                    idle_rounds.add(started) if "pg_current_snapshot()" in query[:50] else idle_rounds.clear()
                return len(idle_rounds) > 2

            wait_until(has_idled)
            db.run("BEGIN; INSERT INTO t VALUES (2, 2, 0.25); COMMIT")
        own_cluster.stop("immediate")
        wait_until(lambda: "will keep trying" in log.read_text())
        own_cluster.start()
        with Database(dsn) as db:
            db.run("INSERT INTO t VALUES (3, 3, 0.1)")
            wait_until(lambda: shown(db, "a_top") == {1: 0.5, 2: 0.25, 3: 0.1})
            wait_until(lambda: "Watching again." in log.read_text())


@pytest.mark.client_host
def test_the_doctor_judges_views_without_the_extension(db):
    create_views(db)
    db.run("ALTER TABLE t ALTER prob TYPE float8 USING prob / 2")
    report = happi("doctor", "--dsn", in_scratch(db)).stdout
    assert "FAULT view lower: the view is stale" in report and "happi refresh lower" in report
    assert happi("refresh", "--dsn", in_scratch(db)).returncode == 0
    done = happi("doctor", "--dsn", in_scratch(db))
    assert done.returncode == 0 and "ok    view a_top" in done.stdout
