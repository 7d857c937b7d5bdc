import bz2
import contextlib
import csv
import gzip
import io
import json
import lzma

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from happi_pg.errors import HappiError
from happi_pg.loading import text_input
from happi_pg.loading.options import Options, Report
from happi_pg.loading.reader import read_facts
from tests.support.database import SHARED, needs_shared
from tests.support.files import read

FACTS = [("Malmö", "is near", "København", 0.75), ("NA", "null", "007", 0.125), ("Paris, Texas", "p", "#1", 1.0)]
TSV = "Malmö\tis near\tKøbenhavn\t0.75\nNA\tnull\t007\t0.125\nParis, Texas\tp\t#1\t1\n"
CSV = 'Malmö,is near,København,0.75\nNA,null,007,0.125\n"Paris, Texas",p,#1,1\n'
SEMICOLONS = "Malmö;is near;København;0,75\r\nNA;null;007;0,125\r\nParis, Texas;p;#1;1\r\n"
CONFIDENCE = {"prob_predicate": "x:conf"}


SAME_FACTS = {
    "tsv": TSV,
    "csv": CSV,
    "semicolons and decimal commas": SEMICOLONS,
    "bars": TSV.replace("\t", "|"),
    "spaces after commas": 'Malmö, is near, København, 0.75\nNA, null, 007, 0.125\n"Paris, Texas", p, #1, 1',
    **{
        name: compress(TSV.encode())
        for name, compress in [("gzip", gzip.compress), ("bzip2", bz2.compress), ("xz", lzma.compress)]
    },
    **{name: TSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252")},
    "old Mac line ends": TSV.replace("\n", "\r"),
    "empty rows": "\n\t\t\t\n" + TSV.replace("\n", "\n\n \n"),
    "title and comments": "My facts\n# made on a Monday, at ten, or so\n" + TSV + "# the end\n",
    "a title in two cells": "Exported;today;;\r\nHead;Relation;Tail;Score\r\n" + SEMICOLONS,
    "a header in two rows": "Triple;;;Quality\r\nHead;Relation;Tail;Score\r\n" + SEMICOLONS,
    "sep=": "sep=;\r\n" + SEMICOLONS,
    "commented header": "# subject\tpredicate\tobject\tprob\n" + TSV,
    "header twice": "S,P,O,P\n" + CSV.replace("NA,", "S,P,O,P\nNA,"),
    "unknown names but the score's": "a,b,c,Confidence\n" + CSV,
    "trailing separators": CSV.replace("\n", ",,\n"),
    "other order, extras, percentages": "id,Weight (%),OBJECT,source,Subject,predicate\n"
    '1,75%,København,x,Malmö,is near\n2,12.5 %,007,x,NA,null\n3,100%,#1,x,"Paris, Texas",p\n',
    "exponents": TSV.replace("0.75", "7.5E-01").replace("0.125", "1,25e-1"),
    "a spreadsheet's tsv": TSV.replace("Paris, Texas", '"Paris, Texas"').replace("\n", "\r\n"),
    "all quoted tsv": "".join("\t".join(f'"{cell}"' for cell in fact) + "\n" for fact in FACTS),
    "json objects": "\n".join(
        json.dumps({"Score": p, "x": [], "head": s, "rel": r, "tail": o}) for s, r, o, p in FACTS
    ),
    "json arrays": "\n".join(map(json.dumps, FACTS)),
}


@pytest.mark.parametrize("kind", SAME_FACTS)
def test_the_same_facts_however_they_are_saved(kind):
    assert read(SAME_FACTS[kind]) == FACTS


@pytest.mark.parametrize("term", ['6" pipe', '"open', '"abc"', '"chat"@fr', " padded ", "a\\tb", "1e5", "=1+1"])
def test_terms_in_a_tsv_stay_as_written(term):
    assert read(f"a\tp\t{term}\t0.5\n#b\tp\tc\t1\n") == [("a", "p", term, 0.5), ("#b", "p", "c", 1)]


cells = st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\0"), min_size=1, max_size=6).filter(
    str.strip
)


@given(st.lists(st.tuples(cells, cells, cells, st.floats(0, 1)), min_size=1, max_size=4), st.sampled_from(",;|"))
def test_what_a_csv_writer_wrote_reads_back(facts, separator):
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows([("subject", "predicate", "object", "prob"), *facts])
    assert read(text.getvalue(), separator=separator) == facts


@pytest.mark.parametrize(
    ("content", "options", "facts"),
    [
        ("a b 5\n", {"predicate": "p", "scale": 10}, [("a", "p", "b", 0.5)]),
        ("a,p,b,3\n", {"score": "saturate"}, [("a", "p", "b", 0.75)]),
        ("a,p,b,3\n", {"score": "clip"}, [("a", "p", "b", 1)]),
        ("a;p;b;1.000\n", {"scale": 2000, "decimal": ","}, [("a", "p", "b", 0.5)]),
        ("x,b,p,a,y\n", {"columns": ("4", "3", "2", "-")}, [("a", "p", "b", 1)]),
        ("von,wie,zu,Wert\na,p,b,1\n", {"columns": ("zu", "wie", "von", "wert")}, [("b", "p", "a", 1)]),
        ("von,wie,zu,Wert\na,p,b,1\n", {"header": True}, [("a", "p", "b", 1)]),
        ("s,p,o\n", {"header": False}, [("s", "p", "o", 1)]),
        ("Łódź\tp\tб\t1".encode("utf-16"), {}, [("Łódź", "p", "б", 1)]),
        ("Łódź\tp\tb\t1".encode("cp1250"), {"encoding": "cp1250"}, [("Łódź", "p", "b", 1)]),
        ('a\tp\t"b, c"\t1\n', {"quotes": False}, [("a", "p", '"b, c"', 1)]),
        ('a\tp\t"b\nc"\t1\nd\tp\te\t1\n', {}, [("a", "p", "b\nc", 1), ("d", "p", "e", 1)]),
        ('a\tp\t"b\t1\nd\tp\te"\t1\n', {}, [("a", "p", '"b', 1), ("d", "p", 'e"', 1)]),
        ('a, p,"b, c", 1\n', {}, [("a", "p", "b, c", 1)]),
        ('{"s": 1.50, "p": "p", "o": 7}', {}, [("1.50", "p", "7", 1)]),
        (
            'Entity\tRelation\tValue\tIteration of Promotion\tProbability\tSource\na\tp\tb\t9\t0.5\t"x\n',
            {},
            [("a", "p", "b", 0.5)],
        ),
        (
            "protein1 protein2 fusion combined_score\na b 0 900\n",
            {"predicate": "p", "scale": 1000},
            [("a", "p", "b", 0.9)],
        ),
        ('/a/[x]\t/r/IsA\t/c/a\t/c/b\t{"weight": 3.0}\n', {"score": "saturate"}, [("/c/a", "/r/IsA", "/c/b", 0.75)]),
    ],
)
def test_options_and_published_layouts(content, options, facts):
    assert read(content, **options) == facts


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        ("a,p,b,0.5\nb,p,c,high\n", {}, ["line 2", "'high'"]),
        ("a,p,b,inf\n", {}, ["line 1", "'inf'"]),
        ("a,p,b,0.5\nb,p,c,-0.1\n", {"score": "clip"}, ["line 2", "negative"]),
        ("a,p,b,0.5\nb,p,c,87\n", {}, ["line 2", "'87'", "--scale", "--score"]),
        ("a,p,b\nb,p,c\nb,p,c,0.5\n", {}, ["line 1", "3 columns"]),
        ("s,p,o,prob\na,p,b,0,5\n", {}, ["line 2", "5 columns"]),
        ("a,p,b,0.5\nb,,c,0.5\n", {}, ["line 2", "predicate is empty"]),
        ('a,p,"b\nb",1\nc,p,"d,1\n', {}, ["line 3", "quotes"]),
        ("a,p,b\0,1\n", {}, ["line 1", "NUL"]),
        ("subject,predicate,confidence\na,p,1\n", {}, ["--columns"]),
        ("a,b,0.5\n", {}, ["--predicate", "--columns"]),
        ("a,p,b,c,0.5\n", {}, ["5 columns", "--columns"]),
        ("s,p,o,score,confidence\na,p,b,1,1\n", {}, ["'score' and 'confidence'", "--columns"]),
        ("s,p,o,belief\na,p,b,0.5\n", {}, ["'belief'", "--columns"]),
        ("s,p,o,score (%)\na,p,b,0.5\n", {}, ["--scale 100"]),
        ('a\tp\t"b, c"\t1\n', {}, ["line 1", "--no-quotes"]),
        ("a\tp\tb\t1,000\n", {"scale": 1000}, ["line 1", "--decimal"]),
        ("a;b,c;d,e\n", {}, ["--separator"]),
        ("a\tp\tb\t1\nМосква\tp\tb\t1\n".encode("cp1251"), {}, ["line 2", "--encoding"]),
        ("é\tp\tb\t1\n".encode() + "é\tp\tb\t1\n".encode("cp1252"), {}, ["line 2", "--encoding"]),
        (gzip.compress(TSV.encode())[:-9], {}, ["damaged"]),
        (b"PK\x03\x04", {}, ["spreadsheet"]),
        ("subject,predicate,object\n", {}, ["no facts"]),
        (TSV, CONFIDENCE, ["--prob-predicate does not apply"]),
        ('{"s": "a", "p": "p", "o": "b", "prob": 1}\n{"s": "a", "p": "p", "o": "b"}', {}, ["line 2", "lacks a score"]),
        ('{"s": "a", "p": "p", "o": null}', {}, ["line 1", "'null'"]),
        ("<x:a> <x:p> <x:b> .\n<x:a> <x:p> .\n", {}, ["line 2"]),
        ("@prefix : <x:> . :a :p :b {| :conf 0.5 |} .", {}, ["--prob-predicate"]),
        ("@prefix : <x:> . :a :p :b {| :other 0.5 |} .", CONFIDENCE, ["<x:conf>"]),
        ("@prefix : <x:> . :a :p :b {| :conf 7 |} .", CONFIDENCE, ["'7'", "<x:a> <x:p> <x:b>"]),
    ],
)
def test_faults_and_ambiguities_are_named(content, options, words):
    with pytest.raises(HappiError) as caught:
        read(content, **options)
    message = f"{caught.value} {caught.value.detail} {caught.value.hint}"
    assert [word for word in words if word not in message] == [], message


def test_a_code_page_that_shows_late_is_still_noticed():
    report = Report("facts")
    facts = read(b"a\tp\tb\t1\n" * 50_000 + "Malmö\tp\tb\t1\n".encode("cp1252"), report=report)
    assert facts[-1][0] == "Malmö" and "line 50001 has 'Malmö'" in report.warnings[0]


def test_an_endless_line_is_refused():
    endless = io.BufferedReader(text_input.Blocks(iter(lambda: b"x" * 4096, None)))
    with pytest.raises(HappiError, match="line 1: the line is longer than 16 MB"):
        read_facts(endless, None, Options(), Report("facts"))


RDF = "http://www.w3.org/1999/02/22-rdf-syntax-ns#"
SAME_RDF = {
    "annotation.ttl": "@prefix : <x:> . :a :p :b {| :conf 0.8; :source :s |} . :b :p 'é'@fr .",
    "quoted": "@prefix : <x:> . :a :p :b . :b :p 'é'@fr . << :a :p :b >> :conf '80%' .",
    "terms.nt": f'_:r <x:conf> "0.8" .\n<x:b> <x:p> "\\u00E9"@FR .\n_:r <{RDF}reifies> <<( <x:a> <x:p> <x:b> )>> .\n',
    "classic.rdf": f"""<?xml version="1.0" encoding="ISO-8859-1"?><rdf:RDF xmlns:rdf="{RDF}" xmlns:x="x:">
        <rdf:Description rdf:about="x:a"><x:p rdf:ID="s" rdf:resource="x:b"/></rdf:Description>
        <rdf:Description rdf:about="#s"><x:conf>0.8</x:conf></rdf:Description>
        <rdf:Description rdf:about="x:b"><x:p xml:lang="fr">é</x:p></rdf:Description></rdf:RDF>""".encode("latin-1"),
}


@pytest.mark.parametrize("name", SAME_RDF)
def test_confidences_in_rdf(name):
    assert read(SAME_RDF[name], name, **CONFIDENCE) == [
        ("<x:a>", "<x:p>", "<x:b>", 0.8),
        ("<x:b>", "<x:p>", '"é"@fr', 1),
    ]


def test_blank_nodes_of_different_loads_stay_apart():
    (first,), (second,) = (read("_:b <x:p> _:b .", "a.nt") for _ in range(2))
    assert first[0] == first[2] != second[0]


@settings(max_examples=600)
@given(st.sampled_from([*SAME_FACTS.values(), *SAME_RDF.values()]), st.data())
def test_a_damaged_file_gives_facts_or_a_clear_error(content, data):
    content = content if isinstance(content, bytes) else content.encode()
    for _ in range(data.draw(st.integers(1, 3))):
        at = data.draw(st.integers(0, len(content)))
        junk = data.draw(st.binary(max_size=2) | st.sampled_from([b'"', b"\n", b"\t", b",", b"\r", b"\\ud800"]))
        content = content[:at] + junk + content[at + data.draw(st.integers(0, 9)) :]
    with contextlib.suppress(HappiError):
        for *terms, prob in read(content):
            assert 0 <= prob <= 1 and all(term.encode() and "\0" not in term for term in terms)


@needs_shared
def test_the_w3c_n_triples_suite():
    files = sorted((SHARED / "w3c" / "rdf-n-triples").glob("*.nt"))
    refused = []
    for path in files:
        try:
            read(path.read_bytes(), path.name)
        except HappiError:
            refused.append(path)
    assert refused == [path for path in files if "-bad-" in path.name] and len(files) > 60
