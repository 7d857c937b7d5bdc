"""Each fast route against the general one."""

import itertools
import random
from contextlib import suppress

import psycopg
import pytest

from tests.support.sql_worlds import answers, key

XSD = "http://www.w3.org/2001/XMLSchema#"
CELLS = [
    *("ab", "Ab", "é", "", "12", "-3", "2.50", "1e1", "+4", "1x", "_:b", "_x", "<x:a>", "<x:\\u0061>", "x:a", "<a b>"),
    *('"ab"', '"a\\u0062"', '"a"b"', '"', '"ab"@en', '"AB"@EN-gb', '"ab"@', '"12"', f'"ab"^^<{XSD}string>'),
    *(f'"{text}"^^<{XSD}{name}>' for text in ("12", "2.5") for name in ("integer", "decimal", "double", "int")),
]
TESTS = [
    *(f"?a {operator} ?b" for operator in ("=", "<", ">=")),
    *(f"{name}(?a, ?b)" for name in ("CONTAINS", "STRSTARTS", "STRENDS")),
    *("STR(?a) = STR(?b)", "?a * 2 - ?b > 9.5", "STRLEN(?a) <= ?b", "CONTAINS(LCASE(?a), STR(?b))", "UCASE(?a) = 'AB'"),
    *("LANG(?a) = 'en'", "LANGMATCHES(LANG(?a), 'EN')", "REGEX(?a, '^a.$', 'i')", "REGEX(STR(?a), ?b)", "isIRI(?a)"),
    *("isLITERAL(?a)", "?a IN (12, 'ab', ?b)", "12 = ?a", "?a < 'b'"),
]


@pytest.mark.parametrize("test", TESTS)
def test_native_filters(db, test):
    db.graph((cell, "p", "o", 1) for cell in CELLS)
    pattern = "?a :p :o . ?b :p :o" if "?b" in test else "?a :p :o"
    found = []
    for shortcuts in ("", "native_filters"):
        db.run("SELECT set_config('happi.shortcuts_off', %s, false)", shortcuts)
        found.append([db.terms(f"SELECT * {{ {pattern} FILTER({sign}({test})) }}") for sign in ("", "!")])
    assert found[0] == found[1] and all(found[0])


def test_a_filter_on_strings_matches_as_a_pattern_does(db):
    db.graph((cell, "p", "o", 1) for cell in CELLS)
    expected = {("ab",), ('"ab"',), (f'"ab"^^<{XSD}string>',), ("12",), ('"12"',)}
    for test in ("?a IN ('ab', '12')", "'ab' = ?a || ?a = '12'"):
        assert db.terms(f"SELECT ?a {{ ?a :p :o FILTER({test}) }}").keys() == expected


@pytest.mark.parametrize(
    ("sql", "uses"),
    [
        ("SELECT x.a FROM t x JOIN t y USING (a) WHERE x.b = 1", 1),
        ("SELECT y.a FROM t x JOIN t y ON x.a = y.a AND x.b = y.b JOIN t z ON z.a = y.a", 1),
        ("SELECT x.a FROM t x JOIN t y ON x.b = y.a", 2),
        ("SELECT x.a, y.b FROM t x JOIN t y USING (a) WHERE x.b = 1", 2),
        ("SELECT FROM t x, t y, t z WHERE x.b = y.a AND z.b > 1", 3),
        ("SELECT x.a FROM t x JOIN t y USING (a) WHERE x.b < y.b", 2),
        ("SELECT x.a FROM t x, t y WHERE x.b = y.b AND EXISTS (SELECT FROM t z WHERE z.a = x.a)", 1),
    ],
)
def test_implied_joins_are_dropped(db, sql, uses):
    db.run("CREATE TABLE t (a int, b int, prob float8); SELECT happi_track('t')")
    for row in itertools.product([1, 2, None], repeat=2):
        db.run("INSERT INTO t VALUES (%s, %s, 0.3)", *row)
    assert db.value("SELECT happi_sql_compile(%s)", sql).count('"scratch".t AS') == uses
    assert answers(db, sql) == pytest.approx(answers(db, sql, "worlds"))


def test_the_aggregate_agrees_with_its_provenance(db):
    rng = random.Random(1)
    db.run("CREATE TABLE d (answer int, ids bigint[], probs float8[])")
    for _ in range(300):
        ids = [rng.randrange(-3, 12) for _ in range(rng.randrange(1, 4))]
        db.run("INSERT INTO d VALUES (%s, %s, %s)", rng.randrange(40), ids, [(fact + 3) / 14 for fact in ids])
    both = "SELECT happi_prob(ids, probs), happi_prob(happi_provenance(ids, probs), 'worlds') FROM d GROUP BY answer"
    assert all(quick == pytest.approx(general, rel=1e-12) for quick, general in db.rows(both))


def test_a_parallel_plan_gives_the_same(db):
    rng = random.Random(1)
    db.graph((f"n{rng.randrange(30)}", "p", f"n{rng.randrange(30)}", rng.random()) for _ in range(150))
    query = "SELECT ?a { ?a :p ?b . ?b :p ?c . ?c :p ?d }"
    expected = db.terms(query)
    db.run(
        """ANALYZE triples; SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0;
           SET min_parallel_table_scan_size = 0"""
    )
    sql = db.value(
        "SELECT happi._read('sparql_answers', jsonb_build_array(%s::text, 'triples'::regclass::int8, 0, 'auto'))", query
    )
    assert "Gather" in str(db.rows("EXPLAIN " + sql.replace("$1", "0")))
    assert db.terms(query) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("change", "prob"),
    [
        ("SELECT happi_untrack('t')", 1),
        ("SELECT happi_correlate('t', '{a}')", 0.8),
        ("SELECT happi_untrack('t'), happi_track('t', 'other')", 0.19),
        (
            "ALTER TABLE t DROP CONSTRAINT t_pkey; SELECT happi_untrack('t'), happi_track('t'); UPDATE t SET id = 1",
            0.65,
        ),
        ("CREATE OR REPLACE VIEW v AS SELECT a FROM t WHERE id = 1", 0.5),
        ("ALTER TYPE kind RENAME VALUE 'x' TO 'z'; ALTER TYPE kind RENAME TO sort", 0.65),
        ("CREATE TABLE early.v AS SELECT 1 AS a, 0.1 AS prob; SELECT happi_track('early.v')", 0.1),
    ],
)
@pytest.mark.parametrize("is_unseen_at_first", [False, True])
def test_a_kept_statement_follows_ddl(db, connect, change, prob, is_unseen_at_first):
    db.run("""CREATE SCHEMA early; SET search_path = early, scratch, public""")
    other = connect()
    other.run("""CREATE TYPE kind AS ENUM ('x');
                 CREATE TABLE t (id int PRIMARY KEY, a int, k kind, prob float8, other float8);
                 INSERT INTO t VALUES (1, 1, 'x', 0.5, 0.1), (2, 1, 'x', 0.3, 0.1); SELECT happi_track('t');
                 CREATE VIEW v AS SELECT a FROM t WHERE k = 'x'""")
    try:
        assert answers(db, "TABLE v") == answers(db, "TABLE v") == {key({"a": 1}): 0.65}
        db.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1" if is_unseen_at_first else "SELECT")
        other.run(change)
        with suppress(psycopg.errors.SerializationFailure):
            answers(db, "TABLE v")
        db.connection.rollback()
        assert answers(db, "TABLE v") == {key({"a": 1}): pytest.approx(prob)}
    finally:
        db.connection.rollback()
        db.run("DROP SCHEMA early CASCADE")
