"""rdflib's SPARQL parser, adjusted so that it reports exactly what the query says.

Its grammar is used as it is, but not those parse actions that rewrite numbers, lose the IRI of
`!^p` or mix up the subjects around nested blank nodes, nor the tokens that are stricter than the
specification's. Its algebra is not used either, since it predeclares prefixes and reorders patterns.
"""

from __future__ import annotations

import re
import sys
from dataclasses import dataclass
from typing import Any

import pyparsing
import rdflib
from rdflib.compat import decodeUnicodeEscape
from rdflib.plugins.sparql import parser
from rdflib.plugins.sparql.parserutils import Comp, Param

from happi_pg.errors import TooComplex
from happi_pg.planning.writing import interrupts
from happi_pg.sparql.parsing import syntax_errors
from happi_pg.sparql.terms import LANGUAGE_TAG, XSD, Literal

MAX_QUERY_LENGTH = 100_000
MAX_NESTING = 32


_STRING_OR_IRI = r"""
    "{3}(?:[^\\]|\\.)*?"{3} | '{3}(?:[^\\]|\\.)*?'{3} | "(?:[^"\\\n]|\\.)*" | '(?:[^'\\\n]|\\.)*'
    | <[^<>"{}|^`\\\s]*>
"""
_BRACKETS = re.compile(_STRING_OR_IRI + r"| \\. | \#[^\r\n]* | ([({\[]) | ([)}\]])", re.VERBOSE | re.DOTALL)
_ESCAPE = re.compile(r"\\\\|\\u([0-9a-fA-F]{4})|\\U([0-9a-fA-F]{8})")
_ECHAR = r"""\\[tbnrf\\"']"""
_STRINGS = [
    *(rf"{q * 3}(?P<body>(?:{q}{{0,2}}(?:[^{q}\\]|{_ECHAR}))*){q * 3}" for q in "'\""),
    *(rf"{q}(?P<body>(?:[^{q}\\\r\n]|{_ECHAR})*){q}" for q in "'\""),
]
# The longest token wins, so `?o` is a variable and `+1` a number even straight after a predicate.
_PATH_MODIFIER = rf"\*|\+(?!\.?[0-9])|\?(?![{parser.PN_CHARS_U_re}0-9])"
_LONGER_THAN_A = re.compile(r"a(?!_:)[^\W\d]")


@dataclass(frozen=True)
class Tokens:
    """The unexpanded tokens of `s p o ; q r , t`, of `[ p o ]` or of `( a b )`."""

    kind: str
    items: list[Any]


def _keep_tokens(element: pyparsing.ParserElement, kind: str, *, grouped: bool = False) -> None:
    element.set_parse_action(lambda tokens: Tokens(kind, list(tokens[0] if grouped else tokens)))


def _keep_spelling(element: pyparsing.ParserElement, sign: str, datatype: str) -> None:
    element.set_parse_action(lambda tokens: Literal(sign + getattr(tokens[0], "lexical", tokens[0]), XSD + datatype))


def _correct_tokens() -> None:
    """Either quote may be escaped in any string, and spaces or a comment may stand between any two tokens."""
    assert isinstance(parser.String, pyparsing.MatchFirst)
    parser.String.exprs = [
        pyparsing.Regex(pattern).set_parse_action(lambda tokens: rdflib.Literal(decodeUnicodeEscape(tokens["body"])))
        for pattern in _STRINGS
    ]
    language = pyparsing.Regex(LANGUAGE_TAG).set_parse_action(lambda tokens: tokens[0][1:])
    suffix = Param("lang", language) | "^^" + Param("datatype", parser.iri)
    parser.RDFLiteral.expr = Param("string", parser.String) + pyparsing.Opt(suffix)
    modifier = Param("mod", pyparsing.Regex(_PATH_MODIFIER))
    parser.PathElt.expr = Param("part", parser.PathPrimary) + pyparsing.Opt(modifier)
    parser.A.add_condition(lambda text, at, _: not _LONGER_THAN_A.match(text, at), call_during_try=True)
    for element in parser.Query.visit_all():  # type: ignore[no-untyped-call]
        element.ignoreExprs = []
        if isinstance(element, pyparsing.Keyword):
            # Neither `$` nor a digit goes on with a keyword: `SELECT$x`, `LIMIT1`.
            element.identChars.difference_update("$0123456789")
    parser.Query.ignore(pyparsing.Regex(r"#[^\r\n]*"))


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
    _correct_tokens()
    # One of these is tried, and mostly fails, at every term.
    for element in (parser.IRIREF, parser.Var):
        element.set_fail_action(interrupts.allow)
    parser.Query.parse_with_tabs()


_adjust_grammar()


def parse(text: str) -> tuple[Any, Any]:
    """The parse trees of the prologue and of the query."""
    if len(text) > MAX_QUERY_LENGTH:
        raise TooComplex(f"the query has {len(text)} characters, and the limit is {MAX_QUERY_LENGTH}")
    text = _ESCAPE.sub(_unescape, text.removeprefix("\ufeff"))
    _check_nesting(text)
    try:
        prologue, query = parser.Query.parse_string(text, parse_all=True)
    except pyparsing.ParseBaseException:
        raise syntax_errors.diagnose(text) from None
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
        raise syntax_errors.at(match.string, match.start(), "the escape of a Unicode character")
    return chr(code)


def _check_nesting(text: str) -> None:
    depth = 0
    for match in _BRACKETS.finditer(text):
        depth += bool(match[1]) - bool(match[2])
        if depth > MAX_NESTING:
            raise TooComplex(f"the query nests brackets more than {MAX_NESTING} deep, which is the limit")
