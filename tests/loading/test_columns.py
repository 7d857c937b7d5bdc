import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from happi_pg.errors import HappiError
from happi_pg.loading.options import Report
from tests.support.files import follow, read, refusal

PAIRS = [("TP53", "p", "MDM2", 0.9), ("MDM2", "p", "ATM", 1)]
ROWS = "TP53,MDM2,0.9\nMDM2,ATM,1\n"
NUMBERED = "0,TP53,MDM2,0.9\n1,MDM2,ATM,1\n"
TRIPLES = "TP53,p,MDM2,0.9\nMDM2,p,ATM,1\n"
PREDICATE = "--predicate p"


@pytest.mark.parametrize(
    ("content", "hints"),
    [
        *(
            (f"{header}\n{NUMBERED}", [PREDICATE])
            for header in (
                "id,drug,disease,score",
                ",gene1,gene2,score",
                "Unnamed: 0,drug,disease,prob",
                "pair_id,Protein A,Protein B,weight",
                "Nr.,drug,disease,similarity",
                ",0,1,2",
            )
        ),
        *(
            (f"{header}\n{ROWS}", [PREDICATE])
            for header in ("gene1,gene2,score", "drug,disease,pred_score", "a,b,value", "source,target,p", "0,1,2")
        ),
        ("id,drug,disease,score\nf7,TP53,MDM2,0.9\nf3,MDM2,ATM,1\n", [PREDICATE]),
        ("drug,disease,id,score\nTP53,MDM2,7,0.9\nMDM2,ATM,3,1\n", [PREDICATE]),
        ("score,drug,disease\n0.9,TP53,MDM2\n1,MDM2,ATM\n", [PREDICATE]),
        ("gene1,gene2,method,score\nTP53,MDM2,y2h,0.9\nMDM2,ATM,y2h,1\n", [PREDICATE]),
        ('"drug" "disease" "score"\n"1" "TP53" "MDM2" 0.9\n"2" "MDM2" "ATM" 1\n', [PREDICATE]),
        ("Source,Target,Type,Weight\nTP53,MDM2,Undirected,0.9\nMDM2,ATM,Undirected,1\n", [PREDICATE]),
        ("Source,Target,Type,Id,Label,Weight\nTP53,MDM2,Directed,0,,0.9\nMDM2,ATM,Directed,1,,1\n", [PREDICATE]),
        ("TP53 MDM2 0.9\nMDM2 ATM 1\n", [PREDICATE]),
        ("Arznei,Leiden,Wert\n" + ROWS, [f"{PREDICATE} --header"]),
        ("gene1,gene2,score\n" + ROWS.replace("\n", "\ngene1,gene2,score\n"), [PREDICATE]),
        ("TP53,MDM2,Directed,0.9\nMDM2,ATM,Directed,1\n", [f"--columns 1,-,2,4 {PREDICATE}"]),
        ("TP53,MDM2,0.001,0.9\nMDM2,ATM,0.002,1\n", [f"--columns 1,-,2,4 {PREDICATE}"]),
        (NUMBERED, [f"--columns 2,-,3,4 {PREDICATE}"]),
        ("Zeile,Arznei,Leiden,Wert\n" + NUMBERED, [f"--columns 2,-,3,4 --header {PREDICATE}"]),
        ("TP53 MDM2 p 0.9\nMDM2 ATM p 1\n", ["--columns 1,3,2,4"]),
        ("von,wie,zu,Wert\n" + TRIPLES, ["--header"]),
        ("gene,does,partner,score\n" + TRIPLES, []),
        ("s,p,o,belief\n" + TRIPLES, ["--columns s,p,o,belief"]),
        ("s,p,o,my belief\n" + TRIPLES, ["--columns s,p,o,4"]),
        ("s,p,o,score,weight\nTP53,p,MDM2,0.9,7\nMDM2,p,ATM,1,7\n", ["--columns s,p,o,score"]),
        ("<f1>\tTP53\tp\tMDM2\t0.9\n<f2>\tMDM2\tp\tATM\t1\n", ["--columns 2,3,4,5"]),
        ("id,gene,relation,partner,score\n1,TP53,p,MDM2,0.9\n2,MDM2,p,ATM,1\n", []),
        *(
            (f"{header}\n{TRIPLES}", [])
            for header in (
                "subject_id,predicate_id,object_id,confidence",
                "head_label,relation_label,tail_label,score",
                "sourceNode,edgeType,targetNode,weight",
                "drug,relation,disease,score",
                "id,relation,target,score",
                "gene1,how,gene2,score",
                "Subjekt,Prädikat,Objekt,Konfidenz",
                "col1,col2,col3,score",
                "0,1,2,3",
            )
        ),
        ("subject_id,predicate_id,object_id,source,value,prob\nTP53,p,MDM2,x,y,0.9\nMDM2,p,ATM,x,y,1\n", []),
        ("OBJECTID,source,relation,target,prob\n1,TP53,p,MDM2,0.9\n2,MDM2,p,ATM,1\n", []),
    ],
)
def test_a_file_is_read_as_meant_or_after_its_hints(content, hints):
    assert follow(content, *hints) == PAIRS


@pytest.mark.parametrize(
    "content",
    [
        "A B 1\nC D 0\n",
        "A B 900\nB C 700\n",
        "A B 900\n",
        "A B 900\nC D 700\n",
        "TP53 MDM2 900\nBRCA1 ATM 700\n",
        "Ann,Bob,5\nCy,Dee,3\n",
        "9606.ENSP01 9606.ENSP09 900\n9606.ENSP02 9606.ENSP09 700\n",
        "A B -0.3\nC D 0.5\nE F NA\n",
        "1 2 1\n2 3 1\n",
        "".join(f"a{n} b{n} {n + 2}\n" for n in range(30)),
        "New York,Los Angeles\nSan Jose,El Paso\n",
        "drug,disease,journal,score\naspirin,flu,BMJ,0.5\nzinc,cold,JAMA,0.5\n",
        "gene1,gene2\nTP53,MDM2\n",
        "gene1,gene2,score\ngene1,gene7,0.5\n",
        "user,item,rating\nu1,i1,5\nu2,i2,3\n",
    ],
)
def test_pairs_never_load_as_triples(content):
    assert any(option in refusal(content) for option in ("--predicate", "--separator"))


@pytest.mark.parametrize(
    "content",
    [
        "ann age 41\n",
        "ann age 41\nbob age 7\n",
        "ann height 1.75\nbob height 0.95\n",
        "ann knows bob\nann height 0.9\n",
        "ann active 1\nbob active 0\n",
        "0 5 7\n1 4 9\n2 5 3\n",
        "1 knows 2 0.5\n2 likes 3 0.5\n",
        "1 name Ann 0.5\n2 name Bob 0.5\n",
        "user1 knows user2\nuser2 knows user3\n",
        "game has score\ngame lasts 90\n",
        "PAR1 binds F2\n",
        "Q64 P1082 3600000\nQ90 P2046 105\n",
        "ANN AGE 41\nBOB AGE 7\n",
        "Ann age 41\nBob height 180\n",
        "e1 r1 5\ne2 r2 7\n",
        "ann relation bob\nbob knows cy\n",
        "knows inverse known\nann knows bob\n",
    ],
)
def test_triples_that_resemble_pairs_or_headers_still_load(content):
    rows = [line.split() for line in content.splitlines()]
    assert read(content) == [(*row[:3], float(row[3]) if row[3:] else 1) for row in rows]


def test_whole_scores_of_pairs_load_after_the_hints():
    assert "--scale N" in refusal("A B 900\nC D 700\n", predicate="p")
    assert read("A B 900\nC D 700\n", predicate="p", scale=1000) == [("A", "p", "B", 0.9), ("C", "p", "D", 0.7)]
    assert follow("A B 900\n", "--columns 1,2,3,-") == [("A", "B", "900", 1)]


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("person,relation,company", "ann,founded,acme\nbob,left,initech\n"),
        ("Wer,Beziehung,Wen", "ann,kennt,bob\nbob,mag,cy\n"),
        ("item,claim,thing", "Q1,P31,Q5\nQ2,P31,Q1\n"),
        ("who,does,what", "<x:a>,<x:p>,<x:b>\n<x:b>,<x:p>,<x:c>\n"),
    ],
)
def test_a_header_of_unknown_words_is_no_fact(header, rows):
    assert follow(f"{header}\n{rows}", "--header") == read(rows)
    assert follow(f"{header}\n{rows}", "--no-header") == [(*header.split(","), 1), *read(rows)]


def test_pairs_under_a_header_without_a_score():
    assert follow("gene1,gene2\nTP53,MDM2\n", PREDICATE) == [("TP53", "p", "MDM2", 1)]
    assert follow("id,drug,disease\n1,a,b\n2,c,d\n", PREDICATE) == [("a", "p", "b", 1), ("c", "p", "d", 1)]


@pytest.mark.parametrize("header", ["id,drug,score", ",drug,score", ",relation,drug"])
def test_row_numbers_do_not_stand_in_for_a_missing_subject(header):
    assert "--columns" in refusal(f"{header}\n1,a,0.5\n2,b,0.5\n", predicate="p" if "score" in header else None)


CELLS = st.sampled_from(["", "a", "b", "0", "1", "2", "0.5", "id", "score", "source", "to", "p", "x1", "value", "#"])


@settings(max_examples=400)
@given(st.lists(st.lists(CELLS, min_size=2, max_size=5), min_size=1, max_size=4), st.data())
def test_any_small_table_gives_its_own_cells_or_a_clear_error(rows, data):
    options = {"predicate": [None, "p"], "header": [None, True], "skip_bad": [False, True], "default_prob": [None, 1]}
    chosen = {name: data.draw(st.sampled_from(choices)) for name, choices in options.items()}
    with contextlib.suppress(HappiError):
        for subject, _, object_, prob in read("\n".join(map("\t".join, rows)), **chosen):
            assert subject and object_ and prob in (0, 0.5, 1) and any({subject, object_} <= {*row} for row in rows)


def test_a_label_of_one_or_zero_is_no_predicate():
    facts = follow("head,tail,label\na,b,1\nc,d,0\n", "--columns head,-,tail,label", PREDICATE)
    assert facts == [("a", "p", "b", 1), ("c", "p", "d", 0)]


def test_p_values_are_not_taken_for_probabilities():
    facts = follow("gene1,gene2,pvalue\na,b,0.001\n", "--columns gene1,-,gene2,-", PREDICATE)
    assert facts == [("a", "p", "b", 1)]


@pytest.mark.parametrize("value", ["", "\t", "\t1935.0108"])
def test_a_first_column_of_fact_ids(value):
    content = f"<id_1>\t<Elvis>\t<bornIn>\t<Tupelo>\t\n<id_2>\t<Elvis>\t<bornOn>\t1935-01-08{value}\n"
    assert "pass --header" not in refusal(content)
    assert follow(content, "--columns 2,3,4,-") == [
        ("<Elvis>", "<bornIn>", "<Tupelo>", 1),
        ("<Elvis>", "<bornOn>", "1935-01-08", 1),
    ]


@pytest.mark.parametrize("header", ["wer,wie,was,wo,Wert", "who,how,what,where,score"])
@pytest.mark.parametrize("score", ["0.5", "high"])
def test_the_names_seen_are_listed(header, score):
    said = refusal(f"{header}\na,p,b,c,{score}\n")
    assert ", ".join(map(repr, header.split(","))) in said and "no header" not in said


@pytest.mark.parametrize(
    ("content", "options", "warning"),
    [
        ("Source,Target,Type,Weight\na,b,Undirected,1\n", {"predicate": "p"}, "undirected edges"),
        ("gene,does,partner,score\n" + TRIPLES, {}, "'does' was taken for the predicates"),
        ("ann bob 900\ncy dee 700\n", {}, "--predicate NAME"),
        ("who,does,what\nann,likes,tea\nbob,likes,rum\ncy,likes,gin\n", {}, "if it is a header, pass --header"),
        ("New\xa0York,p,b,1\n", {}, "no-break spaces"),
    ],
)
def test_what_the_file_leaves_open_is_said(content, options, warning):
    report = Report("facts")
    read(content, report=report, **options)
    assert warning in report.warnings[0]
