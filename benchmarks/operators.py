"""SPARQL beyond plain patterns, against the SQL that one would write by hand for the same answers."""

from __future__ import annotations

import math
import statistics
from argparse import Namespace
from collections.abc import Iterator
from functools import partial

from benchmarks import workload
from benchmarks.harness import Connection, check, duration, interleaved, row, table, time_sql, times
from benchmarks.queries import TOTALS

_SOME = [f"p{n}" for n in range(400, 450)]
# A name, the graph, the query, and the plain SQL's FROM and GROUP BY. Negation is an outer join there too.
OPERATORS = [
    (
        "MINUS",
        "ppi",
        "SELECT ?a ?b { ?a <r0> ?b MINUS { ?a <r2> ?b } }",
        """ppi a LEFT JOIN ppi b ON (b.subject, b.predicate, b.object) = (a.subject, 'r2', a.object)
           WHERE a.predicate = 'r0' GROUP BY a.subject, a.object""",
    ),
    (
        "OPTIONAL",
        "social",
        "SELECT ?a ?b ?c { ?a <hasCreator> ?b OPTIONAL { ?b <worksAt> ?c } }",
        """social a LEFT JOIN social b ON (b.subject, b.predicate) = (a.object, 'worksAt')
           WHERE a.predicate = 'hasCreator' GROUP BY a.subject, a.object, b.object""",
    ),
    (
        "two OPTIONALs",
        "social",
        "SELECT * { ?a <likes> ?m OPTIONAL { ?a <worksAt> ?w } OPTIONAL { ?m <hasTag> ?t } }",
        """social a LEFT JOIN social b ON (b.subject, b.predicate) = (a.subject, 'worksAt')
           LEFT JOIN social c ON (c.subject, c.predicate) = (a.object, 'hasTag')
           WHERE a.predicate = 'likes' GROUP BY a.subject, a.object, b.object, c.object""",
    ),
    (
        "NOT EXISTS",
        "ppi",
        "SELECT ?a { ?a <r3> ?b FILTER NOT EXISTS { ?b <r5> ?c } }",
        """ppi a LEFT JOIN ppi b ON (b.subject, b.predicate) = (a.object, 'r5')
           WHERE a.predicate = 'r3' GROUP BY a.subject""",
    ),
    (
        "NOT EXISTS, one predicate",
        "ppi",
        "SELECT ?a ?b { ?a <r2> ?b FILTER NOT EXISTS { ?b <r2> ?a } }",
        """ppi a LEFT JOIN ppi b ON (b.subject, b.predicate, b.object) = (a.object, 'r2', a.subject)
           WHERE a.predicate = 'r2' GROUP BY a.subject, a.object""",
    ),
    (
        "EXISTS",
        "social",
        "SELECT ?m { ?m <hasCreator> ?a FILTER EXISTS { ?a <knows> ?b } }",
        """social a JOIN social b ON (b.subject, b.predicate) = (a.object, 'knows')
           WHERE a.predicate = 'hasCreator' GROUP BY a.subject""",
    ),
    (
        "UNION",
        "ppi",
        "SELECT ?a ?b { { ?a <r0> ?b } UNION { ?a <r2> ?b } }",
        "ppi WHERE predicate IN ('r0', 'r2') GROUP BY subject, object",
    ),
    (
        "CONTAINS and LCASE",
        "ppi",
        'SELECT ?s ?o { ?s ?p ?o FILTER CONTAINS(LCASE(STR(?s)), "p400") }',
        "ppi WHERE strpos(lower(subject), 'p400') > 0 GROUP BY subject, object",
    ),
    (
        "REGEX",
        "nell",
        'SELECT ?s ?p { ?s ?p ?o FILTER REGEX(?o, "city:(new|san)_") }',
        "nell WHERE object ~ 'city:(new|san)_' GROUP BY subject, predicate",
    ),
    (
        "two variables differ",
        "social",
        "SELECT ?a ?c { ?a <knows> ?b . ?b <knows> ?c FILTER(?a != ?c) }",
        """social a JOIN social b ON (b.subject, b.predicate) = (a.object, 'knows')
           WHERE a.predicate = 'knows' AND a.subject <> b.object GROUP BY a.subject, b.object""",
    ),
    (
        "a range of numbers",
        "measured",
        "SELECT ?s { ?s <reads> ?v FILTER(?v >= 250 && ?v * 2 < 600) }",
        "measured WHERE predicate = 'reads' AND object::numeric >= 250 AND object::numeric * 2 < 600 GROUP BY subject",
    ),
]
SELECTIONS = [
    (
        '`FILTER(?s = "x")`',
        "ppi",
        'SELECT ?p ?o { ?s ?p ?o FILTER(?s = "p400") }',
        "ppi WHERE subject = 'p400' GROUP BY predicate, object",
    ),
    (
        "`FILTER(?s IN (50 strings))`",
        "ppi",
        f"SELECT * {{ ?s ?p ?o FILTER(?s IN ({', '.join(map(repr, _SOME))})) }}",
        f"ppi WHERE subject IN ({', '.join(map(repr, _SOME))}) GROUP BY subject, predicate, object",
    ),
    (
        "the same by `VALUES`",
        "ppi",
        f"SELECT * {{ VALUES ?s {{ {' '.join(map(repr, _SOME))} }} ?s ?p ?o }}",
        f"ppi WHERE subject IN ({', '.join(map(repr, _SOME))}) GROUP BY subject, predicate, object",
    ),
    (
        "one subject's facts, asked again",
        "ppi",
        "SELECT ?p ?o { <p400> ?p ?o }",
        "ppi WHERE subject = 'p400' GROUP BY predicate, object",
    ),
    (
        "two hops, `LIMIT 10`",
        "nell",
        "SELECT * { ?a ?p ?b . ?b ?q ?c } LIMIT 10",
        """nell a JOIN nell b ON a.object = b.subject
           GROUP BY a.subject, a.predicate, a.object, b.predicate, b.object LIMIT 10""",
    ),
    (
        "the same, against the plain join without `LIMIT`",
        "nell",
        "SELECT * { ?a ?p ?b . ?b ?q ?c } LIMIT 10",
        "nell a JOIN nell b ON a.object = b.subject GROUP BY a.subject, a.predicate, a.object, b.predicate, b.object",
    ),
]


def _ensure_graph(connection: Connection, graph: str) -> None:
    if graph != "measured":
        workload.ensure_graph(connection, graph)
    elif not row(connection, "SELECT to_regclass(%s)", graph)[0]:
        connection.execute("SELECT happi_create_graph(%s)", [graph])
        facts = ((f"sensor{n % 20_000}", "reads", n * 7919 % 10_000 / 10, n % 97 / 100) for n in range(200_000))
        workload.copy_facts(connection, graph, facts)


def _rows(connection: Connection, cases: list[tuple[str, str, str, str]], *, with_mean: bool) -> Iterator[list[str]]:
    ratios = []
    for name, graph, sparql, rest in cases:
        _ensure_graph(connection, graph)
        count, total, exact = row(connection, TOTALS, sparql, graph)
        with connection.transaction():
            connection.execute("SET LOCAL happi.shortcuts_off = 'safe_plans, lone_derivations, native_filters'")
            expected = row(connection, TOTALS, sparql, graph)
        check(count == exact == expected[0] > 0 and math.isclose(total, expected[1], rel_tol=1e-9), name)
        plain = partial(time_sql, connection, f"SELECT count(*), sum(n) FROM (SELECT count(*) AS n FROM {rest}) q")
        ours = partial(time_sql, connection, "SELECT count(*), sum(prob) FROM happi_query(%s, %s)", sparql, graph)
        floor, seconds = interleaved([plain, ours], 51 if plain() < 0.002 else 7)
        ratios.append(seconds / floor)
        yield [name, f"{count:,}", duration(floor), duration(seconds), times(seconds / floor)]
    if with_mean:
        yield ["geometric mean", "", "", "", times(statistics.geometric_mean(ratios))]


def run(connection: Connection, _options: Namespace) -> None:
    if workload.shared_queries("core"):
        header = ["Query", "Answers", "Plain SQL", "happi", "Ratio"]
        table("Operators and filters", header, _rows(connection, OPERATORS, with_mean=True))
        table("Few answers", header, _rows(connection, SELECTIONS, with_mean=False))
