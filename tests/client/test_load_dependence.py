"""--symmetric and --functional."""

import pytest

from tests.support.database import SHARED, happi, needs_shared


def load(db, text, *options):
    return happi("load", "-", *options, "--dsn", db.dsn, "--graph", "scratch.triples", input=text)


def test_symmetric_facts(db):
    loaded = load(db, "a\tp\tb\t0.5\nb\tp\ta\t0.5\nb\tp\tc\t0.4\nb\tp\tc\t0.5\nc\tp\tc\t0.1\n", "--symmetric")
    assert "Loaded 7 facts" in loaded.stderr and "both directions" not in loaded.stderr
    expected = {("a", "b"): 0.5, ("b", "a"): 0.5, ("b", "c"): 0.7, ("c", "b"): 0.7, ("c", "c"): 0.1}
    assert db.terms("SELECT * { ?x :p ?y . ?y :p ?x }") == expected
    assert load(db, "b\tp\ta\t0.9\n", "--symmetric", "--append", "--duplicates", "max").returncode == 0
    assert db.value("SELECT happi_prob('ASK { :a :p :b . :b :p :a }')") == 0.9


def test_directions_with_different_scores(db):
    text = "a\tp\tb\t0.5\nb\tp\ta\t0.6\n"
    said = load(db, text, "--symmetric").stderr
    assert "has the score 0.5, but its reverse has 0.6" in said and "--duplicates max" in said
    assert load(db, text, "--symmetric", "--duplicates", "max").returncode == 0
    assert db.terms("ASK { ?x :p ?y }") == {(): 0.6}
    assert "--symmetric" in load(db, text, "--replace").stderr


def test_functional_predicates(db):
    text = "a\tbornIn\tx\t0.5\na\tbornIn\ty\t0.4\na\tlikes\tx\t0.5\na\tlikes\ty\t0.4\n"
    assert "which no fact has" in load(db, text, "--functional", "bornin").stderr
    assert load(db, text, "--functional", "bornIn").returncode == 0
    assert db.terms("SELECT ?p { :a ?p ?o }") == {("bornIn",): 0.9, ("likes",): 0.7}
    db.run("SELECT happi_create_view('v', 'SELECT ?p { :a ?p ?o }')")
    assert "sum to 1.1" in load(db, "a\tbornIn\tz\t0.2\n", "--append").stderr
    assert load(db, "a\tbornIn\tz\t0.1\n", "--append", "--functional", "likes").returncode == 0
    assert db.rows("SELECT p, prob FROM v ORDER BY 1") == [("bornIn", 1), ("likes", 0.9)]


def test_for_one_query(db):
    options = "--data", "-", "--functional", "is", "--dsn", db.dsn, "--output", "csv"
    assert (
        happi("query", "ASK { ?s :is ?o }", *options, input="a,is,b,0.5\na,is,c,0.3\n").stdout.split()[1][:3] == "0.8"
    )


@needs_shared
def test_krogan(db):
    options = "--predicate", "binds", "--symmetric", "--dsn", db.dsn, "--graph", "scratch.triples"
    assert "Loaded 14,246 facts" in happi("load", SHARED / "graphs" / "krogan.tsv.gz", *options).stderr
    total = db.value("SELECT sum(prob) FROM happi_query('SELECT * { ?a :binds ?b . ?b :binds ?a }')")
    assert total == pytest.approx(db.value("SELECT sum(prob) FROM triples"))
