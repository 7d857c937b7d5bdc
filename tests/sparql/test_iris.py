from itertools import product

import pyoxigraph
import pytest
from hypothesis import given
from hypothesis import strategies as st

from happi_pg.sparql.parsing.iris import resolve
from happi_pg.sparql.terms import Iri, Literal, spellings


@pytest.mark.parametrize(
    ("reference", "base", "iri"),
    [
        ("x", "s3://bucket/d/", "s3://bucket/d/x"),
        ("../x", "s3://bucket/d/e", "s3://bucket/x"),
        ("../../../x/.", "s3://bucket/d/", "s3://bucket/x/"),
        ("x", "s3://bucket", "s3://bucket/x"),
        ("//other/a/../b", "s3://bucket/d", "s3://other/b"),
        ("#", "urn:a:b?q#f", "urn:a:b?q#"),
        ("?", "tag:a/b?q", "tag:a/b?"),
        ("", "x://a/b?q#f", "x://a/b?q"),
        ("c//d", "x://a//b/", "x://a//b/c//d"),
        ("g?y/../z", "x://a/b", "x://a/g?y/../z"),
        ("y:/a/../b", "x://a/", "y:/a/../b"),
    ],
)
def test_resolving(reference, base, iri):
    assert resolve(reference, base) == iri


@given(
    st.lists(st.sampled_from(["a", "..", ".", "b;c", "..d"]), max_size=5).map("/".join),
    st.sampled_from(["", "/"]),
    st.sampled_from(["", "?", "?q/..", "#", "?q#f"]),
    st.sampled_from(["s3://b", "s3://b/", "s3://b/c/d?q", "file:///c/d/e#f"]),
)
def test_a_query_resolves_as_the_loader_does(path, start, end, base):
    reference = start + path + end
    (loaded,) = pyoxigraph.parse(f"<{reference}> <x:p> 1 .", pyoxigraph.RdfFormat.TURTLE, base_iri=base)
    assert resolve(reference, base) == loaded.subject.value


@pytest.mark.parametrize(
    ("term", "cells"),
    [
        (Iri("caf%C3%A9%20x"), ["<caf%C3%A9%20x>", "caf%C3%A9%20x", "café x"]),
        (Iri("x:a%20b"), ["<x:a%20b>", "x:a%20b"]),
        (Iri("%FF"), ["<%FF>", "%FF"]),
        (Iri("a%00"), ["<a%00>", "a%00"]),
        (Iri("%3Cx%3E"), ["<%3Cx%3E>", "%3Cx%3E"]),
        (Literal("a%20b"), ['"a%20b"', '"a%20b"^^<http://www.w3.org/2001/XMLSchema#string>', "a%20b"]),
    ],
)
def test_percent_escapes_reach_only_bare_values(term, cells):
    assert spellings(term) == cells


@pytest.mark.parametrize(
    "query",
    [
        "SELECT ?o { <New%20York> <flies%20to> ?o }",
        "SELECT ?o { <New%20York> <flies%20to>+ ?o }",
        "SELECT ?o { ?s ?p ?o FILTER(?p = <flies%20to>) }",
        "SELECT ?o { VALUES ?p { <flies%20to> } ?s ?p ?o }",
        "BASE <s3://bucket/d/> SELECT ?o { ?s <flies%20to> ?o }",
        "BASE <s3://bucket/d/> SELECT ?o { <../a> <p> ?o }",
        "BASE <s3://bucket/d/> SELECT ?o { BIND(IRI('../../a') AS ?s) ?s ?p ?o }",
        "SELECT ?o { BIND(IRI(CONCAT('flies', '%20to')) AS ?p) ?s ?p ?o }",
    ],
)
def test_answers(db, query):
    db.graph([("New York", "flies to", "DEL", 0.5), ("<s3://bucket/a>", "<s3://bucket/d/p>", "DEL", 0.5)])
    db.insert([("New York", "flies", "MUN", 1)])
    assert db.terms(query) == {("DEL",): 0.5}


@pytest.mark.parametrize("stored", ["New York", "New%20York", "<New%20York>"])
def test_a_path_of_no_steps_ends_at_the_stored_spelling(db, stored):
    db.graph([(stored, "p", "DEL", 0.5), ("DEL", "p", stored, 0.5)])
    assert db.terms("SELECT ?x { <New%20York> :p* ?x }") == {(stored,): 1, ("DEL",): 0.5}


def test_an_expression_resolves_as_a_constant_does(db):
    paths = ["/".join(segments) for size in range(4) for segments in product(["a", "..", ".", ""], repeat=size)]
    references = [path + end for path in paths for end in ("", "?", "?q/../r", "#f/./g")]
    bases = ["s3://b", "s3://b/c/d?q#f", "file:///c//d/", "urn:a:b", "tag:a/b"]
    pairs = list(product(references, bases))
    resolved = db.rows(
        "SELECT (happi._iri(happi._string(r), happi._string(b))).lexical FROM unnest(%s::text[], %s::text[]) t (r, b)",
        *map(list, zip(*pairs, strict=True)),
    )
    assert [iri for (iri,) in resolved] == [resolve(*pair) for pair in pairs]


def test_an_expression_reads_percent_escapes_as_a_constant_does(db):
    for iri in ["caf%C3%a9%20x", "é%20", "x:a%20b", "%FF", "a%00", "%3Cx%3E", "%22x%22", "100%", "%2%41%", "%2520"]:
        ascii_only = f"<{iri}>".replace("é", "\\u00E9")
        assert {*db.value("SELECT happi._spellings(%s)", f"<{iri}>"), ascii_only} == set(spellings(Iri(iri)))
