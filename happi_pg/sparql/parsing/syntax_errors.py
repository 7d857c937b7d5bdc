"""What to say of a query that does not parse: where, what was expected there, and the likely cure."""

from __future__ import annotations

import difflib
import re
from urllib.parse import quote

import pyparsing
from rdflib.plugins.sparql import parser

from happi_pg.errors import HappiError, QuerySyntaxError, excerpt
from happi_pg.sparql.parsing.refusals import refusal

_VARIABLE, _IRI, _LITERAL, _BLANK, _FUNCTION = "a variable", "an IRI", "a literal", "a blank node", "a function call"
_PATH, _OPERATOR, _EXPRESSION = "a path operator", "an operator", "an expression"
_ORDER = (_EXPRESSION, _VARIABLE, _IRI, _LITERAL, _BLANK, _FUNCTION, _OPERATOR, _PATH)
# A label that, where it is expected, stands for the others too.
_SUMMARIES = (
    ({_FUNCTION, _LITERAL}, _EXPRESSION, {_FUNCTION, _LITERAL, _VARIABLE, _IRI, "'('", "'!'", "'+'", "'-'"}),
    ({"'&&'"}, _OPERATOR, {"IN", *(f"'{sign}'" for sign in ("&&", "||", "!=", "<=", ">=", *"=<>+-*/"))}),
    ({"'|'", "'/'"}, _PATH, {"'|'", "'/'"}),
)
_CLAUSE_WORDS = re.compile(
    "BASE|PREFIX|SELECT|ASK|DISTINCT|AS|WHERE|OPTIONAL|MINUS|UNION|FILTER|BIND|VALUES|UNDEF|IN|ORDER|BY|ASC|DESC"
    "|LIMIT|OFFSET"
)
# Valid, but no help to someone who is looking for what to write.
_UNLISTED = re.compile(r"CONSTRUCT|DESCRIBE|FROM|NAMED|GRAPH|SERVICE|SILENT|GROUP|HAVING|REDUCED|NOT|SEPARATOR|\^\^?|!")
_GAP = re.compile(r"(?:[ \t\r\n]+|#[^\r\n]*)*")
_UPDATE = re.compile(r"(INSERT|DELETE|LOAD|CLEAR|DROP|CREATE|ADD|MOVE|COPY|WITH)\b", re.IGNORECASE)


def _tokens(element: pyparsing.ParserElement) -> list[pyparsing.Token]:
    return [part for part in element.visit_all() if isinstance(part, pyparsing.Token)]  # type: ignore[no-untyped-call]


def _first_token(element: pyparsing.ParserElement) -> pyparsing.Token:
    return element if isinstance(element, pyparsing.Token) else _first_token(element.recurse()[0])


def _labels() -> dict[pyparsing.ParserElement, str]:
    """The tokens with which something can start. Blaming the others would point into the middle of a word."""
    starts = {
        _VARIABLE: parser.VAR1,
        _LITERAL: parser.String,
        _BLANK: parser.BLANK_NODE_LABEL,
        "an integer": parser.INTEGER,
    }
    terms = (parser.Var, parser.iri, parser.RDFLiteral, parser.NumericLiteral, parser.BooleanLiteral, parser.BlankNode)
    within_terms = {id(token) for term in terms for token in _tokens(term)}
    labels: dict[pyparsing.ParserElement, str] = {
        parser.IRIREF: _IRI,
        **{_first_token(element): label for label, element in starts.items()},
    }
    for token in _tokens(parser.Query):
        if id(token) not in within_terms and isinstance(token, pyparsing.Keyword | pyparsing.Literal):
            labels[token] = token.match.upper() if isinstance(token, pyparsing.Keyword) else f"'{token.match}'"
    return labels


def _furthest_failure(text: str) -> tuple[int, set[str]]:
    """Backtracking makes the parser blame the start of a block; the fault is where it got furthest."""
    labels = _labels()
    actions = {token: token.failAction for token in labels}
    furthest, expected = 0, set[str]()

    def note(_text: str, location: int, token: pyparsing.ParserElement, _error: Exception) -> None:
        nonlocal furthest
        location = _next_token(text, location)
        if location > furthest:
            furthest = location
            expected.clear()
        if location == furthest:
            expected.add(labels[token])

    try:
        for token in labels:
            token.set_fail_action(note)
        end = _next_token(text, parser.Query.try_parse(text, 0))
        if end >= furthest:
            return end, {"the end of the query", *(expected if end == furthest else ())}
    except pyparsing.ParseBaseException:
        pass
    finally:
        for token, action in actions.items():
            token.failAction = action
    return furthest, expected


def _next_token(text: str, location: int) -> int:
    gap = _GAP.match(text, location)
    return gap.end() if gap else location


def _listed(expected: set[str]) -> str:
    labels = {
        _FUNCTION if label[0].isupper() and not _CLAUSE_WORDS.fullmatch(label) else label
        for label in expected
        if not _UNLISTED.fullmatch(label.strip("'"))
    }
    if _LITERAL in labels:
        labels -= {"an integer"}
    if _IRI in labels:
        labels -= {"'a'", "DISTINCT"}
    for signs, summary, covered in _SUMMARIES:
        if signs <= labels:
            labels = labels - covered | {summary}
    *others, last = [label for label in _ORDER if label in labels] + sorted(labels - {*_ORDER}) or sorted(expected)
    return f"{', '.join(others)} or {last}" if others else last


def _as_iri(name: str) -> str:
    return "<" + re.sub(r'[\x00-\x20<>"{}|^`\\]', lambda match: quote(match[0]), name) + ">"


def _hint(before: str, rest: str, expected: set[str]) -> str | None:
    last_word, next_word = re.split(r"[\s{(]", before[-200:])[-1], re.split(r"[\s})]", rest[:200])[0]
    if re.match(r"[a-zA-Z]+://", last_word + next_word):
        return f"Write an IRI in angle brackets: {_as_iri((last_word + next_word).rstrip('.;,'))}"
    if word := re.match(r"[^\W\d](?:[\w.-]{0,200}\w)?", rest):
        keywords = [label for label in expected if label[0].isupper()]
        # Where a name can stand too, only capitals or a bracket show that a keyword was meant.
        is_keyword = _IRI not in expected or word[0].isupper() or re.match(r"\s*[({]", rest[word.end() :])
        if is_keyword and (close := difflib.get_close_matches(word[0].upper(), keywords, 1, 0.75)):
            return f"Did you mean {close[0]}?"
        if _IRI in expected and "STR" not in expected:
            return f"Write a name in angle brackets: {_as_iri(word[0])}"
        if _VARIABLE in expected and not rest[word.end() :].startswith("("):
            as_string = f', and a string as "{word[0]}"' if _LITERAL in expected else ""
            return f"Write a variable as ?{word[0]}{as_string}."
    if rest.startswith(("\u201c", "\u201d", "\u201e", "\u2018", "\u2019")):
        return "Write strings in straight quotes."
    if _LITERAL in expected and rest.startswith(("'", '"')):
        return r"Close the string on its line, and write a backslash in it as \\."
    name = re.match(r"""<([^<>\r\n]{1,200})>|"([^"\\\r\n]{1,200})"|'([^'\\\r\n]{1,200})'""", rest)
    if name and _IRI in expected:
        return f"Write the name as {_as_iri(name[1] or name[2] or name[3])}."
    if {"'.'", "'}'"} <= expected and rest.startswith(("?", "$", "<", ":")):
        return "A triple pattern has three terms, and a '.' stands between two patterns."
    return None


def at(text: str, location: int, expected: str, hint: str | None = None) -> QuerySyntaxError:
    lines, rest = re.split(r"\r\n|\r|\n", text[:location]), text[location:]
    found = excerpt(rest.splitlines()[0], 30) if rest else "the end of the query"
    return QuerySyntaxError(
        f"SPARQL syntax error at line {len(lines)}, column {len(lines[-1]) + 1}, at {found}: expected {expected}",
        hint=hint,
    )


def diagnose(text: str) -> HappiError:
    location, expected = _furthest_failure(text)
    if {"SELECT", "ASK"} <= expected:
        if update := _UPDATE.match(text, location):
            return refusal("update", f"SPARQL updates ({update[1].upper()}) are not supported")
        if re.match(r"(?i)@?prefix\b", text[location:]):
            return at(text, location, "a declaration like PREFIX name: <IRI>")
    return at(text, location, _listed(expected), _hint(text[:location], text[location:], expected))
