"""Takes ORDER BY, LIMIT and OFFSET off the outermost query. They act on the list of answers, and not in each world.

    SELECT a FROM r ORDER BY b DESC LIMIT 3

becomes `SELECT a, b FROM r`, with one column for the answer and one sort key. planning/order_by.py applies the rest.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from happi_pg.errors import Unsupported
from happi_pg.planning.plans import LimitClause, SortKey
from happi_pg.planning.syntax import nodes
from happi_pg.planning.syntax.nodes import Node
from happi_pg.relational import table_references, verbatim
from happi_pg.relational.catalog import refusal
from happi_pg.relational.parsing import operands, skeletons
from happi_pg.relational.parsing.structure import Query, Select
from happi_pg.relational.parsing.tokens import GROUP, NUMBER, Token, Tokens, tokenize
from happi_pg.relational.projections import Projection
from happi_pg.relational.scopes import Scope
from happi_pg.relational.translation import Translator


class Outermost(NamedTuple):
    # Their fields are the answer's columns, then any keys to sort by.
    projections: Sequence[Projection]
    width: int
    order: Sequence[SortKey]
    limit_clause: LimitClause | None
    keeps_ties: bool


def translate(query: Query, translator: Translator) -> Outermost:
    scope = Scope()
    # Brackets around the whole change nothing.
    while (
        isinstance(inner := query.body, Query)
        and (inner.order or inner.limit_clause)
        and not (query.order or query.limit_clause)
    ):
        scope, query = scope.defining(query.with_queries, is_recursive=query.is_recursive), inner
    limit = _limit_clause(query, scope.defining(query.with_queries, is_recursive=query.is_recursive), translator)
    keeps_ties = any(token.key == "ties" for token in query.limit_clause)
    if table_references.is_uncertain(query, scope, translator.catalog):
        return Outermost(*_uncertain(query, scope, translator), limit, keeps_ties)
    if translator.wants_expected:
        # An expected sum of no rows is 0, where PostgreSQL's own is NULL.
        with suppress(Unsupported):
            return Outermost(*_uncertain(query, scope, translator), limit, keeps_ties)
    if not (query.order or query.limit_clause):
        projections = translator.subquery(query, scope)
        return Outermost(projections, len(projections[0].fields), [], None, False)
    # PostgreSQL's own order ranks the rows, and so the answers.
    unlimited = [token for token in query.tokens if keeps_ties or token not in query.limit_clause]
    numbered = skeletons.query_around(
        "SELECT *, pg_catalog.row_number() OVER () FROM", Token(GROUP, "(", items=unlimited), "_rows"
    )
    projection = translator.as_written(numbered, scope)
    width = len(projection.fields) - 1
    return Outermost(
        [projection], width, [SortKey(width, "")] if query.order else [], None if keeps_ties else limit, False
    )


def _limit_clause(query: Query, scope: Scope, translator: Translator) -> LimitClause | None:
    if table_references.is_uncertain(query.limit_clause, scope, translator.catalog):
        raise refusal("a subquery in LIMIT or OFFSET", "Give a number.")

    def rewrite(items: Tokens, place: int, _caller: Token) -> tuple[verbatim.Parts, int] | None:
        return ([translator.writer.expression([items[place]], scope)], 1) if items[place].is_subquery else None

    def expression(items: Tokens) -> Node | None:
        return nodes.verbatim("(", *verbatim.written(items, rewrite), ")") if items else None

    if not query.limit_clause:
        return None
    count, offset = _count_and_offset(query.limit_clause)
    return LimitClause(tuple(verbatim.written(query.limit_clause, rewrite)), expression(count), expression(offset))


def _count_and_offset(clause: Tokens) -> tuple[Tokens, Tokens]:
    """From LIMIT {count | ALL}, OFFSET start [ROW | ROWS] and FETCH {FIRST | NEXT} [count] {ROW | ROWS} …"""
    parts: dict[str, list[Token]] = {}
    for token in clause:
        if token.key in ("limit", "offset", "fetch"):
            current = parts[token.key] = []
        elif token.key not in ("all", "row", "rows", "only", "with", "ties"):
            current.append(token)
    count = (parts["fetch"][1:] or tokenize("1")) if "fetch" in parts else parts.get("limit", [])
    return count, parts.get("offset", [])


def _uncertain(query: Query, scope: Scope, translator: Translator) -> tuple[list[Projection], int, list[SortKey]]:
    plain = replace(query, order=[], limit_clause=())
    projections = translator.projections(plain, scope, is_outermost=True)
    names = [field.name for field in projections[0].fields]
    order, keys = [], list[Tokens]()
    for expression, after in map(operands.without_direction, query.order):
        first, direction = expression[0], verbatim.as_text(after)
        if len(expression) == 1 and first.name in names:
            order.append(SortKey(names.index(first.name), direction))
        elif len(expression) == 1 and first.kind == NUMBER:
            if translator.spelled_stars:
                raise refusal("ORDER BY a position after a * that leaves out a probability", "Name the column.")
            order.append(SortKey(int(first.text.replace("_", "")) - 1, direction))
        else:
            order.append(SortKey(len(names) + len(keys), direction))
            keys.append(expression)
    if not keys:
        return projections, len(names), order
    body = query.body
    while isinstance(body, Query):
        body = body.body
    if not isinstance(body, Select):
        raise refusal("ORDER BY a column that a * leaves out of a set operation", "Name the columns.")
    projections = translator.projections(plain, scope, is_outermost=True, keys=keys)
    # A key that is one of the columns needs no ranking of derivations.
    same = [_same_column(projections, len(names), len(names) + n) for n in range(len(keys))]
    if None in same:
        return projections, len(names), order
    order = [
        key if key.position < len(names) else SortKey(same[key.position - len(names)] or 0, key.direction)
        for key in order
    ]
    return (
        [Projection(projection.branch, projection.fields[: len(names)]) for projection in projections],
        len(names),
        order,
    )


def _same_column(projections: Sequence[Projection], width: int, position: int) -> int | None:
    def is_same(other: int) -> bool:
        return all(
            nodes.to_sql(projection.fields[other].value) == nodes.to_sql(projection.fields[position].value)
            for projection in projections
        )

    return next(filter(is_same, range(width)), None)
