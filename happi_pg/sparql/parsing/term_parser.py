"""Parses the prologue, and the variables, IRIs, literals and blank nodes that are read in its light."""

from __future__ import annotations

from itertools import count

from happi_pg.errors import QuerySyntaxError
from happi_pg.sparql.parsing.iris import resolve
from happi_pg.sparql.parsing.tokenizer import Tokenizer, required
from happi_pg.sparql.terms import XSD, Bare, Constant, Iri, Literal, Variable


class TermParser:
    def __init__(self, tokens: Tokenizer) -> None:
        self._tokens = tokens
        self.base = ""
        self._prefixes: dict[str, str] = {}
        self._anonymous_numbers = count(1)

    def prologue(self) -> None:
        """( 'BASE' IRIREF | 'PREFIX' PNAME_NS IRIREF )*"""
        while keyword := self._tokens.accept_keyword("BASE", "PREFIX"):
            if keyword == "BASE":
                self.base = resolve(required(self._tokens.iriref()), self.base)
            else:
                prefix = required(self._tokens.pname_ns())
                self._prefixes[prefix] = resolve(required(self._tokens.iriref()), self.base)

    def var(self) -> Variable | None:
        """VAR1 | VAR2"""
        name = self._tokens.var()
        return None if name is None else Variable(name)

    def constant(self) -> Constant | None:
        """iri | RDFLiteral | NumericLiteral | BooleanLiteral"""
        return self.iri() or self.literal()

    def iri(self) -> Iri | Bare | None:
        """IRIREF | PrefixedName

        Beyond the specification, a name whose prefix is not declared is a bare value.
        """
        if (written := self._tokens.iriref()) is not None:
            absolute = resolve(written, self.base)
            return Iri(absolute, None if absolute == written else written)
        if name := self._tokens.prefixed_name():
            prefix, local = name
            if prefix in self._prefixes:
                return Iri(self._prefixes[prefix] + local)
            return Bare(f"{prefix}:{local}" if prefix else local, prefix)
        return None

    def literal(self) -> Literal | None:
        """RDFLiteral | NumericLiteral | BooleanLiteral"""
        return self._numeric_literal() or self._rdf_literal() or self._boolean_literal()

    def _rdf_literal(self) -> Literal | None:
        """String ( LANGTAG | '^^' iri )?"""
        lexical = self._tokens.string()
        if lexical is None:
            return None
        if self._tokens.accept_symbol("^^"):
            return Literal(lexical, declared_iri(required(self.iri()), "datatype"))
        return Literal(lexical, language=self._tokens.langtag())

    def _numeric_literal(self) -> Literal | None:
        """INTEGER, DECIMAL or DOUBLE, with any sign. It keeps its spelling, since `01` and `1` are different terms."""
        if number := self._tokens.number():
            spelling, datatype = number
            return Literal(spelling, XSD + datatype)
        return None

    def _boolean_literal(self) -> Literal | None:
        """'true' | 'false'"""
        keyword = self._tokens.accept_keyword("TRUE", "FALSE")
        return Literal(keyword.lower(), XSD + "boolean") if keyword else None

    def labelled_blank_node(self) -> Variable | None:
        """BLANK_NODE_LABEL. In a pattern, a blank node is a variable that cannot be selected."""
        label = self._tokens.blank_node_label()
        return None if label is None else Variable(f"blank {label}")

    def new_blank_node(self) -> Variable:
        """What `[]` stands for."""
        return Variable(f"anonymous {next(self._anonymous_numbers)}")


def declared_iri(name: Iri | Bare, role: str) -> str:
    """For a place where a bare value would make no sense."""
    if isinstance(name, Iri):
        return name.value
    raise QuerySyntaxError(
        f"the prefix {name.prefix}: of a {role} is not declared",
        hint=f"Start the query with a PREFIX line, such as PREFIX xsd: <{XSD}>.",
    )
