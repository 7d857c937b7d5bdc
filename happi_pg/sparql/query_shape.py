"""Describes the result of a SPARQL query for clients."""

from __future__ import annotations

from happi_pg.result_shape import ResultShape
from happi_pg.sparql.parsing import syntax_tree as tree


def describe(query: tree.Query, columns: list[str], *, is_ordered: bool) -> ResultShape:
    return ResultShape(
        columns,
        is_ordered=is_ordered,
        has_limit=has_limit(query),
        distribution_columns=_distribution_columns(query),
        is_ask=query.select is None,
    )


def has_limit(query: tree.Query) -> bool:
    return query.limit is not None or query.offset is not None


def _distribution_columns(query: tree.Query) -> list[int]:
    """Returns the positions of the aggregates, provided that the query selects every key of its GROUP BY."""
    selected = query.select.columns if query.select else ()
    if not all((key.variable or key.expression) in selected for key in query.group_by):
        return []
    return [
        position
        for position, column in enumerate(selected)
        if isinstance(column, tree.Bind) and _has_aggregate(column.expression)
    ]


def _has_aggregate(expression: tree.Expression) -> bool:
    if isinstance(expression, tree.Call):
        return any(map(_has_aggregate, expression.arguments))
    return isinstance(expression, tree.Aggregate)
