"""Shortcuts rely on the catalog only as far as PostgreSQL keeps its word."""

import pytest

from tests.support.database import needs_version
from tests.support.views import problems, stale

NOT_IN = "SELECT k FROM a WHERE k NOT IN (SELECT k FROM b)"


@pytest.fixture
def tables(db):
    db.run("""CREATE TABLE a (id int PRIMARY KEY, k int NOT NULL, prob float8); CREATE TABLE b (LIKE a INCLUDING ALL);
              INSERT INTO a VALUES (1, 1, 0.5); SELECT happi_track('a'), happi_track('b')""")
    return db


def prob(db, sql=NOT_IN):
    return db.value("SELECT prob FROM happi_sql(%s)", sql)


def test_a_child_table_that_has_dropped_not_null(tables):
    if tables.connection.info.server_version >= 18_0000:
        tables.run("ALTER TABLE b ALTER k DROP NOT NULL, ADD NOT NULL k NO INHERIT")
    tables.run("CREATE TABLE child () INHERITS (b)")
    assert prob(tables) == 0.5
    tables.run("ALTER TABLE child ALTER k DROP NOT NULL; INSERT INTO child VALUES (1, NULL, 0.8)")
    assert prob(tables) == 0.1


def test_not_null_that_is_not_valid(tables):
    needs_version(tables, 18)
    tables.run("""ALTER TABLE b ALTER k DROP NOT NULL; INSERT INTO b VALUES (1, NULL, 0.8), (2, NULL, 0.5);
                  ALTER TABLE b ADD NOT NULL k NOT VALID, ADD UNIQUE (k)""")
    assert prob(tables) == 0.05 and prob(tables, "SELECT k FROM b") == 0.9


@pytest.mark.parametrize(
    ("ddl", "assumed"),
    [
        ("ALTER TABLE b ALTER k DROP NOT NULL", "not null k"),
        ("ALTER TABLE b ALTER k TYPE numeric", "column k integer"),
        ("ALTER TABLE b ALTER prob TYPE real", "column prob double precision"),
        ("CREATE TABLE child () INHERITS (b)", "no heirs"),
        ("SET gin_fuzzy_search_limit = 5", "gin_fuzzy_search_limit"),
    ],
)
def test_compiled_text_checks_what_it_relies_on(tables, ddl, assumed):
    tables.run("ALTER TABLE b ADD other int NOT NULL")
    compiled = tables.value("SELECT happi_sql_compile(%s)", NOT_IN)
    tables.run("ALTER TABLE b DROP other")
    assert tables.rows(compiled) == [(1, 0.5, 0.5, 0.5)]
    tables.run(ddl)
    error = tables.error(compiled)
    assert error.startswith("55000") and assumed in error


def test_compiled_sparql_checks_that_ids_are_still_unique(flights):
    compiled = flights.value("SELECT happi_compile('SELECT ?s { ?s ?p ?o }')")
    flights.run("ALTER TABLE triples DROP CONSTRAINT triples_pkey")
    assert "key id" in flights.error(compiled)


def test_a_child_of_two_uncertain_tables_is_not_two_facts(tables):
    tables.run("CREATE TABLE child () INHERITS (a, b); INSERT INTO child VALUES (2, 2, 0.5)")
    assert prob(tables, "SELECT k FROM b JOIN b x USING (k)") == 0.5
    assert "facts of both" in tables.error("SELECT * FROM happi_sql('SELECT k FROM a JOIN b USING (k)')")


@pytest.mark.parametrize("mode", ["immediate", "commit", "deferred"])
def test_a_view_takes_nulls_after_drop_not_null(tables, mode):
    tables.run("SELECT happi_create_sql_view('shown', 'SELECT k FROM b', mode => %s)", mode)
    tables.run("SELECT happi_create_sql_view('top', 'TABLE shown', mode => %s)", mode)
    tables.run("SELECT happi_create_sql_view('v', %s, mode => %s)", NOT_IN, mode)
    tables.run("ALTER TABLE b ALTER k DROP NOT NULL")
    tables.run("INSERT INTO b VALUES (1, NULL, 0.8)")
    tables.run("SELECT happi_refresh('shown'), happi_refresh('top'), happi_refresh('v')")
    assert [tables.rows(f"SELECT k, prob FROM {v}") for v in ("shown", "top", "v")] == [[(None, 0.8)]] * 2 + [
        [(1, 0.1)]
    ]
    assert stale(tables) == [] == problems(tables)


@pytest.mark.parametrize(
    ("type_name", "first", "second"),
    [
        ("int[]", "{1,2}", "{{1},{2}}"),
        ("text[]", "{a,NULL}", "{}"),
        ("ints", "{1}", "{2}"),
        ("uuid[]", "{}", "{NULL}"),
        ("pair", "(1,)", "(,)"),
        ("int4range", "[1,2)", "empty"),
        ("bit(2)", "01", "10"),
        ("char(2)", "a", ""),
        ("jsonb", "[1]", "null"),
    ],
)
def test_a_view_follows_a_table_with_any_key(db, type_name, first, second):
    db.run(f"""CREATE DOMAIN ints AS int[]; CREATE TYPE pair AS (a int, b int);
               CREATE TABLE u (id {type_name} PRIMARY KEY, prob float8); CREATE TABLE c (id {type_name} PRIMARY KEY);
               SELECT happi_track('u'), happi_create_sql_view('v', 'SELECT id FROM u JOIN c USING (id)');
               INSERT INTO u VALUES ('{first}', 0.5), ('{second}', 0.4); INSERT INTO c SELECT id FROM u;
               UPDATE u SET prob = prob / 2""")
    assert db.rows("SELECT prob FROM v ORDER BY 1") == [(0.2,), (0.25,)]
    db.run(f"DELETE FROM u WHERE id = '{first}'::{type_name}")
    assert db.rows("SELECT prob FROM v") == [(0.2,)] and problems(db) == []


def test_a_view_follows_a_table_that_it_aggregates_through_an_ordinary_view(tables):
    tables.run("""CREATE TABLE c (k int); CREATE VIEW w AS TABLE c;
                  SELECT happi_create_sql_view('v', 'SELECT k FROM a WHERE k = (SELECT max(k) FROM w)');
                  INSERT INTO c VALUES (1)""")
    assert tables.rows("SELECT k, prob FROM v") == [(1, 0.5)]


def test_rules_of_an_unknown_format_are_refused(tables):
    tables.run("""BEGIN; CREATE VIEW w AS TABLE a;
                  CREATE OR REPLACE FUNCTION happi._rule_patterns() RETURNS TABLE (feature text, pattern text)
                      LANGUAGE sql AS $$ VALUES ('relation', ':renamed ') $$""")
    assert "cannot read" in tables.value("SELECT happi._owners_privileges_obstacle('w'::regclass)")
    assert "cannot read" in tables.error("SELECT * FROM happi_sql('TABLE w')")
