"""Finds the rows in which an expression's value is decided before a subquery of it is reached.

Each mark join of a subquery doubles a row, into one where it is true and one where it is false. In

    CASE WHEN EXISTS (…) THEN 1 WHEN EXISTS (…) THEN 2 END

the second is needed only where the first is false, so n of them give n + 1 rows and not 2ⁿ.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import takewhile

from happi_pg.relational.parsing import operands
from happi_pg.relational.parsing.tokens import GROUP, Token, Tokens, at, tokenize, unwrapped


def is_undecided(items: Tokens, is_open: Callable[[Tokens], bool]) -> Tokens:
    """A predicate that holds wherever the first part that `is_open` can matter, or no tokens if it always can."""
    items = unwrapped(items)
    disjuncts, conjuncts = operands.split_at(items, "or"), operands.split_at(items, "and")
    if len(disjuncts) > 1:
        parts, deciding = disjuncts, "TRUE"
    elif len(conjuncts) > 1:
        parts, deciding = conjuncts, "FALSE"
    else:
        parts, deciding = _conditions_of_case(items, is_open), "TRUE"
    earlier = list(takewhile(lambda part: not is_open(part), parts))
    if not earlier:
        return []
    # A CASE works them out in order, so each still protects the next from failing.
    choices = [
        token
        for part in earlier
        for token in (*tokenize(" WHEN"), Token(GROUP, "(", items=list(part)), *tokenize(f" IS {deciding} THEN false"))
    ]
    return [*tokenize("CASE"), *choices, *tokenize(" ELSE true END")]


def _conditions_of_case(items: Tokens, is_open: Callable[[Tokens], bool]) -> list[Tokens]:
    """Of a searched CASE that starts the expression: those whose result also comes before the first open part."""
    if (at(items, 0).key, at(items, 1).key) != ("case", "when"):
        return []
    conditions: list[Tokens] = []
    depth, start, condition = 0, 2, items[:0]
    for place, token in enumerate(items[2:], 2):
        # After a dot, any word is a column.
        key = "" if items[place - 1].key == "." else token.key
        if is_open([token]):
            return conditions
        if key == "case":
            depth += 1
        elif key == "end" and depth:
            depth -= 1
        elif key == "end":
            break
        elif key == "then" and not depth:
            condition = items[start:place]
        elif key in ("when", "else") and not depth:
            conditions.append(condition)
            start = place + 1
    # The open part is outside the CASE.
    return []
