"""SQL that the random queries do not write."""

from pathlib import Path

import psycopg
import pytest

from tests.support import sql_worlds
from tests.support.sql_worlds import answers, assert_same, expected, key, typed_answers

ROWS = """
    INSERT INTO r VALUES (1, 1, 2, 0.5), (2, 2, NULL, 0.6), (3, 1, 1, 0.7);
    INSERT INTO s VALUES ('it''s', 1, 2, 0.3), ('x', 2, NULL, 0.4);
    INSERT INTO t VALUES (1, 1, 2, 1, 0.2);
    INSERT INTO k VALUES (1, 1, 2), (2, 3, NULL); INSERT INTO n VALUES (1, 1), (1, 1), (NULL, 2);
    CREATE FUNCTION len(text) RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN 42; END';
    CREATE FUNCTION ifnull(int, int) RETURNS int IMMUTABLE RETURN $1 * $2;
    CREATE FUNCTION max(int, int) RETURNS int IMMUTABLE RETURN greatest($1, $2);
    CREATE FUNCTION twice(k) RETURNS int IMMUTABLE RETURN $1.a * 2;
    CREATE OPERATOR <%> (LEFTARG = int, RIGHTARG = int, FUNCTION = ifnull)
"""
QUERIES = Path(__file__).with_name("queries.sql").read_text().splitlines()


@pytest.fixture
def filled(worlds):
    worlds.run(ROWS)
    return worlds


def test_it_means_what_it_means_in_postgresql(filled):
    failures = []
    for sql in QUERIES:
        try:
            assert_same(answers(filled, sql), expected(filled, sql + "\n"), sql)
        except (AssertionError, psycopg.Error) as error:
            failures.append(f"{sql}: {error}")
    assert not failures, "\n".join(failures)


def shown(db, sql):
    return [(*answer.values(), prob) for answer, prob in db.rows("SELECT answer, prob FROM happi_sql(%s)", sql)]


def test_an_outermost_star_leaves_out_the_probability(filled):
    row = {key({"id": 2, "a": 2, "b": None}): 0.6}
    for sql in ["SELECT * FROM r", "SELECT x.* FROM (TABLE r) x", "WITH w AS (TABLE r) TABLE w UNION TABLE r"]:
        assert answers(filled, sql).items() >= row.items()
    assert answers(filled, "SELECT * FROM (SELECT prob FROM r WHERE id = 2) x") == {key({"prob": 0.6}): 0.6}


@pytest.mark.parametrize(
    ("tail", "rows"),
    [
        ("ORDER BY a DESC", [(2, 0.6), (1, 0.85)]),
        ("ORDER BY r.a USING > LIMIT 1", [(2, 0.6)]),
        ("ORDER BY b NULLS FIRST, 1", [(2, 0.6), (1, 0.85)]),
        ("ORDER BY -id OFFSET (SELECT min(a) FROM n)", [(2, 0.6)]),
        ("LIMIT 1", [(1, 0.85)]),
        ("ORDER BY a > 0 FETCH FIRST ROW WITH TIES", None),
        ("UNION SELECT 5 ORDER BY 1 DESC LIMIT 2", [(5, 1), (2, 0.6)]),
    ],
)
def test_order_and_limit_act_on_the_answers(filled, tail, rows):
    found = shown(filled, f"SELECT a FROM r {tail}")
    assert found == rows if rows else sorted(found) == [(1, 0.85), (2, 0.6)]


def test_a_certain_query_may_hold_anything(filled):
    assert shown(filled, "SELECT count(*) OVER () AS n FROM n ORDER BY a LIMIT 2") == [(3, 1)]
    assert shown(filled, "SELECT DISTINCT ON (a) b FROM n ORDER BY a DESC") == [(2, 1), (1, 1)]
    assert len([notice for notice in filled.notices if "reads no uncertain table" in notice]) == 2


def test_every_branch_sees_the_same_random_rows(filled):
    filled.run("INSERT INTO k SELECT n, 1, 1 FROM generate_series(3, 500) n")
    found = shown(
        filled,
        "SELECT x.id FROM (SELECT id FROM k ORDER BY random() LIMIT 1) x"
        " LEFT JOIN t ON t.b > 0 WHERE t.c IS NULL OR t.c = 1",
    )
    assert [prob for _, prob in found] == [1]


def test_equal_values_are_one_answer(db):
    db.run("""CREATE TABLE t (id int PRIMARY KEY, x numeric, j json, prob float8); SELECT happi_track('t');
              INSERT INTO t VALUES (1, 1.0, '{"a":1}', 0.5), (2, 1.00, '{"a": 1}', 0.5)""")
    assert shown(db, "SELECT x, j FROM t") == [({"a": 1}, 1, 0.75)]
    assert sorted(shown(db, "SELECT a.x::text AS x FROM t a, (SELECT 1) b")) == [("1.0", 0.5), ("1.00", 0.5)]


@pytest.mark.parametrize(
    ("sql", "named"),
    [
        ("SELECT array_agg(a) FROM r", "array_agg()"),
        ("SELECT a FROM r GROUP BY a HAVING bool_or(b > 1)", "bool_or()"),
        ("SELECT 1 AS x FROM r ORDER BY stddev(a)", "aggregate"),
        ("SELECT (SELECT max(r.a)) FROM r", "max()"),
        ("SELECT count(*) FROM r GROUP BY a IN (SELECT a FROM s) HAVING NOT a IN (SELECT a FROM s)", "GROUP BY key"),
        ("SELECT generate_series(1, a) + 1, count(*) FROM r GROUP BY generate_series(1, a)", "GROUP BY key"),
        ("SELECT id FROM k WHERE EXISTS (SELECT stddev(a) FROM r)", "stddev()"),
        ("SELECT rank() OVER (ORDER BY a) FROM r", "window function rank()"),
        ("SELECT sum(a) OVER w FROM r WINDOW w AS ()", "window function"),
        ("SELECT DISTINCT ON (a) b FROM r", "DISTINCT ON"),
        ("SELECT a FROM r GROUP BY ROLLUP (a)", "ROLLUP"),
        ("SELECT 1 FROM r GROUP BY ()", "grouping set"),
        ("SELECT * FROM (SELECT a FROM r LIMIT 1) x", "LIMIT"),
        ("SELECT a FROM r EXCEPT ALL SELECT a FROM s", "EXCEPT ALL"),
        ("SELECT (SELECT a FROM r WHERE id = k.id) FROM k", "subquery that gives a value"),
        ("SELECT * FROM unnest(ARRAY(SELECT a FROM r))", "function's argument"),
        ("VALUES (EXISTS (SELECT FROM r))", "VALUES"),
        ("SELECT a FROM k LIMIT (SELECT a FROM r)", "LIMIT"),
        ("SELECT a FROM r TABLESAMPLE SYSTEM (50)", "TABLESAMPLE"),
        ("SELECT a FROM r WHERE random() < 0.5", "random()"),
        ("SELECT a FROM r WHERE true = a IN (SELECT a FROM s)", "brackets"),
        ("WITH RECURSIVE w (i) AS (SELECT 1 UNION SELECT b FROM w, r) CYCLE i SET c USING p TABLE w", "CYCLE"),
        ("SELECT a FROM r FOR UPDATE", "single SELECT"),
        ("SELECT a INTO copy FROM r", "single SELECT"),
        ("DELETE FROM r RETURNING a", "single SELECT"),
        ("WITH gone AS (DELETE FROM r RETURNING a) SELECT 1", "single SELECT"),
        ("SELECT 1; DELETE FROM r", "single SELECT"),
        ("EXPLAIN SELECT 1", "single SELECT"),
        (" -- nothing", "single SELECT"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(shared_tables, sql, named):
    with pytest.raises(psycopg.errors.FeatureNotSupported) as caught:
        shared_tables.run("SELECT happi_sql(%s)", sql)
    assert named in caught.value.diag.message_primary and caught.value.diag.message_hint


@pytest.fixture
def shared_tables(db):
    db.run("""CREATE TABLE r (id int, a int, b int, prob float8); CREATE TABLE s (LIKE r); CREATE TABLE k (LIKE r);
              SELECT happi_track('r'), happi_track('s')""")
    return db


@pytest.mark.parametrize("call", ["happi_sql(%s)", "happi_sql_compile(%s)", "happi_create_sql_view('v', %s)"])
@pytest.mark.parametrize("sql", ["SELECT a,\n  nope FROM r", "SELEC 1", "SELECT 'a", "SELECT a + 'x'::text FROM r"])
def test_a_mistake_gets_postgresqls_own_message(shared_tables, call, sql):
    with pytest.raises(psycopg.Error) as plain:
        shared_tables.run(sql)
    with pytest.raises(type(plain.value)) as ours:
        shared_tables.run(f"SELECT {call}", sql)
    mine, theirs = ours.value.diag, plain.value.diag
    assert (mine.message_primary, mine.internal_position) == (theirs.message_primary, theirs.statement_position)
    assert mine.internal_query == sql


def test_a_function_cannot_write_but_the_caller_still_can(filled):
    filled.run("CREATE FUNCTION wipe() RETURNS int LANGUAGE sql AS 'DELETE FROM n; SELECT 1'")
    assert filled.error("SELECT happi_sql('SELECT wipe() FROM r')").startswith("25006")
    with filled.connection.transaction():
        filled.run("CREATE TABLE kept AS SELECT * FROM happi_sql('SELECT a FROM r'); INSERT INTO kept TABLE kept")
    assert filled.value("SELECT count(*) FROM kept") == 4 and filled.value("SELECT count(*) FROM n") == 3
    filled.run("BEGIN READ ONLY")
    assert len(answers(filled, "SELECT a FROM r")) == 2


@pytest.mark.parametrize(
    ("sql", "message"),
    [
        ("SELECT 1" + " " * 100_000, "54001 the query has 100008 characters"),
        ("SELECT " + "(" * 33 + "1" + ")" * 33, "54001 the query nests brackets"),
        (" UNION ".join(["SELECT a FROM r"] * 257), "54001 the query has more than 256 branches"),
    ],
    ids=["length", "nesting", "branches"],
)
def test_limits(shared_tables, sql, message):
    assert shared_tables.error("SELECT happi_sql(%s)", sql).startswith(message)


def test_compiled_text_has_typed_columns_and_notices_changes(filled):
    compiled = filled.value("SELECT happi_sql_compile('SELECT name, c FROM s', threshold => 0.35)")
    filled.run(f"CREATE VIEW kept AS {compiled}")
    assert [column.type_display for column in filled.run("TABLE kept").description] == ["text", "int8", *["float8"] * 3]
    assert typed_answers(filled, "TABLE kept") == {key({"name": "x", "c": None}): 0.4}
    filled.run("SELECT happi_untrack('s')")
    assert "has changed since this query was compiled" in filled.error("TABLE kept")


def test_graphs_are_tables_too(flights):
    flights.run("CREATE TABLE closed (id int PRIMARY KEY, city text, prob real); SELECT happi_track('closed')")
    sql_worlds.insert(flights, "closed", (3, "MUN", 0.5))
    assert shown(flights, "SELECT subject FROM triples JOIN closed ON city = object") == [("DEL", 0.3)]
    two_hops = (
        "SELECT FROM triples a, triples b WHERE a.predicate = 'A1' AND b.predicate = 'A2' AND a.object = b.subject"
    )
    assert shown(flights, two_hops) == [(0.48,)]


def test_happi_bind(db):
    def bound(sql, *values):
        return db.value(f"SELECT happi_bind(%s{', %s' * len(values)})", sql, *values)

    db.run("CREATE TABLE seen (n int, name text, prob float8); SELECT happi_track('seen')")
    db.run("INSERT INTO seen VALUES (1, %s, 0.5), (-2, NULL, 0.25)", hostile := "\\'; -- $2")
    for standard in ("on", "off"):
        db.run(f"SET standard_conforming_strings = {standard}")
        by_name = 'SELECT n, $$ $1 $$ AS "$1" FROM seen WHERE name IS NOT DISTINCT FROM $1 AND n<$2 -- $3'
        assert db.sql_rows(bound(by_name, hostile, "5")) == [({"n": 1, "$1": " $1 "}, 0.5, 0.5, 0.5)]
        assert db.sql_rows(bound(by_name, None, "-1"))[0][:2] == ({"n": -2, "$1": " $1 "}, 0.25)
    # Two literals on two lines would be read as one.
    assert db.error("SELECT happi_sql(happi_bind(%s, 'b'))", "SELECT 'a'\n$1").startswith("42601")
    assert bound("SELECT 1") == "SELECT 1"
    assert db.error("SELECT happi_bind('SELECT $2', 'a')").startswith("42P02 there is no parameter $2")
    assert "given 2 values" in db.error("SELECT happi_bind('SELECT $1', 'a', 'b')")
