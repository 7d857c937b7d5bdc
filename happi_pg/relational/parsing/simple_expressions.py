"""Recognises the few forms of expression that a query with subplans is planned by.

See planning/subplans/short_circuits.py. Whatever is not recognised is simply left as it was written.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from happi_pg.relational.parsing import operands
from happi_pg.relational.parsing.tokens import (
    GROUP,
    MARK,
    NOTHING,
    NUMBER,
    STRING,
    VALUE,
    Token,
    Tokens,
    at,
    dotted_name,
    unwrapped,
)

# Those of one level bind equally tightly.
_LEVEL_OF_OPERATOR = {"||": 1, "+": 2, "-": 2, "*": 3}
_HARMLESS_KEYS = frozenset(
    [
        *operands.COMPARISONS,
        *(",", "||", "and", "or", "not", "is", "isnull", "notnull", "null", "true", "false", "in", "between"),
        *("any", "all", "distinct", "case", "when", "then", "else", "end"),
    ]
)
_TYPES_OF_CONSTANTS = ("int", "integer", "bigint", "smallint", "numeric", "boolean", "date", "character", "bpchar")
_HARMLESS_FUNCTIONS = ("coalesce", "nullif", "greatest", "least", "lower", "upper", "length")


class Case(NamedTuple):
    # Empty in the searched form.
    subject: Tokens
    # Each has a condition and its result.
    choices: list[tuple[Tokens, Tokens]]
    otherwise: Tokens
    length: int


def case_at(items: Tokens, start: int) -> Case | None:
    if items[start].key != "case" or (length := next(operands.outermost(items[start:]), 0) + 1) == 1:
        return None
    inner = items[start + 1 : start + length - 1]
    marks = [place for place in operands.outermost(inner) if inner[place].key in ("when", "then", "else")]
    subject, *parts = (inner[first + 1 : end] for first, end in pairwise([-1, *marks, len(inner)]))
    otherwise = parts.pop() if len(parts) % 2 else ()
    return Case(subject, list(zip(parts[::2], parts[1::2], strict=True)), otherwise, length)


def chain(items: Tokens) -> tuple[list[Tokens], list[Token]] | None:
    """The operands and operators of the likes of `a + b * c`. Brackets around each operand would change nothing."""
    terms = operands.split_at(items, *_LEVEL_OF_OPERATOR)
    if len(terms) == 1 or not all(map(_binds_tightly, terms)):
        return None
    operators = [items[place] for place in operands.outermost(items) if items[place].key in _LEVEL_OF_OPERATOR]
    # A view's definition has `(a + b) + c`.
    first = unwrapped(terms[0])
    inner = None if first is terms[0] else chain(first)
    if inner and {_LEVEL_OF_OPERATOR[each.key] for each in inner[1]} == {_LEVEL_OF_OPERATOR[operators[0].key]}:
        return [*inner[0], *terms[1:]], [*inner[1], *operators]
    return terms, operators


def _binds_tightly(term: Tokens) -> bool:
    if not term or term[-1].kind == MARK:
        return False
    # A string binds as a number does, with any casts after it.
    operand = [replace(term[0], kind=NUMBER), *term[1:]] if term[0].kind == STRING else term
    return operands.end_of_divisor(operand, 0) == len(term)


def columns_if_harmless(items: Tokens) -> list[list[Token]] | None:
    """The dotted name of each column, if no values of those could make the expression fail. A VALUE is one too."""
    found: list[list[Token]] = []
    columns, place = set(operands.operand_places(items)), 0
    while place < len(items):
        token, length = items[place], 1
        if place in columns or token.kind == VALUE:
            found.append(dotted_name(items, place))
            length = 2 * len(found[-1]) - 1
        elif token.is_parenthesised and not token.is_subquery:
            # A view's definition has `= ANY (ARRAY[…])` for IN.
            is_list = at(items, place - 1).key in ("any", "all") and [t.key for t in token.items] == ["array", ""]
            inner = columns_if_harmless(token.items[1].items if is_list else token.items)
            if inner is None:
                return None
            found += inner
        elif token.key == "::" and _is_harmless_cast(at(items, place - 1), at(items, place + 1).key):
            length = 3 if at(items, place + 2).key == "varying" else 2
        elif not _is_harmless(token, at(items, place - 1), at(items, place + 1)):
            return None
        place += length
    return found


def _is_harmless_cast(value: Token, type_name: str) -> bool:
    """Any value has a text, a constant is cast once for all rows, and `(x IS NULL)::int` is how flags are counted."""
    inner = unwrapped([value])
    last_words = [token.key for token in inner[-3:]]
    is_null_test = last_words[-2:] == ["is", "null"] or last_words == ["is", "not", "null"]
    is_constant = len(inner) == 1 and (inner[0].kind in (NUMBER, STRING) or inner[0].key == "null")
    return type_name in ("text", "varchar") or ((is_null_test or is_constant) and type_name in _TYPES_OF_CONSTANTS)


def _is_harmless(token: Token, before: Token, after: Token) -> bool:
    if token.key in _HARMLESS_FUNCTIONS:
        return after.kind == GROUP
    if token.key in ("like", "ilike", "~~", "~~*"):
        return after.kind == STRING and "\\" not in after.text
    if token.key == "-":
        is_sign = before is NOTHING or before.key in (*operands.COMPARISONS, ",", "when", "then", "else")
        return is_sign and after.kind == NUMBER
    if token.key == "from":
        return before.key == "distinct"
    return token.kind in (NUMBER, STRING) or token.key in _HARMLESS_KEYS
