"""SPARQL queries that are too large to expand into branches, and small ones that are made to take the same form."""

import random

import pytest

from happi_pg.planning.columns import Column
from happi_pg.planning.subplans.subplanner import VIEW_BUDGET
from happi_pg.sparql.parsing import query_translator
from happi_pg.sparql.schema import GraphSchema
from happi_pg.sparql.translation import Translator
from happi_pg.sparql.triple_patterns import Matcher
from tests.support import oracle, queries
from tests.support.sql_worlds import FIRST_SEED
from tests.support.views import assert_right

FACTS = [
    ("a", "p0", "b", 0.5),
    ("b", "p1", "c", 0.7),
    ("a", "p1", "a", 0.4),
    ("a", "p2", "c", 1),
    ("c", "p0", "d", 0.9),
]


def each(count, text, separator=" "):
    return separator.join(text.format(n=n, last=n - 1, p=f"<x:p{n % 3}>") for n in range(1, count + 1))


SHAPES = {
    "flat": lambda n: f"SELECT * {{ ?s <x:p0> ?o {each(n, 'OPTIONAL {{ ?s {p} ?o{n} }}')} }}",
    "nested": lambda n: f"SELECT * {{ ?s <x:p0> ?o0 {each(n, 'OPTIONAL {{ ?o{last} ?p{n} ?o{n} ')} {'}' * n} }}",
    "unbound": lambda n: f"SELECT ?s ?o{n} {{ ?s <x:p0> ?o0 {each(n, 'OPTIONAL {{ ?o{last} {p} ?o{n} }}')} }}",
    "fallbacks": lambda n: f"SELECT * {{ ?s <x:p0> ?o {each(n, 'OPTIONAL {{ ?o {p} ?x FILTER(?x != ?s) }}')} }}",
    "counts": lambda n: (
        f"SELECT ?s (COUNT(*) AS ?n) {{ ?s ?p ?o {each(n, 'OPTIONAL {{ ?s {p} ?o{n} }}')} }} GROUP BY ?s"
    ),
    "unions": lambda n: f"SELECT ?s {{ {each(n, '{{ ?s {p} ?a{n} }} UNION {{ ?b{n} <x:p0> ?s }}')} }}",
    "steps": lambda n: f"SELECT * {{ ?s {each(n, '{p}?', '/')} ?o }}",
    "closures": lambda n: f"SELECT * {{ <x:b> {each(n, '{p}*', '/')} ?o }}",
    "exists": lambda n: (
        f"SELECT * {{ ?s ?p ?o BIND({each(n, 'IF(EXISTS {{ ?o {p} [] }}, {n}, ')} 0 {')' * n} AS ?first) }}"
    ),
}


@pytest.fixture
def facts(db):
    rows = [(*(f"<x:{term}>" for term in terms), prob) for *terms, prob in FACTS]
    db.graph(rows)
    return rows


@pytest.mark.parametrize("shape", SHAPES)
def test_many_operators_are_exact_and_their_statement_grows_linearly(db, facts, shape):
    count = 20 if shape in ("flat", "nested") else 12
    half, whole = (db.value("SELECT happi_compile(%s)", SHAPES[shape](n)) for n in (count // 2, count))
    assert len("".join(whole.split())) < 2.6 * len("".join(half.split()))
    wanted = oracle.sparql_answers(SHAPES[shape](count), facts)
    assert any(prob < 1 - 1e-9 for prob in wanted.values())
    oracle.assert_same(db.answers(SHAPES[shape](count)), wanted, relative=False)


@pytest.mark.parametrize("kind", ["query", "aggregated"])
def test_random_queries(db, kind):
    db.graph([])
    db.run("SET happi.shortcuts_off = expansion")
    rng, uncertain = random.Random(FIRST_SEED), 0
    for _, query in zip(range(20), queries.valid_queries(FIRST_SEED + 20, kind), strict=False):
        for graph in (queries.graph(rng) for _ in range(4)):
            if wanted := oracle.sparql_answers(query, graph):
                break
        db.refill(graph)
        print(query, graph)
        uncertain += any(0 < prob < 1 for prob in wanted.values())
        oracle.assert_same(db.answers(query), wanted, relative=False)
    assert uncertain >= 6


def test_a_live_view_with_subplans_follows_writes(db, facts):
    query = SHAPES["flat"](10)
    db.run("SELECT happi_create_view('v', %s)", query)
    for change in ("UPDATE triples SET prob = 0.3 WHERE prob = 1", "UPDATE triples SET subject = '<x:c>' WHERE id = 2"):
        db.run(change)
        assert_right(db, "v", query, relative=False)


def test_the_budget_of_a_live_view_allows_eight_optionals():
    """To create such a view would take many seconds."""
    graph = GraphSchema("public", "triples", *(Column(name, "text") for name in ("id", "s", "p", "o", "prob")))
    query = query_translator.translate(SHAPES["flat"](8))
    matches = Translator(Matcher(graph, possible_only=False, budget=VIEW_BUDGET)).branches(query.pattern)
    assert len(matches) == 256 and not any(match.lineage for match in matches)


def test_a_coalesce_of_many_optionals_has_one_derivation_for_each(db):
    db.graph([("a", f"p{n}", f"o{n}", 0.5) for n in range(25)])
    variables = ", ".join(f"?x{n}" for n in range(1, 25))
    optionals = " ".join(f"OPTIONAL {{ ?s :p{n} ?x{n} }}" for n in range(1, 25))
    query = f"SELECT (COALESCE({variables}, ?x0) AS ?v) {{ ?s :p0 ?x0 {optionals} }}"
    found = db.rows("SELECT answer ->> 'v', happi_prob(p), happi_count(p) FROM happi_trace(%s) t (answer, p)", query)
    assert sorted(found) == sorted((f"o{n}", pytest.approx(0.5 ** ((n or 24) + 1)), 1) for n in range(25))


def test_a_trace_of_many_sure_optionals_has_only_the_possible_answers(db):
    db.graph([("a", f"p{n}", f"o{n}", 0.5 if n == 9 else 1) for n in range(21)])
    query = "SELECT * { ?s :p0 ?x0 " + " ".join(f"OPTIONAL {{ ?s :p{n} ?x{n} }}" for n in range(1, 21)) + " }"
    found = db.rows("SELECT answer ->> 'x9', happi_prob(provenance) FROM happi_trace(%s) ORDER BY 1", query)
    assert found == [("o9", 0.5), (None, 0.5)]
