"""Processes die in the middle of maintenance. Each test kills only what runs in its own cluster."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import psycopg
import pytest

from tests.support import oracle
from tests.support.database import Database, children_of, needs_ganak, wait_until

WRITE = """INSERT INTO triples (subject, predicate, object, prob)
           VALUES ('n1', 'r', 'new', 0.5), ('new', 'r', 'n1', 0.5), ('n1', 'r', 'n1', 0.001)"""


def reconnect(cluster):
    with suppress(psycopg.OperationalError):
        return Database(cluster.dsn)


def is_alive(pid):
    with suppress(FileNotFoundError, ProcessLookupError):
        return ") Z " not in Path(f"/proc/{pid}/stat").read_text()
    return False


@pytest.mark.parametrize("victim", ["ganak", "backend, politely", "backend", "server"])
@needs_ganak
def test_nothing_committed_is_lost(own_cluster, victim):
    with Database(own_cluster.dsn) as db:
        db.run("DROP TABLE IF EXISTS triples")
        db.graph([])
        db.run("SELECT happi_create_view('easy', 'SELECT ?a { ?a <r> ?b . ?b <r> ?a }')")
        db.run("SELECT happi_create_view('later', 'SELECT ?a ?b { ?a <r> ?b }', mode => 'deferred')")
        # An answer that stays hard holds the writer in maintenance for a second, with Ganak running.
        db.run("SELECT happi_create_view('hard', %s)", oracle.TRIANGLE)
        committed = oracle.tangled_graph(22)
        db.insert(committed)
        with ThreadPoolExecutor() as pool:
            writing = pool.submit(db.run, WRITE)
            (child,) = wait_until(lambda: children_of(db.pid))
            if victim == "server":
                own_cluster.stop("immediate")
            else:
                os.kill(
                    int(child) if victim == "ganak" else db.pid,
                    signal.SIGTERM if "politely" in victim else signal.SIGKILL,
                )
            assert (writing.exception() is None) == (victim == "ganak")
    wait_until(lambda: not is_alive(child))
    if victim == "server":
        own_cluster.start()
    if victim == "backend":
        # The server restarts all its processes, and a connection made before that would be cut.
        wait_until(lambda: "reinitializing" in own_cluster.log.read_text())
    with wait_until(lambda: reconnect(own_cluster)) as db:
        assert db.value("SELECT count(*) FROM triples") == len(committed) + 3 * (victim == "ganak")
        db.run("SELECT happi_refresh('later')")
        assert db.rows("SELECT name, problem FROM happi.views, happi_verify(name)") == []
