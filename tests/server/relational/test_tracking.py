import pytest

from tests.support.sql_worlds import answers

LISTED = "SELECT name, prob, key FROM happi.tables ORDER BY 1"


@pytest.fixture
def table(db):
    db.run(
        "CREATE TABLE t (a int, b text, prob numeric, note text, PRIMARY KEY (b, a));"
        " INSERT INTO t VALUES (1, 'x', 0.5)"
    )
    return db


def test_tracking_adds_no_column_and_can_be_undone(table):
    table.run("SELECT happi_track('t'), happi_track('t'), happi_create_graph('g')")
    assert table.rows(LISTED) == [("g", "prob", ["id"]), ("t", "prob", ["b", "a"])]
    assert table.rows("TABLE t") == [(1, "x", 0.5, None)] and answers(table, "SELECT a FROM t") == {'{"a": 1}': 0.5}
    table.run("ALTER TABLE t RENAME prob TO p; ALTER TABLE t RENAME a TO n")
    assert table.rows(LISTED)[1] == ("t", "p", ["b", "n"])
    table.run("SELECT happi_untrack('t'); UPDATE t SET p = 7")
    assert answers(table, "SELECT n FROM t") == {'{"n": 1}': 1} and "reads no uncertain table" in table.notices[-1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("happi_track('t', 'nope')", '42703 "t" has no column "nope"'),
        ("happi_track('t', 'note')", '42804 column "note" of "t" has type text'),
        ("happi_track('t', key => '{a,prob}')", "22023 prob and key must name different"),
        ("happi_track('t', key => '{{a}}')", "22023 prob and key must name different"),
        ("happi_track('t', key => '{note}')", '23502 row () of "t" has a NULL in its key'),
        ("happi_track('t'), happi_track('t', key => '{a}')", '55000 "t" is already uncertain'),
        ("happi_track('pg_tables')", '42809 "pg_tables" is not a table'),
        ("happi_track(NULL)", "22023 the table must not be NULL"),
        ("happi_untrack('t')", '42809 "t" is not uncertain'),
        ("happi_create_graph('g'), happi_untrack('g'::text::regclass)", '42809 "g" is a graph'),
    ],
)
def test_bad_calls(table, call, message):
    assert table.error(f"SELECT {call}").startswith(message)


@pytest.mark.parametrize("prob", ["87", "-0.1", "'NaN'", "NULL"])
def test_a_bad_probability_is_refused_with_its_row(table, prob):
    table.run(f"INSERT INTO t VALUES (2, 'y', {prob})")
    assert table.error("SELECT happi_track('t')").startswith('23514 row (y,2) of "t" has probability')
    table.run("DELETE FROM t WHERE a = 2; SELECT happi_track('t')")
    assert table.error(f"UPDATE t SET prob = {prob}").startswith("23514 row (x,1)")


def test_a_key_without_an_index_is_checked_where_it_matters(db):
    db.run("CREATE TABLE t (a int, prob float8); INSERT INTO t VALUES (1, 0.5), (1, 0.5)")
    assert db.error("SELECT happi_track('t', key => '{a}')").startswith('23505 2 rows of "t" have the key (1)')
    db.run("TRUNCATE t; SELECT happi_track('t', key => '{a}'); INSERT INTO t VALUES (1, 0.5)")
    assert "no unique index" in db.notices[-1]
    db.run("SELECT happi_create_sql_view('v', 'SELECT a FROM t')")
    assert db.error("INSERT INTO t VALUES (1, 0.5)").startswith("23505")
    db.run("DROP TABLE v; INSERT INTO t VALUES (1, 0.5)")
    assert answers(db, "SELECT a FROM t") == {'{"a": 1}': 0.75}
    assert db.error("SELECT happi_sql_trace('SELECT a FROM t')").startswith("23505")


def test_losing_its_probability_is_not_silent(table):
    table.run("SELECT happi_track('t'); ALTER TABLE t DROP prob")
    assert "now counts as certain" in table.notices[-1] and table.rows(LISTED) == []


def test_a_row_is_one_fact_through_its_partition_and_its_parent(db):
    db.run("""CREATE TABLE t (id uuid, part int, prob float8) PARTITION BY LIST (part);
              CREATE TABLE one PARTITION OF t FOR VALUES IN (1); CREATE TABLE two (prob float8, part int, id uuid);
              ALTER TABLE t ATTACH PARTITION two DEFAULT; SELECT happi_track('t');
              INSERT INTO t VALUES (gen_random_uuid(), 1, 0.5), (gen_random_uuid(), 2, 0.5)""")
    assert db.rows(LISTED) == [("t", "prob", None)]
    assert answers(db, "SELECT FROM t, two") == {"{}": 0.5} and answers(db, "SELECT FROM one, two") == {"{}": 0.25}
    assert answers(db, "SELECT FROM t a, t b WHERE a.part < b.part") == {"{}": 0.25}
