"""An uncertain table is never taken as certain, and is read with the rights that PostgreSQL gives."""

import pytest

from tests.support.sql_worlds import answers, key

HALF = {key({"a": 1}): 0.5}


def function(name, value):
    return f"CREATE FUNCTION {name}(int) RETURNS bool STABLE LANGUAGE plpgsql AS 'BEGIN RETURN {value}; END'"


READER = function("g", "EXISTS (SELECT FROM u)")


@pytest.fixture
def tables(db):
    db.run("""CREATE TABLE u (id int PRIMARY KEY, a int, prob float8); INSERT INTO u VALUES (1, 1, 0.5);
              CREATE TABLE c (a int); INSERT INTO c VALUES (1); SELECT happi_track('u');
              CREATE ROLE reader; CREATE ROLE updater; GRANT ALL ON SCHEMA scratch TO reader, updater""")
    yield db
    db.connection.rollback()
    db.run("RESET ROLE; DROP OWNED BY reader, updater CASCADE; DROP ROLE reader, updater")


def test_views_are_expanded(tables):
    tables.run("""CREATE VIEW everything AS TABLE u; CREATE VIEW counted AS SELECT count(*) AS a FROM c;
                  CREATE VIEW outer_view (x) AS SELECT a FROM everything NATURAL JOIN counted;
                  CREATE VIEW summed AS SELECT sum(a) FROM u""")
    assert answers(tables, "SELECT x AS a FROM outer_view, u") == HALF
    assert answers(tables, "TABLE everything") == {key({"id": 1, "a": 1}): 0.5}
    assert answers(tables, "SELECT a FROM u EXCEPT TABLE outer_view") == {}
    assert answers(tables, "TABLE summed") == {key({"sum": 1}): 0.5, key({"sum": None}): 0.5}


@pytest.mark.parametrize(
    ("setup", "sql"),
    [
        ("CREATE FUNCTION f() RETURNS SETOF int STABLE LANGUAGE sql AS 'SELECT a FROM u'", "SELECT * FROM f()"),
        ("CREATE FUNCTION f() RETURNS int RETURN (SELECT a FROM u)", "SELECT f()"),
        (
            """CREATE FUNCTION g(int) RETURNS bool LANGUAGE plpgsql
               AS 'BEGIN RETURN EXISTS (SELECT FROM c, scratch.U); END';
               CREATE FUNCTION f(int) RETURNS bool LANGUAGE plpgsql AS 'BEGIN RETURN g($1); END';
               CREATE VIEW v AS SELECT a FROM c WHERE f(a)""",
            "TABLE v",
        ),
        (
            "CREATE FUNCTION f(int) RETURNS int RETURN (SELECT a FROM u);"
            " CREATE OPERATOR ! (RIGHTARG = int, FUNCTION = f)",
            "SELECT !a FROM c",
        ),
        ("CREATE TABLE p (a int); ALTER TABLE u INHERIT p", "TABLE p"),
        (
            "CREATE TABLE p (LIKE u) PARTITION BY LIST (id); ALTER TABLE p ATTACH PARTITION u DEFAULT",
            "SELECT count(*) FROM p",
        ),
        (
            """GRANT SELECT ON c, u TO reader; ALTER TABLE c ENABLE ROW LEVEL SECURITY;
               CREATE POLICY known ON c USING (a IN (SELECT a FROM u)); SET ROLE reader""",
            "TABLE c",
        ),
        ("SELECT", "SELECT query_to_xml('TABLE u', true, true, '')"),
        (f"ALTER TABLE u RENAME TO größe; {function('f', 'EXISTS (SELECT FROM Größe)')}", "SELECT f(1)"),
        (
            f"{READER}; CREATE VIEW v AS SELECT FROM c WHERE g(a); {function('f', 'EXISTS (SELECT FROM v)')}",
            "SELECT f(1)",
        ),
        (f"{READER}; CREATE OPERATOR ### (RIGHTARG = int, FUNCTION = g); {function('f', '### $1')}", "SELECT f(1)"),
    ],
    ids=["inlined", "atomic", "nested", "operator", "parent", "partitioned", "policy", "xml", "größe", "view", "###"],
)
def test_a_read_that_cannot_be_followed_is_refused(tables, setup, sql):
    tables.run(setup)
    assert tables.error("SELECT happi_sql(%s)", sql).startswith("0A000")


def test_a_table_is_found_wherever_a_body_names_it(tables):
    for body in [
        "FROM unnest(ARRAY[1]) n, u",
        "FROM (u JOIN c ON true)",
        "FROM c JOIN c d ON true, ONLY scratch . u",
        'FROM (VALUES (1)) v (x), /* ; */ "u"',
        "FROM c, -- and;\n u",
    ]:
        tables.run(f"CREATE OR REPLACE FUNCTION happi_f() RETURNS int8 LANGUAGE sql AS $$SELECT count(*) {body}$$")
        assert "reads the uncertain" in tables.error("SELECT happi_sql('SELECT happi_f()')"), body
    tables.run("""CREATE OR REPLACE FUNCTION happi_f() RETURNS int8 LANGUAGE sql AS 'SELECT max(u.a) FROM c u, c v';
                  CREATE TYPE e AS ENUM (); CREATE FUNCTION g(int) RETURNS e RETURN (SELECT NULL::e FROM u);
                  CREATE CAST (int AS e) WITH FUNCTION g(int);
                  CREATE FUNCTION h() RETURNS int LANGUAGE plpgsql AS $$BEGIN EXECUTE 'SELECT'; RETURN 1; END$$""")
    assert "g(), which reads" in tables.error("SELECT happi_sql('SELECT a::e FROM c')")
    assert answers(tables, "SELECT happi_f() * h() AS a FROM u") == HALF and "builds a query" in tables.notices[-1]


def test_a_live_view_under_row_security_is_refused_as_such(tables):
    tables.run("GRANT ALL ON u TO reader; ALTER TABLE u ENABLE ROW LEVEL SECURITY; SET ROLE reader")
    assert "row-level security" in tables.error("SELECT happi_create_sql_view('v', 'SELECT a FROM u')")


def test_a_materialized_view_is_a_certain_copy_and_says_so(tables):
    tables.run("CREATE MATERIALIZED VIEW m AS TABLE u")
    assert answers(tables, "SELECT u.a FROM m, u") == HALF and "count as certain" in tables.notices[-1]


def test_the_callers_rights_and_policies_apply(tables):
    tables.run("INSERT INTO u VALUES (2, 1, 0.9); CREATE VIEW v AS TABLE u; SET ROLE reader")
    assert tables.error("SELECT happi_sql('TABLE u')").startswith("42501")
    tables.run("""RESET ROLE; GRANT SELECT ON u TO reader; ALTER TABLE u ENABLE ROW LEVEL SECURITY;
                  CREATE POLICY first ON u USING (id = 1); SET ROLE reader""")
    assert answers(tables, "SELECT a FROM u") == HALF
    assert tables.error("SELECT happi_sql('TABLE v')").startswith("42501")
    tables.run("RESET ROLE; GRANT SELECT ON v TO reader; SET ROLE reader")
    assert answers(tables, "SELECT a FROM v") == {key({"a": 1}): 0.95}
    assert answers(tables, "SELECT a FROM v EXCEPT SELECT a FROM u") == {key({"a": 1}): 0.45}
    assert "row-level security differs" in tables.error("SELECT happi_sql_trace('TABLE v')")
    tables.run("RESET ROLE; ALTER VIEW v SET (security_invoker); SET ROLE reader")
    assert answers(tables, "SELECT a FROM v") == HALF


@pytest.mark.parametrize(
    "change", ["SELECT happi_track('c', 'a')", "TRUNCATE c", "CREATE OR REPLACE VIEW v AS SELECT a FROM u"]
)
def test_an_older_snapshot_fails_to_serialize(tables, connect, change):
    tables.run("CREATE VIEW v AS TABLE c")
    tables.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    connect().run(change)
    assert tables.error("SELECT happi_sql('TABLE v')").startswith("40001")
