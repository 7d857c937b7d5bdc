"""Terms and triples from their parse trees, with prefixes resolved."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import count
from typing import Any

import rdflib
from rdflib.plugins.sparql.parserutils import CompValue

from happi_pg.errors import QuerySyntaxError
from happi_pg.sparql.parsing.grammar import Tokens
from happi_pg.sparql.parsing.iris import resolve
from happi_pg.sparql.terms import RDF, XSD, Bare, Constant, Iri, Literal, Term, Variable

# The predicate is still a parse tree, since it may be a property path.
RawTriple = tuple[Term, Any, Term]


def rule_of(node: Any) -> str:
    """The name of the grammar's rule that made a parse tree, or nothing for a token."""
    return str(node.name) if isinstance(node, CompValue) else ""


class TermReader:
    def __init__(self, prologue: Any) -> None:
        self.base = ""
        self.undeclared: dict[Bare, None] = {}
        self.predicates: dict[Constant, None] = {}
        self._prefixes: dict[str, str] = {}
        self._numbers = count(1)
        self._seen: dict[Variable, int] = {}
        for declaration in prologue:
            iri = resolve(str(declaration.iri), self.base)
            if declaration.name == "Base":
                self.base = iri
            else:
                self._prefixes[declaration.prefix or ""] = iri

    def fresh_variable(self) -> Variable:
        return Variable(f"hidden {next(self._numbers)}")

    def variable(self, node: Any) -> Variable:
        variable = Variable(str(node))
        self._seen.setdefault(variable, len(self._seen))
        return variable

    def first_seen(self, variable: Variable) -> int:
        return self._seen.get(variable, len(self._seen))

    def term(self, node: Any) -> Term:
        if isinstance(node, Variable):
            return node
        if isinstance(node, rdflib.Variable):
            return self.variable(node)
        if isinstance(node, rdflib.BNode):
            return Variable(f"blank {node}")
        return self.constant(node)

    def constant(self, node: Any) -> Constant:
        if isinstance(node, Literal | Iri):
            return node
        if isinstance(node, rdflib.URIRef):
            absolute = resolve(str(node), self.base)
            return Iri(absolute, None if absolute == str(node) else str(node))
        if isinstance(node, rdflib.Literal):
            return Literal(str(node), str(node.datatype or XSD + "string"))
        if node.name == "pname":
            return self._prefixed_name(node)
        if "datatype" not in node:
            return Literal(str(node.string), language=node.lang)
        return Literal(str(node.string), self.iri(node.datatype, "datatype"))

    def predicate(self, node: Any) -> Constant:
        predicate = self.constant(node)
        self.predicates[predicate] = None
        return predicate

    def iri(self, node: Any, role: str) -> str:
        """An IRI in a place where a bare value would make no sense."""
        term = self.constant(node)
        if isinstance(term, Iri):
            return term.value
        raise QuerySyntaxError(
            f"the prefix {node.prefix or ''}: of a {role} is not declared",
            hint=f"Start the query with a PREFIX line, such as PREFIX xsd: <{XSD}>.",
        )

    def _prefixed_name(self, node: Any) -> Constant:
        prefix = node.prefix or ""
        local = re.sub(r"\\(.)", r"\1", node.localname or "")
        if prefix in self._prefixes:
            return Iri(self._prefixes[prefix] + local)
        bare = Bare(f"{prefix}:{local}" if prefix else local, prefix)
        self.undeclared[bare] = None
        return bare

    def triples(self, tokens: Tokens) -> list[RawTriple]:
        found: list[RawTriple] = []
        subject, *properties = tokens.items
        self._add_properties(self._node(subject, found), iter(properties), found)
        return found

    def _add_properties(self, subject: Term, items: Iterator[Any], found: list[RawTriple]) -> None:
        predicate = None
        for item in items:
            # Strings in the query are parse trees by now, so a plain str is punctuation.
            if type(item) is str:
                predicate = predicate if item == "," else None
            elif predicate is None:
                predicate = self.variable(item) if isinstance(item, rdflib.Variable) else item
            else:
                nested: list[RawTriple] = []
                found.append((subject, predicate, self._node(item, nested)))
                found += nested

    def _node(self, item: Any, found: list[RawTriple]) -> Term:
        if not isinstance(item, Tokens):
            return self.term(item)
        head = self.fresh_variable()
        if item.kind == "properties":
            self._add_properties(head, iter(item.items), found)
            return head
        cells: list[Term] = [head, *(self.fresh_variable() for _ in item.items[1:]), Iri(RDF + "nil")]
        for member, here, rest in zip(item.items, cells, cells[1:], strict=False):
            found.append((here, Iri(RDF + "first"), self._node(member, found)))
            found.append((here, Iri(RDF + "rest"), rest))
        return head
