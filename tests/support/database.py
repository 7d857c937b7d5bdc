import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import psycopg
import pytest

from happi_pg.client.cluster import postgres
from happi_pg.client.cluster.private import Cluster
from happi_pg.client.engines import choice
from happi_pg.client.target import command_session
from tests.support import command_server

ROOT = Path(__file__).parents[2]
SHARED = Path(os.environ.get("HAPPI_SHARED", ROOT.parent / "shared"))
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason=f"no shared data in {SHARED}; set HAPPI_SHARED")
GANAK_HAS_A_BUILD = max(sys.version_info.minor, int(postgres.find().python_version.split(".")[1])) < 14
needs_ganak = pytest.mark.skipif(not GANAK_HAS_A_BUILD, reason="Ganak has no build for Python 3.14 or later")

FLIGHTS = [
    ("SIN", "A1", "DEL", 0.8),
    ("SIN", "A2", "DEL", 0.7),
    ("DEL", "A2", "MUN", 0.6),
    ("MUN", "A2", "BAR", 0.8),
    ("MUN", "A4", "JFK", 0.6),
]
ONE_STOP = "SELECT ?city1 ?city3 WHERE { ?city1 ?x1 ?city2 . ?city2 ?x2 ?city3 }"
EXACT_METHODS = ["auto", "flat", "compile", "paper", "worlds"]
_MOST_BACKEND_KILOBYTES = 100_000


class _ScratchCluster(Cluster):
    """It need not survive a power cut, so neither initdb nor the server waits for files to reach the disk."""

    def run_tool(self, system, tool, *arguments):
        if tool == "initdb":
            arguments = ("--no-sync", *arguments)
        super().run_tool(system, tool, *arguments)

    def _initialise(self, system):
        super()._initialise(system)
        with (self.data / "postgresql.conf").open("a") as settings:
            settings.write("fsync = off\n")


@contextmanager
def scratch_folder():
    """pytest's own folders are closed to the user that a server runs as under root."""
    folder = Path(tempfile.mkdtemp(prefix="happi-test-"))
    folder.chmod(0o755)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def running_cluster():
    with scratch_folder() as folder:
        cluster = _ScratchCluster(folder)
        cluster.start()
        try:
            yield cluster
        finally:
            cluster.stop("immediate")


def happi(*arguments, **options):
    if options.keys() <= {"input", "text"}:
        return command_server.run(list(map(str, arguments)), **options)
    command = [sys.executable, "-m", "happi_pg", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, **{"text": True, "timeout": 120, **options})


@contextmanager
def engine_of(db):
    session = command_session(db.connection)
    with session.reading():
        yield choice.default(session)


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.005)
    return result


def needs_version(db, major):
    if db.connection.info.server_version < major * 10_000:
        pytest.skip(f"needs PostgreSQL {major}")


def children_of(pid):
    return Path(f"/proc/{pid}/task/{pid}/children").read_text().split()


class Database:
    has_extension = True

    def __init__(self, dsn):
        self.dsn = dsn
        self.connection = psycopg.connect(dsn, autocommit=True, prepare_threshold=None)
        self.pid = self.connection.info.backend_pid
        self.notices = []
        self.connection.add_notice_handler(
            lambda d: self.notices.append(f"{d.severity}: {d.message_primary} {d.message_hint or ''}")
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.connection.close()

    def reconnect_if_bloated(self):
        """PL/pgSQL keeps the plans of every trigger that it has ever run, and all DDL goes through that list."""
        status = Path(f"/proc/{self.pid}/status")
        found = status.exists() and re.search(r"RssAnon:\s*([0-9]+) kB", status.read_text())
        if found and int(found[1]) > _MOST_BACKEND_KILOBYTES:
            self.connection.close()
            self.__init__(self.dsn)

    def run(self, sql, *arguments):
        return self.connection.execute(sql, arguments or None)

    def rows(self, sql, *arguments):
        return self.run(sql, *arguments).fetchall()

    def value(self, sql, *arguments):
        ((value,),) = self.rows(sql, *arguments)
        return value

    def error(self, sql, *arguments):
        """The statement's error as one line, SQLSTATE first."""
        with pytest.raises(psycopg.Error) as caught:
            self.run(sql, *arguments)
        diag = caught.value.diag
        assert "Traceback" not in str(caught.value)
        assert diag.sqlstate != "XX000", diag.message_primary
        return " ".join(filter(None, [diag.sqlstate, diag.message_primary, diag.message_detail, diag.message_hint]))

    # hosts.CoreDatabase has these too, without the extension.

    def create_graph(self, name="triples"):
        self.run("SELECT happi_create_graph(%s)", name)

    def track(self, table, prob="prob"):
        self.run("SELECT happi_track(%s, %s)", table, prob)

    def correlate(self, table, exclusive_by=None, together_by=None):
        self.run("SELECT happi_correlate(%s, %s, %s)", table, exclusive_by, together_by)

    def sparql_rows(self, sparql, graph="triples", threshold=0.0, method="auto"):
        return self.rows("SELECT * FROM happi_query(%s, %s, %s, %s)", sparql, graph, threshold, method)

    def sql_rows(self, sql, method="auto"):
        return self.rows("SELECT * FROM happi_sql(%s, method => %s)", sql, method)

    def typed_sql_rows(self, sql):
        """The same, by the way that gives typed columns."""
        return self.rows_as_json(self.value("SELECT happi_sql_compile(%s)", sql))

    def expected_rows(self, query, graph=None):
        if graph:
            return self.rows("SELECT * FROM happi_expected(%s, %s)", query, graph)
        return self.rows("SELECT * FROM happi_sql_expected(%s)", query)

    def traced_rows(self, query, graph=None, method="auto"):
        """Each answer, and the probability of its provenance."""
        if graph:
            return self.rows("SELECT answer, happi_prob(provenance, %s) FROM happi_trace(%s, %s)", method, query, graph)
        return self.rows("SELECT answer, happi_prob(provenance, %s) FROM happi_sql_trace(%s)", method, query)

    def create_view(self, name, query, graph=None, threshold=0, mode="deferred", method="auto"):
        if graph:
            return self.value(
                "SELECT happi_create_view(%s, %s, %s, %s, %s, %s)", name, query, graph, threshold, mode, method
            )
        return self.value("SELECT happi_create_sql_view(%s, %s, %s, %s, %s)", name, query, threshold, mode, method)

    def refresh(self, name, rebuild=False):
        self.run("SELECT happi_refresh(%s, %s)", name, rebuild)

    def verify(self, name):
        return self.rows("SELECT * FROM happi_verify(%s)", name)

    def drop_view(self, name):
        self.run("SELECT happi_drop_view(%s)", name)

    def attach(self, graph):
        self.run("SELECT happi_attach(%s)", graph)

    def views(self, column):
        """A column of happi.views, by the views' names."""
        return dict(self.rows(f"SELECT name, {column} FROM happi.views"))

    def rows_as_json(self, sql):
        """For a statement or a view whose last columns are the probability and its bounds."""
        select = "SELECT to_jsonb(x) - '{prob,prob_low,prob_high}'::text[], prob, prob_low, prob_high"
        return self.rows(f"{select} FROM ({sql}) x")

    def graph(self, facts, name="triples"):
        self.create_graph(name)
        self.insert(facts, name)

    def insert(self, facts, name="triples"):
        with self.connection.cursor().copy(f"COPY {name} (subject, predicate, object, prob) FROM STDIN") as copy:
            for fact in facts:
                copy.write_row(fact)

    def refill(self, facts):
        self.run("DELETE FROM triples")
        self.insert(facts)

    def answers(self, sparql, graph="triples", threshold=0.0, method="auto"):
        """Exact answers, as {sorted (variable, term) pairs: probability}."""
        rows = self.sparql_rows(sparql, graph, threshold, method)
        assert all(low == prob == high for _, prob, low, high in rows)
        found = {tuple(sorted(answer.items())): prob for answer, prob, _, _ in rows}
        assert len(found) == len(rows)
        return found

    def terms(self, sparql, **options):
        """The same, as {terms in the order of their variables' names: probability}."""
        return {tuple(term for _, term in key): prob for key, prob in self.answers(sparql, **options).items()}

    def table_answers(self, sql):
        """The same as `answers`, for SQL with a column for each variable."""
        cursor = self.run(sql)
        names = [column.name for column in cursor.description]
        variables = names[: names.index("prob")]
        rows = cursor.fetchall()
        found = {
            tuple(sorted((v, term) for v, term in zip(variables, row, strict=False) if term is not None)): row[
                len(variables)
            ]
            for row in rows
        }
        assert len(found) == len(rows)
        return found
