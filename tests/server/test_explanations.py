import re

import pytest

from tests.support import oracle
from tests.support.database import ONE_STOP

SOURCES = {
    "happi_trace": f"SELECT provenance FROM happi_trace('{ONE_STOP}') WHERE answer ->> 'city1' = 'SIN'",
    "happi_trace_view": "SELECT provenance FROM happi_trace_view('v') WHERE answer ->> 'city1' = 'SIN'",
    "happi_provenance": """SELECT happi_provenance(ARRAY[a.id, b.id], ARRAY[a.prob, b.prob])
                           FROM triples a JOIN triples b ON a.object = b.subject WHERE a.subject = 'SIN'""",
}
EXAMPLES = {
    "happi_prob(p)": [(0.564,)],
    "happi_prob(p, 'worlds')": [(0.564,)],
    "happi_formula(p)": [("(e1 ⊗ e3) ⊕ (e2 ⊗ e3)",)],
    "happi_how(p)": [("e1*e3 + e2*e3",)],
    "happi_poly(p)": [("e1*e3 + e2*e3 - e1*e2*e3",)],
    "happi_why(p)": [([1, 3],), ([2, 3],)],
    "happi_count(p)": [(2,)],
    "happi_best(p)": [([1, 3], 0.48)],
    "happi_influence(p)": [(3, 0.94), (1, 0.18), (2, 0.12)],
    "happi_shapley(p)": [(3, 0.338), (1, 0.128), (2, 0.098)],
    'happi_what_if(p, \'{"2": 0.6, "99": 0}\')': [(0.552,)],
    "happi_given(p, (SELECT provenance FROM happi_trace('ASK { :DEL ?p ?o }')))": [(0.94,)],
}


@pytest.fixture
def kept(flights):
    flights.run("SELECT happi_create_view('v', %s)", ONE_STOP)
    flights.run(f"CREATE TABLE kept (p) AS {SOURCES['happi_trace']}")
    return flights


@pytest.mark.parametrize("source", SOURCES)
def test_the_interfaces_examples(kept, source):
    kept.run(f"DELETE FROM kept; INSERT INTO kept {SOURCES[source]}")
    for call, expected in EXAMPLES.items():
        assert kept.rows(f"SELECT f.* FROM kept, {call} f") == expected, call
    ((low, high),) = kept.rows("SELECT f.* FROM kept, happi_bounds(p) f")
    assert 0.48 <= low <= 0.564 <= high <= 0.6985
    drawing = kept.value("SELECT happi_dot(p) FROM kept")
    statement = r'  (rankdir=BT|node \[shape=circle\]|(\S+) \[(?:shape=box, )?label="[^"]*"\]|(\S+) -> (\S+));\n'
    assert re.fullmatch(rf"digraph provenance {{\n({statement})+}}", drawing)
    nodes = {node for _, node, _, _ in re.findall(statement, drawing) if node}
    edges = {(tail, head) for _, _, tail, head in re.findall(statement, drawing) if tail}
    assert (len(nodes), len(edges)) == (6, 6) and {end for edge in edges for end in edge} == nodes


def test_a_value_outlives_its_graph(kept):
    kept.run("DROP TABLE triples")
    assert kept.value("SELECT happi_prob(p::text::happi.provenance) FROM kept") == 0.564


def test_format_1_stays_readable(db):
    value = """{"version": 1, "sources": [{"graph": "public.triples", "ids": [4, 7, 9], "probs": [0.5, 0.5, 1]}],
                "derivations": [[0, {"none": [[1]]}, {"any": [[2], [1]]}]]}"""
    assert db.rows("SELECT happi_prob(p), happi_formula(p) FROM CAST(%s AS happi.provenance) p", value) == [
        (0.25, "e4 ⊗ (e7 ⊕ e9) ⊗ ¬(e7)")
    ]


def test_self_joins_keep_their_powers(db):
    db.graph([("a", "p", "a", 0.5), ("a", "p", "a", 0.0), ("z", "p", "z", 0.0)])
    traced = db.rows("SELECT answer, happi_how(provenance) FROM happi_trace('SELECT ?a { ?a :p ?b . ?b :p ?c }')")
    assert traced == [({"a": "a"}, "e1^2 + 2*e1*e2 + e2^2")]


def test_tracing_only_some_answers(flights):
    found = flights.rows("""SELECT answer FROM happi_trace(%s, matching => '{"city3": "BAR"}')""", ONE_STOP)
    assert found == [({"city1": "DEL", "city3": "BAR"},)]


def test_impact(kept):
    def impact(fact):
        return kept.rows("SELECT answer ->> 'city3', prob, prob_without, impact FROM happi_impact('v', %s)", fact)

    assert impact(1) == [("MUN", 0.564, 0.42, 0.144)]
    assert impact(3) == [("MUN", 0.564, 0, 0.564), ("BAR", 0.48, 0, 0.48), ("JFK", 0.36, 0, 0.36)]
    assert impact(99) == []


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("happi_count('[1]')", "22P02 malformed provenance value: it has no format version"),
        ("happi_count(p || '{\"version\": 3}')", "0A000 the provenance value has format version '3'"),
        ("happi_count(p || '{\"derivations\": [[7]]}')", "22P02 malformed provenance value: a derivation uses a fact"),
        ("happi_count((repeat('[', 3000) || repeat(']', 3000))::jsonb)", "22P02"),
        ("happi_what_if(p, '{\"2\": 6}')", "22023 fact 2 would have probability '6'"),
        ("happi_what_if(p, '{\"e2\": 0.6}')", "22023 'e2' is not the id of a fact"),
        ("happi_given(p, p || '{\"derivations\": []}')", "22023 the evidence has probability 0"),
        ("happi_given(p, jsonb_set(p, '{sources,0,probs,0}', '0.1'))", "22023 fact 1 has two probabilities"),
        ("happi_given(p, jsonb_set(p, '{sources,0,graph}', '\"x\"'))", "22023 the two values come from different"),
    ],
)
def test_bad_input(kept, call, message):
    assert kept.error(f"SELECT {call} FROM kept").startswith(message)


@pytest.mark.parametrize(
    ("function", "limit"),
    [("influence", "happi.answer_timeout"), ("shapley", "happi.answer_timeout"), ("poly", "monomials")],
)
def test_the_limit_that_was_met_is_named(db, function, limit):
    db.graph(oracle.tangled_graph(25))
    db.run(f"SET happi.answer_timeout = '{'20ms' if 'timeout' in limit else '1min'}'")
    error = db.error(f"SELECT happi_{function}(provenance) FROM happi_trace(%s)", oracle.TRIANGLE)
    assert error.startswith("54000") and limit in error
