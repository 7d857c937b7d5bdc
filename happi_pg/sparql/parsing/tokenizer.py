"""SPARQL's terminals, read one at a time as the parser asks for them.

The text is not split in advance, because what a character starts depends on its place: `<` starts an IRI in
`?a <b> ?c`, and is an operator in `?a<1&&?b>2`.
"""

from __future__ import annotations

import functools
import re
import sys
from collections.abc import Callable, Collection
from typing import NamedTuple, TypeVar

from happi_pg.errors import TooComplex
from happi_pg.planning.syntax import interrupts
from happi_pg.sparql.parsing import syntax_errors
from happi_pg.sparql.terms import LANGUAGE_TAG

MAX_QUERY_LENGTH = 100_000
# This also bounds the depth to which the parser recurses.
MAX_NESTING = 32

_T = TypeVar("_T")

_CODEPOINT_ESCAPE = re.compile(r"\\\\|\\u([0-9a-fA-F]{4})|\\U([0-9a-fA-F]{8})")
_SPACE_AND_COMMENTS = re.compile(r"(?:[ \t\r\n]+|#[^\r\n]*)*")
# A digit ends a keyword, as in `LIMIT1`, but for the names of the hash functions.
_KEYWORD = re.compile(r"MD5|SHA(?:1|256|384|512)|[A-Z_]+", re.IGNORECASE)
_A = re.compile(r"a(?![^\W\d])")
_IRIREF = re.compile(r'<([^<>"{}|^`\\\x00-\x20]*)>')
_LANGTAG = re.compile(LANGUAGE_TAG)
_INTEGER = re.compile(r"[0-9]+")
_NUMBER = re.compile(
    r"[+-]?(?:(?P<double>(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)[eE][+-]?[0-9]+)"
    r"|(?P<decimal>[0-9]*\.[0-9]+)|(?P<integer>[0-9]+))"
)
_ECHAR = r"""\\[tbnrf\\"']"""
_STRING = re.compile(
    rf"'''((?:'{{0,2}}(?:[^'\\]|{_ECHAR}))*)'''"
    rf'|"""((?:"{{0,2}}(?:[^"\\]|{_ECHAR}))*)"""'
    rf"|'((?:[^'\\\r\n]|{_ECHAR})*)'"
    rf'|"((?:[^"\\\r\n]|{_ECHAR})*)"'
)
_ESCAPED_CHARACTER = re.compile(r"\\(.)")
_CONTROL_CHARACTERS = {"t": "\t", "b": "\b", "n": "\n", "r": "\r", "f": "\f"}

_LETTERS_BEYOND_ASCII = (
    r"\u00C0-\u00D6\u00D8-\u00F6\u00F8-\u02FF\u0370-\u037D\u037F-\u1FFF\u200C-\u200D\u2070-\u218F\u2C00-\u2FEF"
    r"\u3001-\uD7FF\uF900-\uFDCF\uFDF0-\uFFFD\U00010000-\U000EFFFF"
)
_MARKS_BEYOND_ASCII = r"\u00B7\u0300-\u036F\u203F-\u2040"
_PLX = r"""%[0-9a-fA-F]{2}|\\[_~.\-!$&"'()*+,;=/?#@%]"""


class _NamePatterns(NamedTuple):
    var: re.Pattern[str]
    prefix: re.Pattern[str]
    local: re.Pattern[str]
    blank_node_label: re.Pattern[str]
    path_mod: re.Pattern[str]


@functools.cache
def _name_patterns(is_ascii: bool) -> _NamePatterns:
    """Compiling Unicode's ranges takes longer than importing the whole parser, so a query in ASCII does without."""
    letters = "A-Za-z" if is_ascii else "A-Za-z" + _LETTERS_BEYOND_ASCII
    first = letters + "_0-9"
    later = first if is_ascii else first + _MARKS_BEYOND_ASCII
    return _NamePatterns(
        var=re.compile(rf"[?$]([{first}][{later}]*)"),
        prefix=re.compile(rf"(?:[{letters}][{later}.-]*)?"),
        # A name does not end in a dot, unless that is escaped.
        local=re.compile(rf":((?:[{first}:]|{_PLX})(?:[{later}.:-]|{_PLX})*(?<![^\\]\.))?"),
        blank_node_label=re.compile(rf"_:([{first}][{later}.-]*)(?<!\.)"),
        # The longest token wins, so `?o` is a variable and `+1` a number even straight after a predicate.
        path_mod=re.compile(rf"\*|\+(?!\.?[0-9])|\?(?![{first}])"),
    )


class Mismatch(Exception):
    """The next token is not one that the grammar allows. The tokenizer knows where that is, and what was expected."""


class Tokenizer:
    """A method that is named after a terminal reads it if it comes next, and otherwise returns None or False."""

    def __init__(self, text: str) -> None:
        if len(text) > MAX_QUERY_LENGTH:
            raise TooComplex(f"the query has {len(text)} characters, and the limit is {MAX_QUERY_LENGTH}")
        self.text = _CODEPOINT_ESCAPE.sub(_unescape_codepoint, text.removeprefix("\ufeff"))
        # For a syntax error: the furthest position that was reached, and everything that was looked for there.
        self.furthest = 0
        self.expected: set[str] = set()
        self._names = _name_patterns(self.text.isascii())
        self._position = 0
        self._nesting = 0
        self._known_not_prefixed = range(0)
        self._advance(0)

    def accept_symbol(self, *symbols: str) -> str | None:
        """Consumes and returns the first of these operators or punctuation marks that comes next."""
        for symbol in symbols:
            if self.text.startswith(symbol, self._position):
                self._count_bracket(symbol)
                self._advance(self._position + len(symbol))
                return symbol
        self._note_expected(symbols)
        return None

    def accept_keyword(self, *keywords: str) -> str | None:
        """Consumes and returns whichever of these comes next. They are given, and returned, in capitals."""
        return self.accept_keyword_among(keywords)

    def accept_keyword_among(self, keywords: Collection[str]) -> str | None:
        match = _KEYWORD.match(self.text, self._position)
        if match and match[0].upper() in keywords:
            self._advance(match.end())
            return match[0].upper()
        self._note_expected(keywords)
        return None

    def a(self) -> bool:
        """The one keyword that must be in lower case."""
        return self._read(_A) is not None

    def var(self) -> str | None:
        match = self._read(self._names.var, syntax_errors.VARIABLE)
        return match[1] if match else None

    def iriref(self) -> str | None:
        match = self._read(_IRIREF, syntax_errors.IRI)
        return match[1] if match else None

    def pname_ns(self) -> str | None:
        """A prefix, without its colon."""
        prefix = self._next_prefix()
        if prefix is None:
            self._note_expected([syntax_errors.PREFIX])
        else:
            self._advance(self._position + len(prefix) + 1)
        return prefix

    def prefixed_name(self) -> tuple[str, str] | None:
        """The prefix and the local name, either of which may be empty."""
        prefix = self._next_prefix()
        if prefix is None:
            return None
        match = self._names.local.match(self.text, self._position + len(prefix))
        assert match
        self._advance(match.end())
        return prefix, _ESCAPED_CHARACTER.sub(r"\1", match[1] or "")

    def blank_node_label(self) -> str | None:
        match = self._read(self._names.blank_node_label, syntax_errors.BLANK_NODE)
        return match[1] if match else None

    def string(self) -> str | None:
        match = self._read(_STRING, syntax_errors.LITERAL)
        if not match:
            return None
        body = "".join(match.groups(""))
        return _ESCAPED_CHARACTER.sub(lambda escape: _CONTROL_CHARACTERS.get(escape[1], escape[1]), body)

    def langtag(self) -> str | None:
        match = self._read(_LANGTAG)
        return match[0].removeprefix("@") if match else None

    def number(self) -> tuple[str, str] | None:
        """Its spelling, and the name of its type: integer, decimal or double."""
        match = self._read(_NUMBER, syntax_errors.LITERAL)
        return (match[0], str(match.lastgroup)) if match else None

    def integer(self) -> str | None:
        match = self._read(_INTEGER, syntax_errors.INTEGER)
        return match[0] if match else None

    def path_mod(self) -> str | None:
        match = self._read(self._names.path_mod)
        return match[0] if match else None

    def is_at_prefixed_name(self) -> bool:
        return self._next_prefix() is not None

    def expect_symbol(self, symbol: str) -> None:
        required(self.accept_symbol(symbol))

    def expect_keyword(self, keyword: str) -> None:
        required(self.accept_keyword(keyword))

    def expect_end(self) -> None:
        if self._position < len(self.text):
            self._note_expected([syntax_errors.END])
            raise Mismatch

    def attempt(self, production: Callable[[], _T]) -> _T | None:
        """What the production reads. If it does not match, this backtracks and returns None."""
        position, nesting = self._position, self._nesting
        try:
            return production()
        except Mismatch:
            self._position, self._nesting = position, nesting
            return None

    def _read(self, terminal: re.Pattern[str], description: str | None = None) -> re.Match[str] | None:
        match = terminal.match(self.text, self._position)
        if match:
            self._advance(match.end())
        elif description:
            self._note_expected([description])
        return match

    def _next_prefix(self) -> str | None:
        if self._position in self._known_not_prefixed:
            return None
        match = self._names.prefix.match(self.text, self._position)
        assert match
        if self.text.startswith(":", match.end()) and not match[0].endswith("."):
            return match[0]
        # Scanning again from each token of `true-1true-1...` would take quadratic time.
        self._known_not_prefixed = range(*match.span())
        return None

    def _advance(self, end_of_token: int) -> None:
        interrupts.allow()
        gap = _SPACE_AND_COMMENTS.match(self.text, end_of_token)
        assert gap
        self._position = gap.end()
        if self._position > self.furthest:
            self.furthest = self._position
            self.expected.clear()

    def _note_expected(self, tokens: Collection[str]) -> None:
        if self._position == self.furthest:
            self.expected.update(tokens)

    def _count_bracket(self, symbol: str) -> None:
        if symbol in (")", "]", "}"):
            self._nesting -= 1
        elif symbol in ("(", "[", "{"):
            self._nesting += 1
            if self._nesting > MAX_NESTING:
                raise TooComplex(f"the query nests brackets more than {MAX_NESTING} deep, which is the limit")


def required(found: _T | None) -> _T:
    """For a token or a production that must come next."""
    if found is None:
        raise Mismatch
    return found


def zero_or_more(production: Callable[[], _T | None]) -> tuple[_T, ...]:
    found = []
    while (item := production()) is not None:
        found.append(item)
    return tuple(found)


def one_or_more(production: Callable[[], _T | None]) -> tuple[_T, ...]:
    return (required(production()), *zero_or_more(production))


def _unescape_codepoint(match: re.Match[str]) -> str:
    digits = match[1] or match[2]
    if not digits:
        return match[0]
    code = int(digits, 16)
    if code > sys.maxunicode or 0xD800 <= code <= 0xDFFF:
        raise syntax_errors.at(match.string, match.start(), "the escape of a Unicode character")
    return chr(code)
