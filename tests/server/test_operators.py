"""Random queries over all the operators, against pyoxigraph in every possible world."""

import random

import pytest

from tests.support import oracle, queries, writes
from tests.support.queries import valid_queries
from tests.support.sql_worlds import FIRST_SEED
from tests.support.views import assert_right, counters, mode_on, problems


@pytest.mark.both_hosts
@pytest.mark.parametrize(("seed", "kind"), [(0, "query"), (1, "query"), (2, "query"), (FIRST_SEED, "aggregated")])
def test_ad_hoc(db, seed, kind):
    db.graph([])
    db.run("SET jit = off")  # for the text from happi_compile, which can be very long
    rng = random.Random(seed)
    uncertain = 0
    for number, query in zip(range(120), valid_queries(seed, kind), strict=False):
        # Most random graphs give a random query no answer, which would test little.
        for facts in (queries.graph(rng) for _ in range(1 if number % 5 == 0 else 4)):
            if expected := oracle.sparql_answers(query, facts):
                break
        db.refill(facts)
        print(query, facts)
        uncertain += any(0 < prob < 1 for prob in expected.values())
        relative = not any(word in query for word in ("OPTIONAL", "MINUS", "EXISTS", "xsd:"))
        oracle.assert_same(db.answers(query), expected, relative)
        if number % 4 == 0:
            found = db.answers(query, method=rng.choice(["flat", "compile", "paper", "worlds"]))
        elif number % 4 == 1 and db.has_extension:
            found = db.table_answers(db.value("SELECT happi_compile(%s)", query))
        elif number % 4 == 2 or kind == "aggregated" or not db.has_extension:
            traced = db.traced_rows(query, "triples")
            found = {tuple(sorted(answer.items())): prob for answer, prob in traced}
        else:
            expected = {(): oracle.sparql_answers("ASK " + query[query.index("{") :], facts).get((), 0)}
            found = {(): db.value("SELECT happi_prob(%s)", query)}
        oracle.assert_same(found, expected, relative)
    assert uncertain > 50


@pytest.mark.both_hosts
def test_expected_values(db):
    db.graph([])
    maker, rng = queries.QueryMaker(FIRST_SEED), random.Random(FIRST_SEED)
    for _ in range(60):
        keys, value, facts = maker.keys(), maker.aggregate(may_fail=False), queries.graph(rng)
        pattern = maker.group(rng.randint(0, 1), in_exists=True)
        query = f"SELECT {keys} ({value} AS ?n) {pattern} {f'GROUP BY {keys}' * bool(keys)}"
        # The average of nothing is 0 in SPARQL, and undefined for an expected value.
        defined = query.replace(value, f"IF(COUNT(*) > 0, {value}, 1 / 0)") if value.startswith("AVG") else query
        weighted = [
            ({name: float(term.split('"')[1]) if name == "n" else term for name, term in answer}, weight)
            for answer, weight in oracle.sparql_answers_and_weights(defined, facts)
        ]
        db.refill(facts)
        found = db.expected_rows(query, "triples")
        oracle.assert_expectations(found, weighted, {"n": value.partition("(")[0].lower()}, (query, facts))


@pytest.mark.both_hosts
@pytest.mark.parametrize(("seed", "kind"), [(10, "query"), (11, "query"), (12, "query"), (FIRST_SEED, "aggregated")])
def test_live_views(db, seed, kind):
    writes.create_graph(db, partitioned=False)
    writer = writes.Writer(db, seed, objects=queries.OBJECTS)
    writer.write_copy()
    views = [
        (f"v{n}", query, 0.31 * (n % 3 == 0)) for n, query in zip(range(10), valid_queries(seed, kind), strict=False)
    ]
    if not db.has_extension:
        views = views[:4]
    modes = [mode_on(db, "deferred" if number < 2 else "immediate") for number in range(len(views))]
    for (name, query, threshold), mode in zip(views, modes, strict=True):
        db.create_view(name, query, "triples", threshold, mode)
    # Without the extension every view needs a refresh, which takes many round trips.
    rounds, writes_per_round = (30, 1) if db.has_extension else (4, 2)
    for _ in range(rounds):
        for _ in range(writes_per_round):
            writer.step()
        for view, mode in zip(views, modes, strict=True):
            print(view)
            if mode == "deferred":
                db.refresh(view[0])
            assert_right(db, *view, relative=False)
    assert problems(db) == []


def test_an_inserted_fact_can_lower_a_probability_without_a_rebuild(flights):
    flights.run(
        "SELECT happi_create_view('v', 'SELECT ?c { ?a ?p ?c FILTER NOT EXISTS { ?c ?q ?d } }', threshold => 0.5)"
    )
    assert flights.rows("SELECT c, prob FROM v ORDER BY 1") == [("BAR", 0.8), ("JFK", 0.6)]
    flights.insert([("BAR", "A1", "LAX", 0.25), ("JFK", "A1", "LAX", 0.25)])
    flights.run("DELETE FROM triples WHERE id = 3")
    assert flights.rows("SELECT c, prob FROM v ORDER BY 1") == [("BAR", 0.6), ("DEL", 0.94)]
    assert "rebuilds" not in counters(flights, "v")


def test_a_view_of_a_closure_is_rebuilt_only_for_its_predicates(flights):
    flights.run("SELECT happi_create_view('v', 'SELECT ?c { <SIN> <A2>* ?c }')")
    flights.run("DELETE FROM triples WHERE predicate = 'A4'; UPDATE triples SET prob = 0.5 WHERE id = 2")
    assert "rebuilds" not in counters(flights, "v")
    flights.insert([("BAR", "A2", "SIN", 0.5), ("SIN", "A2", "BAR", 0.5)])
    assert flights.rows("SELECT c, prob FROM v ORDER BY 1") == [("BAR", 0.62), ("DEL", 0.5), ("MUN", 0.3), ("SIN", 1)]


def test_a_constant_is_spelled_as_the_graph_spells_it(db):
    db.graph([])
    db.run("SELECT happi_create_view('v', 'SELECT ?c { <x:a> <x:p>? ?c }')")
    assert db.rows("SELECT c FROM v") == [("<x:a>",)]
    db.insert([("x:a", "x:p", "x:a", 0.5)])
    assert db.rows("SELECT c, prob FROM v") == [("x:a", 1)]


def test_a_long_path(db):
    db.graph((f"n{n}", "p", f"n{n + 1}", 0.999) for n in range(1000))
    assert db.value("SELECT happi_prob('ASK { :n0 :p* :n1000 }')") == pytest.approx(0.999**1000, rel=1e-9)


def test_exists_keeps_the_digits_of_tiny_probabilities(db):
    db.graph([("a", "p", "b", 0.5), ("b", "q", "c", 1e-20), ("b", "q", "d", 1e-20)])
    oracle.assert_same(db.terms("SELECT ?a { ?a :p ?b FILTER EXISTS { ?b :q ?c } }"), {("a",): 1e-20})


def test_an_exists_whose_own_exists_fails(flights):
    assert flights.answers("ASK { ?a ?p ?b FILTER EXISTS { ?b ?q ?c FILTER EXISTS { ?c <A9> ?d } } }") == {}


def test_values_and_bind_match_bare_values(flights):
    assert flights.terms("SELECT ?c { VALUES ?c { <SIN> 'DEL' :MUN <LAX> } ?c :A2 ?d }").keys() == {
        ("SIN",),
        ("DEL",),
        ("MUN",),
    }
    assert flights.terms("SELECT ?c { BIND(UCASE('sin') AS ?c) ?c :A2 ?d }") == {("SIN",): 0.7}
    assert flights.terms("SELECT ?c { VALUES ?c { <SIN> } OPTIONAL { ?c :A2 ?d } }") == {("<SIN>",): 1}


@pytest.mark.parametrize(
    ("modifiers", "expected"),
    [
        ("ORDER BY ?o", ["BAR", "DEL", "JFK", "MUN"]),
        ("ORDER BY DESC(?o) LIMIT 2 OFFSET 1", ["JFK", "DEL"]),
        ("ORDER BY DESC(?s) DESC(?p)", ["DEL", "JFK", "BAR", "MUN"]),
        ("LIMIT 1", ["BAR"]),
        ("LIMIT 0", []),
    ],
)
def test_modifiers_order_and_cut_the_list_of_answers(flights, modifiers, expected):
    query = f"SELECT ?o {{ ?s ?p ?o }} {modifiers}"
    found = flights.terms(query)
    assert [term for (term,) in found] == expected and found.get(("DEL",), 0.94) == 0.94
    assert [row[0] for row in flights.rows(flights.value("SELECT happi_compile(%s)", query))] == expected
    assert [term for (term,) in flights.rows("SELECT answer ->> 'o' FROM happi_trace(%s)", query)] == expected
    assert flights.error("SELECT happi_create_view('v', %s)", query).startswith(
        "0A000 a live view cannot have ORDER BY"
    )


def test_many_optionals_are_answered(flights):
    eight = " ".join(f"OPTIONAL {{ ?s <A{n}> ?o{n} }}" for n in range(8))
    assert flights.value("SELECT happi_prob(%s)", f"ASK {{ ?s <A4> ?o {eight} }}") == 0.6
    optionals = " ".join(f"OPTIONAL {{ ?s :p{n} ?o{n} }}" for n in range(40))
    assert flights.value("SELECT happi_prob(%s)", f"ASK {{ ?s <A4> ?o {optionals} }}") == 0.6
