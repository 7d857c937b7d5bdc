import contextlib
import datetime
import gzip
import io
import json
import sys
from itertools import chain, islice, repeat

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from happi_pg.errors import HappiError
from happi_pg.loading import text_input
from happi_pg.loading.formats import json_values
from happi_pg.loading.options import Options, Report
from happi_pg.loading.reader import read_facts
from tests.support.database import ROOT
from tests.support.files import follow, read, refusal

HEADER = ("subject", "predicate", "object", "prob")
FACTS = [("Malmö", "is near", 'a "b", ]', 0.8), ("#1", "null", "007", 1.0)]
RECORDS = [dict(zip(HEADER, fact, strict=True)) for fact in FACTS]


def parquet(table):
    pq.write_table(table, file := io.BytesIO(), row_group_size=1)
    return file.getvalue()


def xlsx(formats=None, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        for cell, number_format in (formats or {}).items():
            sheet[cell].number_format = number_format
    book.save(file := io.BytesIO())
    return file.getvalue()


SAME_FACTS = {
    "an array on one line": json.dumps(RECORDS),
    "an indented array": json.dumps(RECORDS, indent=2, ensure_ascii=False).encode("utf-16"),
    "an array for each batch": "\n".join(json.dumps([record]) for record in RECORDS) + "[]",
    "an array in Markdown": f"```json\n// facts\n{json.dumps(RECORDS, indent=1)}\n```",
    "lines in Markdown": "\n".join(["```jsonl", *map(json.dumps, RECORDS), "```"]),
    "a table in Markdown": "\n".join(["```", *("\t".join(map(str, fact)) for fact in FACTS), "```"]),
    "an array with a comma too many": json.dumps(RECORDS)[:-1] + ",\n]",
    "an array of arrays": json.dumps(FACTS),
    "with a header": json.dumps([HEADER, *FACTS], indent=1),
    "parquet": parquet(pa.Table.from_pylist(RECORDS)),
    "compressed parquet": gzip.compress(parquet(pa.Table.from_pylist(RECORDS))),
    "xlsx": xlsx(facts=[["Our facts"], [], HEADER, *FACTS]),
    "xlsx without a header": xlsx(notes=[["Read me"]], facts=FACTS),
}


@pytest.mark.parametrize("kind", SAME_FACTS)
def test_the_same_facts_in_a_file_and_from_a_pipe(kind):
    content = SAME_FACTS[kind]
    pipe = io.BufferedReader(text_input.Blocks(iter([content if isinstance(content, bytes) else content.encode()])))
    assert read(content) == list(read_facts(pipe, None, Options(), Report("facts"))) == FACTS


def test_an_array_is_read_as_it_comes():
    batch = (json.dumps(RECORDS[0]) + ",").encode() * 100
    endless = io.BufferedReader(text_input.Blocks(chain([b"["], repeat(batch))))
    assert set(islice(read_facts(endless, None, Options(), Report("facts")), 10_000)) == {FACTS[0]}


def test_an_array_may_be_cut_anywhere():
    text = json.dumps(RECORDS, indent=1)
    assert list(json_values.of_array(iter(text), Report("facts"))) == list(
        enumerate(json.loads(text, parse_float=str), 1)
    )


def test_the_types_of_parquet():
    columns = {
        "head": pa.array([7, 8, 9]),
        "relation": pa.array(["p", "p", "p"]).dictionary_encode(),
        "tail": pa.array([datetime.date(2020, 1, 31), None, datetime.date(2020, 2, 1)]),
        "score": pa.array([0.8, 0.5, None], pa.float32()),
        "evidence": pa.array([[1], [], None]),
    }
    content = parquet(pa.table(columns))
    assert "row 2: the object is empty" in refusal(content)
    assert read(content, skip_bad=True, default_prob=1) == [("7", "p", "2020-01-31", 0.8), ("9", "p", "2020-02-01", 1)]
    assert "list<" in refusal(content, columns=("head", "relation", "evidence", "score"))


def test_a_spreadsheets_cells_read_as_they_show():
    rows = [("s", "p", "o", "score (%)"), (7, "p", datetime.date(2020, 1, 31), 0.625), (1.5, "p", True, 1)]
    content = xlsx({"A2": "000", "D2": "0.0%", "D3": "0%"}, facts=rows)
    assert read(content) == [("007", "p", "2020-01-31", 0.625), ("1.5", "p", "TRUE", 1)]


@pytest.mark.parametrize("cell", ["=1/2", "#DIV/0!"])
def test_a_formula_without_a_value_is_not_a_missing_score(cell):
    said = refusal(xlsx(facts=[HEADER, FACTS[0], ("a", "p", "b", cell)]), default_prob=1)
    assert f"row 3: the score is '{cell}" in said


def test_one_of_several_sheets_must_be_chosen():
    content = xlsx(old=[("a", "p", "b", 1)], new=FACTS)
    assert "'old', 'new'" in refusal(content) and "no sheet 'x'" in refusal(content, sheet="x")
    assert read(content, sheet="new") == FACTS


@pytest.mark.parametrize(("kind", "module"), [("parquet", "pyarrow"), ("xlsx", "openpyxl")])
def test_a_missing_extra_says_how_to_install_it(monkeypatch, kind, module):
    monkeypatch.setitem(sys.modules, module, None)
    said = refusal(SAME_FACTS[kind])
    assert "-m pip install" in said and f"{ROOT}[{kind}]" in said


def test_problog():
    program = "% edges\n0.6::edge(1,2). 1/4 :: 'flies to'('New York', 'it''s 5%. ').\n/* 1::x(a,b).\n*/ edge(2,\n b).\n"
    assert read(program) == [
        ("1", "edge", "2", 0.6),
        ("New York", "flies to", "it's 5%. ", 0.25),
        ("2", "edge", "b", 1),
    ]
    assert follow(":- use_module(x).\n0.6::edge(1,2).\nquery(edge(1,2)).\n", "--skip-bad") == [("1", "edge", "2", 0.6)]


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        (json.dumps(RECORDS)[:-1], {}, "record 2: the end of the file follows"),
        (json.dumps(RECORDS)[:-9], {"skip_bad": True}, "record 2"),
        (json.dumps(RECORDS) + " x", {}, "'x' follows"),
        ("[]", {}, "no facts"),
        (json.dumps({"facts": RECORDS}), {}, "jq .KEY"),
        (SAME_FACTS["parquet"][:-9], {}, "damaged"),
        (SAME_FACTS["xlsx"], {"format": "csv"}, "Leave out --format"),
        ("a,p,b,1\n", {"sheet": "x"}, "--sheet does not apply"),
        ("0.6::edge(1,2).\n", {"predicate": "p"}, "--predicate does not apply to ProbLog"),
        ("0.6::edge(1,2).\n0.5::edge(X,2).\n", {}, "line 2"),
        ("0.5::edge(1,2); 0.5::edge(1,3).\n", {}, "not a fact"),
        ("0.6::edge(1,2)\n0.5::edge(2,3)\n", {}, "full stop"),
        ("0.5::rains.\n", {}, "not a fact"),
        ("0.6::edge(1,2).\nedge(2,3)", {}, "full stop"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_faults_are_named(content, options, words):
    assert words in refusal(content, **options)


@settings(max_examples=200)
@given(st.sampled_from(sorted(SAME_FACTS)), st.booleans(), st.data())
def test_damage_gives_facts_or_a_clear_error(kind, skip_bad, data):
    content = bytearray(SAME_FACTS[kind].encode() if isinstance(SAME_FACTS[kind], str) else SAME_FACTS[kind])
    content[data.draw(st.integers(0, len(content) - 1))] = data.draw(st.integers(0, 255))
    with contextlib.suppress(HappiError):
        assert all(0 <= prob <= 1 and all(terms) for *terms, prob in read(bytes(content), skip_bad=skip_bad))
