"""Data frames, and how a result and an explanation show themselves."""

import sys
from datetime import date
from decimal import Decimal
from xml.etree import ElementTree

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import happi_pg as happi
from tests.support.database import FLIGHTS, ONE_STOP

MIXED = """
    SELECT id, nullif(id, 2) + 9007199254740992 AS big, nullif(city, 'Rome') AS city, nullif(id, 1) > 2 AS late,
           '2026-01-01'::date + id AS day, id / 2.0::numeric(2, 1) AS half,
           (ARRAY['1', '"a"', '[]']::jsonb[])[id] AS json
    FROM sighting
"""
ROWS = [
    (1, 2**53 + 1, "Oslo", None, date(2026, 1, 2), Decimal("0.5"), "1", 0.5, 0.5, 0.5),
    (2, None, None, False, date(2026, 1, 3), Decimal("1"), '"a"', 0.6, 0.6, 0.6),
    (3, 2**53 + 3, "Oslo", True, date(2026, 1, 4), Decimal("1.5"), "[]", 0.9, 0.9, 0.9),
]
in_the_client = pytest.mark.parametrize("way", ["core"])


@in_the_client
def test_frames_keep_types_and_nulls(lib):
    result = lib.sql(f"{MIXED} ORDER BY id")
    assert result.to_polars().rows() == [tuple(row.values()) for row in result.to_arrow().to_pylist()] == ROWS
    frame = result.to_pandas()
    assert list(frame.columns) == result.columns and list(frame["json"]) == [1, "a", []]
    assert list(frame["big"].dropna()) == [2**53 + 1, 2**53 + 3] and list(frame["late"].isna()) == [True, False, False]
    frame.loc[0, "prob"] = 0
    assert frame["prob_low"][0] == result[0].prob == 0.5


@in_the_client
def test_values_that_a_frame_would_change_are_text(lib):
    result = lib.sql("""SELECT 'NaN'::numeric AS n, ARRAY['Infinity'::numeric] AS ns, '01:02+03'::timetz AS t,
                               1e90::numeric(100) AS huge, ARRAY[md5('')::uuid] AS ids FROM alibi""")
    wanted = ("NaN", '["Infinity"]', "01:02:00+03:00", "1" + "0" * 90, '["d41d8cd9-8f00-b204-e980-0998ecf8427e"]')
    assert result.to_polars().row(0)[:5] == tuple(result.to_arrow().to_pylist()[0].values())[:5] == wanted


@in_the_client
def test_a_row_is_never_taken_for_another(lib):
    for values in [
        "'NaN'::float8, NULL, 1",
        "interval '1 year', '1 mon', NULL",
        "9007199254740992, 9007199254740993, 1",
    ]:
        query = f"SELECT (ARRAY[{values}])[id] AS x, ARRAY[to_jsonb(person IS NULL)] AS j FROM sighting"
        result = lib.sql(query)
        assert [lib.explain(query, row).prob for row in result] == [row.prob for row in result], values
    query = "SELECT id + 9007199254740991 AS x FROM sighting"
    frame = lib.sql(query).to_pandas()
    assert [lib.explain(query, row).prob for row in frame.itertuples()] == list(frame["prob"])
    with pytest.raises(happi.Error, match="rounded integer"):
        lib.explain(query, frame.iloc[1])


@in_the_client
def test_an_empty_frame_has_its_types(lib):
    result = lib.sql("SELECT id, city FROM sighting WHERE id < 0")
    assert result.to_arrow().schema.types[:3] == [pa.int32(), pa.string(), pa.float64()]
    assert result.to_polars().dtypes[:3] == [pl.Int32, pl.String, pl.Float64]
    assert pd.api.types.is_integer_dtype(result.to_pandas()["id"])


@in_the_client
def test_a_missing_frame_library_is_named(lib, monkeypatch):
    monkeypatch.setitem(sys.modules, "polars", None)
    with pytest.raises(happi.Error, match="polars is not installed"):
        lib.sql("TABLE alibi").to_polars()


@in_the_client
def test_users_text_stays_text(lib):
    hostile = "<script>\x1b[2J&"
    result = lib.sql(f'SELECT $1 AS "{hostile}", n FROM alibi, generate_series(1, 30) n', [hostile])
    page = ElementTree.fromstring(f"<div>{result._repr_html_()}</div>")
    assert page.find(".//th").text == page.find(".//td").text == "<script>\\x1b[2J&"
    assert "\x1b" not in repr(result) and repr(result).endswith("(the first 20 of 30 rows)")
    why = lib.explain("SELECT $1 AS x FROM alibi", {"x": hostile}, [hostile])
    assert "\x1b" not in repr(why) and "<script>" in "".join(ElementTree.fromstring(why._repr_svg_()).itertext())


def test_an_explanation(lib):
    query = "SELECT person FROM sighting WHERE city = $1 EXCEPT SELECT person FROM alibi"
    why = lib.explain(query, {"person": "Bob"}, ["Oslo"])
    assert why.prob == why.prob_low == why.prob_high == 0.27
    influences = [(why.facts[fact], influence) for fact, influence in why.influence.items()]
    assert influences == [
        (("alibi", {"id": 1}, 0.7), pytest.approx(-0.9)),
        (("sighting", {"id": 3}, 0.9), pytest.approx(0.3)),
    ]
    alibi = next(iter(why.influence))
    assert why.what_if({alibi: 0}) == 0.9 and why.prob == 0.27
    for changes, words in [({alibi: 2}, "between 0 and 1"), ({99: 0}, "does not rest on fact 99")]:
        with pytest.raises(happi.Error, match=words):
            why.what_if(changes)


def test_every_way_to_name_an_answer(db, lib):
    query = "SELECT '2026-01-01 10:00+02'::timestamptz AS at, nullif(city, 'Rome') AS city, prob FROM sighting"
    result = lib.sql(f"{query} ORDER BY 3")
    frame = result.to_pandas()
    assert [lib.explain(query, row).prob for row in result] == [0.5, 0.6, 0.9]
    assert [lib.explain(query, row).prob for _, row in frame.iterrows()] == [0.5, 0.6, 0.9]
    assert lib.explain(query, {"city": None}).prob == 0.6 and lib.explain(query, {"prob": 0.5}).prob == 0.5
    with pytest.warns(happi.Notice, match="likeliest of 2 answers"):
        assert lib.explain(query, {"city": "Oslo"}).prob == 0.9
    for answer, words in [({"city": "Bern"}, "no answer with city"), ({"town": 1}, "does not select"), ("x", "a row")]:
        with pytest.raises(happi.Error, match=words):
            lib.explain(query, answer)
    db.graph(FLIGHTS)
    why = lib.explain(ONE_STOP, ("SIN", "MUN"), graph="triples")
    assert why.prob == 0.564 and why.facts[3] == ("triples", {"id": 3}, 0.6) and why.what_if({2: 0.6}) == 0.552


def test_a_hard_explanation_has_no_probability(lib, tangled):
    lib.settings["happi.answer_timeout"] = "20ms"
    with pytest.warns(happi.Warning):
        why = lib.explain(tangled, graph="triples")
    assert 0 < why.prob_low < why.prob_high
    with pytest.raises(happi.Error, match="between"):
        _ = why.prob
