"""Users' functions, operators and types that have the names of PostgreSQL's own."""

import pytest

from tests.support import typed_worlds
from tests.support.typed_worlds import answers, assert_right, assert_right_every_way, assert_view_is_right, expected

CATALOG_LAST = "SET search_path = scratch, public, pg_catalog"
# Each built-in operator and function gets a twin that fails, but for those that the queries below use themselves.
TRAPS = """
    DO $$ DECLARE each record; BEGIN
        FOR each IN SELECT oid, oprname, oprleft::regtype, oprright::regtype, oprresult::regtype FROM pg_operator
                    WHERE oprname IN ('=', '<>', '<', '>', '>=', '+', '-', '*', '/', '||') AND oprkind = 'b'
                      AND oprleft = ANY ('{int4,int8,float8,numeric,text,bytea,jsonb,anyarray,record}'::regtype[])
                      AND oprresult <> 'anyarray'::regtype LOOP
            EXECUTE format('CREATE FUNCTION traps.f%s(%s, %s) RETURNS %s LANGUAGE plpgsql AS %L;'
                           'CREATE OPERATOR traps.%s (LEFTARG = %2$s, RIGHTARG = %3$s, FUNCTION = traps.f%1$s)',
                           each.oid, each.oprleft, each.oprright, each.oprresult, 'BEGIN RAISE $x$trap$x$; END',
                           each.oprname);
        END LOOP;
        FOR each IN SELECT proname, oidvectortypes(proargtypes) AS types FROM pg_proc WHERE proname = ANY (
            '{int8send,float8send,string_agg,array_agg,min,sum,count,decode,unnest,tanh,atanh,rank,row_number,'
            'num_nulls,num_nonnulls,trim_scale,jsonb_build_object,hashtextextended}')
            AND oidvectortypes(proargtypes) !~ '"any"' LOOP
            EXECUTE format('CREATE FUNCTION traps.%I(%s) RETURNS int LANGUAGE plpgsql AS %L',
                           each.proname, each.types, 'BEGIN RAISE $x$trap$x$; END');
        END LOOP;
    END $$;
    CREATE TABLE traps.text (); CREATE TABLE traps.float8 (); CREATE TABLE traps.bytea (); CREATE TABLE traps.int8 ()
"""
EQUALS = "OPERATOR(pg_catalog.=)"


def test_nothing_that_happi_writes_is_captured(db):
    typed_worlds.create(db, "real", ["0.1", "0.2", None])
    db.graph([("a", "p", "b", 0.5), ("b", "p", "c", 0.4)])
    queries = [
        "SELECT g FROM w",
        f"SELECT a.g FROM w a LEFT JOIN w b ON a.id {EQUALS} b.g WHERE b.x IS NULL",
        "SELECT (g, x) AS pair, ARRAY[x] AS s FROM w EXCEPT SELECT (id, x), ARRAY[x] FROM w",
        "SELECT g, avg(x), max(x::pg_catalog.text), pg_catalog.count(x) FROM w GROUP BY g",
    ]
    wanted = {sql: expected(db, sql) for sql in queries}
    db.run(f"CREATE SCHEMA traps; {TRAPS}; SET search_path = traps, scratch, public, pg_catalog")
    try:
        for sql in queries:
            assert answers(db, sql) == wanted[sql]
            compiled = db.value("SELECT happi_sql_compile(%s)", sql)
            assert sorted(prob for *_, prob, _, _ in db.rows(compiled)) == sorted(answers(db, sql).values())
        compiled = db.value("SELECT happi_compile('SELECT ?s { ?s :p ?o MINUS { ?o :p ?x } }')")
        assert dict(db.rows(compiled)) == {"a": 0.3, "b": 0.4}
        db.run("SET happi.shortcuts_off = inline_python")
        assert answers(db, queries[-1]) == wanted[queries[-1]]
    finally:
        db.run("DROP SCHEMA traps CASCADE")


def test_a_closer_overload_changes_no_view_and_no_stored_text(db):
    typed_worlds.create(db, "int", [1, 2, 4])
    sql = "SELECT g, max(x) AS m FROM w GROUP BY g"
    compiled = db.value("SELECT happi_sql_compile(%s)", sql)
    assert "OPERATOR" not in compiled
    assert_view_is_right(
        db,
        sql,
        """CREATE FUNCTION backwards(int[], int) RETURNS int[] IMMUTABLE RETURN array_prepend($2, $1);
           CREATE AGGREGATE array_agg(int) (SFUNC = backwards, STYPE = int[]);
           CREATE FUNCTION never(float8, int) RETURNS boolean IMMUTABLE RETURN false;
           CREATE FUNCTION never(bigint, bigint[]) RETURNS boolean IMMUTABLE RETURN false;
           CREATE OPERATOR = (LEFTARG = float8, RIGHTARG = int, FUNCTION = never);
           INSERT INTO w VALUES (3, 1, 3, 0.5)""",
    )
    assert typed_worlds.typed_answers(db, compiled) == expected(db, sql)


@pytest.mark.parametrize(
    ("type_name", "definition", "call"),
    [
        ("varchar", "max(varchar)", "max(x)"),
        ("code", "min(code)", "min(DISTINCT x)"),
        ("mood", "max(mood)", "max(x)"),
        ("int", "count(int)", "count(x)"),
        ("int", "sum(int)", "scratch.sum(x)"),
    ],
)
def test_a_users_aggregate_is_refused_by_name(db, type_name, definition, call):
    db.run("CREATE DOMAIN code AS text; CREATE TYPE mood AS ENUM ('2', '1')")
    db.run("CREATE FUNCTION first_of(anyelement, anyelement) RETURNS anyelement STRICT LANGUAGE sql AS 'SELECT $1'")
    db.run(f"CREATE AGGREGATE {definition} (SFUNC = first_of, STYPE = {type_name})")
    typed_worlds.create(db, type_name, ["1", "2"])
    name = call.partition("(")[0]
    for asking in ("happi_sql(%s)", "happi_sql_expected(%s)", "happi_create_sql_view('v', %s)"):
        error = db.error(f"SELECT {asking}", f"SELECT {call} FROM w")
        assert error.startswith(f"0A000 the user-defined aggregate {name}()") and "Write pg_catalog." in error
    assert_right(db, f"SELECT pg_catalog.{call.removeprefix('scratch.')} FROM w")


def test_the_search_path_decides_between_equal_signatures(db):
    typed_worlds.create(db, "int", [2, 3])
    db.run("CREATE AGGREGATE sum(int) (SFUNC = int4mul, STYPE = int)")
    assert_right(db, "SELECT sum(x) FROM w")
    db.run(CATALOG_LAST)
    assert db.error("SELECT happi_sql('SELECT sum(x) FROM w')").startswith("0A000 the user-defined aggregate sum()")


def test_an_ordinary_function_with_the_name_of_an_aggregate_makes_no_group(db):
    typed_worlds.create(db, "text", ["a", "bb"])
    db.run("CREATE FUNCTION sum(text) RETURNS int IMMUTABLE RETURN length($1)")
    assert_right(db, "SELECT sum(x) FROM w")
    assert_right(db, "SELECT sum(sum(x)) AS a, sum(max(x)) AS b FROM w")


def test_extremes_that_follow_their_types_order(db):
    db.run("""CREATE SCHEMA apart; CREATE EXTENSION citext SCHEMA apart;
              CREATE FUNCTION greater(uuid, uuid) RETURNS uuid IMMUTABLE STRICT RETURN greatest($1, $2);
              CREATE AGGREGATE max(uuid) (SFUNC = greater, STYPE = uuid, SORTOP = >)""")
    try:
        typed_worlds.create(db, 'apart.citext COLLATE "C"', ["a", "B"])
        sql = "SELECT min(x) AS a, max(md5(x)::uuid) AS b FROM w"
        # Without its schema on the path, that is the min of text.
        assert_right(db, sql)
        db.run("SET search_path = scratch, public, apart")
        assert_right(db, sql)
        assert_view_is_right(db, sql, "INSERT INTO w VALUES (2, 0, 'C', 0.5)")
        assert "OPERATOR" not in db.value("SELECT happi_sql_compile(%s)", sql)
    finally:
        db.run("DROP TABLE IF EXISTS v; DROP SCHEMA apart CASCADE")


def test_a_users_equality_takes_no_shortcut(db):
    typed_worlds.create(db, "varchar", ["a", "A", None, "b"])
    db.run("""CREATE FUNCTION alike(varchar, varchar) RETURNS boolean IMMUTABLE
              RETURN lower(coalesce($1, 'b')) = lower(coalesce($2, 'b'));
              CREATE OPERATOR = (LEFTARG = varchar, RIGHTARG = varchar, FUNCTION = alike)""")
    for sql in (
        "SELECT a.x, b.x AS y FROM w a JOIN w b ON a.x = b.x",
        "SELECT a.id FROM w a JOIN w b USING (x) WHERE b.g = 1",
        "SELECT FROM w a, w b WHERE a.x = 'a' AND b.x = 'A'",
        "SELECT id FROM w WHERE x NOT IN (SELECT x FROM w WHERE g = 0)",
        "SELECT x FROM w WHERE g = 0 EXCEPT SELECT x FROM w WHERE g = 1",
    ):
        assert_right(db, sql)
    anti_join = "SELECT x FROM w a WHERE NOT EXISTS (SELECT FROM w b WHERE b.x = a.x AND b.g <> a.g)"
    assert_right_every_way(db, anti_join)
    assert_view_is_right(db, anti_join, "INSERT INTO w VALUES (4, 0, 'B', 0.5)")


def test_a_users_comparison_sees_the_true_count(db):
    typed_worlds.create(db, "int", [1, 2, 3, 4])
    db.run("""CREATE FUNCTION is_multiple(bigint, numeric) RETURNS boolean IMMUTABLE RETURN $1 % $2 = 0;
              CREATE OPERATOR > (LEFTARG = bigint, RIGHTARG = numeric, FUNCTION = is_multiple)""")
    assert_right(db, "SELECT count(*) > 1.5 AS a, (SELECT sum(x) FROM w) > 2.0 AS b FROM w")
