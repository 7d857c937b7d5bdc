import subprocess

import pytest

from tests.support.database import FLIGHTS, ONE_STOP
from tests.support.views import counters, leftovers

WRITES = """INSERT INTO {0} (subject, predicate, object, prob) VALUES ('DEL', 'A1', 'MUN', 0.2);
            UPDATE {0} SET prob = 0.6 WHERE id = 2; DELETE FROM {0} WHERE id = 5"""


def assert_follows_writes(db, graph="triples", view="v"):
    db.run(WRITES.format(graph))
    assert sorted(row[:3] for row in db.rows(f"TABLE {view}")) == [("DEL", "BAR", 0.544), ("SIN", "MUN", 0.6256)]
    assert db.rows("SELECT * FROM happi_verify(%s)", view) == []


@pytest.fixture
def viewed(flights):
    flights.run("SELECT happi_create_view('v', %s)", ONE_STOP)
    return flights


def create_partitioned(db):
    db.run("""
        CREATE TABLE parts (id int PRIMARY KEY, subject text, predicate text, object text, prob real)
            PARTITION BY RANGE (id);
        CREATE TABLE first PARTITION OF parts FOR VALUES FROM (1) TO (10);
        INSERT INTO parts VALUES (1, 'a', 'p', 'b', 0.5);
        SELECT happi_attach('parts');
        SELECT happi_create_view('pv', 'SELECT ?s { ?s <p> ?o }', 'parts')""")


@pytest.mark.parametrize("style", ["plain", "custom", "parallel"])
def test_views_survive_dump_and_restore(new_database, cluster, tmp_path, style):
    source, target = new_database(), new_database(extension=False)
    source.graph(FLIGHTS)
    create_partitioned(source)
    source.run("SELECT happi_create_view('v', %s), happi_create_view('d', %s, mode => 'deferred')", ONE_STOP, ONE_STOP)
    source.run("UPDATE triples SET prob = 0.1 WHERE id = 5")
    tools, dump = cluster.system.bindir, tmp_path / "dump"
    format_option = {"plain": "-Fp", "custom": "-Fc", "parallel": "-Fd"}[style]
    jobs = ["-j2"] * (style == "parallel")
    restore = ["psql", "-Xq", "-vON_ERROR_STOP=1", "-f"] if style == "plain" else ["pg_restore", "-e", *jobs]
    for tool, *arguments in (
        ["pg_dump", format_option, *jobs, "-f", dump, "-d", source.dsn],
        [*restore, dump, "-d", target.dsn],
    ):
        done = subprocess.run([tools / tool, *arguments], capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
    assert_follows_writes(target)
    target.run("SELECT happi_refresh('d'); UPDATE first SET prob = 0.25")
    assert target.rows("TABLE d EXCEPT TABLE v") == [] and target.value("SELECT prob FROM pv") == 0.25
    assert "rebuilds" not in counters(target, "v") | counters(target, "d") | counters(target, "pv")
    target.run("DROP TABLE triples, parts")
    assert leftovers(target) == []


def test_renames(viewed):
    viewed.run("""
        CREATE SCHEMA elsewhere; ALTER TABLE v SET SCHEMA elsewhere; ALTER TABLE elsewhere.v RENAME TO "My View";
        ALTER TABLE elsewhere."My View" RENAME city1 TO "from"; ALTER TABLE elsewhere."My View" RENAME prob TO p;
        ALTER TABLE triples RENAME TO "Air %s Routes"; ALTER TABLE "Air %s Routes" RENAME object TO "To";
        UPDATE "Air %s Routes" SET "To" = 'LAX' WHERE id = 5; ALTER TABLE "Air %s Routes" RENAME "To" TO object""")
    assert_follows_writes(viewed, '"Air %s Routes"', 'elsewhere."My View"')
    viewed.run("DROP SCHEMA elsewhere CASCADE")
    assert leftovers(viewed) == []


@pytest.mark.parametrize("statement", ["SELECT happi_drop_view('v')", "DROP TABLE v"])
def test_dropping_a_view_leaves_nothing(viewed, statement):
    viewed.run(statement)
    assert leftovers(viewed) == [] and viewed.value("SELECT to_regclass('v')") is None
    viewed.run(WRITES.format("triples"))


def test_dropping_a_graph_takes_its_views(viewed):
    viewed.run("SELECT happi_create_view('needed', 'ASK {}'); CREATE VIEW mine AS TABLE needed; DROP TABLE triples")
    assert leftovers(viewed) == [] and viewed.value("SELECT to_regclass('v')") is None
    assert viewed.rows("TABLE mine") == [(1, 1, 1)]
    assert "stays as a plain table" in viewed.notices[-1]


@pytest.mark.parametrize(
    "statement",
    [
        "SELECT happi_detach('triples')",
        "ALTER TABLE triples DROP object",
        "ALTER TABLE triples ALTER prob TYPE numeric USING prob / 2",
        "ALTER TABLE v DROP prob_low",
    ],
)
def test_changes_that_would_break_a_view_are_refused(viewed, statement):
    error = viewed.error(statement)
    assert error.startswith("2BP01") and "happi_drop_view" in error
    assert_follows_writes(viewed)


def test_harmless_changes_are_allowed(viewed):
    viewed.run("""ALTER TABLE triples ADD noise float8 DEFAULT random(); ALTER TABLE triples DROP noise;
                  ALTER TABLE triples ALTER object TYPE varchar; ALTER TABLE v ADD note text""")
    viewed.run("VACUUM FULL triples")
    assert_follows_writes(viewed)


def test_partitions_may_come_and_go(db):
    def subjects():
        assert db.rows("SELECT * FROM happi_verify('pv')") == []
        return db.value("SELECT string_agg(s, '' ORDER BY s) FROM pv")

    create_partitioned(db)
    db.run("""CREATE TABLE second PARTITION OF parts FOR VALUES FROM (10) TO (20);
              INSERT INTO second VALUES (10, 'b', 'p', 'b', 0.5)""")
    assert subjects() == "ab" and "rebuilds" not in counters(db, "pv")
    db.run("""CREATE TABLE third (LIKE parts INCLUDING ALL); INSERT INTO third VALUES (20, 'c', 'p', 'b', 0.5);
              ALTER TABLE parts ATTACH PARTITION third FOR VALUES FROM (20) TO (30)""")
    assert subjects() == "abc"
    db.run("ALTER TABLE parts DETACH PARTITION first CONCURRENTLY")
    db.run("UPDATE first SET subject = 'z'")
    assert subjects() == "bc"
    db.run("DROP TABLE second")
    assert subjects() == "c"
    assert "is a partition" in db.error("SELECT happi_create_view('w', 'ASK {}', 'third')")


def test_every_table_has_a_primary_key(viewed):
    viewed.run("SELECT happi_create_view('asked', 'ASK { ?s ?p ?o }', mode => 'deferred')")
    tables = viewed.rows(
        """SELECT relname, EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND indisprimary) FROM pg_class c
           WHERE relkind = 'r' AND relnamespace::regnamespace::text IN ('happi', 'scratch')"""
    )
    assert len(tables) == 12 and all(has_key for _, has_key in tables)
