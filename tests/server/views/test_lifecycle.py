import pytest

from tests.support.database import FLIGHTS, ONE_STOP
from tests.support.views import WRITES, assert_follows_writes, counters, create_partitioned, leftovers


@pytest.fixture
def viewed(flights):
    flights.run("SELECT happi_create_view('v', %s)", ONE_STOP)
    return flights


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


def test_dropping_a_graph_names_the_calls_that_make_its_views_again(flights):
    query = "SELECT ?city1 ?city3 { ?city1 ?p ?b . ?b ?q ?city3 FILTER(?p != 'it') }"
    flights.run(
        "SELECT happi_create_view('v', %s), happi_create_view('D', %s, 'triples', 0.5, 'deferred', 'flat')",
        query,
        query,
    )
    listed = "SELECT name, graph, query, mode, threshold, method FROM happi.views ORDER BY 1"
    before = flights.rows(listed)
    flights.run("DROP TABLE triples")
    warnings = [notice for notice in flights.notices if notice.startswith("WARNING")]
    assert sorted(warning.split()[4] for warning in warnings) == ["scratch.d", "scratch.v"]
    flights.graph(FLIGHTS)
    for warning in warnings:
        flights.run(warning.partition("To make it again: ")[2])
    assert flights.rows(listed) == before
    assert_follows_writes(flights)


@pytest.mark.parametrize(
    "statement",
    [
        "SELECT happi_detach('triples')",
        "ALTER TABLE triples DROP object",
        "ALTER TABLE triples ALTER prob TYPE numeric USING prob / 2",
        "ALTER TABLE v DROP prob_low",
        "ALTER TABLE v ALTER prob TYPE numeric(3, 1)",
        "ALTER TABLE v ALTER city1 TYPE text USING lower(city1)",
        "CREATE TABLE c () INHERITS (triples)",
        "CREATE TEMP TABLE c () INHERITS (triples)",
        "CREATE SCHEMA s CREATE TABLE c () INHERITS (scratch.triples)",
        "CREATE TABLE c (LIKE triples INCLUDING CONSTRAINTS); ALTER TABLE c INHERIT triples",
        "CREATE TABLE p (subject text); ALTER TABLE triples INHERIT p",
        """ALTER TABLE triples ALTER id DROP IDENTITY; CREATE TABLE p (LIKE triples) PARTITION BY LIST (id);
           ALTER TABLE p ATTACH PARTITION triples DEFAULT""",
        "ALTER TABLE triples SET UNLOGGED",
        "ALTER TABLE v SET UNLOGGED",
        "CREATE TABLE c () INHERITS (v)",
    ],
)
def test_changes_that_would_break_a_view_are_refused(viewed, statement):
    error = viewed.error(statement)
    assert error.startswith("2BP01") and "happi_drop_view" in error
    assert_follows_writes(viewed)


def test_harmless_changes_are_allowed(viewed):
    viewed.run("""ALTER TABLE triples ADD noise float8 DEFAULT random(); ALTER TABLE triples DROP noise;
                  ALTER TABLE triples ALTER object TYPE varchar; ALTER TABLE v ADD note text""")
    viewed.run("ALTER TABLE triples ADD other int; ALTER TABLE triples ALTER other TYPE bigint")
    viewed.run(
        "ALTER TABLE triples ALTER object TYPE text, ADD place serial; ALTER TABLE v ALTER note TYPE int USING 1"
    )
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
    assert "is temporary or unlogged" in db.error("CREATE UNLOGGED TABLE fourth PARTITION OF parts DEFAULT")
    assert "is a partition" in db.error("SELECT happi_create_view('w', 'ASK {}', 'third')")


def test_every_table_has_a_primary_key(viewed):
    viewed.run("SELECT happi_create_view('asked', 'ASK { ?s ?p ?o }', mode => 'deferred')")
    tables = viewed.rows(
        """SELECT relname, EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND indisprimary) FROM pg_class c
           WHERE relkind = 'r' AND relnamespace::regnamespace::text IN ('happi', 'scratch')"""
    )
    assert len(tables) == 13 and all(has_key for _, has_key in tables)
