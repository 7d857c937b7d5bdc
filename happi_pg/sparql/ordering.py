"""ORDER BY, LIMIT and OFFSET, which act on the list of answers and not inside each world."""

from __future__ import annotations

from collections.abc import Sequence

from sqlglot import exp

from happi_pg.planning import nodes
from happi_pg.planning.nodes import Node
from happi_pg.sparql import derivations, expressions
from happi_pg.sparql.algebra import Query
from happi_pg.sparql.branches import Branch

_RANK = "_rank"


def grouped(query: Query, branches: Sequence[Branch], aggregates: Sequence[Node]) -> Node:
    """A row for each answer. A key need not be selected, so an answer ranks where its first derivation does."""
    if not query.order:
        return derivations.by_answer(derivations.all_listed(branches, query.variables), query.variables, aggregates)

    def keys(branch: Branch) -> list[Node]:
        terms = (expressions.term(key.expression, branch.bindings) for key in query.order)
        return [nodes.named(nodes.call("happi._sort_key", term), f"k{n}") for n, term in enumerate(terms)]

    rows = nodes.union_all([derivations.listed(branch, query.variables, keys(branch)) for branch in branches])
    order = nodes.order([(nodes.column(None, f"k{n}"), key.descending) for n, key in enumerate(query.order)])
    rank = nodes.named(exp.Window(this=nodes.call("dense_rank"), order=order, over="OVER"), _RANK)
    first_rank = nodes.named(nodes.call("min", nodes.column(None, _RANK)), _RANK)
    ranked = nodes.select([exp.Star(), rank], [nodes.subquery(rows, "r")])
    return derivations.by_answer(ranked, query.variables, [*aggregates, first_rank])


def arranged(query: Query, statement: Node, alias: str) -> Node:
    """Orders and cuts a SELECT from the rows of `grouped`. Ties go by the terms, so that pages do not overlap."""
    names = [_RANK] * bool(query.order) + derivations.term_names(query.variables)
    if names and (query.order or query.is_cut):
        statement.set("order", nodes.order([(nodes.column(alias, name), False) for name in names]))
    if query.limit is not None:
        statement.set("limit", exp.Limit(expression=nodes.number(query.limit)))
    if query.offset:
        statement.set("offset", exp.Offset(expression=nodes.number(query.offset)))
    return statement
