import json
import re

import pytest

from happi_pg.loading.options import Report
from tests.support.files import follow, read, refusal, typed

PAIRS = [("1", "p", "2", 0.5), ("2", "p", "3", 0.7)]
ENDS = [(n * 7 % 41, n * 11 % 43) for n in range(60)]


def after_first_hint(content):
    first = re.search(r"--columns \S*[^\s.]( --predicate NAME)?|--predicate NAME", refusal(content))
    return read(content, **typed(first[0].replace("NAME", "p")))


@pytest.mark.parametrize("label", ["e{}".format, lambda n: 1000 + 7 * n])
@pytest.mark.parametrize(("start", "end"), [("G{}", "G{}"), ("G1{}", "G90{}"), ("{}", "{}")])
def test_ids_of_pairs_are_no_subjects(label, start, end):
    facts = [(start.format(a), "p", end.format(b), 0.5) for a, b in ENDS]
    content = "".join(f"{label(n)},{s},{o},0.5\n" for n, (s, _, o, _) in enumerate(facts))
    assert after_first_hint(content) == facts
    assert "--columns 2,-,3,4" in refusal(content, predicate="p")


@pytest.mark.parametrize(("score", "columns"), [(" 0.5", "1,3,2,4"), ("", "1,3,2,-")])
def test_ids_of_relations_after_the_tail(score, columns):
    facts = [(str(a), str(a % 3), str(b), float(score or 1)) for a, b in ENDS]
    assert follow("".join(f"{s} {o} {p}{score}\n" for s, p, o, _ in facts), f"--columns {columns}") == facts
    assert read("".join(f"{s} {p} {o} {prob}\n" for s, p, o, prob in facts)) == facts


@pytest.mark.parametrize(
    "content",
    [
        "% asym posweighted\n% 2 3 3\n1 2 0.5 1200\n2 3 0.7 1300\n",
        "% 2 3 3\n1 2 0.5 1200\n2 3 0.7 1300\n",
        "1 2 0.5 1200000000\n2 3 0.7 1200000001\n",
        "%%MatrixMarket matrix coordinate real general\n% by me\n3 3 2\n1 2 0.5\n2 3 0.7\n",
        "c a small graph\np sp 3 2\na 1 2 0.5\nc 7 8 0.1\na 2 3 0.7\n",
        "a 1 2 0.5\na 2 3 0.7\n",
        "0.5\t1\t2\n0.7\t2\t3\n",
        "0.5\t1\tp\t2\n0.7\t2\tp\t3\n",
        "0.5\t1\tp\t2\tA sentence.\n0.7\t2\tp\t3\tAnother.\n",
        "source,kind,target,score\n1,p,2,0.5\n2,p,3,0.7\n",
        "drug,disease,score,label\n1,2,0.5,1\n2,3,0.7,0\n",
        "drug,disease,label,score\n1,2,1,0.5\n2,3,0,0.7\n",
        "drug,disease,score,year\n1,2,0.5,1999\n2,3,0.7,2004\n",
    ],
)
def test_the_first_hint_gives_the_facts(content):
    assert after_first_hint(content) == PAIRS


def test_matrices_without_scores_or_edges():
    report = Report("facts")
    content = "%%MatrixMarket matrix coordinate pattern symmetric\n3 3 1\n2 1\n"
    assert read(content, report=report, predicate="p") == [("2", "p", "1", 1)]
    assert "undirected" in report.warnings[0]
    assert "no list of edges" in refusal("%%MatrixMarket matrix array real general\n1 1\n0.5\n")


@pytest.mark.parametrize(
    ("opening", "first", "second"),
    [
        ("% bip posweighted\n% 2 2 3\n", "left", "right"),
        ("% bip\n", "left", "right"),
        ("%%MatrixMarket matrix coordinate real general\n% by me\n2 3 2\n", "row", "column"),
        ("%%MatrixMarket matrix coordinate real general\n3 3 2\n", "", ""),
    ],
)
def test_two_sides_keep_their_ids_apart(opening, first, second):
    content, report = opening + "1 1 0.5\n2 3 0.7\n", Report("facts")
    facts = [(f"{first}1", "p", f"{second}1", 0.5), (f"{first}2", "p", f"{second}3", 0.7)]
    assert after_first_hint(content) == facts
    assert read(content, report=report, **typed("--predicate p --columns 2,-,1,3")) == [
        (o, p, s, prob) for s, p, o, prob in facts
    ]
    assert (f"two sides, named as in {first}1 and {second}1" in report.detected) == bool(first)


def test_a_column_of_predicates_is_not_dropped_silently():
    rows = "a\tGpBP\tb\nc\tGpBP\td\n"
    assert read(f"source\tmetaedge\ttarget\n{rows}") == read(rows)
    read(f"source\tkind\ttarget\n{rows}", report=(report := Report("facts")), predicate="p")
    assert "--columns source,kind,target,-" in report.warnings[0]


@pytest.mark.parametrize("name", ["experimental", "combined"])
def test_each_column_of_scores_is_offered_with_the_predicate(name):
    content = "protein1,protein2,experimental,combined\n1,2,0.5,0.5\n2,3,0.7,0.7\n"
    assert follow(content, f"--columns protein1,-,protein2,{name} --predicate p") == PAIRS


@pytest.mark.parametrize("nest", [lambda score: {"confidence": score}, lambda score: {"model": {"score": score}}])
def test_a_nested_score_is_not_passed_over(nest):
    records = [{"s": s, "p": p, "o": o, "meta": nest(prob)} for s, p, o, prob in PAIRS]
    assert after_first_hint("\n".join(map(json.dumps, records))) == PAIRS
    assert read(json.dumps([{**record, "prob": 0.1} for record in records])) == [(*fact[:3], 0.1) for fact in PAIRS]
