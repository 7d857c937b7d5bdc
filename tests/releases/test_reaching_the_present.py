"""What was made with a release is whole in the present version. Only the public interface is used."""

import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import happi_pg
from happi_pg.client.cluster.private import Cluster
from tests.support.catalog import CATALOG
from tests.support.database import ROOT, Database, scratch_folder
from tests.support.releases import RELEASES, export, happi_of, needs_history, python_in

pytestmark = needs_history

VERSION = "SELECT extversion FROM pg_extension WHERE extname = 'happi'"
USERS_RELATIONS = """
    SELECT oid::regclass::text, relowner::regrole::text FROM pg_class
    WHERE relkind IN ('r', 'p', 'v') AND relnamespace IN ('public'::regnamespace, '"Ann''s"'::regnamespace)"""
# The default graph may be looked up by a function, as long as its name is the same.
INTERFACE = r"""
    SELECT format('%s %s(%s) %s', prokind, proname,
                  regexp_replace(pg_get_function_arguments(oid), 'happi._graph_named\((.*?)\)', '\1'),
                  pg_get_function_result(oid))
    FROM pg_proc WHERE starts_with(proname, 'happi_')
    UNION ALL
    SELECT format('happi.views.%s %s', attname, atttypid::regtype) FROM pg_attribute
    WHERE attrelid = 'happi.views'::regclass AND attnum > 0"""
# In one process, since each takes a while to start.
HELP_OF_EACH = """
import contextlib, runpy, sys
for command in sys.argv[1:]:
    sys.argv[1:] = [*command.split(), "--help"]
    with contextlib.suppress(SystemExit):
        runpy.run_module("happi_pg", run_name="__main__")
"""
# Each graph's owner, and its columns for id and probability.
GRAPHS = {"triples": ("postgres", "id", "prob"), "parted": ("postgres", "id", "prob")}
GRAPHS['"Ann\'s".flights'] = ("ann", "n", "chance")
OVER_TRIPLES = ["over_a_live_view", "over_query", "over_aggregates", "compiled_triples_immediate"]
WITHOUT_E6 = {("SIN", "MUN"): 0.564, ("DEL", "BAR"): 0.48, ("DEL", "JFK"): 0.36}
WITH_E6 = {("SIN", "MUN"): 0.6392, ("DEL", "BAR"): 0.544, ("DEL", "JFK"): 0.408}
AFTER_WRITES = {("SIN", "MUN"): 0.6256, ("DEL", "BAR"): 0.544, ("MUN", "LIS"): 0.4}


def contents(db):
    return {
        name: (owner, db.rows(f"SELECT r::text FROM {name} r ORDER BY 1")) for name, owner in db.rows(USERS_RELATIONS)
    }


def commands_and_flags(source):
    commands = re.findall(r"^  (\w+)", happi_of(source, "--help").partition("Commands:")[2], re.MULTILINE)
    pages = python_in(source, "-c", HELP_OF_EACH, "", *commands).split("Usage:")[1:]
    return {
        (command, flag)
        for command, page in zip(["", *commands], pages, strict=True)
        for listed in re.findall(r"^  (-.*?)(?:  |$)", page, re.MULTILINE)
        for flag in re.findall(r"--?\w[\w-]*", listed)
    }


@pytest.fixture(scope="module", params=RELEASES)
def release(request, no_outside_server, tmp_path_factory):
    """A private cluster that the release made and filled, and that the present code has started since."""
    if request.param == "0.1.0" and sys.version_info >= (3, 14):
        pytest.skip("0.1.0 requires pyganak, so it cannot be installed with this Python")
    source = tmp_path_factory.mktemp("release")
    export(RELEASES[request.param], source)
    with scratch_folder() as folder:
        cluster = Cluster(folder)
        try:
            dsn = happi_of(source, "start", "--data-dir", folder).strip()
            estate = Path(__file__).with_name("estate.sql")
            happi_of(source, "psql", "--dsn", dsn, "-X", "-vON_ERROR_STOP=1", "-cCREATE ROLE ann", f"-f{estate}")
            with Database(dsn) as db:
                assert db.value(VERSION) == request.param
                seen = {"contents": contents(db), "interface": set(db.rows(INTERFACE))}
            dump = source / "dump"
            subprocess.run([cluster.system.bindir / "pg_dump", "-Fc", "-f", dump, "-d", dsn], check=True)
            happi_of(source, "stop", "--data-dir", folder)
            assert happi_of(ROOT, "start", "--data-dir", folder).strip() == dsn
            yield SimpleNamespace(source=source, cluster=cluster, dump=dump, **seen)
        finally:
            cluster.stop("immediate")


def empty_database(cluster, name):
    with Database(cluster.dsn) as db:
        db.run(f"CREATE DATABASE {name}")
    return cluster.direct_dsn(name)


def one_stop(db, relation):
    rows = db.rows(f"SELECT a, c, prob FROM {relation}")
    assert len({row[:2] for row in rows}) == len(rows)
    return {(a, c): pytest.approx(prob, rel=1e-9) for a, c, prob in rows}


def check_views_follow(db, graph):
    owner, id_column, prob_column = GRAPHS[graph]
    immediate, deferred = f"{graph}_immediate", f"{graph}_deferred"
    db.run(f"SET ROLE {owner}")
    assert (one_stop(db, immediate), one_stop(db, deferred)) == (WITH_E6, WITHOUT_E6)
    assert db.value("SELECT pending_changes FROM happi.views WHERE name = %s", deferred) == 1
    db.run("SELECT happi_refresh(%s)", deferred)
    assert one_stop(db, deferred) == WITH_E6

    db.run(f"UPDATE {graph} SET {prob_column} = 0.6 WHERE {id_column} = 2")
    db.run(f"DELETE FROM {graph} WHERE {id_column} = 5")
    db.run(f"INSERT INTO {graph.replace('parted', 'parted_a2')} VALUES (7, 'BAR', 'A2', 'LIS', 0.5)")
    assert (one_stop(db, immediate), one_stop(db, deferred)) == (AFTER_WRITES, WITH_E6)
    db.run("SELECT happi_refresh(%s)", deferred)
    assert one_stop(db, deferred) == AFTER_WRITES
    assert db.error(f"UPDATE {graph} SET {prob_column} = 2").startswith("23514")
    db.run("RESET ROLE")


@pytest.mark.parametrize("way", ["update", "restore"])
def test_all_is_whole_and_still_maintained(release, way):
    dsn = release.cluster.dsn
    if way == "restore":
        dsn = empty_database(release.cluster, "restored")
        restore = release.cluster.system.bindir / "pg_restore"
        subprocess.run([restore, "--exit-on-error", "-d", dsn, release.dump], check=True)
    with Database(dsn) as db:
        assert db.value(VERSION) == happi_pg.__version__
        assert contents(db) == release.contents
        for graph in GRAPHS:
            check_views_follow(db, graph)

        assert [one_stop(db, view) for view in OVER_TRIPLES] == [AFTER_WRITES] * len(OVER_TRIPLES)
        assert one_stop(db, "likely").keys() == {("SIN", "MUN"), ("DEL", "BAR")}
        for view in ("reach", "compiled_reach"):
            reached = {"DEL": 0.92, "MUN": 0.6256, "BAR": 0.50048, "LIS": 0.25024}
            assert dict(db.rows(f"SELECT c, prob FROM {view}")) == pytest.approx(reached)
        for view in ("last_stop", "compiled_last_stop"):
            last = {'"el"': 0.368, '"un"': 0.136, '"ar"': 0.4, '"is"': 0.5}
            assert dict(db.rows(f"SELECT name, prob FROM {view}")) == pytest.approx(last)
        evaluated = db.rows("SELECT happi_eval(poly) FROM kept_polynomials ORDER BY 1")
        assert [prob for (prob,) in evaluated] == pytest.approx([0, 0.48, 0.552])
        assert contents(db)["over_kept_values"] == release.contents["over_kept_values"]
        assert db.rows("SELECT name, problem FROM happi.views, happi_verify(name)") == []
        assert "FAULT" not in happi_of(ROOT, "doctor", "--dsn", dsn)

        db.run("SELECT happi_refresh(name, rebuild => true) FROM happi.views")
        assert one_stop(db, "parted_deferred") == AFTER_WRITES
        db.run("SELECT happi_drop_view('parted_immediate'), happi_drop_view('parted_deferred'), happi_detach('parted')")
        assert db.run("UPDATE parted SET prob = 2").rowcount == 6


def test_the_updated_catalog_is_that_of_a_fresh_install(release):
    with Database(release.cluster.dsn) as updated, Database(empty_database(release.cluster, "fresh")) as fresh:
        fresh.run("CREATE EXTENSION happi CASCADE")
        assert updated.rows(CATALOG) == fresh.rows(CATALOG)


def test_every_released_function_and_column_remains(release, db):
    assert len(release.interface) > 40 and release.interface - set(db.rows(INTERFACE)) == set()


def test_every_released_command_and_flag_remains(release):
    released = commands_and_flags(release.source)
    assert {("", "--version"), ("query", "-f"), ("load", "--no-header"), ("stop", "--data-dir")} <= released
    assert released - commands_and_flags(ROOT) == set()
