"""Calls of count, sum, min, max and avg. Only PostgreSQL can tell which function such a name means."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from happi_pg.relational.parsing.tokens import GROUP, Tokens, at, dotted_name, split

_NAMES = ("count", "sum", "min", "max", "avg")


@dataclass(frozen=True)
class AggregateCall:
    """`name(DISTINCT argument ORDER BY order) FILTER (WHERE filter)`."""

    # The whole call, as written.
    tokens: Tokens
    # The name as written, with any schema.
    function: Tokens
    name: str
    is_distinct: bool
    # None for the star of count(*).
    argument: Tokens | None
    order: list[Tokens]
    filter: Tokens | None


def call_at(items: Tokens, start: int) -> AggregateCall | None:
    """The call that starts at this place, unless it is that of a window function or an ordered-set aggregate."""
    if not items[start].is_name or at(items, start - 1).key == ".":
        return None
    *schema, function = dotted_name(items, start)
    opening = start + 2 * len(schema) + 1
    bracket, end = at(items, opening), opening + 1
    if function.name not in _NAMES or not bracket.is_parenthesised or not bracket.items:
        return None
    predicate = None
    if at(items, end).key == "filter" and at(items, end + 1).is_parenthesised:
        _where, *predicate = items[end + 1].items
        end += 2
    if at(items, end).key in ("over", "within"):
        return None
    quantifier = bracket.items[0].key
    listed = bracket.items[1:] if quantifier in ("all", "distinct") else bracket.items
    argument, *order_by = split(listed, lambda token: token.key == "order")
    if len(split(argument)) != 1:
        return None
    return AggregateCall(
        items[start:end],
        items[start:opening],
        function.name,
        is_distinct=quantifier == "distinct",
        argument=None if [token.key for token in argument] == ["*"] else argument,
        order=split(order_by[0][1:]) if order_by else [],
        filter=predicate,
    )


def calls_in(items: Tokens) -> Iterator[AggregateCall]:
    """Those of an expression, outside its subqueries."""
    for place, token in enumerate(items):
        if call := call_at(items, place):
            yield call
        if token.kind == GROUP and not token.is_subquery:
            yield from calls_in(token.items)
