"""Seeded random graphs and queries over all the operators."""

import random

import pyoxigraph

from tests.support.strategies import NODES, PREDICATES, VARIABLES

XSD = "http://www.w3.org/2001/XMLSchema#"
OBJECTS = [*NODES, *NODES, f'"1"^^<{XSD}integer>', f'"2"^^<{XSD}integer>', '"ab"', '"ab"@en']


def graph(rng):
    def prob():
        return rng.choice([1, 1e-20, 0, *(round(rng.uniform(0.1, 0.9), 2) for _ in range(12))])

    return [
        (rng.choice(NODES), rng.choice(PREDICATES[:2]), rng.choice(OBJECTS), prob()) for _ in range(rng.randint(4, 6))
    ]


class QueryMaker:
    def __init__(self, seed):
        self.rng = random.Random(seed)
        self.bound, self.counts_solutions = 0, False

    def pick(self, *options):
        """Options that are functions are called, so that only the chosen one recurses."""
        option = self.rng.choice(options)
        return option() if callable(option) else option

    def variable(self):
        return self.pick(*VARIABLES[:3] * 3, VARIABLES[3], "?x1")

    def predicate(self):
        return self.pick(*PREDICATES[:2])

    def path(self, depth, may_be_empty=True):
        if depth == 0:
            return self.predicate()

        def inner(may_be_empty=may_be_empty):
            return self.path(self.rng.randrange(depth), may_be_empty)

        return self.pick(
            lambda: f"({inner()}/{inner(False)})",
            lambda: f"({inner(False)}/{inner()})",
            lambda: f"({inner()}|{inner()})",
            lambda: f"(^{inner()})",
            lambda: f"({inner()}{self.pick(*'+?*'[: 3 if may_be_empty else 1])})",
            lambda: f"({inner()}{self.pick(*'+?*'[: 3 if may_be_empty else 1])})",
            lambda: f"(!({self.pick('', '^')}{self.predicate()}{self.pick('', '|^<x:r>', '|<x:r>')}))",
        )

    def triple(self):
        subject, object_ = self.pick(*[self.variable] * 5, NODES[0]), self.pick(*[self.variable] * 5, NODES[1])
        # pyoxigraph lets an empty path match a constant only if the graph has it, unlike the specification.
        may_be_empty = subject not in NODES and object_ not in NODES
        if subject == object_ and self.rng.random() < 0.8:
            return self.triple()  # loops seldom match
        verb = self.pick(*[self.predicate] * 4, "?p", lambda: self.path(2, may_be_empty))
        # pyoxigraph gives a solution once where two sides of a | match, unlike the specification.
        verb = f"({verb})+" if self.counts_solutions and "|" in verb else verb
        return f"{subject} {verb} {object_} ."

    def value(self, depth):
        return self.pick(
            *[self.variable] * 3,
            lambda: self.pick(*OBJECTS[3:]),
            lambda: f"({self.variable()} + 1)",
            lambda: f"STR({self.variable()})",
            lambda: f"COALESCE({self.variable()}, {self.variable()}, 2)",
            lambda: f"IF({self.test(depth - 1)}, {self.variable()}, 1)" if depth else "1",
        )

    def test(self, depth):
        simple = [
            lambda: f"{self.value(0)} {self.pick('=', '!=', '!=', '<')} {self.value(0)}",
            lambda: f"{self.pick('', '!')}BOUND({self.variable()})",
            lambda: f"isIRI({self.variable()})",
            lambda: f"{self.variable()} {self.pick('IN', 'NOT IN')} (<x:a>, {self.pick('<x:b>', '1')})",
        ]
        nested = [
            *[lambda: f"{self.pick('', 'NOT ')}EXISTS {self.group(depth - 1, True)}"] * 4,
            lambda: f"({self.test(depth - 1)}) {self.pick('&&', '||')} ({self.test(depth - 1)})",
            lambda: f"!({self.test(depth - 1)})",
        ]
        return self.pick(*simple, *nested * (depth > 0))

    def values(self):
        rows = (f"({self.pick(*NODES, 'UNDEF')} {self.pick(*OBJECTS, 'UNDEF')})" for _ in range(self.rng.randint(1, 3)))
        return f"VALUES ({' '.join(self.rng.sample(VARIABLES, 2))}) {{ {' '.join(rows)} }}"

    def bind(self, depth):
        self.bound += 1
        return f"BIND({self.value(depth)} AS ?x{self.bound})"

    def group(self, depth, in_exists=False):
        def inner():
            return self.group(depth - 1, in_exists)

        nested = [
            lambda: f"OPTIONAL {inner()}",
            lambda: f"OPTIONAL {inner()}",
            lambda: f"{inner()} UNION {inner()}",
            lambda: f"FILTER({self.test(depth)})",
            lambda: f"FILTER({self.test(depth)})",
        ]
        # What these mean inside EXISTS is a known gap in the specification.
        outside_exists = [
            lambda: f"MINUS {inner()}",
            lambda: f"{{ SELECT {self.variable()} {inner()} }}",
            lambda: self.bind(depth),
            self.values,
        ]
        parts = [self.triple] * 2 + (nested + outside_exists * (not in_exists)) * (depth > 0)
        more = [self.pick(*parts) for _ in range(self.rng.randint(depth > 1, 2 if depth else 1))]
        return f"{{ {self.triple()} {' '.join(more)} }}"

    def query(self):
        self.bound = 0
        head = self.pick("SELECT *", "ASK", lambda: f"SELECT {self.variable()}", "SELECT ?a ?c ?x1", "SELECT ?a ?b")
        return f"{head} {self.group(2)}"

    def number(self):
        """Never an error."""
        variable = self.variable()
        return self.pick(f"COALESCE({variable} - 2, 3)", f"IF(BOUND({variable}), STRLEN(STR({variable})), 0)")

    def aggregate(self, may_fail=True):
        name, distinct = self.pick("COUNT", "COUNT", "SUM", "SUM", "MIN", "MAX", "AVG"), self.pick("", "", "DISTINCT ")
        if name == "COUNT":
            return f"COUNT({self.pick('*', lambda: distinct + self.variable())})"
        return f"{name}({distinct}{self.pick(self.number, self.number, *[self.variable] * may_fail)})"

    def keys(self):
        self.counts_solutions = True
        return " ".join(self.rng.sample(VARIABLES[:3], self.pick(0, 1, 1, 2)))

    def aggregated(self):
        self.bound, keys = 0, self.keys()
        value = self.aggregate()
        # Engines differ in how many digits a quotient has.
        shown = f"(xsd:integer(10 * {value}) AS ?n)" if value.startswith("AVG") else f"({value} AS ?n)"
        having = f"HAVING({self.aggregate()} {self.pick('=', '!=', '<', '>=', '>=')} {self.rng.randint(0, 3)})"
        shown, having = self.pick((shown, ""), (shown, ""), (shown, having), ("" if keys else shown, having))
        grouping = f"GROUP BY {keys}" * bool(keys)
        inner = f"SELECT {keys} {shown} {self.group(self.pick(0, 1, 1))} {grouping} {having}"
        return f"PREFIX xsd: <{XSD}> " + self.pick(
            inner,
            inner,
            lambda: f"SELECT ?a ?n {{ {self.triple()} {self.pick('', 'OPTIONAL', 'MINUS')} {{ {inner} }} }}",
            lambda: f"SELECT (COUNT(*) AS ?m) {{ {{ {inner} }} }}",
        )


def valid_queries(seed, kind="query"):
    maker = QueryMaker(seed)
    while True:
        query = getattr(maker, kind)()
        try:
            pyoxigraph.Store().query(query)
        except SyntaxError:
            continue  # BIND reused a variable
        yield query
