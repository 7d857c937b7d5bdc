"""The W3C's evaluation tests, with every probability 1 and answers compared as sets."""

import itertools
import re
from decimal import Decimal
from pathlib import Path
from urllib.parse import unquote, urlparse

import psycopg
import pyoxigraph
import pytest

from tests.support import oracle
from tests.support.database import SHARED, needs_shared

pytestmark = needs_shared

_MANIFEST = """
    PREFIX mf: <http://www.w3.org/2001/sw/DataAccess/tests/test-manifest#>
    PREFIX qt: <http://www.w3.org/2001/sw/DataAccess/tests/test-query#>
    PREFIX rdf: <http://www.w3.org/1999/02/22-rdf-syntax-ns#>
    SELECT ?test ?query ?data ?result {
        [] mf:entries/rdf:rest*/rdf:first ?test .
        ?test a mf:QueryEvaluationTest; mf:action ?action; mf:result ?result .
        ?action qt:query ?query OPTIONAL { ?action qt:data ?data } } ORDER BY ?test"""
_RESULT_SET = "http://www.w3.org/2001/sw/DataAccess/tests/result-set#"

# Each must be refused with this in its message. One that starts to pass fails the run.
REFUSED = {
    **dict.fromkeys(
        [
            "aggregation/agg-empty-group-count-graph",
            "algebra/join-combo-2",
            "bindings/graph",
            "exists/exists03",
            "exists/exists-graph-variable",
            "negation/graph-minus",
            *(f"optional/dawg-optional-complex-{n}" for n in (2, 3, 4)),
            *(f"property-path/pp{n:02}" for n in (6, 7, 34, 35)),
            *(f"subquery/subquery{n:02}" for n in (1, 2, 3, 4, 5, 7)),
        ],
        "GRAPH",
    ),
    **dict.fromkeys(
        [f"aggregation/agg-groupconcat-{name}" for name in ("01", "02", "03")],
        "GROUP_CONCAT",
    ),
    **dict.fromkeys(["aggregation/agg-sample-01", "aggregation/agg-sample-distinct"], "SAMPLE"),
    "subquery/subquery11": "LIMIT",
    "subquery/subquery12": "CONSTRUCT",
    "subquery/subquery14": "CONSTRUCT",
}


def path_of(iri):
    return Path(unquote(urlparse(iri.value).path))


def triples_of(path):
    return list(pyoxigraph.parse(path=path, base_iri=path.as_uri()))


def cases():
    for manifest in sorted(
        path for folder in ("sparql1*/*", "aggregation") for path in SHARED.resolve().glob(f"w3c/{folder}/manifest.ttl")
    ):
        store = pyoxigraph.Store()
        store.extend(triples_of(manifest))
        for test, query, data, result in store.query(_MANIFEST):
            name = f"{manifest.parent.name}/{test.value.rpartition('#')[2]}"
            yield pytest.param(name, path_of(query), data and path_of(data), path_of(result), id=name)


def expected_answers(path):
    if path.suffix in (".srx", ".srj"):
        return oracle.solutions(pyoxigraph.parse_query_results(path=path))
    found = {}
    for triple in triples_of(path):
        found.setdefault(triple.predicate.value.removeprefix(_RESULT_SET), []).append((triple.subject, triple.object))
    if "boolean" in found:
        return {()} if found["boolean"][0][1].value == "true" else set()
    variables, values = dict(found.get("variable", ())), dict(found.get("value", ()))
    return {
        tuple(
            sorted((variables[b].value, str(values[b])) for owner, b in found.get("binding", ()) if owner == solution)
        )
        for _, solution in found.get("solution", ())
    }


def renamed(answers, names):
    return {tuple((variable, names.get(term, term)) for variable, term in answer) for answer in answers}


def terms_in(answers, pattern):
    return sorted({term for answer in answers for _, term in answer if re.fullmatch(pattern, term)})


def are_same(found, expected, stored):
    """Up to the names of blank nodes, and the spelling of numbers that the query computed."""
    numbers = terms_in(found | expected, r'"[-+.0-9eE]+"\^\^.*#(decimal|double|float)>')
    if not set(numbers) <= stored:
        by_value = {term: (Decimal(term.split('"')[1]), term.split('"')[2]) for term in numbers}
    else:
        by_value = {}
    ours, theirs = terms_in(found, "_:.*"), terms_in(expected, "_:.*")
    return len(ours) == len(theirs) and any(
        renamed(found, by_value | dict(zip(ours, order, strict=True))) == renamed(expected, by_value)
        for order in itertools.permutations(theirs)
    )


@pytest.mark.parametrize(("name", "query", "data", "result"), list(cases()))
def test_evaluation(db, name, query, data, result):
    facts = {(str(t.subject), str(t.predicate), str(t.object), 1) for t in (triples_of(data) if data else ())}
    db.graph(facts)
    text = f"BASE <{query.as_uri()}> {query.read_text('utf-8')}"
    if name in REFUSED:
        with pytest.raises(psycopg.errors.FeatureNotSupported, match=REFUSED[name]):
            db.answers(text)
        return
    found, expected = db.answers(text), expected_answers(result)
    assert set(found.values()) <= {1}
    assert are_same(set(found), expected, {fact[2] for fact in facts}), (set(found), expected)
