"""SPARQL over graphs with alternatives and with rows that are one fact, against the possible worlds."""

import random
from contextlib import suppress

import psycopg
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import oracle, queries, strategies
from tests.support.database import EXACT_METHODS
from tests.support.sql_worlds import FIRST_SEED
from tests.support.strategies import NODES, PREDICATES
from tests.support.views import mode_on, problems

EXCLUSIVE_BY = [None, ["subject"], ["subject", "predicate"], ["block"], ["block", "predicate"], ["object"]]
TOGETHER_BY = [None, None, ["pair"], ["pair", "predicate"], ["subject", "predicate", "object"], ["subject", "pair"]]
COLUMNS = "subject, predicate, object, prob, block, pair"


class Graph:
    def __init__(self, db, seed):
        self.db, self.rng, self.declared = db, random.Random(f"{FIRST_SEED} {seed}"), (None, None)
        db.create_graph()
        db.run("ALTER TABLE triples ADD block int, ADD pair text")

    def attempt(self, sql, *arguments):
        with suppress(psycopg.errors.CheckViolation):
            return self.db.run(sql, *arguments)

    def declare(self):
        wanted = self.rng.choice(EXCLUSIVE_BY), self.rng.choice(TOGETHER_BY)
        with suppress(psycopg.errors.CheckViolation):
            self.db.correlate("triples", *wanted)
            self.declared = wanted

    def prob(self):
        return self.rng.choice([0, 0.2, 0.3, 0.3, 0.3, 0.5, 0.5, 0.7])

    def insert(self):
        choose = self.rng.choice
        terms = choose(NODES[:2] + NODES), choose(PREDICATES[:2] + PREDICATES), choose(NODES[:2] + NODES)
        row = *terms, self.prob(), choose([1, 1, 2, None]), choose(["x", "x", "y", None])
        self.attempt(f"INSERT INTO triples ({COLUMNS}) VALUES (%s, %s, %s, %s, %s, %s)", *row)

    def refill(self):
        self.db.run("DELETE FROM triples")
        self.declare()
        for _ in range(9):
            self.insert()

    def facts(self):
        rows = [row for (row,) in self.db.rows("SELECT to_jsonb(t) FROM triples t ORDER BY id")]
        return [
            (*map(row.get, COLUMNS.split(", ")[:4]), *(oracle.label("", row, columns) for columns in self.declared))
            for row in rows
        ]

    def write(self):
        some = f"id % 3 = {self.rng.randrange(3)}"
        changes = [
            f"UPDATE triples SET prob = {self.prob()} WHERE {self.rng.choice([some, 'block = 1', 'pair IS NOT NULL'])}",
            f"UPDATE triples SET block = {self.rng.choice([1, 2, 'NULL'])} WHERE {some}",
            f"UPDATE triples SET pair = {self.rng.choice(['NULL', repr('x')])}, subject = object WHERE {some}",
            f"DELETE FROM triples WHERE {some}",
            # Its first trigger sees the new row beside the old probabilities of the others.
            f"""WITH lowered AS (UPDATE triples SET prob = 0.1 WHERE block = 1 RETURNING *)
                INSERT INTO triples ({COLUMNS}) SELECT subject, predicate, '<x:c>', 0.7, 1, NULL
                FROM lowered LIMIT 1""",
        ]
        draw = self.rng.random()
        if draw < 0.1:
            self.declare()
        elif draw < 0.5 and self.db.value("SELECT count(*) FROM triples") < 7:
            self.insert()
        else:
            self.attempt(self.rng.choice(changes))


def test_joins_by_every_route(db):
    graph, methods = Graph(db, "joins"), iter(EXACT_METHODS * 100)

    @settings(max_examples=150)
    @given(st.one_of(strategies.basic_queries(), strategies.queries_with_distinct_predicates()))
    def check(query):
        if graph.rng.random() < 0.4:
            graph.refill()
        expected = oracle.sparql_answers(query, graph.facts())
        oracle.assert_same(db.answers(query), expected)
        oracle.assert_same(db.answers(query, method=next(methods)), expected)
        oracle.assert_same(db.table_answers(db.value("SELECT happi_compile(%s)", query)), expected)

    check()


@pytest.mark.both_hosts
def test_all_operators_and_their_traces(db):
    graph, maker = Graph(db, "operators"), queries.valid_queries(f"{FIRST_SEED} dependent")
    by_polynomial = "SELECT answer, happi_eval(happi_poly(provenance)) FROM happi_trace(%s)"
    mattered = 0
    for number in range(100):
        if number % 4 == 0:
            graph.refill()
        query, facts = next(maker), graph.facts()
        expected = oracle.sparql_answers(query, facts)
        oracle.assert_same(db.answers(query), expected, relative=False)
        routes = [db.traced_rows(query, "triples")]
        if db.has_extension:
            routes.append(db.rows(by_polynomial, query))
        for rows in routes:
            traced = {tuple(sorted(answer.items())): prob for answer, prob in rows}
            oracle.assert_same(traced, expected, relative=False)
        mattered += expected != oracle.sparql_answers(query, [fact[:4] for fact in facts])
    assert mattered >= 15


VIEWS = [
    ("SELECT ?a { ?a ?p ?b }", 0.55, "immediate", "auto"),
    ("SELECT ?a ?c { ?a ?p ?b . ?b ?q ?c }", 0, "immediate", "flat"),
    ("ASK { ?a <x:p> ?b . ?b ?q ?a }", 0.2345, "deferred", "auto"),
    ("SELECT ?a { ?a <x:p> ?b MINUS { ?a <x:q> ?c } }", 0, "immediate", "auto"),
]


@pytest.mark.both_hosts
def test_views_follow_writes_and_declarations(db):
    graph = Graph(db, "views")
    graph.refill()
    for number, (sparql, threshold, mode, method) in enumerate(VIEWS):
        db.create_view(f"v{number}", sparql, "triples", threshold, mode_on(db, mode), method)
    # Without the extension every view needs a refresh, which takes many round trips.
    rounds, writes_per_round = (100, 1) if db.has_extension else (15, 3)
    for _ in range(rounds):
        for _ in range(writes_per_round):
            graph.write()
        facts = graph.facts()
        for number, (sparql, threshold, mode, _) in enumerate(VIEWS):
            if mode_on(db, mode) == "deferred":
                db.refresh(f"v{number}")
            expected = {a: p for a, p in oracle.sparql_answers(sparql, facts).items() if p >= threshold}
            assert db.table_answers(f"TABLE v{number}") == pytest.approx(expected, abs=1e-9), sparql
    assert problems(db) == []
