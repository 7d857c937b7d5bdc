"""rdflib's SPARQL parser, adjusted so that it reports exactly what the query says.

Its grammar is used as it is, but not those parse actions that rewrite numbers, lose the IRI of
`!^p` or mix up the subjects around nested blank nodes. Its algebra is not used either, since it
predeclares prefixes and reorders patterns.
"""

from __future__ import annotations

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pyparsing
from rdflib.plugins.sparql import parser
from rdflib.plugins.sparql.parserutils import Comp, Param

from happi_pg.errors import HappiError, QuerySyntaxError, TooComplex, Unsupported, excerpt
from happi_pg.planning import interrupts
from happi_pg.sparql.terms import XSD, Literal

MAX_QUERY_LENGTH = 100_000
MAX_NESTING = 32
# The parser recurses for each level of nesting and for each triple pattern.
_RECURSION_LIMIT = 5_000

_STRING_OR_IRI = r"""
    "{3}(?:[^\\]|\\.)*?"{3} | '{3}(?:[^\\]|\\.)*?'{3} | "(?:[^"\\\n]|\\.)*" | '(?:[^'\\\n]|\\.)*'
    | <[^<>"{}|^`\\\s]*>
"""
_BRACKETS = re.compile(_STRING_OR_IRI + r"| \\. | \#[^\n]* | ([({\[]) | ([)}\]])", re.VERBOSE | re.DOTALL)
_ESCAPE = re.compile(r"\\\\|\\u([0-9a-fA-F]{4})|\\U([0-9a-fA-F]{8})")
_UPDATE = re.compile(r"(INSERT|DELETE|LOAD|CLEAR|DROP|CREATE|ADD|MOVE|COPY|WITH)\b", re.IGNORECASE)


@dataclass(frozen=True)
class Tokens:
    """The unexpanded tokens of `s p o ; q r , t`, of `[ p o ]` or of `( a b )`."""

    kind: str
    items: list[Any]


def _keep_tokens(element: pyparsing.ParserElement, kind: str, *, grouped: bool = False) -> None:
    element.set_parse_action(lambda tokens: Tokens(kind, list(tokens[0] if grouped else tokens)))


def _keep_spelling(element: pyparsing.ParserElement, sign: str, datatype: str) -> None:
    element.set_parse_action(lambda tokens: Literal(sign + getattr(tokens[0], "lexical", tokens[0]), XSD + datatype))


def _adjust_grammar() -> None:
    _keep_tokens(parser.TriplesSameSubjectPath, "triples")
    _keep_tokens(parser.BlankNodePropertyListPath, "properties", grouped=True)
    _keep_tokens(parser.CollectionPath, "collection")
    for datatype in ("integer", "decimal", "double"):
        _keep_spelling(getattr(parser, datatype.upper()), "", datatype)
        for suffix, sign in (("POSITIVE", "+"), ("NEGATIVE", "-")):
            signed = getattr(parser, f"{datatype.upper()}_{suffix}")
            _keep_spelling(signed.exprs[1], "", datatype)
            _keep_spelling(signed, sign, datatype)
    for element in parser.PathOneInPropertySet.recurse():
        if isinstance(element, Comp) and element.name == "InversePath":
            element.expr = "^" + Param("part", parser.iri | parser.A)
    # One of these is tried, and mostly fails, at every term.
    for element in (parser.IRIREF, parser.Var):
        element.set_fail_action(interrupts.allow)
    parser.Query.parse_with_tabs()


_adjust_grammar()


@contextmanager
def room_to_recurse() -> Iterator[None]:
    before = sys.getrecursionlimit()
    sys.setrecursionlimit(max(before, _RECURSION_LIMIT))
    try:
        yield
    except RecursionError:
        raise TooComplex("the query is too long or too deeply nested") from None
    finally:
        sys.setrecursionlimit(before)


def parse(text: str) -> tuple[Any, Any]:
    """The parse trees of the prologue and of the query."""
    if len(text) > MAX_QUERY_LENGTH:
        raise TooComplex(f"the query has {len(text)} characters, and the limit is {MAX_QUERY_LENGTH}")
    text = _ESCAPE.sub(_unescape, text.removeprefix("\ufeff"))
    _check_nesting(text)
    try:
        prologue, query = parser.Query.parse_string(text, parse_all=True)
    except pyparsing.ParseBaseException as error:
        raise _syntax_error(text, max(error.loc, _furthest_failure(text))) from None
    return prologue, query


def is_list(node: Any) -> bool:
    """Whether a node is a bracketed list with something in it. The parser reads `()` as rdf:nil."""
    return isinstance(node, pyparsing.ParseResults)


def _unescape(match: re.Match[str]) -> str:
    digits = match[1] or match[2]
    if not digits:
        return match[0]
    code = int(digits, 16)
    if code > sys.maxunicode or 0xD800 <= code <= 0xDFFF:
        raise _syntax_error(match.string, match.start())
    return chr(code)


def _check_nesting(text: str) -> None:
    depth = 0
    for match in _BRACKETS.finditer(text):
        depth += bool(match[1]) - bool(match[2])
        if depth > MAX_NESTING:
            raise TooComplex(f"the query nests brackets more than {MAX_NESTING} deep, which is the limit")


def _furthest_failure(text: str) -> int:
    """Backtracking makes the parser blame the start of a block; the fault is where it got furthest."""
    furthest = 0

    def note(_text: str, location: int, _element: Any, _error: Any) -> None:
        nonlocal furthest
        furthest = max(furthest, location)

    elements = parser.Query.visit_all()  # type: ignore[no-untyped-call]
    tokens = [element for element in elements if isinstance(element, pyparsing.Token)]
    try:
        for token in tokens:
            token.set_fail_action(note)
        parser.Query.matches(text)
    finally:
        for token in tokens:
            token.failAction = None
    return furthest


def _syntax_error(text: str, location: int) -> HappiError:
    rest = text[location:].lstrip()
    location = len(text) - len(rest)
    update = _UPDATE.match(rest)
    if update and "{" not in text[:location]:
        return Unsupported(
            f"SPARQL updates ({update[1].upper()}) are not supported",
            hint="Change the graph's table with SQL.",
        )
    line, column = pyparsing.lineno(location, text), pyparsing.col(location, text)
    found = excerpt(rest.splitlines()[0], 30) if rest else "the end of the query"
    return QuerySyntaxError(f"SPARQL syntax error at line {line}, column {column}, at {found}")
