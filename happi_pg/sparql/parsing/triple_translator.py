"""Expands abbreviated triples, and paths that can be written as triples, into the algebra's patterns."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from happi_pg.errors import TooComplex
from happi_pg.sparql.algebra import Bgp, Inverse, Path, PathPattern, Pattern, SequencePath, Step, Triple
from happi_pg.sparql.parsing import syntax_tree as tree
from happi_pg.sparql.parsing.term_usage import TermUsage
from happi_pg.sparql.terms import RDF, Constant, Iri, Term, spellings

MAX_PATTERNS = 100


class _TriplePath(NamedTuple):
    subject: Term
    verb: Term | tree.PropertyPath
    object: Term


class TripleTranslator:
    def __init__(self, usage: TermUsage) -> None:
        self._usage = usage
        self._pattern_count = 0

    def patterns(self, triples: tree.TriplesSameSubject) -> Iterator[Pattern]:
        expanded: list[_TriplePath] = []
        self._expand_properties(self._expand_node(triples.subject, expanded), triples.properties, expanded)
        for subject, verb, object_ in expanded:
            if isinstance(verb, tree.PropertyPath):
                for predicate in verb.predicates:
                    self._usage.note(predicate)
                    self._usage.predicates[predicate] = None
                yield from self._path(subject, verb.path, object_)
            else:
                yield self._triple(Triple(subject, verb, object_))

    def _expand_properties(
        self, subject: Term, properties: tuple[tree.Property, ...], expanded: list[_TriplePath]
    ) -> None:
        for verb, objects in properties:
            if not isinstance(verb, tree.PropertyPath):
                self._usage.note(verb)
            for object_ in objects:
                nested: list[_TriplePath] = []
                expanded.append(_TriplePath(subject, verb, self._expand_node(object_, nested)))
                expanded += nested

    def _expand_node(self, node: tree.GraphNode, expanded: list[_TriplePath]) -> Term:
        """Returns the term that stands for the node, and adds the triples that `[ ... ]` or `( ... )` abbreviates."""
        if isinstance(node, tree.BlankNodePropertyList):
            blank_node = self._usage.fresh_variable()
            self._expand_properties(blank_node, node.properties, expanded)
            return blank_node
        if isinstance(node, tree.Collection):
            cells: list[Term] = [self._usage.fresh_variable() for _ in node.members]
            for member, cell, rest in zip(node.members, cells, [*cells[1:], Iri(RDF + "nil")], strict=True):
                expanded.append(_TriplePath(cell, Iri(RDF + "first"), self._expand_node(member, expanded)))
                expanded.append(_TriplePath(cell, Iri(RDF + "rest"), rest))
            return cells[0]
        self._usage.note(node)
        return node

    def _path(self, subject: Term, path: Path, object_: Term) -> Iterator[Pattern]:
        """`?a :p/^:q ?b` becomes `?a :p ?hidden . ?b :q ?hidden`."""
        match path:
            case Step((predicate,), negated=False):
                yield self._triple(Triple(subject, predicate, object_))
            case Inverse(inner):
                yield from self._path(object_, inner, subject)
            case SequencePath(paths):
                ends = [subject, *(self._usage.fresh_variable() for _ in paths[1:]), object_]
                for start, inner, end in zip(ends, paths, ends[1:], strict=False):
                    yield from self._path(start, inner, end)
            case _:
                self._count_pattern()
                yield PathPattern(subject, path, object_)

    def _triple(self, triple: Triple) -> Bgp:
        self._count_pattern()
        for position, term in enumerate(triple):
            if isinstance(term, Constant):
                self._usage.constant_cells.update(dict.fromkeys((position, cell) for cell in spellings(term)))
        return Bgp((triple,))

    def _count_pattern(self) -> None:
        self._pattern_count += 1
        if self._pattern_count > MAX_PATTERNS:
            raise TooComplex(f"the query has more than {MAX_PATTERNS} triple patterns, which is the limit")
