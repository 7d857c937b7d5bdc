"""What was made with a release is whole in the present version. Only the public interface is used."""

import functools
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
from tests.support.views import stale

pytestmark = needs_history

VERSION = "SELECT extversion FROM pg_extension WHERE extname = 'happi'"
USERS_RELATIONS = """
    SELECT oid::regclass::text, relowner::regrole::text FROM pg_class
    WHERE relkind IN ('r', 'p', 'v') AND relnamespace::regnamespace::text IN ('public', '"Ann''s"', 'later')
      -- Their probabilities were wrong.
      AND relname !~ '^stacked_' """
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


@functools.cache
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
            with Database(dsn) as db:
                db.run("ALTER SYSTEM SET fsync = off")
                db.run("SELECT pg_reload_conf()")
            versions = list(RELEASES)[: list(RELEASES).index(request.param) + 1]
            estates = [f"-f{Path(__file__).parent}/estates/{version}.sql" for version in versions]
            happi_of(source, "psql", "--dsn", dsn, "-X", "-vON_ERROR_STOP=1", "-cCREATE ROLE ann", *estates)
            with Database(dsn) as db:
                assert db.value(VERSION) == request.param
                seen = {"contents": contents(db), "interface": set(db.rows(INTERFACE))}
            asked = [sys.executable, "-m", "happi_pg", "query", "ASK {}", "--dsn", dsn]
            seen["told_by_present_command"] = subprocess.run(asked, cwd=ROOT, capture_output=True, text=True).stderr
            dump = source / "dump"
            subprocess.run([cluster.system.bindir / "pg_dump", "-Fc", "-f", dump, "-d", dsn], check=True)
            happi_of(source, "stop", "--data-dir", folder)
            assert happi_of(ROOT, "start", "--data-dir", folder).strip() == dsn
            yield SimpleNamespace(versions=versions, source=source, cluster=cluster, dump=dump, **seen)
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


def shown(db, relation):
    return {row[:-3]: pytest.approx(row[-3], rel=1e-9) for row in db.rows(relation)}


def check_estate_of_sql(db, way):
    db.run("SET search_path = later, public")
    stacked = ["stacked_commit", "stacked_immediate"]
    if way == "update":
        assert [shown(db, f"TABLE {name}") for name in stacked] == [{(1,): 0.2, (2,): 0.2}] * 2
    else:
        assert set(stacked) <= set(stale(db))
    for name, text in db.rows("TABLE texts"):
        traced = db.rows("SELECT happi_prob FROM over_traces WHERE name = %s ORDER BY 1", name)
        assert [prob for (prob,) in traced] == pytest.approx(sorted(row[-3] for row in db.rows(text)))

    db.run("""UPDATE u SET prob = 0.8 WHERE id = 1; UPDATE guess SET prob = 0.7 WHERE (image, class) = (1, 'cat');
              INSERT INTO edge VALUES (3, 4, 3, 0.5)""")
    wanted = {
        "labels": {("Ten",): 0.88},
        "lonely": {(1,): 0.48, (2,): 0.4},
        "cats": {(0,): 0.15, (1,): 0.5, (2,): 0.35},
        "totals": {("x", 10, 1): 0.48, ("x", 15, 2): 0.32},
        "reached": {(1,): 1, (2,): 0.5, (3,): 0.4, (4,): 0.2},
    }
    for name, answers in wanted.items():
        assert shown(db, f"TABLE {name}_immediate") == answers == shown(db, f"TABLE {name}_compiled")
    assert shown(db, "TABLE labels_deferred") == {("Ex",): 0.7} == shown(db, "TABLE labels_manual")
    db.run("SELECT happi_refresh('labels_deferred'), happi_refresh('labels_manual')")
    assert [shown(db, f"TABLE labels_{mode}") for mode in ("commit", "deferred", "manual")] == [wanted["labels"]] * 3
    assert [shown(db, f"TABLE {name}") for name in stacked] == [{(1,): 0.32, (2,): 0.32}] * 2
    assert shown(db, "TABLE stacked_on_tracked") == {(1,): 0.8, (2,): 0.4}
    assert shown(db, "TABLE stacked_on_sparql") == {(a,): prob for (a, _), prob in AFTER_WRITES.items()}
    assert db.error("UPDATE guess SET prob = 0.9").startswith("23514")

    db.run(
        "INSERT INTO u VALUES (3, 'y', 1, 0.5); SELECT happi_refresh('labels_deferred'), happi_refresh('labels_manual')"
    )
    assert "its owner lacks SELECT or TRIGGER on later.u" in str(db.notices)
    assert stale(db) == ['"Ann\'s".stacked_without_rights']
    db.run("""GRANT SELECT, TRIGGER ON u TO ann; SELECT happi_refresh('"Ann''s".stacked_without_rights')""")
    assert stale(db) == []
    db.run("RESET search_path")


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
        if "0.2.0" in release.versions:
            check_estate_of_sql(db, way)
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


def test_a_released_command_can_query_the_present_server(release, db):
    db.graph([("a", "to", "b", 0.25)])
    dsn = f"{db.dsn} options=-csearch_path=scratch,public"
    queries = [["SELECT ?x { :a :to ?x }"]]
    if release.versions != ["0.1.0"]:
        queries.append(["--sql", "SELECT object AS x FROM triples"])
    for query in queries:
        assert "b,0.25" in happi_of(release.source, "query", *query, "--output", "csv", "--dsn", dsn)


def test_the_present_command_asks_for_an_update(release):
    assert "ALTER EXTENSION happi UPDATE" in release.told_by_present_command


def test_every_released_command_and_flag_remains(release):
    released = commands_and_flags(release.source)
    assert {("", "--version"), ("query", "-f"), ("load", "--no-header"), ("stop", "--data-dir")} <= released
    assert released - commands_and_flags(ROOT) == set()
