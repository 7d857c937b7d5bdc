"""A postmaster that adopts orphans, as PID 1 does, restarts the server if one dies of a signal or exits above 1."""

import ctypes
import os
import re
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import psycopg
import pytest

from tests.support import oracle
from tests.support.database import Database, children_of, needs_ganak, running_cluster, wait_until

PR_SET_CHILD_SUBREAPER = 36

pytestmark = [needs_ganak, pytest.mark.skipif(sys.platform != "linux", reason="only Linux has subreapers")]


class AdoptingServer:
    def __init__(self, cluster):
        self.dsn, self.log = cluster.dsn, cluster.folder / "adopting.log"
        with Database(cluster.dsn) as db:
            db.graph(oracle.tangled_graph())
            bindir = db.value("SELECT setting FROM pg_config WHERE name = 'BINDIR'")
        cluster.stop()
        # At the second level of debugging, the postmaster logs every exit that it reaps.
        options = ["-h", "", "-k", cluster.socket_folder, "--fsync=off", "--log_min_messages=debug2"]
        owner = cluster.data.stat()
        cluster.make_private_folder(cluster.socket_folder)
        with self.log.open("w") as log:
            self.postmaster = subprocess.Popen(
                [f"{bindir}/postgres", "-D", cluster.data, *options],
                env={"PATH": cluster.system.search_path, "PYTHONDONTWRITEBYTECODE": "1"},
                cwd="/",
                user=owner.st_uid,
                group=owner.st_gid,
                stderr=log,
                preexec_fn=lambda: ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0),
            )

    def connect(self):
        with suppress(psycopg.OperationalError):
            return Database(self.dsn)

    def end_of(self, pid):
        """As the postmaster saw it. None if it has not reaped that process."""
        found = re.search(rf"\(PID {pid}\) (exited with exit code \d+|was terminated by signal)", self.log.read_text())
        return found and found[1]

    @contextmanager
    def counting(self):
        """Gives a connection whose query never ends, that query's future, and Ganak's process."""
        with wait_until(self.connect) as db, ThreadPoolExecutor() as pool:
            db.run("SET happi.answer_timeout = 0; SET statement_timeout = '1min'")
            query = pool.submit(db.run, "SELECT happi_prob(%s)", oracle.TRIANGLE)
            (child,) = wait_until(lambda: children_of(db.pid))
            wait_until(lambda: b"ganak_child" in Path(f"/proc/{child}/cmdline").read_bytes())
            yield db, query, int(child)


@pytest.fixture(scope="module")
def server(no_outside_server):
    with running_cluster() as cluster:
        server = AdoptingServer(cluster)
        yield server
        server.postmaster.send_signal(signal.SIGQUIT)
        server.postmaster.wait()


def has_loaded_ganak(pid):
    return "pyganak" in Path(f"/proc/{pid}/maps").read_text()


def is_gone(pid):
    return not Path(f"/proc/{pid}").exists()


@pytest.mark.parametrize("state", ["starting", "counting", "aborted"])
def test_a_terminated_backend_leaves_no_orphan(server, state):
    with wait_until(server.connect) as bystander, server.counting() as (db, query, child):
        if state == "starting":
            os.kill(child, signal.SIGSTOP)
        else:
            wait_until(lambda: has_loaded_ganak(child))
        if state == "aborted":
            os.kill(child, signal.SIGABRT)
            wait_until(lambda: ") Z " in Path(f"/proc/{child}/stat").read_text())
        assert bystander.value("SELECT pg_terminate_backend(%s)", db.pid)
        assert query.exception().sqlstate == "57P01"
        wait_until(lambda: server.end_of(db.pid) and is_gone(child))
        assert (server.end_of(child), bystander.value("SELECT 1")) == (None, 1)


def test_a_transaction_timeout_leaves_no_orphan(server):
    with wait_until(server.connect) as bystander:
        if bystander.connection.info.server_version < 170000:
            pytest.skip("transaction_timeout came with PostgreSQL 17")
        with server.counting() as (db, query, _):
            # The first query has loaded the libraries, so the second starts Ganak well before its timeout.
            db.connection.cancel_safe()
            assert query.exception().sqlstate == "57014"
            db.run("SET transaction_timeout = '1s'")
            assert db.error("SELECT happi_prob(%s)", oracle.TRIANGLE).startswith("25P04")
        wait_until(lambda: server.end_of(db.pid))
        assert "terminated by signal" not in server.log.read_text() and bystander.value("SELECT 1") == 1


@pytest.mark.parametrize("crash", [signal.SIGKILL, signal.SIGQUIT])
def test_the_orphan_of_a_crashed_backend_is_no_second_crash(server, crash):
    restarts = server.log.read_text().count("reinitializing")
    with server.counting() as (db, query, child):
        wait_until(lambda: has_loaded_ganak(child))
        # The postmaster signals a backend's whole group.
        os.killpg(db.pid, crash)
        assert query.exception()
    assert wait_until(lambda: server.end_of(child)) == "exited with exit code 1"
    wait_until(lambda: server.log.read_text().count("reinitializing") == restarts + 1)


def test_a_fast_shutdown_stays_clean(server):
    with server.counting() as (_, query, child):
        wait_until(lambda: has_loaded_ganak(child))
        server.postmaster.send_signal(signal.SIGINT)
        assert query.exception().sqlstate == "57P01"
    assert server.postmaster.wait() == 0
    assert is_gone(child) and server.end_of(child) is None
