import pytest

from happi_pg.sparql.parsing.query_translator import translate

FOAF = "http://xmlns.com/foaf/0.1/"
FACTS = [("a", p, "b", 0.5) for p in ("worksfor", "flies to", f"<{FOAF}knows>", f"<{FOAF}name>", "concept:city")]


@pytest.mark.parametrize(
    ("query", "names"),
    [
        ("SELECT ?s { ?s ?p ?o FILTER(?prob > 0.5) } ORDER BY DESC(?prob) ?o", "prob"),
        ("SELECT ?nmae (STR(?x) AS ?y) { ?s ?p ?name } ORDER BY ?y", "x nmae"),
        ("ASK { ?s ?p ?o { FILTER(?o = 1) } }", "o"),
        ("ASK { BIND(?o AS ?x) ?s ?p ?o }", "o"),
        ("ASK { { SELECT ?s ?z { ?s ?p ?o } } FILTER(?o) }", "z o"),
        ("ASK { ?s ?p ?o MINUS { ?s ?p ?x } FILTER(?x) }", "x"),
        ("ASK { ?s ?p ?o FILTER NOT EXISTS { ?o ?p ?x FILTER(?x != ?s && ?y) } }", "y"),
        ("SELECT ?k (SUM(?n) AS ?t) { ?s ?p ?o } GROUP BY ?k HAVING(COUNT(*) > 1) ORDER BY ?t", "k n"),
        ("SELECT ?x { FILTER(?o) ?s ?p ?o OPTIONAL { ?o ?p ?x FILTER(?x != ?s) } FILTER(!BOUND(?x)) }", ""),
        ("SELECT ?x ?y ?v { { ?x :p+ [] } UNION { ?y ?p 1 } } VALUES ?v { UNDEF }", ""),
    ],
)
def test_variables_that_nothing_binds(query, names):
    assert [variable.name for variable in translate(query).unbound] == names.split()


def warnings(db, query):
    db.notices.clear()
    db.answers(query)
    return db.notices


def test_an_unbound_variable_warns_with_what_was_meant(flights):
    (warning,) = warnings(flights, "SELECT ?s { ?s ?p ?o } ORDER BY DESC(?prob)")
    assert warning.startswith("WARNING: nothing binds ?prob") and "--top" in warning and "threshold" in warning
    assert "Did you mean ?city?" in warnings(flights, "SELECT ?ctiy { ?city ?p ?o }")[0]


@pytest.mark.parametrize(
    "change",
    [
        "",
        "DROP INDEX triples_predicate_idx",
        "DROP INDEX triples_predicate_idx; CREATE INDEX ON triples USING hash (predicate)",
        'ALTER TABLE triples ALTER subject TYPE text COLLATE "C", ALTER predicate TYPE varchar COLLATE "C",'
        ' ALTER object TYPE text COLLATE "C"',
    ],
)
def test_a_mistyped_predicate_gets_the_nearest_which_then_matches(db, change):
    db.graph(FACTS)
    db.run(change)
    for written, meant in [
        ("<worksfro>", "<worksfor>"),
        (":worksFor", "<worksfor>"),
        ("<flies_to>+", "<flies%20to>"),
        ("^<knows>", f"<{FOAF}knows>"),
        (f"<worksfor>|<{FOAF}nmae>", f"<{FOAF}name>"),
        ("!<city>", "<concept:city>"),
    ]:
        (warning,) = warnings(db, f"ASK {{ ?s {written} ?o }}")
        assert warning.startswith('WARNING: no row of "triples"') and warning.endswith(f"Did you mean {meant}?")
        assert warnings(db, f"ASK {{ ?s {meant} ?o }}") == [] and db.answers(f"ASK {{ ?s {meant} ?o }}") == {(): 0.5}


def test_a_predicate_like_no_other_gets_a_list_until_it_is_loaded(db):
    db.graph(FACTS)
    (warning,) = warnings(db, f"ASK {{ ?s <{FOAF}zzz> ?o }}")
    assert f"has the predicate <{FOAF}zzz>" in warning and "include" in warning and "<worksfor>" in warning
    db.insert([("a", f"<{FOAF}zzz>", "b", 1)])
    assert warnings(db, f"ASK {{ ?s <{FOAF}zzz> ?o }}") == []


def test_the_nearest_is_found_without_reading_the_graph(db):
    db.graph([*(("a", "common", "b", 1) for _ in range(21_000)), ("a", "worksfor", "b", 1)])
    db.run("ANALYZE triples")
    rows_read = "SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_xact_user_tables WHERE relid = 'triples'::regclass"
    with db.connection.transaction():
        before = db.value(rows_read)
        assert "Did you mean <worksfor>?" in warnings(db, "ASK { ?s <workfor> ?o }")[0]
        assert db.value(rows_read) - before < 20
