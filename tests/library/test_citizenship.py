"""The library shares a connection, a process and a server with its user."""

import decimal
import os
import pty
import signal
import subprocess
import sys
import threading
import time
import types
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
from psycopg.rows import dict_row

import happi_pg as happi
from happi_pg.client.driver import progress
from happi_pg.engine.queries import stages
from tests.support.database import ROOT, children_of, wait_until

ANN = "SELECT person FROM sighting WHERE person = 'Ann'"
SETTINGS = "SELECT name, setting FROM pg_settings ORDER BY 1"
in_the_client = pytest.mark.parametrize("way", ["core"])


@pytest.fixture
def another(db, way):
    """Opens connections of one's own to the same schema."""
    opened = []

    def connect(**options):
        opened.append(psycopg.connect(db.dsn, options="-c search_path=scratch", **options))
        return happi.connect(opened[-1], inference="auto" if way == "core" else way)

    yield connect
    for connection in opened:
        connection.close()


def test_calls_join_the_callers_transaction(db, lib, another):
    mine = another(row_factory=dict_row, cursor_factory=psycopg.RawCursor, client_encoding="LATIN1")
    run = mine.connection.execute
    assert mine.sql(ANN)[0].prob == 0.8 and mine.connection.info.transaction_status.name == "IDLE"
    run("INSERT INTO sighting VALUES (4, 'Ann', 'Bern', 0.5); SET LOCAL extra_float_digits = -3; SET LOCAL jit = on")
    before = run(SETTINGS).fetchall()
    mine.settings["work_mem"] = "77MB"
    assert mine.sql(ANN)[0].prob == 0.9 and lib.sql(ANN)[0].prob == 0.8
    assert mine.sql("SELECT $1 AS x, 1 / 3::float8 FROM alibi", ["😀"])[0][:2] == ("😀", 1 / 3)
    assert {row.count: row.prob for row in mine.sql("SELECT count(*) FROM alibi")} == pytest.approx({0: 0.3, 1: 0.7})
    with pytest.raises(happi.Error, match="division by zero"):
        mine.sql("SELECT 1 / (id - 1) FROM alibi")
    with pytest.raises(happi.Error, match="no column"):
        mine.track("alibi", "chance")
    mine.untrack("alibi")
    assert run(SETTINGS).fetchall() == before and run("SELECT name FROM pg_cursors").fetchall() == []
    mine.close()
    mine.connection.rollback()
    assert lib.sql("TABLE alibi")[0].prob == 0.7
    mine.untrack("alibi")
    mine.connection.rollback()
    assert lib.sql("TABLE alibi")[0].prob == 0.7


def test_with_a_dsn_each_call_commits(db, lib):
    with happi.connect(db.dsn) as own:
        own.untrack("scratch.alibi")
        assert db.rows("SELECT name FROM happi.tables") == [("sighting",)]
    with pytest.raises(happi.Error, match="closed"):
        own.sql(ANN)


@pytest.mark.parametrize("is_in_transaction", [False, True])
def test_a_query_of_several_statements_sees_one_snapshot(db, lib, another, is_in_transaction):
    """The aggregate is one stage and the join another. A writer gets in between, while the first waits for a lock."""
    db.run("""CREATE FUNCTION after_lock(n int) RETURNS int STABLE LANGUAGE sql
              AS 'SELECT n FROM pg_advisory_xact_lock_shared(42)'""")
    reader = another(autocommit=not is_in_transaction)
    reader.connection.execute("SELECT")
    query = "SELECT n, a.person FROM (SELECT sum(after_lock(id)) AS n FROM alibi) c, alibi a"
    db.run("SELECT pg_advisory_lock(42)")
    with ThreadPoolExecutor(1) as pool:
        try:
            asked = pool.submit(reader.sql, query)
            wait_until(lambda: db.value("SELECT count(*) FROM pg_locks WHERE objid = 42 AND NOT granted"))
            db.run("UPDATE alibi SET person = 'Cy', prob = 0.1")
        finally:
            db.run("SELECT pg_advisory_unlock(42)")
        assert list(asked.result()) == [(1, "Bob", 0.7, 0.7, 0.7)]


def test_a_query_that_waited_for_a_rewrite_reads_the_new_rows(db, lib, another):
    reader, writer = another(autocommit=True), another().connection
    writer.execute("TRUNCATE sighting; INSERT INTO sighting VALUES (1, 'Ann', 'Oslo', 0.25)")
    with ThreadPoolExecutor(1) as pool:
        asked = pool.submit(reader.sql, ANN)
        wait_until(
            lambda: db.value("SELECT count(*) FROM pg_locks WHERE relation = 'sighting'::regclass AND NOT granted")
        )
        writer.commit()
        assert asked.result()[0].prob == 0.25


@in_the_client
def test_threads_with_a_connection_each(lib, another):
    limit = sys.getrecursionlimit()

    def ask(number):
        mine = another(autocommit=True)
        query = "SELECT count(*) + $1 AS n FROM sighting WHERE id <= $2"
        return [max(mine.sql(query, [number, last]))[:2] for last in (1, 2, 3)]

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(ask, range(4)))
    assert found == [[(number + 1, 0.5), (number + 2, 0.3), (number + 3, 0.27)] for number in range(4)]
    assert sys.getrecursionlimit() == limit


def interrupt_when(condition):
    def wait_and_interrupt():
        wait_until(condition)
        os.kill(os.getpid(), signal.SIGINT)

    threading.Thread(target=wait_and_interrupt, daemon=True).start()


@pytest.mark.skipif(threading.current_thread() is not threading.main_thread(), reason="signals go to the main thread")
def test_ctrl_c_cancels_the_servers_work_and_its_own(db, lib, another, tangled):
    watcher = another(autocommit=True).connection
    state = "SELECT wait_event, state, now() - xact_start > '0.5 s' FROM pg_stat_activity WHERE pid = %s"
    interrupt_when(lambda: watcher.execute(state, [db.pid]).fetchone()[0] == "PgSleep")
    with pytest.raises(KeyboardInterrupt):
        lib.sql("SELECT id FROM alibi WHERE pg_sleep(1000) IS NOT NULL")
    assert watcher.execute(state, [db.pid]).fetchone()[1] == "idle"
    children = children_of(os.getpid())
    lib.settings["happi.answer_timeout"] = 0
    interrupt_when(lambda: watcher.execute(state, [db.pid]).fetchone()[2])
    with pytest.raises(KeyboardInterrupt):
        lib.sparql(tangled)
    assert watcher.execute(state, [db.pid]).fetchone()[1] == "idle" and children_of(os.getpid()) == children
    assert lib.sql(ANN)[0].prob == 0.8


@in_the_client
def test_statement_timeout_holds_for_the_clients_own_work(lib, tangled):
    lib.settings.update({"happi.answer_timeout": 0, "statement_timeout": "300ms"})
    with pytest.raises(happi.Error, match="statement timeout") as caught:
        lib.sparql(tangled)
    assert caught.value.sqlstate == "57014"


@in_the_client
def test_the_clients_work_does_not_count_as_idle(db, lib, another, monkeypatch):
    solve = stages.Run.solve
    monkeypatch.setattr(stages.Run, "solve", lambda *arguments: time.sleep(1.2) or solve(*arguments))
    mine = another(autocommit=True)
    mine.settings.update({"idle_in_transaction_session_timeout": "1s", "happi.shortcuts_off": "all"})
    assert mine.sql(ANN)[0].prob == 0.8


@in_the_client
def test_a_lost_connection(db, lib, another):
    mine = another(autocommit=True)
    db.run("SELECT pg_terminate_backend(%s, 5000)", mine.connection.info.backend_pid)
    for _ in range(2):
        with pytest.raises(happi.Error) as caught:
            mine.sql(ANN)
        assert caught.value.sqlstate in ("57P01", "08006")


SLOW = "SELECT id FROM alibi WHERE pg_sleep(0.25) IS NOT NULL"


@in_the_client
def test_progress_in_a_terminal_and_nowhere_else(lib, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_SECONDS_BEFORE_SHOWING", 0)
    lib.sql(SLOW)
    assert capsys.readouterr() == ("", "")
    ours, theirs = pty.openpty()
    with open(theirs, "w") as terminal, open(ours, "rb", buffering=0) as screen:
        monkeypatch.setattr(sys, "stderr", terminal)
        happi.connect(lib.connection, progress=False).sql(SLOW)
        print("end", file=terminal, flush=True)
        assert screen.read(4096) == b"end\r\n"
        lib.sql(SLOW)
        time.sleep(0.05)
        shown = screen.read(4096)
    assert shown.startswith(b"\r\x1b[Khappi: ") and shown.endswith(b" s\r\x1b[K")


@in_the_client
def test_progress_in_a_notebook(lib, monkeypatch):
    shown = []
    handle = types.SimpleNamespace(update=lambda bundle, raw: shown.append(bundle["text/plain"]))
    display = types.SimpleNamespace(display=lambda *_, **__: handle)
    shell = types.SimpleNamespace(kernel=None)
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(display=display, get_ipython=lambda: shell))
    monkeypatch.setattr(progress, "_SECONDS_BEFORE_SHOWING", 0)
    lib.sql(SLOW)
    assert shown[0].startswith("happi: ") and shown[-1] == ""


STATE = """
import decimal, gc, logging, os, random, signal, sys, threading, warnings
import psycopg, sqlglot

def state():
    return (sys.getrecursionlimit(), gc.isenabled(), gc.get_freeze_count(), list(warnings.filters), list(sys.path),
            dict(os.environ), signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGPIPE), random.getstate(),
            threading.active_count(), decimal.getcontext().prec, logging.getLogger("sqlglot").level,
            list(logging.getLogger("sqlglot").filters), list(logging.root.handlers), sqlglot.__file__,
            dict(psycopg.adapters._dumpers[psycopg.adapt.PyFormat.TEXT]).get(dict), sys.get_int_max_str_digits())

before = state()
import happi_pg as happi
assert [name for name in sys.modules if name.startswith("happi_pg.")] == []
with happi.connect(sys.argv[1]) as db:
    db.settings["search_path"] = "scratch"
    assert db.sql("SELECT sum(id) FROM sighting ORDER BY 1 DESC")[1][:2] == (6, 0.27)
    db.create_graph()
    assert len(db.sparql("ASK { ?a ?p ?b }")) == 0
assert state() == before, [pair for pair in zip(before, state()) if pair[0] != pair[1]]
assert not {"pandas", "numpy", "polars", "pyarrow", "rdflib", "click"} & sys.modules.keys()
"""


@in_the_client
def test_it_changes_nothing_in_the_process(db, lib):
    done = subprocess.run([sys.executable, "-c", STATE, db.dsn], cwd=ROOT, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


@in_the_client
def test_a_decimal_context_of_the_users_changes_no_sum(db, lib):
    with decimal.localcontext(decimal.Context(prec=2, traps=[decimal.Inexact, decimal.FloatOperation])):
        sums = {str(row.sum) for row in lib.sql("SELECT sum(id * 1000.001) FROM sighting WHERE id < 3")}
        means = {str(row.avg)[:8] for row in lib.sql("SELECT avg(id * 1000.001) FROM sighting WHERE id < 3")}
    assert sums == {"None", "1000.001", "2000.002", "3000.003"} and "1500.001" in means


@in_the_client
def test_what_needs_the_extension_is_refused_by_name(db, lib):
    with pytest.raises(happi.Error, match='inference="server" needs the extension') as caught:
        happi.connect(db.connection, inference="server").sql(ANN)
    assert caught.value.sqlstate == "0A000"


def test_bad_arguments_to_connect():
    for arguments, options, words in [
        ([7], {}, "psycopg.Connection"),
        (["host=/nowhere"], {}, "/nowhere"),
        (["no dsn"], {}, "missing"),
        ([], {"inference": "there"}, "there"),
    ]:
        with pytest.raises(happi.Error, match=words):
            happi.connect(*arguments, **options)
