"""Lengths, collations and domains, and expressions that only some rows can stand."""

import pytest

from tests.support.sql_worlds import answers, key


@pytest.fixture
def typed(db):
    db.run("""
        CREATE COLLATION blind (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
        CREATE DOMAIN positive AS int NOT NULL CHECK (VALUE > 0); CREATE TYPE pair AS (x int);
        CREATE FUNCTION kind(int) RETURNS text IMMUTABLE RETURN 'int';
        CREATE FUNCTION kind(positive) RETURNS text IMMUTABLE RETURN 'positive';
        CREATE TABLE u (id numeric PRIMARY KEY, b text COLLATE blind, e text COLLATE "en-x-icu", v varchar(3),
                        n numeric(5, 2), d positive, i interval, t text, p pair, prob float8);
        INSERT INTO u VALUES (1.0, 'a', 'a', 'abc', 1, 1, '1 day', '12', '(1)', 0.5),
                             (2, 'A', 'B', 'abc', 1, 2, '24 hours', 'abc', '(1)', 0.4);
        CREATE TABLE k (d int PRIMARY KEY, t text); INSERT INTO k VALUES (1, 'b');
        CREATE TABLE s (d int PRIMARY KEY, prob float8); INSERT INTO s VALUES (12, 0.6);
        SELECT happi_track('u'), happi_track('s');
        CREATE VIEW barred WITH (security_barrier) AS SELECT u.t FROM u JOIN k USING (d)""")
    return db


NUMBERS = "SELECT u.t FROM u JOIN k USING (d)"
CASES = {
    "SELECT v AS x FROM u EXCEPT SELECT 'abcdef'": {"abc": 0.7},
    "SELECT n AS x FROM u UNION SELECT '1.239'": {1: 0.7, 1.239: 1},
    "SELECT x FROM (SELECT t AS x FROM k UNION SELECT e FROM u) q WHERE x < 'B'": {"a": 0.5, "b": 1},
    "SELECT lower(y) AS x FROM (SELECT b AS y FROM u INTERSECT SELECT 'A'::text FROM s) q": {"a": 0.42},
    """SELECT 1 AS x FROM (SELECT t COLLATE "C" AS t FROM u) q WHERE t = 'abc' COLLATE "POSIX" """: {1: 0.4},
    "SELECT coalesce(e, 'a') < 'B' AS x FROM k LEFT JOIN u USING (d)": {True: 1},
    "SELECT kind(u.d) AS x FROM k LEFT JOIN u USING (d)": {"positive": 1},
    "SELECT kind(u.d) AS x FROM k JOIN u ON k.d = u.d": {"positive": 0.5},
    "SELECT kind(d) AS x FROM (SELECT d FROM u UNION SELECT d FROM k) q": {"int": 1},
    f"WITH w AS MATERIALIZED ({NUMBERS}) SELECT t AS x FROM w WHERE t::int > 5": {"12": 0.5},
    f"SELECT t AS x FROM ({NUMBERS} OFFSET 0) w WHERE t::int > 5": {"12": 0.5},
    "SELECT t AS x FROM barred WHERE t::int = 12": {"12": 0.5},
    "SELECT u.t::int AS x FROM u JOIN k USING (d) INTERSECT SELECT d FROM s": {12: 0.3},
    "SELECT 12 AS x WHERE ROW(12) NOT IN (SELECT d FROM s)": {12: 0.4},
}


def test_queries_and_their_views(typed):
    for sql, probs in CASES.items():
        typed.rows("SELECT happi_create_sql_view('v', %s)", sql)
        for rows in ("SELECT answer -> 'x', prob FROM happi_sql(%s)", "SELECT to_jsonb(x), prob FROM v WHERE %s <> ''"):
            assert dict(typed.rows(rows, sql)) == pytest.approx(probs), sql
        typed.run("DROP TABLE v")


@pytest.mark.parametrize(("column", "value"), [("b", "a"), ("b", "A"), ("i", "1 day"), ("i", "24:00:00")])
def test_matching_keeps_every_derivation_of_an_answer(typed, column, value):
    traced = "SELECT happi_prob(provenance) FROM happi_sql_trace(%s, %s)"
    assert typed.rows(traced, f"SELECT {column} AS x FROM u", f'{{"x": "{value}"}}') == [(0.7,)]


def test_a_view_keeps_collations_and_follows_types(typed):
    typed.run("SELECT happi_create_sql_view('v', 'SELECT e, to_jsonb(p)::text AS j FROM u')")
    typed.run("ALTER TYPE pair RENAME ATTRIBUTE x TO y; UPDATE u SET prob = 0.1 WHERE d = 2")
    assert typed.rows("SELECT e, j, prob FROM v ORDER BY e") == [("a", '{"y": 1}', 0.5), ("B", '{"y": 1}', 0.1)]
    assert typed.rows("""SELECT impact FROM happi_impact('v', 'u', '{"id": 1}')""") == [(0.5,)]
    typed.run("SELECT happi_create_sql_view('w', 'SELECT i FROM u')")
    assert "every write rebuilds" in typed.notices[-1]


def test_a_view_works_out_nothing_for_rows_that_its_join_drops(typed):
    sql = "SELECT u.t::int AS x FROM u JOIN k USING (d) WHERE NOT EXISTS (SELECT FROM s WHERE s.d = u.d)"
    typed.rows("SELECT happi_create_sql_view('v', %s)", sql)
    typed.run("UPDATE s SET d = 1")
    assert typed.rows("SELECT x, prob FROM v") == [(12, 0.2)]


def test_a_random_view_is_read_once(typed):
    typed.run("CREATE VIEW pick AS SELECT g FROM generate_series(1, 100000) g ORDER BY random() LIMIT 1")
    rows = typed.rows("SELECT answer -> 'g' FROM happi_sql('SELECT pick.g, s.d FROM pick LEFT JOIN s ON true')")
    assert len(rows) == 2 and rows[0] == rows[1]


def test_a_view_never_means_something_else_under_another_path(typed):
    typed.run("""CREATE SCHEMA apart; CREATE EXTENSION citext SCHEMA apart; SET search_path = scratch, public, apart;
                 CREATE VIEW w AS SELECT 1 AS x FROM (SELECT t::citext FROM u) a
                 NATURAL JOIN (SELECT 'ABC'::citext t) b""")
    try:
        assert answers(typed, "TABLE w") == {key({"x": 1}): 0.4}
        typed.run("SELECT happi_create_sql_view('v', 'TABLE w'); SET search_path = scratch, public")
        assert "not on the search path" in typed.error("SELECT happi_sql('TABLE w')")
        typed.run("UPDATE u SET t = 'aBc'")
        assert typed.rows("SELECT prob FROM v") == [(0.7,)]
    finally:
        typed.run("DROP TABLE IF EXISTS v; DROP SCHEMA apart CASCADE")


def test_an_array_of_a_sized_type_is_not_taken_for_that_type(db):
    db.run("""CREATE TABLE t (id int PRIMARY KEY, tags varchar(9)[], marks numeric(3, 2)[], prob float8);
              SELECT happi_track('t'), happi_create_sql_view('v', $$SELECT id FROM t WHERE tags = '{a}'$$);
              INSERT INTO t VALUES (1, '{a}', '{0.5}', 0.5), (2, '{b}', '{0.5}', 0.25)""")
    assert db.rows("SELECT id, prob FROM v") == [(1, 0.5)]
    assert db.error("SELECT happi_sql('SELECT max(marks) FROM t')").startswith("0A000")
    db.run("CREATE TABLE u (prob numeric(3, 2)[])")
    assert "needs a numeric type" in db.error("SELECT happi_track('u')")
