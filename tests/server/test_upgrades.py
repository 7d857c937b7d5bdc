import os
import shutil
import subprocess
import sys

import pytest

import happi_pg
from happi_pg.client.cluster import install
from happi_pg.client.cluster.relocation import relocate
from tests.support.catalog import CATALOG
from tests.support.database import FLIGHTS, ONE_STOP, ROOT, Database, happi, running_cluster

ADD_E6 = "INSERT INTO triples (subject, predicate, object, prob) VALUES ('DEL', 'A1', 'MUN', 0.2)"


@pytest.fixture
def next_version(tmp_path):
    """A copy of the source, changed as a later release might change it."""
    for name in ("happi_pg", "sql"):
        shutil.copytree(ROOT / name, tmp_path / name)
    (tmp_path / "happi_pg" / "__init__.py").write_text('__version__ = "99.0.0"\n')
    (tmp_path / "sql" / "upgrades").mkdir(exist_ok=True)
    new_column = "ALTER TABLE happi._views ADD note text;\n"
    (tmp_path / "sql" / "upgrades" / f"{happi_pg.__version__}.sql").write_text(new_column)
    (tmp_path / "sql/core/1_schema/9_note.once.sql").write_text(new_column)
    new_function = "CREATE OR REPLACE FUNCTION happi_new() RETURNS int RETURN 1;"
    (tmp_path / "sql/extension/4_queries/9_new.sql").write_text(new_function)
    return tmp_path


def test_an_update_gives_the_catalog_of_a_fresh_install_and_views_live_on(next_version):
    with running_cluster() as cluster:
        check_update(cluster, next_version)


def check_update(own_cluster, next_version):
    with Database(own_cluster.dsn) as db:
        db.run("CREATE DATABASE old")
        db.run("CREATE DATABASE fresh")
    with Database(own_cluster.direct_dsn("old")) as old, Database(own_cluster.direct_dsn("fresh")) as fresh:
        old.run("CREATE EXTENSION happi CASCADE")
        old.graph(FLIGHTS)
        old.run("SELECT happi_create_view('v', %s)", ONE_STOP)
        old.run("CREATE TABLE kept AS SELECT * FROM happi_trace_view('v')")
        command = [sys.executable, "-m", "happi_pg", "start", "--data-dir", own_cluster.folder]
        subprocess.run(command, cwd=next_version, env={**os.environ, "PYTHONPATH": str(next_version)}, check=True)
        assert "ALTER EXTENSION happi UPDATE" in happi("doctor", "--dsn", old.dsn).stdout
        with Database(old.dsn) as not_yet_updated:
            assert len(not_yet_updated.answers(ONE_STOP)) == 3

        old.run("ALTER EXTENSION happi UPDATE")
        fresh.run("CREATE EXTENSION happi CASCADE")
        assert old.rows(CATALOG) == fresh.rows(CATALOG) and "happi 99.0.0" in str(old.rows(CATALOG))
        old.run(ADD_E6)
        assert old.value("SELECT max(prob) FROM v") == 0.6392 and old.rows("SELECT happi_verify('v')") == []
        assert old.value("SELECT max(happi_prob(provenance)) FROM kept") == 0.564


@pytest.mark.parametrize("damage", ["missing", "other version"])
def test_python_that_does_not_match_the_sql_is_named(own_cluster, damage):
    system = own_cluster.system
    package = install.python_folder(relocate(system, own_cluster.folder / f"postgresql-{system.major}")) / "happi_pg"
    original = (package / "__init__.py").read_text()
    (package / "__init__.py").unlink()
    try:
        if damage == "other version":
            (package / "__init__.py").write_text('__version__ = "0.0.1-other"')
        with Database(own_cluster.dsn) as db:
            error = db.error("SELECT happi_plus('e1', 'e2')")
        assert error.startswith("55000") and "happi install" in error and str(package) in error
        doctor = happi("doctor", "--dsn", own_cluster.dsn)
        assert doctor.returncode == 1 and "cannot be loaded" in doctor.stdout
    finally:
        (package / "__init__.py").write_text(original)


def test_a_view_of_a_later_format_is_refused(flights):
    flights.run("SELECT happi_create_view('v', %s)", ONE_STOP)
    flights.run("UPDATE happi._views SET format = format + 1")
    assert "made by a newer version" in flights.error(ADD_E6)


def test_dropping_the_extension_leaves_the_facts_writable(new_database):
    db = new_database()
    db.graph(FLIGHTS)
    db.run("SELECT happi_create_view('v', %s), happi_create_view('d', 'SELECT ?x {}', mode => 'deferred')", ONE_STOP)
    db.run("DROP EXTENSION happi CASCADE")
    db.run(ADD_E6)
    assert db.value("SELECT count(*) FROM triples") == 6
    assert db.value("SELECT count(*) FROM pg_trigger") == 0 and db.value("SELECT to_regnamespace('happi')") is None
    db.run("CREATE EXTENSION happi; SELECT happi_attach('triples')")
    assert max(db.answers(ONE_STOP).values()) == 0.6392


@pytest.mark.parametrize("encoding", ["LATIN1", "SQL_ASCII"])
def test_other_encodings_and_schemas(cluster, shared_connection, encoding):
    shared_connection.run(f"CREATE DATABASE encoded ENCODING {encoding} TEMPLATE template0")
    try:
        with Database(cluster.direct_dsn("encoded") + " client_encoding=UTF8") as db:
            if encoding == "LATIN1":
                assert "needs a database with the encoding UTF8" in db.error("CREATE EXTENSION happi CASCADE")
                return
            db.run('CREATE SCHEMA "Ext"; CREATE EXTENSION happi SCHEMA "Ext" CASCADE; SET search_path = public, "Ext"')
            db.graph([("Malmö", "p", "b", 0.5)])
            query = "SELECT ?s { ?s :p ?o FILTER(?s = 'Malmö') }"
            db.run("SELECT happi_create_view('v', %s)", query)
            db.run("UPDATE triples SET prob = 0.25")
            assert db.rows("SELECT s, prob FROM v") == [("Malmö", 0.25)] and db.rows("SELECT happi_verify('v')") == []
            assert db.value(db.value("SELECT happi_compile('ASK { ?s ?p ?o }')")) == 0.25
    finally:
        shared_connection.run("DROP DATABASE encoded WITH (FORCE)")


def test_every_public_function_is_described(db):
    described = db.rows("SELECT obj_description(oid, 'pg_proc') FROM pg_proc WHERE proname LIKE 'happi\\_%'")
    assert len(described) > 30 and all(text for (text,) in described)
