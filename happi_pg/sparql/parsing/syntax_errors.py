"""What to say of a query that does not parse: where, what was expected there, and the likely cure."""

from __future__ import annotations

import difflib
import re
from urllib.parse import quote

from happi_pg.errors import HappiError, QuerySyntaxError, excerpt
from happi_pg.sparql.parsing.refusals import refusal

# What the tokenizer notes as expected is one of these descriptions, a keyword in capitals, or a symbol.
VARIABLE = "a variable"
IRI = "an IRI"
LITERAL = "a literal"
BLANK_NODE = "a blank node"
INTEGER = "an integer"
PREFIX = "a prefix"
END = "the end of the query"

_FUNCTION, _PATH, _OPERATOR, _EXPRESSION = "a function call", "a path operator", "an operator", "an expression"
_ORDER = (_EXPRESSION, VARIABLE, IRI, LITERAL, BLANK_NODE, _FUNCTION, _OPERATOR, _PATH)
# Where all of the first set are expected, the summary is listed in place of the second set.
_SUMMARIES = (
    ({_FUNCTION, LITERAL}, _EXPRESSION, {_FUNCTION, LITERAL, VARIABLE, IRI, "(", "+", "-"}),
    ({"&&"}, _OPERATOR, {"IN", "&&", "||", "!=", "<=", ">=", "=", "<", ">", "+", "-", "*", "/"}),
    ({"|", "/"}, _PATH, {"|", "/"}),
)
# Any other keyword names a function.
_CLAUSE_KEYWORDS = {
    *("BASE", "PREFIX", "SELECT", "ASK", "DISTINCT", "AS", "WHERE", "OPTIONAL", "MINUS", "UNION", "FILTER", "BIND"),
    *("VALUES", "UNDEF", "IN", "ORDER", "BY", "ASC", "DESC", "LIMIT", "OFFSET"),
}
# Valid, but no help to someone who is looking for what to write.
_UNLISTED = {
    *("CONSTRUCT", "DESCRIBE", "FROM", "NAMED", "GRAPH", "SERVICE", "SILENT", "GROUP", "HAVING", "REDUCED", "NOT"),
    *("TRUE", "FALSE", "^", "^^", "!"),
}
_UPDATE = re.compile(r"(INSERT|DELETE|LOAD|CLEAR|DROP|CREATE|ADD|MOVE|COPY|WITH)\b", re.IGNORECASE)


def _summarised(expected: set[str]) -> set[str]:
    """`STR`, `LANG` and fifty more become "a function call", and so on."""
    labels = {
        _FUNCTION if label.isupper() and label not in _CLAUSE_KEYWORDS else label for label in expected - _UNLISTED
    }
    if IRI in labels:
        labels.discard("DISTINCT")
    for signs, summary, covered in _SUMMARIES:
        if signs <= labels:
            labels = labels - covered | {summary}
    return labels


def _listed(expected: set[str]) -> str:
    labels = _summarised(expected) if len(expected) > 1 else expected
    rest = sorted(label if label[0].isalpha() else f"'{label}'" for label in labels.difference(_ORDER))
    *others, last = [label for label in _ORDER if label in labels] + rest
    return f"{', '.join(others)} or {last}" if others else last


def _as_iri(name: str) -> str:
    return "<" + re.sub(r'[\x00-\x20<>"{}|^`\\]', lambda match: quote(match[0]), name) + ">"


def _hint(before: str, rest: str, expected: set[str]) -> str | None:
    last_word, next_word = re.split(r"[\s{(]", before[-200:])[-1], re.split(r"[\s})]", rest[:200])[0]
    if re.match(r"[a-zA-Z]+://", last_word + next_word):
        return f"Write an IRI in angle brackets: {_as_iri((last_word + next_word).rstrip('.;,'))}"
    if word := re.match(r"[^\W\d](?:[\w.-]{0,200}\w)?", rest):
        keywords = [label for label in expected if label.isupper()]
        # Where a name can stand too, only capitals or a bracket show that a keyword was meant.
        is_keyword = IRI not in expected or word[0].isupper() or re.match(r"\s*[({]", rest[word.end() :])
        if is_keyword and (close := difflib.get_close_matches(word[0].upper(), keywords, 1, 0.75)):
            return f"Did you mean {close[0]}?"
        if IRI in expected and "STR" not in expected:
            return f"Write a name in angle brackets: {_as_iri(word[0])}"
        if VARIABLE in expected and not rest[word.end() :].startswith("("):
            as_string = f', and a string as "{word[0]}"' if LITERAL in expected else ""
            return f"Write a variable as ?{word[0]}{as_string}."
    if rest.startswith(("\u201c", "\u201d", "\u201e", "\u2018", "\u2019")):
        return "Write strings in straight quotes."
    if LITERAL in expected and rest.startswith(("'", '"')):
        return r"Close the string on its line, and write a backslash in it as \\."
    name = re.match(r"""<([^<>\r\n]{1,200})>|"([^"\\\r\n]{1,200})"|'([^'\\\r\n]{1,200})'""", rest)
    if name and IRI in expected:
        return f"Write the name as {_as_iri(name[1] or name[2] or name[3])}."
    if {".", "}"} <= expected and rest.startswith(("?", "$", "<", ":")):
        return "A triple pattern has three terms, and a '.' stands between two patterns."
    return None


def at(text: str, location: int, expected: str, hint: str | None = None) -> QuerySyntaxError:
    lines, rest = re.split(r"\r\n|\r|\n", text[:location]), text[location:]
    found = excerpt(rest.splitlines()[0], 30) if rest else END
    return QuerySyntaxError(
        f"SPARQL syntax error at line {len(lines)}, column {len(lines[-1]) + 1}, at {found}: expected {expected}",
        hint=hint,
    )


def diagnose(text: str, location: int, expected: set[str]) -> HappiError:
    """The error for a query that has none of the expected tokens at that location."""
    if {"SELECT", "ASK"} <= expected and (update := _UPDATE.match(text, location)):
        return refusal("update", f"SPARQL updates ({update[1].upper()}) are not supported")
    if PREFIX in expected or ("PREFIX" in expected and text[location:].lower().startswith("@prefix")):
        return at(text, location, "a declaration like PREFIX name: <IRI>")
    return at(text, location, _listed(expected), _hint(text[:location], text[location:], expected))
