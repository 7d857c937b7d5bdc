"""A live view in a query stands for its own query."""

import random

import pytest

from tests.support import sql_worlds
from tests.support.sql_queries import SqlMaker
from tests.support.sql_worlds import FIRST_SEED, answers, assert_same, expected, typed_answers
from tests.support.stacks import ON_TOP, create_stacked
from tests.support.views import problems

OTHER_ROW = "SELECT u.id FROM u JOIN live ON live.id <> u.id"


@pytest.fixture
def live(db):
    db.run("""CREATE TABLE u (id int PRIMARY KEY, prob float8); INSERT INTO u VALUES (1, 0.5), (2, 0.4);
              SELECT happi_track('u'), happi_create_sql_view('live', 'SELECT id FROM u')""")
    return db


def rows(db, sql):
    found = db.rows("SELECT answer, prob FROM happi_sql(%s) WHERE prob_low = prob_high", sql)
    return {tuple(answer.values()): pytest.approx(prob) for answer, prob in found}


@pytest.mark.parametrize(
    ("sql", "wanted"),
    [
        (OTHER_ROW, {(1,): 0.2, (2,): 0.2}),
        ("TABLE live", {(1,): 0.5, (2,): 0.4}),
        ("SELECT id FROM live JOIN u USING (id)", {(1,): 0.5, (2,): 0.4}),
        ("SELECT id FROM u EXCEPT SELECT id FROM live", {}),
        ("SELECT count(*) FROM live", {(0,): 0.3, (1,): 0.5, (2,): 0.2}),
        ("SELECT prob_high FROM live WHERE prob > 0.45", {(0.5,): 0.5}),
        ("SELECT id FROM live WHERE CASE id WHEN 1 THEN false ELSE id = 2 END", {(2,): 0.4}),
        ("TABLE over_live", {(1,): 0.5, (2,): 0.4}),
    ],
)
def test_its_rows_are_as_uncertain_as_its_query(live, sql, wanted):
    live.run("CREATE VIEW over_live AS TABLE live")
    assert rows(live, sql) == wanted and live.notices == []
    compiled = live.value("SELECT happi_sql_compile(%s)", sql)
    assert {row[:-3]: row[-1] for row in live.rows(compiled)} == wanted


def test_only_stored_rows_count(live):
    live.run("SELECT happi_create_sql_view('likely', 'TABLE u', 0.45, 'deferred')")
    live.run("UPDATE u SET prob = 0.3 * id")
    assert rows(live, "TABLE likely") == {(1,): 0.3}
    live.run("SELECT happi_refresh('likely')")
    assert rows(live, "TABLE likely") == {(2,): 0.6}


def test_tracking_one_changes_nothing(live):
    live.run("SELECT happi_track('live'), happi_untrack('live'), happi_track('live')")
    assert len(live.notices) == 3 and "is a live view" in live.notices[0]
    assert rows(live, OTHER_ROW) == {(1,): 0.2, (2,): 0.2} and live.rows("SELECT name FROM happi.tables") == [("u",)]
    assert "is a live view" in live.error("SELECT happi_correlate('live', '{id}')")
    assert "is a live view" in live.error("SELECT happi_attach('live', add_id => true)")


def test_a_trace_names_the_rows_behind_it(live):
    sql = "SELECT source, key FROM happi_sql_trace(%s, '{\"id\": 1}'), happi_facts(provenance) ORDER BY 2"
    assert live.rows(sql, OTHER_ROW) == [("scratch.u", {"id": 1}), ("scratch.u", {"id": 2})]


@pytest.mark.parametrize(
    ("sparql", "of_c"),
    [
        ("SELECT ?x { ?s :to ?x . ?x :to ?o }", None),
        ("SELECT ?x { :a :to+ ?x }", 0.5 * 0.6),
        ("SELECT ?x { ?s :to ?x FILTER NOT EXISTS { ?s :is ?x } }", 0.6 * 0.1),
        ("SELECT ?x ?y { ?s :to ?x OPTIONAL { ?y :is ?x } }", 0.6),
        ("SELECT ?x (COUNT(*) AS ?n) { ?s ?p ?x } GROUP BY ?x", 1 - 0.4 * 0.1),
    ],
)
def test_one_in_sparql_shares_its_facts_with_sql(db, sparql, of_c):
    db.graph([("a", "to", "b", 0.5), ("b", "to", "c", 0.6), ("b", "is", "c", 0.9)])
    db.run("SELECT happi_create_view('live', %s)", sparql)
    assert rows(db, "SELECT x FROM live WHERE x = 'c'") == ({("c",): of_c} if of_c else {})
    # Each of these queries needs the first fact for b, so asking for it again changes nothing.
    with_first = "SELECT x FROM live JOIN triples ON id = 1 AND x = object"
    db.run("SELECT happi_create_sql_view('top', %s)", with_first)
    for prob in (0.5, 0.25):
        db.run("UPDATE triples SET prob = %s WHERE id = 1", prob)
        wanted = prob if of_c else prob * 0.6
        assert rows(db, with_first) == {("b",): wanted} == {row[:1]: row[1] for row in db.rows("TABLE top")}
    db.run("UPDATE triples SET subject = 'z', predicate = 'is' WHERE id = 1; DELETE FROM triples WHERE id = 3")
    assert problems(db) == []


@pytest.mark.parametrize(
    "value",
    [
        "to_json(id)",
        "point(id, 0)",
        "ARRAY[id, NULL]",
        "nullif(id, 1)",
        "id * 1.0",
        "id * interval '24 hours'",
        "chr(64 + id)::char(3)",
        "id::positive",
        'chr(64 + id) COLLATE "C"',
    ],
)
def test_columns_of_any_type(live, value):
    live.run("CREATE DOMAIN positive AS int NOT NULL CHECK (VALUE > 0)")
    live.run("SELECT happi_create_sql_view('typed', %s)", f"SELECT {value} AS x FROM u")
    assert rows(live, "SELECT count(*) FROM typed, u WHERE id = 1") == {(0,): 0.5, (1,): 0.3, (2,): 0.2}


def test_its_query_keeps_the_settings_of_its_creation(db):
    db.run("""CREATE TABLE e (id int PRIMARY KEY, at timestamptz, prob float8); SELECT happi_track('e');
              INSERT INTO e VALUES (1, '2020-01-13 23:00+00', 0.5), (2, '2020-01-14 01:00+00', 0.4);
              SET TimeZone = 'UTC'; SET DateStyle = 'SQL, DMY'""")
    db.run("SELECT happi_create_sql_view('days', $$ SELECT at::date AS day FROM e WHERE at > '13/01/2020' $$)")
    db.run("SET TimeZone = 'Asia/Tokyo'; SET DateStyle = 'ISO, MDY'")
    sql = "SELECT day FROM days JOIN e ON id = 1 AND at::date = '2020-01-14'"
    assert rows(db, sql) == {("2020-01-13",): 0.5, ("2020-01-14",): 0.2}
    db.run("SELECT happi_create_sql_view('top', %s)", sql)
    db.run("INSERT INTO e VALUES (3, '2020-01-14 20:00+00', 0.5)")
    assert db.rows("SELECT prob FROM top ORDER BY day") == [(0.5,), (0.35,)] and problems(db) == []


@pytest.mark.parametrize("mode", ["immediate", "deferred"])
@pytest.mark.parametrize("value", ["sum(x)", "string_agg(x::text, '')", "x"])
def test_a_value_that_depends_on_the_order_of_rows_is_not_lost_silently(live, value, mode):
    live.run("""CREATE TABLE c (n int PRIMARY KEY, x float8); INSERT INTO c VALUES (3, 1e17), (2, -1e17), (1, 1)""")
    sql = f"SELECT id, (SELECT {value} FROM c LIMIT 1) AS x FROM u"
    live.run("SELECT happi_create_sql_view('ordered', %s, mode => %s)", sql, mode)
    wanted = {(1,): 0.5, (2,): 0.4}
    assert rows(live, "SELECT id FROM ordered") == wanted and live.notices == []
    live.run("CLUSTER c USING c_pkey")
    if mode == "immediate":
        assert "no longer returns 2 of its stored rows" in live.error("SELECT * FROM happi_sql('TABLE ordered')")
    else:
        assert rows(live, "SELECT id FROM ordered") == {} and "no longer returns 2" in live.notices[0]
    live.run("SELECT happi_refresh('ordered', rebuild => true)")
    assert rows(live, "SELECT id FROM ordered") == wanted
    live.run("SELECT happi_create_sql_view('top', 'TABLE ordered')")
    assert "this view can lose those rows" in live.notices[-1]


@pytest.mark.parametrize(
    "change",
    [
        "CREATE OR REPLACE VIEW plain AS SELECT 3 - id AS id FROM u, w WHERE id = k",
        "ALTER TABLE u RENAME TO x; ALTER TABLE u2 RENAME TO u; ALTER TABLE x RENAME TO u2",
    ],
)
def test_compiled_text_notices_a_change_behind_it(live, change):
    live.run("""CREATE TABLE w (k int); INSERT INTO w VALUES (1), (2);
                CREATE TABLE u2 (id int PRIMARY KEY, prob float8); SELECT happi_track('u2');
                CREATE VIEW plain AS SELECT id FROM u, w WHERE id = k AND 'infinity' > timestamptz '2020-01-01';
                SELECT happi_create_sql_view('over_plain', 'TABLE plain')""")
    compiled = live.value("SELECT happi_sql_compile('TABLE over_plain')")
    live.run("SET TimeZone = 'Asia/Tokyo'; SET DateStyle = 'German'")
    assert {row[0]: row[-1] for row in live.rows(compiled)} == {1: 0.5, 2: 0.4}
    live.run(change)
    assert "over_plain has changed since this query was compiled" in live.error(compiled)


def test_a_column_cannot_be_a_record_without_a_type(live):
    assert "a record without a type" in live.error("SELECT happi_create_sql_view('v', 'SELECT (id, 1) AS r FROM u')")


def test_a_reader_needs_no_rights_on_its_tables(live):
    live.run("""SELECT happi_create_sql_view('likely', 'TABLE u', 0.45); CREATE ROLE reader;
                GRANT USAGE, CREATE ON SCHEMA scratch TO reader; GRANT ALL ON live, likely TO reader;
                SET ROLE reader""")
    try:
        assert rows(live, "SELECT live.id FROM live, likely") == {(1,): 0.5, (2,): 0.2}
        assert rows(live, "SELECT count(*) FROM live") == {(0,): 0.3, (1,): 0.5, (2,): 0.2}
        assert live.value("SELECT count(*) FROM happi._lent_rows('likely')") == 1
        assert "permission denied for table scratch.u" in live.error("SELECT happi_create_sql_view('v', 'TABLE live')")
        live.run("RESET ROLE; ALTER TABLE live ENABLE ROW LEVEL SECURITY; SET ROLE reader")
        assert "row-level security" in live.error("SELECT * FROM happi_sql('TABLE live')")
    finally:
        live.run("RESET ROLE; DROP OWNED BY reader; DROP ROLE reader")


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT answer FROM happi_sql('TABLE u')",
        "SELECT id FROM u WHERE EXISTS (SELECT FROM happi_sql_top('TABLE u', 1))",
        "TABLE nested",
        "TABLE copied",
        "TABLE copied_live",
        "SELECT wrapped()",
    ],
)
def test_a_copy_of_answers_gets_a_warning(live, sql):
    live.run("""CREATE VIEW nested AS SELECT answer FROM happi_sql('TABLE scratch.u');
                CREATE MATERIALIZED VIEW copied AS TABLE nested; CREATE MATERIALIZED VIEW copied_live AS TABLE live;
                CREATE FUNCTION wrapped() RETURNS SETOF jsonb STABLE LANGUAGE sql
                    AS $$ SELECT answer FROM happi_sql(concat('TABLE ', chr(117))) $$""")
    for _ in range(2):
        live.notices.clear()
        assert live.rows("SELECT * FROM happi_sql(%s)", sql)
        assert any(notice.startswith("WARNING") and "count as certain" in notice for notice in live.notices)


def test_a_function_cannot_hide_one(live):
    live.run("CREATE FUNCTION hidden() RETURNS bigint STABLE LANGUAGE sql AS 'SELECT count(*) FROM live'")
    assert "reads the uncertain scratch.live" in live.error("SELECT * FROM happi_sql('SELECT hidden()')")


@pytest.mark.parametrize(("seed", "dependent"), [(0, False), (1, True)])
def test_random_queries_over_random_views(worlds, seed, dependent):
    maker, rng = SqlMaker(f"{FIRST_SEED} stack {seed}"), random.Random(f"{FIRST_SEED} {seed}")
    sql_worlds.fill(worlds, rng, dependent=dependent)
    for number in range(4):
        while len(below := maker.aggregated() if number == 3 else maker.query()) > 250:
            pass
        create_stacked(worlds, f"v{number}", below, threshold=rng.choice([0, 0.2345678]))
        for template in rng.sample(ON_TOP, 2):
            sql = template.format(f"v{number}")
            assert_same(answers(worlds, sql), expected(worlds, sql), (below, sql))
    assert_same(typed_answers(worlds, worlds.value("SELECT happi_sql_compile(%s)", sql)), expected(worlds, sql), sql)
