"""happi_top, thresholds, LIMIT and happi.total_timeout, which all work on only some answers."""

import random

import psycopg
import pytest

from tests.support import oracle
from tests.support.database import ONE_STOP, happi

ROOTS = "SELECT ?g { ?a ?g ?b . ?b ?g ?c . ?c ?g ?a }"


@pytest.fixture
def tangles(db):
    """One answer for each predicate. The first three are too hard to be exact."""
    hard = [(s, f"hard{n}", o, prob * (1 + n / 4)) for n in range(3) for s, _, o, prob in oracle.tangled_graph()]
    easy = [(s, name, o, prob) for name, prob in (("high", 0.999), ("low", 0.1)) for s, o in ("ab", "bc", "ca")]
    db.graph(hard + easy)
    return db


@pytest.mark.parametrize("method", ["auto", "compile"])
def test_the_likeliest_are_those_of_the_whole_query(db, method):
    rng = random.Random(1)
    db.graph((f"n{rng.randrange(12)}", "p", f"n{rng.randrange(12)}", rng.random()) for _ in range(40))
    every = db.rows("SELECT * FROM happi_query(%s) ORDER BY prob DESC", ONE_STOP)
    sql = "SELECT a.subject AS city1, b.object AS city3 FROM triples a JOIN triples b ON a.object = b.subject"
    for k in (0, 1, 7, 40, 10**12):
        for call, text in (("happi_top", ONE_STOP), ("happi_sql_top", sql)):
            top = db.rows(f"SELECT * FROM {call}(%s, %s, method => %s)", text, k, method)
            assert [row[0] for row in top] == [row[0] for row in every[:k]]
            assert [row[1:] for row in top] == [pytest.approx(row[1:]) for row in every[:k]]
    assert db.notices == [] and db.error("SELECT happi_top(%s, -1)", ONE_STOP).startswith("22023")


@pytest.mark.parametrize("shortcuts_off", ["", "inline_python"])
def test_answers_that_cannot_matter_are_not_solved(tangles, shortcuts_off):
    tangles.run(f"SET happi.shortcuts_off = '{shortcuts_off}'")
    tangles.run("SET happi.answer_timeout = 0")
    assert tangles.rows("SELECT answer, prob FROM happi_top(%s, 1)", ROOTS) == [({"g": "high"}, 0.997002999)]
    assert tangles.terms(ROOTS, threshold=0.9) == {("high",): 0.997002999}
    assert tangles.terms(ROOTS + " ORDER BY DESC(?g) LIMIT 2") == {("low",): 0.001, ("high",): 0.997002999}
    assert tangles.notices == []


def test_a_set_that_is_not_proven_is_said_to_be_so(tangles):
    tangles.run("UPDATE triples SET prob = 0.04 WHERE predicate ~ 'hard'; SET happi.answer_timeout = '10ms'")
    assert len(tangles.rows("SELECT * FROM happi_top(%s, 2)", ROOTS)) == 2
    assert "not proven to be the 2 likeliest" in tangles.notices[-1]
    tangles.notices.clear()
    tangles.run("SELECT * FROM happi_top(%s, 4)", ROOTS)
    assert not any("not proven" in notice for notice in tangles.notices)


def test_the_statements_time_runs_out(tangles):
    tangles.run("SET happi.answer_timeout = 0; SET happi.total_timeout = '100ms'")
    bounded = tangles.rows("SELECT answer ->> 'g', prob_low, prob_high FROM happi_query(%s) ORDER BY 1", ROOTS)
    assert len(tangles.notices) == 1 and "happi.total_timeout" in tangles.notices[0]
    assert "happi.total_timeout" in tangles.error("SELECT happi_prob(%s)", ROOTS.replace("?g ?", "<hard0> ?"))
    tangles.run("RESET happi.total_timeout; SET happi.samples = 20000")
    sampled = tangles.rows("SELECT prob_low, prob_high FROM happi_query(%s, method => 'sample') ORDER BY answer", ROOTS)
    assert [low < high for _, low, high in bounded] == [True] * 3 + [False] * 2
    assert all(low <= most and least <= high for (_, low, high), (least, most) in zip(bounded, sampled, strict=True))


def test_errors_and_warnings_come_once_and_as_they_are(tangles):
    with pytest.raises(psycopg.errors.UndefinedColumn) as caught:
        tangles.run("SELECT * FROM happi_sql_top('SELECT nothing FROM triples', 1)")
    assert (caught.value.diag.internal_query, caught.value.diag.internal_position) == (
        "SELECT nothing FROM triples",
        "8",
    )
    assert tangles.error("SELECT happi_sql_top('SELECT 1 / (id - id) FROM triples', 1)").startswith("22012")
    assert tangles.rows(
        "SELECT answer FROM happi_sql_top($$SELECT 'é' AS x, 1.10 AS y$$, 1) WHERE answer::text ~ '1.10'"
    )
    assert len(tangles.notices) == 1
    tangles.run("SET happi.answer_timeout = 0; SET statement_timeout = '200ms'")
    assert tangles.error("SELECT happi_top(%s, 4)", ROOTS).startswith("57014")


def test_the_command_line(flights):
    options = "--dsn", flights.dsn, "--output", "csv", "--top", "1", "--epsilon", "0.01", "--timeout", "5"
    assert happi("query", ONE_STOP, "--graph", "scratch.triples", *options).stdout.split()[1:] == [
        "SIN,MUN,0.564,0.564,0.564"
    ]
    by_sql = happi("query", "--sql", "SELECT object FROM scratch.triples", *options)
    assert by_sql.stdout.split()[1:] == ["DEL,0.94,0.94,0.94"]
