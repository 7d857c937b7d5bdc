"""Takes an expression apart just far enough: into its logic, its subqueries, and the names that may be columns."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from happi_pg.errors import Unsupported
from happi_pg.relational.parsing.tokens import (
    GROUP,
    MARK,
    NOTHING,
    NUMBER,
    OPERATOR,
    STRING,
    VALUE,
    Token,
    Tokens,
    at,
    dotted_name,
    tokenize,
    unwrapped,
)

COMPARISONS = ("=", "<>", "!=", "<", ">", "<=", ">=")
_AROUND_TESTS = ("and", "or", "not", "when", "then", "else", "end", ",")

# Reserved words that an operand follows.
_PREFIXES = frozenset(
    [
        "all",
        "and",
        "any",
        "array",
        "asymmetric",
        "both",
        "case",
        "distinct",
        "else",
        "for",
        "from",
        "ilike",
        "in",
        "leading",
        "like",
        "not",
        "or",
        "placing",
        "similar",
        "some",
        "symmetric",
        "then",
        "to",
        "trailing",
        "variadic",
        "when",
        "where",
    ]
)
# Other words that an operand follows, where they come after one.
_INFIXES = frozenset(["between", "by", "escape", "overlaps", "passing", "uescape", "value", "ref"])
# Functions that need no brackets.
VALUE_FUNCTIONS = frozenset(
    [
        "current_catalog",
        "current_date",
        "current_role",
        "current_schema",
        "current_time",
        "current_timestamp",
        "current_user",
        "localtime",
        "localtimestamp",
        "session_user",
        "user",
    ]
)
_NO_COLUMNS = VALUE_FUNCTIONS | {"true", "false", "null", "end"}
# The first argument of these is a keyword or a name.
_CASE_NESTING = {"case": 1, "end": -1}
_KEYWORD_FIRST = ("extract", "xmlelement", "xmlpi", "xmlparse", "xmlserialize")
_TYPE_STARTS = {"double": "precision", "time": "with", "timestamp": "with", "character": "varying", "bit": "varying"}


def operand_places(items: Tokens, caller: str = "") -> Iterator[int]:
    """Where a name stands that can only be a column or a table. `caller` is the word before the bracket."""
    place, expects_operand = 1 if caller in _KEYWORD_FIRST else 0, caller != "extract"
    if caller in ("xmlelement", "xmlpi"):
        place += 1
    while place < len(items):
        token, before = items[place], at(items, place - 1)
        if not token.is_name:
            is_operator_call = token.kind == GROUP and before.key == "operator"
            is_link = token.kind in (OPERATOR, MARK) and token.key not in ("::", ".") and before.key != "."
            expects_operand = is_link or is_operator_call
        elif token.key in _PREFIXES:
            # In IS NOT UNKNOWN, NOT BETWEEN and DAY TO SECOND a keyword follows.
            is_glue = token.key == "not" or (token.key == "to" and before.key != "similar")
            expects_operand = expects_operand if is_glue else True
        elif not expects_operand:
            expects_operand = token.key in _INFIXES or (token.key == "zone" and at(items, place - 2).key == "at")
        else:
            length = 2 * len(dotted_name(items, place)) - 1
            after = at(items, place + length)
            is_type = after.kind == STRING or after.key.removesuffix("out") == _TYPE_STARTS.get(token.key)
            is_form = caller == "normalize" and before.key == ","
            if not (
                is_type or is_form or after.is_parenthesised or after.key in ("=>", ":=") or token.key in _NO_COLUMNS
            ):
                yield place
            place, expects_operand = place + length - 1, False
        place += 1


def without_label(target: Tokens) -> tuple[Tokens, str | None]:
    """An item of a select list, and the name after its AS."""
    if len(target) > 2 and target[-2].key == "as":
        return target[:-2], target[-1].name
    return target, None


def without_direction(key: Tokens) -> tuple[Tokens, Tokens]:
    """An item of ORDER BY, and what follows its expression, such as DESC NULLS LAST."""
    end = len(key)
    if at(key, end - 2).key == "nulls" and key[-1].key in ("first", "last"):
        end -= 2
    if key[end - 1].key in ("asc", "desc"):
        end -= 1
    end = next((place for place in range(end) if key[place].key == "using"), end)
    return unwrapped(key[:end]), key[end:]


def may_end_in_label(target: Tokens) -> bool:
    """A label needs no AS. Only PostgreSQL can tell it from the last word of a type or a predicate."""
    last, before = target[-1], at(target, len(target) - 2)
    is_linked = before is NOTHING or (before.kind in (OPERATOR, MARK) and at(target, len(target) - 3).key != ".")
    return last.is_name and not is_linked


def outermost(items: Tokens) -> Iterator[int]:
    """The places outside any CASE, but for that of the AND of a BETWEEN."""
    cases = betweens = 0
    for place, token in enumerate(items):
        cases += _CASE_NESTING.get(token.key, 0)
        is_between = token.key == "between" and at(items, place + 1).key not in ("and", "or", *COMPARISONS)
        if not cases and is_between and place not in operand_places(items):
            betweens += 1
        elif not cases and betweens and token.key == "and":
            betweens -= 1
        elif not cases:
            yield place


def split_at(items: Tokens, *keys: str) -> list[Tokens]:
    places = [-1, *(place for place in outermost(items) if items[place].key in keys), len(items)]
    return [items[start + 1 : end] for start, end in pairwise(places)]


def sides_of_equality(items: Tokens) -> list[Tokens] | None:
    """All that binds more loosely than = is among these words."""
    loose = ("is", "isnull", "notnull", "not", "and", "or", "between", "any", "some", "all", *COMPARISONS)
    if [token.key for token in items if token.key in loose] != ["="]:
        return None
    sides = split_at(items, "=")
    # The = may be inside a CASE.
    return sides if len(sides) == 2 else None


def end_of_divisor(items: Tokens, start: int) -> int | None:
    """Where the operand after / or % ends. Signs, subscripts, casts and ^ bind more tightly than those."""
    place = start
    while at(items, place).key in ("+", "-"):
        place += 1
    if at(items, place).key == "case":
        place = next(n for n in outermost(items[place:])) + place + 1
    elif at(items, place).is_name:
        place = _end_of_name(items, place)
    elif at(items, place).kind in (GROUP, VALUE, NUMBER):
        place += 1
    else:
        return None
    while (token := at(items, place)).text == "[" or token.key in (".", "::"):
        place = place + 1 if token.kind == GROUP else _end_of_name(items, place + 1)
    return end_of_divisor(items, place + 1) if token.key == "^" else place


def _end_of_name(items: Tokens, start: int) -> int:
    """With a function's arguments, or a type's size."""
    end = start + 2 * len(dotted_name(items, start)) - 1
    is_double_precision = (items[start].key, at(items, end).key) == ("double", "precision")
    return end + 1 if is_double_precision or at(items, end).is_parenthesised else end


def is_compared_with_row(items: Tokens, subquery: int) -> bool:
    """Whether `ROW(...) operator` stands before the subquery at this place, which then gives a row."""
    end = subquery - 1
    if at(items, end - 1).key == "operator":
        end -= 1
    elif at(items, end).kind != OPERATOR:
        return False
    left = unwrapped(items[end - 1 : end]) if at(items, end - 2).key != "row" else items[end - 2 : end]
    return len(left) == 2 and left[0].key == "row" and left[1].is_parenthesised


class Predicate(NamedTuple):
    """EXISTS, or `left operator ANY`, or `left operator ALL`. IN is = ANY."""

    start: int
    end: int
    subquery: Token
    quantifier: str
    left: Tokens = ()
    operator: Tokens = ()
    is_negated: bool = False


def compared_number(items: Tokens, start: int, end: int) -> str | None:
    """The number that some tokens are compared with, if that is all that is done with them."""
    for operator, number, before, after in ((end, end + 1, start - 1, end + 2), (start - 1, start - 2, start - 3, end)):
        is_apart = all(
            at(items, place) is NOTHING or at(items, place).key in _AROUND_TESTS for place in (before, after)
        )
        if (
            is_apart
            and at(items, operator).key in COMPARISONS
            and re.fullmatch(r"[0-9]{1,18}(\.[0-9]*)?", at(items, number).text)
        ):
            return at(items, number).text
    return None


def predicate_at(items: Tokens, place: int) -> Predicate | None:
    """The predicate that ends with the subquery at this place, if it is part of one."""
    key, subquery = at(items, place - 1).key, items[place]
    if key == "exists":
        return Predicate(place - 1, place + 1, subquery, "exists")
    if key == "in":
        is_negated = at(items, place - 2).key == "not"
        end, operator = place - 1 - is_negated, list(tokenize("="))
    elif key in ("any", "some", "all"):
        is_negated = False
        is_long_operator = items[place - 2].kind == GROUP or at(items, place - 3).key == "not"
        end = place - 3 if is_long_operator else place - 2
        operator = list(items[end : place - 1])
    else:
        return None
    start = _start_of_operand(items, end, binds_loosely=operator[-1].key in (*COMPARISONS, "like", "ilike"))
    return Predicate(
        start, place + 1, subquery, "all" if key == "all" else "any", items[start:end], operator, is_negated
    )


def _start_of_operand(items: Tokens, end: int, *, binds_loosely: bool) -> int:
    unclear = ("is", "isnull", "notnull", "between", "like", "ilike", "similar", "in", "from", "for", *COMPARISONS)
    cases = 0
    for place in reversed(range(end)):
        token = items[place]
        is_boundary = token.key in (",", "=>", ":=", "and", "or", "not", "when", "then", "else", "case")
        if not cases and is_boundary and at(items, place - 1).key != "is":
            return place + 1
        if not cases and (token.key in unclear or (token.kind == OPERATOR and not binds_loosely)):
            raise Unsupported(
                f"{token.text} next to IN, ANY or ALL over uncertain rows is not supported without brackets",
                hint="Put brackets around the left operand.",
            )
        cases -= _CASE_NESTING.get(token.key, 0)
    return 0


def first_subquery(
    items: Tokens, is_wanted: Callable[[Token], bool]
) -> tuple[Tokens, int, Callable[[Tokens], Tokens]] | None:
    """The list that holds it, its place there, and a function that gives the whole with another list in its stead."""
    for place, token in enumerate(items):
        if token.is_subquery:
            if is_wanted(token):
                return items, place, lambda changed: changed
        elif token.kind == GROUP and (found := first_subquery(token.items, is_wanted)):
            inner, inner_place, rebuild = found

            def rebuilt(changed: Tokens, place: int = place, rebuild: Callable[[Tokens], Tokens] = rebuild) -> Tokens:
                return [*items[:place], replace(items[place], items=list(rebuild(changed))), *items[place + 1 :]]

            return inner, inner_place, rebuilt
    return None
