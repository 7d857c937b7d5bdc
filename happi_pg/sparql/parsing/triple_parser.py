"""Parses triple patterns, with their abbreviations: `;`, `,`, `[ ... ]` and `( ... )`."""

from __future__ import annotations

from happi_pg.sparql.parsing.path_parser import PathParser
from happi_pg.sparql.parsing.syntax_tree import (
    BlankNodePropertyList,
    Collection,
    GraphNode,
    Property,
    TriplesSameSubject,
)
from happi_pg.sparql.parsing.term_parser import TermParser
from happi_pg.sparql.parsing.tokenizer import Tokenizer, required, zero_or_more
from happi_pg.sparql.terms import RDF, Iri


class TripleParser:
    """The only parser that backtracks: what does not go on as a triple may be a keyword, as in `FILTER:boolean(?x)`.

    A triple holds no group or expression, so an attempt that fails is not repeated.
    """

    def __init__(self, tokens: Tokenizer, terms: TermParser) -> None:
        self._tokens = tokens
        self._terms = terms
        self._paths = PathParser(tokens, terms)

    def triples_block(self) -> list[TriplesSameSubject]:
        """TriplesSameSubjectPath ( '.' TriplesBlock? )?, or nothing."""
        block = []
        while triples := self._tokens.attempt(self._triples_same_subject_path):
            block.append(triples)
            if not self._tokens.accept_symbol("."):
                break
        return block

    def _triples_same_subject_path(self) -> TriplesSameSubject:
        """VarOrTerm PropertyListPathNotEmpty | TriplesNodePath PropertyListPathNotEmpty?"""
        subject = required(self._graph_node_path())
        if isinstance(subject, BlankNodePropertyList | Collection):
            return TriplesSameSubject(subject, self._tokens.attempt(self._property_list_path_not_empty) or ())
        return TriplesSameSubject(subject, self._property_list_path_not_empty())

    def _property_list_path_not_empty(self) -> tuple[Property, ...]:
        """Property ( ';' Property? )*"""
        properties = [self._property()]
        while self._tokens.accept_symbol(";"):
            if another := self._tokens.attempt(self._property):
                properties.append(another)
        return tuple(properties)

    def _property(self) -> Property:
        """( Var | VerbPath ) GraphNodePath ( ',' GraphNodePath )*"""
        verb = self._terms.var() or self._paths.verb_path()
        objects = [required(self._graph_node_path())]
        while self._tokens.accept_symbol(","):
            objects.append(required(self._graph_node_path()))
        return Property(verb, tuple(objects))

    def _graph_node_path(self) -> GraphNode | None:
        """VarOrTerm | BlankNodePropertyListPath | CollectionPath"""
        return (
            self._terms.var()
            or self._terms.constant()
            or self._terms.labelled_blank_node()
            or self._blank_node_property_list_path()
            or self._collection_path()
        )

    def _blank_node_property_list_path(self) -> GraphNode | None:
        """'[' PropertyListPathNotEmpty ']' | ANON"""
        if not self._tokens.accept_symbol("["):
            return None
        if self._tokens.accept_symbol("]"):
            return self._terms.new_blank_node()
        properties = self._property_list_path_not_empty()
        self._tokens.expect_symbol("]")
        return BlankNodePropertyList(properties)

    def _collection_path(self) -> GraphNode | None:
        """'(' GraphNodePath+ ')' | NIL"""
        if not self._tokens.accept_symbol("("):
            return None
        members = zero_or_more(self._graph_node_path)
        self._tokens.expect_symbol(")")
        return Collection(members) if members else Iri(RDF + "nil")
