"""What the library's queries return, wherever inference runs."""

import math
import pickle
from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal
from uuid import UUID

import numpy as np
import pandas as pd
import pytest

import happi_pg as happi
from happi_pg.client.engines import streaming
from tests.support.database import FLIGHTS, ONE_STOP

UNEXPLAINED = "SELECT person FROM sighting EXCEPT SELECT person FROM alibi"


def probs(result):
    assert all(row.prob == row.prob_low == row.prob_high for row in result)
    return {row[:-3]: row.prob for row in result}


def test_answers_are_named_tuples(lib):
    result = lib.sql(UNEXPLAINED + " ORDER BY 1")
    assert result.columns == ["person", "prob", "prob_low", "prob_high"] and len(result) == 2
    assert list(result) == [("Ann", 0.8, 0.8, 0.8), ("Bob", 0.27, 0.27, 0.27)]
    assert (result[-1].person, result[:1]) == ("Bob", [("Ann", 0.8, 0.8, 0.8)])
    assert list(pickle.loads(pickle.dumps(result))) == list(result)
    assert pickle.loads(pickle.dumps(list(result)))[1].person == "Bob"


def test_threshold_top_and_limit(lib):
    assert probs(lib.sql(UNEXPLAINED, threshold=0.5)) == {("Ann",): 0.8}
    assert [row[:3] for row in lib.sql("SELECT id, city FROM sighting", top=2)] == [(3, "Oslo", 0.9), (2, "Rome", 0.6)]
    assert [row.id for row in lib.sql("SELECT id FROM sighting", top=3, threshold=0.6)] == [3, 2]
    assert [row.id for row in lib.sql("SELECT id FROM sighting ORDER BY id DESC LIMIT 2")] == [3, 2]
    assert len(lib.sql("SELECT id FROM sighting", top=0)) == 0
    assert list(lib.sql("SELECT FROM alibi")) == list(lib.sql("SELECT FROM alibi", top=1)) == [(0.7, 0.7, 0.7)]


def test_names_that_clash(lib):
    result = lib.sql('SELECT s.id, a.id, s.prob, s.city AS "from" FROM sighting s JOIN alibi a USING (person)')
    assert result.columns == ["id", "id_1", "row_prob", "from", "prob", "prob_low", "prob_high"]
    assert list(result) == [(3, 1, 0.9, "Oslo", 0.63, 0.63, 0.63)] and result[0].row_prob == 0.9


def test_aggregates_and_recursion(lib):
    assert probs(lib.sql("SELECT count(*) FROM sighting WHERE person = 'Ann'")) == {(0,): 0.2, (1,): 0.5, (2,): 0.3}
    expected = lib.expected("SELECT person, count(*) AS n FROM sighting WHERE id < $1 GROUP BY 1", [3])
    assert [(row.person, float(row.n), row.prob) for row in expected] == [("Ann", 1.1, 0.8)]
    chain = "WITH RECURSIVE r (n) AS (SELECT 0 UNION SELECT id FROM r JOIN sighting ON id = n + 1) TABLE r"
    assert probs(lib.sql(chain)) == {(0,): 1, (1,): 0.5, (2,): 0.3, (3,): 0.27}


def test_sparql(db, lib):
    db.graph(FLIGHTS)
    assert probs(lib.sparql(ONE_STOP, threshold=0.4)) == {("SIN", "MUN"): 0.564, ("DEL", "BAR"): 0.48}
    assert [row.city3 for row in lib.sparql(ONE_STOP, graph="scratch.triples", top=2)] == ["MUN", "BAR"]
    optional = "SELECT ?b ?c { :DEL ?p ?b OPTIONAL { ?b :A4 ?c } }"
    assert probs(lib.sparql(optional)) == {("MUN", "JFK"): 0.36, ("MUN", None): 0.24}
    (row,) = lib.expected("SELECT (COUNT(*) AS ?n) { ?s ?p ?o }", graph="triples")
    assert row.n == 3.5


VALUES = {
    "-7::int2": -7,
    "(-2147483648)::int4": -2147483648,
    "-9223372036854775807": -9223372036854775807,
    "true": True,
    "''": "",
    "'é \\ \t😀'::varchar(9)": "é \\ \t😀",
    "'a'::char(3)": "a  ",
    "0.1::float8 + 0.2": 0.30000000000000004,
    "0.1::real": 0.1,
    "12345678901234567890.120::numeric(30, 3)": Decimal("12345678901234567890.120"),
    "'2026-02-03'::date": date(2026, 2, 3),
    "'04:05:06.7'::time": time(4, 5, 6, 700000),
    "'2026-02-03 04:05+01'::timestamptz": datetime(2026, 2, 3, 3, 5, tzinfo=timezone.utc),
    "'2026-02-03 04:05'::timestamp": datetime(2026, 2, 3, 4, 5),
    "interval '36 hours'": timedelta(hours=36),
    "'\\x00ff'::bytea": b"\0\xff",
    "md5('')::uuid": UUID("d41d8cd98f00b204e9800998ecf8427e"),
    "ARRAY[[1, NULL]]": [[1, None]],
    """'{"a": [1]}'::jsonb""": {"a": [1]},
    """'"text"'::json""": "text",
    "'sad'::mood": "sad",
    "NULL::int": None,
}


def test_values_are_typed_by_every_way_of_reading(db, lib):
    db.run("CREATE TYPE mood AS ENUM ('sad')")
    for text, value in VALUES.items():
        query = f"SELECT {text} AS x FROM sighting WHERE person = 'Ann'"
        for result in (lib.sql(query), lib.sql(f"{query} LIMIT 5"), lib.sql(query, top=1)):
            ((found, prob, _, _),) = result
            assert (found, type(found), prob) == (value, type(value), 0.8), text


def test_equal_values_that_are_spelled_differently_are_one_answer(db, lib):
    for spellings in ("1.0, 1.00", "0::float8, '-0'::float8", "interval '1 day', interval '24 hours'"):
        query = f"SELECT (ARRAY[{spellings}])[id] FROM sighting WHERE person = 'Ann'"
        assert [row.prob for row in lib.sql(query)] == [0.8], spellings


def test_a_value_that_python_lacks(lib):
    with pytest.raises(happi.Error, match="no form in Python") as caught:
        lib.sql("SELECT 'infinity'::date FROM alibi")
    assert "Cast" in caught.value.hint


@pytest.mark.parametrize("most_held", [streaming.MOST_HELD_BYTES, 10_000])
def test_many_rows(db, lib, monkeypatch, most_held):
    """The server groups the rows if they are too many to hold."""
    monkeypatch.setattr(streaming, "MOST_HELD_BYTES", most_held)
    db.run("""CREATE TABLE many AS SELECT n AS id, 'k' || n * 7 % 9000 AS name, (n % 10) / 10::float8 AS prob
              FROM generate_series(1, 20000) n""")
    lib.track("many")
    wanted = dict(db.rows("SELECT name, 1 - exp(sum(ln(1 - prob))) FROM many WHERE prob > 0 GROUP BY 1"))
    # A union has no safe plan.
    result = lib.sql("SELECT name FROM many WHERE id % 3 = 0 UNION SELECT name FROM many", threshold=0.555)
    assert {row.name: row.prob for row in result} == pytest.approx({k: p for k, p in wanted.items() if p >= 0.555})
    assert 1000 < len(result) < len(wanted)


def test_a_hard_answer_has_bounds_and_a_warning_each_time(db, lib, tangled):
    lib.settings["happi.answer_timeout"] = "20ms"
    db.insert([("x", "r", "x", 0.5)], "triples")
    query = """SELECT a.subject = 'x' AS is_easy FROM triples a, triples b, triples c
               WHERE (a.object, b.object, c.object) = (b.subject, c.subject, a.subject)"""
    for options in ({}, {"top": 2}):
        with pytest.warns(happi.Warning, match="not exact within happi.answer_timeout") as caught:
            hard, easy = sorted(lib.sql(query, **options))
        assert hard.prob_low < hard.prob < hard.prob_high and easy == (True, 0.5, 0.5, 0.5)
        assert caught[0].filename == __file__ and "happi.epsilon" in caught[0].message.hint


def test_a_sample_says_so(lib):
    with pytest.warns(happi.Notice, match="estimates from 10000 samples"):
        (row,) = lib.sql("SELECT FROM sighting WHERE person = 'Ann'", method="sample")
    assert row.prob_low < 0.8 < row.prob_high and math.isclose(row.prob, 0.8, abs_tol=0.03)


def test_errors_have_their_sqlstate_and_leave_the_connection_usable(lib):
    for query, options, sqlstate, words in [
        ("SELECT persn FROM sighting", {}, "42703", "persn"),
        ("SELECT FROM", {}, "42601", "syntax error"),
        ("SELECT 1 / (id - 1) FROM sighting", {}, "22012", "division by zero"),
        ("DELETE FROM sighting RETURNING id", {}, "0A000", "SELECT"),
        ("SELECT 1; DROP TABLE alibi", {}, "0A000", "SELECT"),
        ("SELECT '\0'", {}, "22023", "NUL"),
        ("TABLE alibi", {"threshold": math.nan}, "22023", "threshold"),
        ("TABLE alibi", {"threshold": "0.5"}, "22023", "threshold must be a number"),
        ("TABLE alibi", {"method": "guess"}, "22023", "guess"),
        ("TABLE alibi", {"top": -1}, "22023", "top"),
        (None, {}, "22023", "must be a str"),
    ]:
        with pytest.raises(happi.Error, match=words) as caught:
            lib.sql(query, **options)
        assert caught.value.sqlstate == pickle.loads(pickle.dumps(caught.value)).sqlstate == sqlstate, query
    with pytest.raises(happi.Error) as caught:
        lib.sql("SELECT persn FROM sighting")
    assert "sighting.person" in caught.value.hint and caught.value.__notes__ == [f"HINT: {caught.value.hint}"]
    assert len(lib.sql("TABLE alibi")) == 1


def test_a_query_cannot_write(db, lib):
    db.run("CREATE SEQUENCE counter")
    with pytest.raises(happi.Error):
        lib.sql("SELECT nextval('counter') FROM alibi")
    assert not db.value("SELECT is_called FROM counter")


def test_parameters_are_never_read_as_sql(db, lib):
    for text in ["O'Neil", "\\'; DROP TABLE alibi; --", "$2", "%s", ""]:
        assert lib.sql("SELECT $1 AS x, '$1' AS y /* $3 */ FROM alibi WHERE id = $2", [text, 1])[0][:2] == (text, "$1")
    query = "SELECT id FROM sighting WHERE id = ANY ($1) AND prob > $2 AND $3::date < '2030-01-01' AND $4::int IS NULL"
    assert probs(lib.sql(query, ([1, 2], 0.55, date(2026, 1, 1), None))) == {(2,): 0.6}
    assert lib.sql("SELECT 1-$1::int AS x, $2::jsonb AS j FROM alibi", [-1, {"a": 1}])[0][:2] == (2, {"a": 1})
    for params, words in [([], "no parameter"), ([1, 2], "given 2 values"), ("1", "a list"), ([object()], "object")]:
        with pytest.raises(happi.Error, match=words):
            lib.sql("SELECT FROM alibi WHERE id = $1", params)


@pytest.mark.parametrize("way", ["core"])
def test_parameters_of_other_kinds(db, lib):
    db.run("SET standard_conforming_strings = off")
    assert lib.sql("SELECT $1::bytea AS b, $2::bytea[] AS bs FROM alibi", [b"\1", [b"\\"]])[0][:2] == (b"\1", [b"\\"])
    for ids in (np.array([1, 3]), pd.Series([1, None, 3], dtype="Int64"), {1, 3}):
        assert probs(lib.sql("SELECT id FROM sighting WHERE id = ANY ($1)", [ids])) == {(1,): 0.5, (3,): 0.9}
    lib.settings["happi.epsilonn"] = 0.1
    with pytest.raises(happi.Error, match=r"no setting happi\.epsilonn"):
        lib.sql("TABLE alibi")


def test_a_cached_query_follows_ddl(db, lib):
    query = "SELECT person FROM sighting WHERE person = 'Ann'"
    assert lib.sql(query)[0].prob == lib.sql(query)[0].prob == 0.8
    lib.untrack("sighting")
    with pytest.warns(happi.Notice, match="no uncertain table"):
        assert lib.sql(query)[0].prob == 1
    db.run("ALTER TABLE sighting ADD chance float8 DEFAULT 0.5")
    lib.track("sighting", "chance", key="id")
    assert lib.sql(query)[0].prob == 0.75
    db.run("ALTER TABLE sighting ALTER person TYPE char(4)")
    assert lib.sql(query)[0][:2] == ("Ann ", 0.75)
    db.run("CREATE TEMP TABLE sighting AS SELECT 'Ann' AS person")
    try:
        with pytest.warns(happi.Notice):
            assert lib.sql(query)[0].prob == 1
    finally:
        db.run("DROP TABLE pg_temp.sighting")
