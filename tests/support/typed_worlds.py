"""One table `w (id, g, x, prob)` with any type of `x`, and PostgreSQL's own answers in each of its worlds."""

import math
from collections import defaultdict

import pytest

_ORACLE = """
    CREATE FUNCTION pg_temp.in_every_world(query text, count int) RETURNS TABLE (world int, answer text)
    LANGUAGE plpgsql SET jit = off AS $$ BEGIN
        FOR number IN 0 .. (1 << count) - 1 LOOP
            RETURN QUERY EXECUTE pg_catalog.format(
                'WITH w AS (SELECT * FROM scratch.w WHERE pg_catalog.get_bit(pg_catalog.int4send(%s), '
                || 'pg_catalog.int4xor(id, 24)) OPERATOR(pg_catalog.=) 1 ORDER BY id)'
                || ' SELECT DISTINCT %1$s, pg_catalog.to_jsonb(r)::pg_catalog.text FROM (%s) r', number, query);
        END LOOP;
    END $$"""


def create(db, type_name, values):
    """Rows are added in the order given."""
    db.run("DROP TABLE IF EXISTS w CASCADE")
    db.run(f"CREATE TABLE w (id int PRIMARY KEY, g int, x {type_name}, prob float8); SELECT happi_track('w')")
    db.run(_ORACLE.replace("CREATE", "CREATE OR REPLACE", 1))
    with db.connection.cursor().copy("COPY w FROM STDIN") as copy:
        for number, value in enumerate(values):
            copy.write_row((number, number % 2, value, round(0.2 + 0.07 * number, 2)))
    db.notices.clear()


def expected(db, sql):
    """Answers are known by their text, so a query should show numbers as text where their spelling can vary."""
    probs = dict(db.rows("SELECT id, prob FROM w"))
    totals = defaultdict(float)
    for world, answer in db.rows("SELECT * FROM pg_temp.in_every_world(%s, %s)", sql, len(probs)):
        totals[answer] += math.prod(prob if world >> row & 1 else 1 - prob for row, prob in probs.items())
    return pytest.approx({answer: prob for answer, prob in totals.items() if prob}, abs=1e-9)


def answers(db, sql, method="auto"):
    rows = db.rows("SELECT answer::pg_catalog.text, prob, prob_low, prob_high FROM happi_sql(%s, 0, %s)", sql, method)
    assert all(low == prob == high for _, prob, low, high in rows)
    return {answer: prob for answer, prob, _, _ in rows}


def typed_answers(db, sql):
    """For compiled text, or a query of a live view."""
    rows = db.rows(f"""SELECT pg_catalog.jsonb_delete(pg_catalog.to_jsonb(r), 'prob', 'prob_low', 'prob_high')
                              ::pg_catalog.text, prob FROM ({sql}) r""")
    return dict(rows)


def assert_right(db, sql):
    assert answers(db, sql) == expected(db, sql), sql


def assert_right_every_way(db, sql):
    wanted = expected(db, sql)
    for method in ("auto", "compile", "worlds"):
        assert answers(db, sql, method) == wanted, (sql, method)
    assert typed_answers(db, db.value("SELECT happi_sql_compile(%s)", sql)) == wanted, sql
    traced = "SELECT answer::pg_catalog.text, happi_prob(provenance) FROM happi_sql_trace(%s)"
    assert {answer: prob for answer, prob in db.rows(traced, sql) if prob} == wanted, sql


def assert_view_is_right(db, sql, *writes):
    db.run("SELECT happi_create_sql_view('v', %s)", sql)
    for write in ("SELECT", *writes):
        db.run(write)
        assert typed_answers(db, "TABLE v") == expected(db, sql), (sql, write)
    assert db.rows("SELECT * FROM happi_verify('v')") == []
    db.run("DROP TABLE v")
