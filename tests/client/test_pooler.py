"""Behind pgbouncer in transaction mode, where one client after another gets the same server connection."""

import shutil
import subprocess
from contextlib import suppress

import psycopg
import pytest
from psycopg.conninfo import make_conninfo

import happi_pg
from happi_pg.client import cli
from happi_pg.errors import HappiError
from tests.explorer.driving import running_explorer
from tests.support.database import Database, scratch_folder, wait_until
from tests.support.hosts import CoreDatabase
from tests.support.views import watching

PGBOUNCER = shutil.which("pgbouncer") or shutil.which("pgbouncer", path="/usr/sbin")
CONFIGURATION = """
[databases]
pooled = host={server} dbname=pooled user=postgres
core = host={server} dbname=without_extension user=ordinary_user
[pgbouncer]
listen_addr =
listen_port = 6432
unix_socket_dir = {folder}
auth_type = any
pool_mode = transaction
default_pool_size = 1
server_reset_query_always = {forgets}
"""
SESSION_STATE = """
    SELECT pg_backend_pid(), current_setting('search_path'), current_setting('extra_float_digits'),
           ARRAY(SELECT name FROM pg_settings WHERE source = 'session' AND name <> 'application_name' ORDER BY 1),
           ARRAY(SELECT statement FROM pg_prepared_statements), ARRAY(SELECT name FROM pg_cursors WHERE name <> ''),
           ARRAY(SELECT relname FROM pg_class WHERE relnamespace = pg_my_temp_schema()),
           ARRAY(SELECT objid FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid())
"""
# The database's extra_float_digits would round it to 15 digits.
PROB = 0.12345678901234566
MEDDLING = "SELECT set_config('work_mem', '1GB', false), pg_try_advisory_lock(7)"
MEDDLING_THAT_FAILS = "SELECT 1 / (1 - pg_try_advisory_lock(8)::int) AS x"


@pytest.fixture(scope="module")
def database(cluster, shared_connection):
    if not PGBOUNCER:
        pytest.skip("pgbouncer is not installed")
    shared_connection.run("CREATE DATABASE pooled")
    shared_connection.run("ALTER DATABASE pooled SET extra_float_digits = 0")
    with Database(cluster.direct_dsn("pooled")) as db:
        db.run('CREATE SCHEMA "Own schema"; CREATE EXTENSION happi SCHEMA "Own schema" CASCADE')
        yield db
    shared_connection.run("DROP DATABASE pooled WITH (FORCE)")


def connect(dsn):
    with suppress(psycopg.OperationalError):
        return Database(dsn)


@pytest.fixture(scope="module", params=["keeps", "forgets"])
def pooled(request, cluster, database):
    """Another client of the pooler. One that forgets resets the server connection after each transaction."""
    owner = cluster.data.stat()
    with scratch_folder() as parent:
        folder = parent / "socket"
        cluster.make_private_folder(folder)
        settings = parent / "pgbouncer.ini"
        forgets = int(request.param == "forgets")
        settings.write_text(CONFIGURATION.format(server=cluster.socket_folder, folder=folder, forgets=forgets))
        settings.chmod(0o644)
        with subprocess.Popen([PGBOUNCER, "-q", settings], user=owner.st_uid, group=owner.st_gid) as pooler:
            try:
                dsn = make_conninfo(host=str(folder), port=6432, dbname="pooled", user="postgres")
                with wait_until(lambda: connect(dsn)) as other:
                    yield other
            finally:
                pooler.kill()


def test_commands_leave_nothing_and_rely_on_nothing(pooled, tmp_path, capsys):
    before = pooled.rows(SESSION_STATE)

    def happi(command, *arguments):
        try:
            cli.happi.main([command, "--dsn", pooled.dsn, *map(str, arguments)], standalone_mode=False)
        finally:
            assert pooled.rows(SESSION_STATE) == before
        return capsys.readouterr().out

    facts = tmp_path / "facts.csv"
    facts.write_text(f"subject,predicate,object,prob\na,p,b,{PROB}\na,p,b,0.1\n")
    happi("load", facts, "--replace", "--duplicates", "max")
    assert str(PROB) in happi("query", "SELECT ?s { ?s ?p ?o }", "--output", "json", "--timeout", 60)
    assert "0.2111" in happi("query", "ASK { ?s ?p ?o }", "--data", facts)
    assert "0.1234" in happi("explain", "ASK { ?s ?p ?o }")
    happi("query", "--sql", MEDDLING)
    with pytest.raises(HappiError, match="division by zero"):
        happi("query", "--sql", MEDDLING_THAT_FAILS)
    assert "0.564" in happi("demo")
    assert "FAULT" not in happi("doctor")


def test_the_explorer_leaves_nothing_and_relies_on_nothing(pooled):
    before = pooled.rows(SESSION_STATE)
    with running_explorer(pooled.dsn) as explorer:
        # psycopg would prepare a statement on its sixth run.
        for _ in range(7):
            assert explorer.api("catalog")["database"] == "pooled"
        example = explorer.api("example")
        assert len(explorer.api("answers", **example)["rows"]) == 3
        explorer.api("answers", query=MEDDLING)
        assert explorer.post("/api/answers", query=MEDDLING_THAT_FAILS).json["sqlstate"] == "22012"
        assert pooled.rows(SESSION_STATE) == before
    pooled.run("DROP TABLE one_stop, flights, closure CASCADE")


@pytest.mark.client_host
def test_a_watcher_without_the_extension_leaves_nothing_and_relies_on_nothing(db, pooled, tmp_path):
    db.run("CREATE TABLE t (id int PRIMARY KEY, x int, prob float8)")
    db.track("t")
    with CoreDatabase(make_conninfo(pooled.dsn, dbname="core")) as other:
        before = other.rows(SESSION_STATE)
        other.create_view("scratch.v", "SELECT x FROM scratch.t GROUP BY x HAVING count(*) > 1")
        with watching(other.dsn, tmp_path / "log"):
            for number, prob in enumerate([0.25, 0.6875]):
                db.run("INSERT INTO t VALUES (%s, 1, 0.5), (%s, 1, 0.5)", number, number + 10)
                wait_until(lambda prob=prob: db.rows("SELECT prob FROM v") == [(prob,)])
            assert other.rows(SESSION_STATE) == before
    assert (tmp_path / "log").read_text() == ""


@pytest.mark.parametrize("inference", ["client", "server"])
def test_the_library_leaves_nothing_and_relies_on_nothing(pooled, inference):
    before = pooled.rows(SESSION_STATE)
    pooled.run(f"CREATE TABLE link AS SELECT n AS id, {PROB}::float8 AS prob FROM generate_series(1, 2) n")
    with happi_pg.connect(pooled.dsn, inference=inference) as db:
        db.track("link")
        db.settings["happi.seed"] = 7
        for _ in range(7):
            assert db.sql("SELECT id FROM link WHERE id = $1", [1])[0].prob == PROB
            assert pooled.rows(SESSION_STATE) == before
        assert db.sql("SELECT count(*) FROM link", top=1)[0][:2] == (0, pytest.approx((1 - PROB) ** 2))
        assert db.explain("SELECT id FROM link", {"id": 2}).prob == PROB
        assert pooled.rows(SESSION_STATE) == before
    pooled.run("DROP TABLE link")
