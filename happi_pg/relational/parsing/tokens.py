"""SQL text to tokens, by PostgreSQL's own rules, with what stands in brackets grouped.

sqlglot's tokenizer splits operators that it does not know, and undoes the escapes of strings.
"""

from __future__ import annotations

import re
import string
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from happi_pg.planning.syntax import interrupts

_MAX_NAME_BYTES = 63

# A VALUE is not in the text. It stands for what the compiler has put in the place of a part of it.
WORD, QUOTED, STRING, NUMBER, OPERATOR, MARK, GROUP, VALUE = range(8)


def _letter_or(others: str) -> str:
    """All beyond ASCII is a letter. The class lists what it lacks, since a range so wide is slow to compile."""
    lacking = (c for c in map(chr, range(128)) if c not in string.ascii_letters + "_" + others)
    return f"[^{re.escape(''.join(lacking))}]"


_LETTER, _IN_TAG, _IN_WORD = _letter_or(""), _letter_or(string.digits), _letter_or(string.digits + "$")
_BLANK = r"[ \t\n\r\f\v]"
# Two strings with a line break between them are one.
_CONTINUED = rf"'(?:[ \t\f\v]|--[^\n\r]*)*[\n\r](?:{_BLANK}|--[^\n\r]*[\n\r])*'"
_PLAIN, _ESCAPED = rf"'(?:[^']|''|{_CONTINUED})*'", rf"'(?:[^'\\]|''|\\.|{_CONTINUED})*'"
_UESCAPE = rf"(?:{_BLANK}*(?i:uescape){_BLANK}*'(?P<escape>.)')?"


def _pattern(ordinary_string: str) -> re.Pattern[str]:
    return re.compile(
        rf"""(?P<placeholders>{_BLANK}+|--[^\n\r]*) | (?P<comment>/\*)
        | (?P<string>[eE]{_ESCAPED}|(?:[bBxX]|[uU]&){_PLAIN}|[nN]?{ordinary_string}
                     |(?P<tag>\$(?:{_LETTER}{_IN_TAG}*)?\$).*?(?P=tag))
        | (?P<quoted>[uU]&"(?P<escaped>(?:[^"]|"")*)"{_UESCAPE}|"(?:[^"]|"")*")
        | (?P<word>{_LETTER}{_IN_WORD}*)
        | (?P<number>0[xXoObB][0-9a-fA-F_]+|(?:[0-9][0-9_]*(?:\.(?!\.)[0-9_]*)?|\.[0-9][0-9_]*)(?:[eE][+-]?[0-9]+)?)
        | (?P<operator>(?:(?!--|/\*)[-~!@\#^&|`?+*/%<>=])+) | (?P<mark>::|:=|\$[0-9]{{1,9}}|.)""",
        re.VERBOSE | re.DOTALL,
    )


_PATTERNS = {True: _pattern(_PLAIN), False: _pattern(_ESCAPED)}
_KINDS = {"word": WORD, "quoted": QUOTED, "string": STRING, "number": NUMBER, "operator": OPERATOR, "mark": MARK}
_FOLD = str.maketrans("ABCDEFGHIJKLMNOPQRSTUVWXYZ", "abcdefghijklmnopqrstuvwxyz")


@dataclass(eq=False)
class Token:
    kind: int
    # As written. For a group, its opening bracket.
    text: str
    is_spaced: bool = True
    # The name that a word or a quoted identifier stands for.
    name: str = ""
    # A word in lower case, unless its place makes it a mere name; or the text of an operator or a mark.
    key: str = ""
    items: list[Token] = field(default_factory=list)
    # The structure of a subquery, once it is known, or the field of a VALUE.
    parsed: Any = None
    # Its offset in the text.
    start: int = 0

    @property
    def is_name(self) -> bool:
        return self.kind in (WORD, QUOTED)

    @property
    def is_parenthesised(self) -> bool:
        return self.kind == GROUP and self.text == "("

    @property
    def closing(self) -> str:
        return ")" if self.text == "(" else "]"

    @property
    def is_subquery(self) -> bool:
        if not (self.is_parenthesised and self.items):
            return False
        first, second = self.items[0], at(self.items, 1)
        if first.is_subquery:
            return second is NOTHING or second.key in _AFTER_OPERAND
        return first.key in ("select", "with") or (first.key == "values" and second.is_parenthesised)


Tokens = Sequence[Token]
NOTHING = Token(MARK, "")
_AFTER_OPERAND = ("union", "intersect", "except", "order", "limit", "offset", "fetch", "for")


def at(items: Tokens, place: int) -> Token:
    return items[place] if 0 <= place < len(items) else NOTHING


def tokenize(text: str, *, has_standard_strings: bool = True) -> list[Token]:
    """Takes any text. What is malformed is left for PostgreSQL to report."""
    open_lists: list[list[Token]] = [[]]
    for token in _flat(text, _PATTERNS[has_standard_strings]):
        items = open_lists[-1]
        if token.key in (")", "]") and len(open_lists) > 1:
            _spell_out_table(open_lists.pop())
            continue
        # After a dot or AS, even a reserved word is a name.
        if token.kind == WORD and at(items, len(items) - 1).key in (".", "as"):
            token.key = token.key if token.key in ("not", "materialized") and items[-1].key == "as" else ""
        items.append(token)
        if token.key in ("(", "["):
            token.kind, token.key = GROUP, ""
            open_lists.append(token.items)
    _spell_out_table(open_lists[0])
    return open_lists[0]


class Parameter(NamedTuple):
    """A $1 in a text."""

    number: int
    start: int
    end: int
    # Whether a bare literal in its place would run into its neighbour, or could not take its subscript.
    needs_brackets: bool


def parameters(text: str, *, has_standard_strings: bool) -> list[Parameter]:
    def is_parameter(token: Token) -> bool:
        return token.kind == MARK and token.text[1:].isdigit()

    def would_merge(neighbour: Token, *, is_spaced: bool) -> bool:
        if neighbour.kind == STRING or is_parameter(neighbour):
            return True
        return not is_spaced and (neighbour.kind in (WORD, NUMBER) or neighbour.text.endswith(("&", "'")))

    items, found = list(_flat(text, _PATTERNS[has_standard_strings])), []
    for place, token in enumerate(items):
        if is_parameter(token):
            before, after = at(items, place - 1), at(items, place + 1)
            merges = would_merge(before, is_spaced=token.is_spaced) or would_merge(after, is_spaced=after.is_spaced)
            end = token.start + len(token.text)
            found.append(Parameter(int(token.text[1:]), token.start, end, merges or after.key in ("[", ".")))
    return found


def _flat(text: str, pattern: re.Pattern[str]) -> Iterator[Token]:
    place, is_spaced = 0, False
    while match := pattern.match(text, place):
        interrupts.allow()
        group, written = match.lastgroup or "", match[0]
        if group in ("placeholders", "comment"):
            place, is_spaced = match.end() if group == "placeholders" else _end_of_comment(text, match.end()), True
            continue
        # An operator ends in + or - only if it has a character that standard SQL's do not.
        if group == "operator" and not re.search(r"[~!@#^&|`?%]", written):
            written = written.rstrip("+-") or written[0]
        token = Token(_KINDS[group], written, is_spaced, start=place)
        if group in ("operator", "mark"):
            token.key = written
        elif group == "word":
            token.name = token.key = _truncated(written.translate(_FOLD))
        elif group == "quoted":
            token.name = _truncated(_unquoted(match))
        yield token
        place, is_spaced = place + len(written), False


def _end_of_comment(text: str, place: int) -> int:
    depth = 1
    for match in re.compile(r"/\*|\*/").finditer(text, place):
        depth += 1 if match[0] == "/*" else -1
        if not depth:
            return match.end()
    return len(text)


def _truncated(name: str) -> str:
    return name.encode()[:_MAX_NAME_BYTES].decode(errors="ignore")


def _unquoted(match: re.Match[str]) -> str:
    if match["escaped"] is None:
        return match[0][1:-1].replace('""', '"')
    escape = re.escape(match["escape"] or "\\")
    return (
        re.sub(
            rf"{escape}(?:([0-9a-fA-F]{{4}})|\+(0[0-9a-fA-F]{{5}})|({escape}))",
            lambda found: found[3] or chr(int(found[1] or found[2], 16)),
            match["escaped"].replace('""', '"'),
        )
        .encode("utf-16", "surrogatepass")
        .decode("utf-16", "replace")
    )


def _spell_out_table(items: list[Token]) -> None:
    """TABLE t is SELECT * FROM t."""
    for place in reversed(range(len(items))):
        before = at(items, place - 1)
        starts_operand = before is NOTHING or before.is_subquery or before.key in (*_AFTER_OPERAND, "all", "distinct")
        # SEARCH and CYCLE end with the name of a column.
        starts_operand = starts_operand or at(items, place - 2).key in ("set", "using")
        after = at(items, place + 1)
        if items[place].key == "table" and starts_operand and after.is_name and after.key != "from":
            items[place : place + 1] = tokenize(" SELECT * FROM")


def depth(items: Tokens) -> int:
    found = 0
    while groups := [token for token in items if token.kind == GROUP]:
        found, items = found + 1, [token for group in groups for token in group.items]
    return found


def walk(items: Tokens, *, into_subqueries: bool = True) -> Iterator[tuple[Token, Token]]:
    """Every token with the one after it."""
    for place, token in enumerate(items):
        yield token, at(items, place + 1)
        if token.kind == GROUP and (into_subqueries or not token.is_subquery):
            yield from walk(token.items, into_subqueries=into_subqueries)


def split(items: Tokens, is_separator: Callable[[Token], bool] = lambda token: token.key == ",") -> list[Tokens]:
    pieces: list[list[Token]] = [[]]
    for token in items:
        if is_separator(token):
            pieces.append([])
        else:
            pieces[-1].append(token)
    return list(pieces) if items else []


def unwrapped(items: Tokens) -> Tokens:
    """Without brackets that only group."""
    while (
        len(items) == 1 and items[0].is_parenthesised and not items[0].is_subquery and len(split(items[0].items)) == 1
    ):
        items = items[0].items
    return items


def dotted_name(items: Tokens, start: int) -> list[Token]:
    """The names of a.b.c, of which the last may be a star."""
    parts = [items[start]]
    while at(items, start + 2 * len(parts) - 1).key == "." and start + 2 * len(parts) < len(items):
        parts.append(items[start + 2 * len(parts)])
    return parts
