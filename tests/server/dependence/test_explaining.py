"""The functions on provenance values, where facts depend on each other."""

import pytest

RAIN, WET = "ASK { :day :is :rain }", "ASK { :day :is ?w . ?w :makes :wet }"
BOTH_WAYS = "ASK { :a :binds :b . :b :binds :a }"


@pytest.fixture
def graph(db):
    db.run("""
        SELECT happi_create_graph('triples'); ALTER TABLE triples ADD block int, ADD pair int;
        INSERT INTO triples VALUES (1, 'day', 'is', 'rain', 0.3, 1, NULL), (2, 'day', 'is', 'snow', 0.2, 1, NULL),
            (3, 'rain', 'makes', 'wet', 1, NULL, NULL), (4, 'snow', 'makes', 'wet', 0.5, NULL, NULL),
            (5, 'a', 'binds', 'b', 0.6, NULL, 1), (6, 'b', 'binds', 'a', 0.6, NULL, 1);
        SELECT happi_correlate('triples', '{block}', '{pair}')""")
    return db


def of(db, sparql, expression):
    return db.rows(f"SELECT {expression} FROM (SELECT provenance FROM happi_trace(%s)) t (p)", sparql)


def test_polynomials_stay_flat(graph):
    assert of(graph, WET, "happi_poly(p), happi_prob(p)") == [("e1*e3 + e2*e4", 0.4)]
    assert of(graph, BOTH_WAYS, "happi_poly(p), happi_formula(p), happi_prob(p)") == [("e5", "e5 ⊗ e5", 0.6)]
    assert graph.value("SELECT happi_eval('e1 + e2 - e1*e2 + e5*e6 - e6')") == 0.5
    assert of(graph, "ASK { :day :is :rain, :snow }", "p") == []
    assert of(graph, "ASK { :day :is ?a FILTER EXISTS { :day :is ?b } }", "happi_how(p)") == [("e1^2 + e2^2",)]


def test_influence_and_shapley_values(graph):
    influence = dict(graph.rows("SELECT fact, influence FROM happi_trace(%s), happi_influence(provenance)", WET))
    assert influence == pytest.approx({1: 1 - 0.1 / 0.7, 2: 0.5 - 0.3 / 0.8, 3: 0.3, 4: 0.2})
    assert graph.error("SELECT happi_shapley(provenance) FROM happi_trace(%s)", WET).startswith("0A000 Shapley")
    assert of(graph, BOTH_WAYS, "(happi_shapley(p)).*") == [(5, 0.6)]


def test_what_if(graph):
    assert of(graph, WET, """happi_what_if(p, '{"1": 0.9, "2": 0.1}')""") == [(0.95,)]
    assert of(graph, "ASK { :a :binds :b }", """happi_what_if(p, '{"6": 0.1}')""") == [(0.1,)]
    what_if = "SELECT happi_what_if(provenance, %s) FROM happi_trace(%s)"
    assert "would sum to 1.1" in graph.error(what_if, '{"1": 0.9}', WET)
    assert "are one fact" in graph.error(what_if, '{"5": 0.9, "6": 0.1}', BOTH_WAYS)


def test_conditioning_knows_a_block_and_a_group_in_two_values(graph):
    graph.run("CREATE TABLE other (id int PRIMARY KEY, prob float8); INSERT INTO other VALUES (1, 1)")
    graph.run("SELECT happi_track('other')")
    given = "SELECT happi_given(a.provenance, b.provenance) FROM happi_trace(%s) a, happi_sql_trace(%s) b"
    assert graph.value(given, RAIN, "SELECT FROM other, triples WHERE object = 'snow'") == 0
    assert graph.value(given, RAIN, "SELECT WHERE NOT EXISTS (SELECT FROM triples WHERE id = 2)") == 0.375
    assert graph.value(given, "ASK { :a :binds :b }", "SELECT FROM other, triples WHERE subject = 'b'") == 1


def test_impact_takes_the_whole_fact_away(graph):
    graph.run("SELECT happi_create_view('v', 'SELECT ?x { :a :binds ?x }')")
    graph.run("SELECT happi_create_sql_view('w', $$SELECT object FROM triples WHERE subject = 'a'$$)")
    for view in "vw":
        assert graph.rows("SELECT prob, prob_without FROM happi_impact(%s, 6)", view) == [(0.6, 0)]
        assert graph.value("SELECT happi_prob(provenance) FROM happi_trace_view(%s)", view) == 0.6
