"""A view lends its owner's rights on its tables, and nothing more."""

import pytest

from tests.support.sql_worlds import answers, key

QUERIES = [
    "TABLE v",
    "SELECT x.a, y.a AS b FROM v x, v y",
    "SELECT a FROM v WHERE NOT EXISTS (SELECT FROM lonely WHERE lonely.a = v.a)",
    "SELECT c.a, lonely.a AS b FROM c LEFT JOIN lonely USING (a)",
    "SELECT a FROM c WHERE a NOT IN (SELECT a FROM outer_view)",
    "SELECT b FROM shared EXCEPT TABLE lonely",
    "SELECT v, at FROM v JOIN outer_view USING (a)",
]


@pytest.fixture
def views(db):
    db.run("""
        CREATE ROLE borrower; CREATE ROLE lender; GRANT ALL ON SCHEMA scratch TO borrower, lender; SET ROLE lender;
        CREATE TABLE u (secret int PRIMARY KEY, a int, at timestamptz, note text, prob float8);
        INSERT INTO u VALUES (1, 1, '2020-01-02 03:04Z', 'a,"b', 0.5), (2, 1, NULL, '', 0.3), (3, 2, NULL, NULL, 0.9);
        CREATE TABLE shared (b int PRIMARY KEY, prob float8); INSERT INTO shared VALUES (1, 0.4), (3, 0.7);
        CREATE TABLE c (a int); INSERT INTO c VALUES (1), (2), (3); SELECT happi_track('u'), happi_track('shared');
        CREATE VIEW v WITH (security_barrier) AS SELECT a, at, note, prob FROM u WHERE at IS NULL OR at < now();
        CREATE VIEW lonely AS SELECT a FROM u WHERE a NOT IN (SELECT b FROM shared);
        CREATE VIEW outer_view AS SELECT a FROM v INTERSECT TABLE lonely;
        GRANT SELECT ON v, lonely, outer_view, shared, c TO borrower""")
    yield db
    db.connection.rollback()
    db.run("RESET ALL; RESET ROLE; DROP OWNED BY borrower, lender CASCADE; DROP ROLE borrower, lender")


def test_a_borrower_gets_the_owners_answers(views):
    views.run("SET DateStyle = 'SQL, DMY'; SET TimeZone = 'Asia/Kolkata'")
    expected = [answers(views, sql) for sql in QUERIES]
    views.run("SET ROLE borrower")
    for sql, owners in zip(QUERIES, expected, strict=True):
        assert owners and answers(views, sql) == pytest.approx(owners), sql
    assert views.rows(views.value("SELECT happi_sql_compile('SELECT a FROM v ORDER BY a')"))[0][:2] == (1, 0.65)
    assert views.value("SELECT current_user") == "borrower"


def test_a_lent_view_can_be_a_connections_first_query(views, connect):
    other = connect()
    other.run("SET ROLE borrower")
    assert list(answers(other, "SELECT a FROM v WHERE a = 2").values()) == [0.9]


def test_a_row_that_no_world_has_is_not_lent(views):
    views.run("UPDATE shared SET prob = 1 WHERE b = 1; SET ROLE borrower")
    assert views.rows("SELECT cells[1] FROM happi._lent_rows('lonely')") == [("2",)]


def test_lent_rows_are_as_the_caller_would_read_them(views):
    views.run("""CREATE DOMAIN known AS int NOT NULL; CREATE TABLE d (a int, n known, f float8);
                 INSERT INTO d VALUES (1, 5, 0.1::float8 + 0.2);
                 CREATE VIEW w AS SELECT a, n, f::text, '{NULL}'::text[] AS nulls FROM u LEFT JOIN d USING (a);
                 GRANT SELECT ON w TO borrower; SET extra_float_digits = 0""")
    rows = [{"a": 1, "n": 5, "f": "0.3", "nulls": [None]}, {"a": 2, "n": None, "f": None, "nulls": [None]}]
    for role in ("lender", "borrower"):
        views.run(f"SET ROLE {role}; SET array_nulls = on")
        assert answers(views, "TABLE w") == dict(zip(map(key, rows), [0.65, 0.9], strict=True))
        views.run("SET array_nulls = off")
        assert "array_nulls is off" in views.error("SELECT happi_sql('TABLE w')")


def test_nothing_else_is_lent(views):
    views.run("CREATE VIEW failing AS SELECT 1 / (a - 2) FROM u; GRANT SELECT ON failing TO borrower")
    views.run("REVOKE SELECT ON lonely FROM borrower; SET ROLE borrower")
    for sql in ("happi_sql('TABLE u')", "happi_sql('TABLE lonely')", "happi._lent_rows('lonely')"):
        assert views.error(f"SELECT {sql}").startswith("42501")
    assert "not a view" in views.error("SELECT happi._lent_rows('u')")
    assert "you may not read scratch.u" in views.error("SELECT happi_sql_trace('TABLE v')")
    views.run("""DO $$ BEGIN PERFORM happi._owners_batches('failing'::regclass::int, '1');
                             ASSERT current_user = 'borrower'; END $$""")
    assert views.error("SELECT happi_sql('TABLE failing')").startswith("22012")


@pytest.mark.parametrize(
    ("setup", "test", "reason"),
    [
        ("SELECT", "note = current_user", "who the user is"),
        ("SELECT", "pg_has_role('lender', 'USAGE')", "pg_has_role()"),
        ("CREATE FUNCTION f() RETURNS bool IMMUTABLE RETURN true", "f()", "f()"),
        (
            "RESET ROLE; CREATE FUNCTION n(anyarray) RETURNS int IMMUTABLE LANGUAGE internal AS 'array_cardinality'",
            "n(ARRAY[a]) = 1",
            "several types",
        ),
        ("SELECT", "tableoid::regclass::text = 'u'", "the search path decides"),
        ("SET ROLE borrower; CREATE DOMAIN d AS int; SET ROLE lender", "a::d > 0", "belongs to another role"),
        ("RESET ROLE; ALTER TABLE c OWNER TO borrower; GRANT ALL ON c TO lender", "a IN (TABLE c)", "another role"),
        (
            "RESET ROLE; CREATE SCHEMA b AUTHORIZATION borrower; ALTER TABLE c SET SCHEMA b;"
            " GRANT ALL ON SCHEMA b TO lender",
            "a IN (TABLE b.c)",
            "the schema b",
        ),
        ("CREATE VIEW i WITH (security_invoker) AS TABLE c", "a IN (TABLE i)", "the caller's rights"),
        ("ALTER TABLE u ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY", "true", "row-level security"),
    ],
)
def test_what_could_differ_as_the_owner_is_refused(views, setup, test, reason):
    views.run(f"{setup}; SET ROLE lender; CREATE VIEW w AS SELECT a FROM u WHERE {test}")
    views.run("GRANT SELECT ON w TO borrower; SET ROLE borrower")
    assert reason in views.error("SELECT happi_sql('TABLE w')")
