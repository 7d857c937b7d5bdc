"""Parses property paths, straight into those of the algebra."""

from __future__ import annotations

from happi_pg.sparql.algebra import AlternativePath, Inverse, OneOrMore, Path, SequencePath, Step, ZeroOrOne
from happi_pg.sparql.parsing.refusals import refusal
from happi_pg.sparql.parsing.syntax_tree import PropertyPath
from happi_pg.sparql.parsing.term_parser import TermParser
from happi_pg.sparql.parsing.tokenizer import Tokenizer, required
from happi_pg.sparql.terms import RDF, Constant, Iri


class PathParser:
    def __init__(self, tokens: Tokenizer, terms: TermParser) -> None:
        self._tokens = tokens
        self._terms = terms
        # Those of the path that is being read.
        self._predicates: list[Constant] = []

    def verb_path(self) -> PropertyPath:
        """PathAlternative"""
        self._predicates = []
        path = self._path_alternative()
        return PropertyPath(path, tuple(self._predicates))

    def _path_alternative(self) -> Path:
        """PathSequence ( '|' PathSequence )*"""
        paths = [self._path_sequence()]
        while self._tokens.accept_symbol("|"):
            paths.append(self._path_sequence())
        paths = _merge_plain_steps(paths)
        return AlternativePath(tuple(paths)) if len(paths) > 1 else paths[0]

    def _path_sequence(self) -> Path:
        """PathEltOrInverse ( '/' PathEltOrInverse )*"""
        paths = [self._path_elt_or_inverse()]
        while self._tokens.accept_symbol("/"):
            paths.append(self._path_elt_or_inverse())
        return SequencePath(tuple(paths)) if len(paths) > 1 else paths[0]

    def _path_elt_or_inverse(self) -> Path:
        """PathElt | '^' PathElt"""
        return Inverse(self._path_elt()) if self._tokens.accept_symbol("^") else self._path_elt()

    def _path_elt(self) -> Path:
        """PathPrimary ( '?' | '+' | '*' )?"""
        path = self._path_primary()
        match self._tokens.path_mod():
            case "?":
                return ZeroOrOne(path)
            case "+":
                return OneOrMore(path)
            case "*":
                return ZeroOrOne(OneOrMore(path))
        return path

    def _path_primary(self) -> Path:
        """iri | 'a' | '!' PathNegatedPropertySet | '(' PathAlternative ')'"""
        if predicate := self._predicate():
            self._predicates.append(predicate)
            return Step((predicate,))
        if self._tokens.accept_symbol("!"):
            return self._path_negated_property_set()
        # A draft of SPARQL 1.1 had DISTINCT(path).
        is_distinct = self._tokens.accept_keyword("DISTINCT")
        self._tokens.expect_symbol("(")
        if is_distinct:
            raise refusal("DISTINCT", "DISTINCT in a property path is not supported")
        path = self._path_alternative()
        self._tokens.expect_symbol(")")
        return path

    def _path_negated_property_set(self) -> Path:
        """PathOneInPropertySet | '(' ( PathOneInPropertySet ( '|' PathOneInPropertySet )* )? ')'"""
        forward: list[Constant] = []
        backward: list[Constant] = []
        if not self._tokens.accept_symbol("("):
            self._path_one_in_property_set(forward, backward)
        elif not self._tokens.accept_symbol(")"):
            self._path_one_in_property_set(forward, backward)
            while self._tokens.accept_symbol("|"):
                self._path_one_in_property_set(forward, backward)
            self._tokens.expect_symbol(")")
        self._predicates += forward + backward
        step = Step(tuple(forward), negated=True)
        if not backward:
            return step
        inverse = Inverse(Step(tuple(backward), negated=True))
        return AlternativePath((step, inverse)) if forward else inverse

    def _path_one_in_property_set(self, forward: list[Constant], backward: list[Constant]) -> None:
        """'^'? ( iri | 'a' ), which is added to the list for its direction."""
        predicates = backward if self._tokens.accept_symbol("^") else forward
        predicates.append(required(self._predicate()))

    def _predicate(self) -> Constant | None:
        """iri | 'a'"""
        if iri := self._terms.iri():
            return iri
        return Iri(RDF + "type") if self._tokens.a() else None


def _merge_plain_steps(alternatives: list[Path]) -> list[Path]:
    """`:p|:q` becomes one step, and so one branch of the query."""
    plain: list[Step] = []
    others: list[Path] = []
    for path in alternatives:
        if isinstance(path, Step) and not path.negated:
            plain.append(path)
        else:
            others.append(path)
    if len(plain) < 2:
        return alternatives
    return [Step(tuple(predicate for step in plain for predicate in step.predicates)), *others]
