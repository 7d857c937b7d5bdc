import json
import math

import pytest

from happi_pg.loading.options import Report
from tests.support.files import follow, read, refusal

GOOD = [("a", "p", "b", 0.5), ("c", "p", "d", 0.75)]
RECORDS = [json.dumps(dict(zip(("subject", "predicate", "object", "prob"), fact, strict=True))) for fact in GOOD]


def among_csv(row):
    return f"s,p,o,prob\na,p,b,0.5\n{row}\nc,p,d,0.75\n"


def among_records(record):
    return "\n".join([RECORDS[0], record, RECORDS[1]])


@pytest.mark.parametrize(
    "content",
    [
        *map(among_csv, ["x,p,,0.5", "x,p,0.5", "x,p,y", "x,p,y,high", "x,p,y,7", "x,p,y,-1", "x,p,y,z,0.5", "x"]),
        among_csv('x,p,"y,0.5'),
        'x,p,"y,0.5\na,p,b,0.5\nc,p,"d",0.75\n',
        "x,p,y,z,0.5\na,p,b,0.5\nc,p,d,0.75\n",
        "x\tp\t\t0.5\na\tp\tb\t0.5\nc\tp\td\t0.75\n",
        *map(among_records, ['{"subject": "x", "pred', "7", "{}", '["x"]', '{"subject": "x", "subject": "y"}']),
        among_records('{"subject": "x", "predicate": "p", "object": null, "prob": 1}'),
        among_records('{"subject": "x", "predicate": "p", "object": "y", "prob": [1]}'),
        '{"subject": "x", "predicate": "p", "prob": 1}\n' + "\n".join(RECORDS),
        among_records('{"subject": "x", "evidence": ['),
        "\n".join(["Here are the facts:", *RECORDS]),
        "\n".join(['ject": "x", "prob": 1}', *RECORDS, "{"]),
        f'[{RECORDS[0]}, {{"subject": "x"}}, {RECORDS[1]}]',
        '[["a", "p", "b", 0.5], ["x", "p", true, 1], ["c", "p", "d", 0.75]]',
        "0.5::p(a,b).\nq(X,Y) :-\n  p(X,Y),\n  p(y,z).\n0.75::p(c,d).\n",
    ],
)
def test_skipping_leaves_the_good_rows(content):
    assert follow(content, "--skip-bad") == GOOD


@pytest.mark.parametrize("broken", ["<x:a> <x:p> .", '<x:a> <x:p> "open .', "<x:a> <x:p> <x:b> <x:c> .", "<x:a> <x:p>"])
def test_skipping_a_line_of_n_triples(broken):
    content = "_:n <x:p> <x:b> .\n" * 70 + f"{broken}\n_:n <x:q> <x:c> .\n"
    assert "pass --skip-bad" in refusal(content, name="a.nt")
    report = Report("facts")
    facts = read(content, "a.nt", report, skip_bad=True, default_prob=1)
    assert [fact[1] for fact in facts] == ["<x:p>"] * 70 + ["<x:q>"] and facts[0][0] == facts[-1][0]
    assert len(report.warnings) == 1 and report.warnings[0].startswith("skipped facts, line 71: ")
    assert len(follow(content, "--format ntriples --skip-bad")) == 71


def test_a_broken_line_that_may_hold_a_confidence_is_not_skipped():
    content = '<x:a> <x:p> <x:b> .\n_:r <x:conf> "0.1 .\n'
    assert "may hold a confidence" in refusal(content, name="a.nt", skip_bad=True, prob_predicate="x:conf")


def test_an_extra_key_does_not_stand_in_for_a_missing_one():
    content = '{"head": "a", "rel": "p", "tail": "b", "source": "x"}\n{"rel": "p", "tail": "b", "source": "x"}'
    assert "line 2: the subject is missing" in refusal(content)


def test_records_may_name_their_keys_differently():
    assert read(RECORDS[0] + '\n{"score": 0.75, "tail": "d", "head": "c", "relation": "p"}') == GOOD


def test_the_first_skipped_rows_are_placed_and_all_are_counted():
    report = Report("facts")
    assert read(among_csv('x,p,"y,1\n' + "x,p,,1\n" * 1_200), report=report, skip_bad=True) == GOOD
    assert [warning.split(":")[0] for warning in report.warnings[:5]] == [
        f"skipped facts, line {n}" for n in range(3, 8)
    ]
    assert report.warnings[5:] == ["skipped 1,201 bad rows in all"]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("a,p,b,87\nb,p,c,1\nc,p,d,40\n", "--scale"),
        ("s,p,o,prob\na,p,b,high\n", "No row is a fact"),
        (among_records(f'{{"evidence": [\n  {RECORDS[0]}\n]}}'), "jq"),
        ('{\n"facts": [\n' + ",\n".join(RECORDS) + "\n]}", "jq"),
    ],
)
def test_skipping_does_not_hide_a_misread_file(content, words):
    assert words in refusal(content, skip_bad=True)


@pytest.mark.parametrize(
    "content",
    [
        *(f"a,p,b,0.5\nc,p,d{end}\n" for end in ("", ",", ",NA", ",NaN", ",null", ", ")),
        "score,s,p,o\n0.5,a,p,b\n,c,p,d\n",
        RECORDS[0] + '\n{"subject": "c", "predicate": "p", "object": "d"}',
        RECORDS[0] + '\n{"subject": "c", "predicate": "p", "object": "d", "prob": null}',
        '["a", "p", "b", 0.5]\n["c", "p", "d"]',
    ],
)
def test_a_row_without_a_score_gets_the_default(content):
    assert follow(content, "--default-prob 0.75") == GOOD


@pytest.mark.parametrize(
    ("content", "options", "probs"),
    [
        ("a,p,b\n", {}, [0.25]),
        ("a,p,b,50\nc,p,d,\n", {"scale": 100}, [0.5, 0.25]),
        ("<x:a> <x:p> <x:b> .", {}, [0.25]),
        ("@prefix : <x:> . :a :p :b {| :conf 0.5 |} . :c :p :d .", {"prob_predicate": "x:conf"}, [0.5, 0.25]),
    ],
)
def test_the_default_is_taken_as_it_is(content, options, probs):
    report = Report("facts")
    assert [fact[3] for fact in read(content, report=report, default_prob=0.25, **options)] == probs
    assert report.warnings == []


def test_a_score_does_not_become_the_object_of_a_short_row():
    assert "line 3: 'x,p,0.5' has 3 columns" in refusal(among_csv("x,p,0.5"), default_prob=0.5)
    assert "--default-prob" not in refusal(among_csv("x,p,0.5"))


@pytest.mark.parametrize(
    ("unscored", "scored", "hint"),
    [
        ("x,p,y", "a,p,b,0.5", "--columns 1,2,3,4 --default-prob 1"),
        ('{"subject": "x", "predicate": "p", "object": "y"}', RECORDS[0], "--default-prob 1"),
    ],
)
def test_scores_that_start_late(unscored, scored, hint):
    assert follow(f"{unscored}\n" * 300 + scored, hint)[-2:] == [("x", "p", "y", 1), GOOD[0]]


def test_a_bad_confidence_in_rdf_does_not_make_its_triple_certain():
    content = "@prefix : <x:> . :a :p :b {| :conf 0.5 |} . :c :p :d {| :conf 'high' |} ."
    assert read(content, prob_predicate="x:conf", skip_bad=True) == [("<x:a>", "<x:p>", "<x:b>", 0.5)]


@pytest.mark.parametrize(
    ("scores", "hint", "probs"),
    [
        ([-math.log(3), math.log(3), 0, -9999, 9999], "--score logistic", [0.25, 0.75, 0.5, 0, 1]),
        ([math.log(0.25), 0, -9999], "--score exp", [0.25, 1, 0]),
    ],
)
def test_negative_scores(scores, hint, probs):
    facts = follow("".join(f"a,p,b,{score}\n" for score in scores), hint)
    assert [fact[3] for fact in facts] == pytest.approx(probs)
