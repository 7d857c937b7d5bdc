"""Parse trees to algebra. Whatever is not supported is refused here, by name."""

from __future__ import annotations

from typing import Any

from happi_pg.errors import TooComplex, Unsupported
from happi_pg.sparql import grammar
from happi_pg.sparql.algebra import Bgp, Query, Triple
from happi_pg.sparql.reading import TermReader
from happi_pg.sparql.terms import Term, Variable, spellings

MAX_PATTERNS = 100

_NAMES = {
    "ConstructQuery": "CONSTRUCT",
    "DescribeQuery": "DESCRIBE",
    "datasetClause": "FROM",
    "groupby": "GROUP BY",
    "having": "HAVING",
    "orderby": "ORDER BY",
    "limitoffset": "LIMIT or OFFSET",
    "valuesClause": "VALUES",
    "InlineData": "VALUES",
    "Filter": "FILTER",
    "Bind": "BIND",
    "SubSelect": "a sub-SELECT",
    "OptionalGraphPattern": "OPTIONAL",
    "MinusGraphPattern": "MINUS",
    "GraphGraphPattern": "GRAPH",
    "ServiceGraphPattern": "SERVICE",
    "GroupOrUnionGraphPattern": "UNION or a nested group",
}


def _refuse(feature: str) -> Unsupported:
    return Unsupported(f"{_NAMES.get(feature, feature)} is not supported")


def translate(text: str) -> Query:
    prologue, tree = grammar.parse(text)
    for feature in (tree.name, *tree, getattr(tree.where, "name", "")):
        if feature in _NAMES:
            raise _refuse(feature)
    reader = TermReader(prologue)
    triples = []
    for part in tree.where.part or ():
        if part.name != "TriplesBlock":
            raise _refuse(part.name)
        for tokens in part.triples:
            triples += [Triple(s, _predicate(p, reader), o) for s, p, o in reader.triples(tokens)]
    if len(triples) > MAX_PATTERNS:
        raise TooComplex(f"the query has {len(triples)} triple patterns, and the limit is {MAX_PATTERNS}")
    if any("expr" in column for column in tree.projection or ()):
        raise _refuse("an expression or aggregate in SELECT")
    selected = [reader.term(column.var) for column in tree.projection or ()]
    if tree.name == "SelectQuery" and not selected:
        selected = [term for triple in triples for term in triple]
    variables = [term for term in dict.fromkeys(selected) if isinstance(term, Variable) and not term.is_hidden]
    cells = {
        (position, cell): None
        for triple in triples
        for position, term in enumerate(triple)
        if not isinstance(term, Variable)
        for cell in spellings(term)
    }
    return Query(Bgp(tuple(triples)), tuple(variables), tuple(reader.undeclared), tuple(cells))


def _predicate(node: Any, reader: TermReader) -> Term:
    while getattr(node, "name", "").startswith(("Path", "Distinct")):
        if node.name in ("PathAlternative", "PathSequence") and len(node.part) == 1:
            node = node.part[0]
        elif node.name == "PathElt" and "mod" not in node:
            node = node.part
        else:
            raise _refuse("a property path")
    return reader.term(node)
