"""Tells whether a query's answers are distributions, and of which columns.

They are if its outermost SELECT has aggregates and names its groups in full. Then a group has at most one row in any
world, so the probabilities of its rows may be added up. The server has accepted the query by now, and where a parser
here cannot read it there is merely no histogram.
"""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import sqlglot
from sqlglot import exp

from happi_pg.client.commands.questions import Question
from happi_pg.errors import HappiError
from happi_pg.sparql.parsing import query_parser, syntax_tree

_MAY_AGGREGATE = re.compile(r"\b(count|sum|min|max|avg)\b", re.IGNORECASE)
_SET_FUNCTIONS = (exp.GenerateSeries, exp.Explode, exp.Unnest)


class _Aggregation(NamedTuple):
    # For each output column.
    is_aggregate: list[bool]
    has_limit: bool


def find(question: Question, columns: list[str]) -> dict[str, Any] | None:
    if not _MAY_AGGREGATE.search(question.text):
        return None
    try:
        found = _in_sql(question.text) if question.graph is None else _in_sparql(question.text)
    except (sqlglot.errors.SqlglotError, HappiError, RecursionError, ValueError):
        return None
    if not found or not any(found.is_aggregate) or len(found.is_aggregate) != len(columns):
        return None
    return {
        "aggregates": [place for place, it_is in enumerate(found.is_aggregate) if it_is],
        "hasLimit": found.has_limit,
    }


def _gives(output: exp.Expr, key: exp.Expr) -> bool:
    """Whether the output is this key of GROUP BY itself, and not something that several groups may share."""
    given = output.unalias()
    if key == given or not isinstance(key, exp.Column):
        return key == given
    name = key.name.lower()
    if isinstance(given, exp.Column) and given.name.lower() == name:
        return not (key.table and given.table) or key.table.lower() == given.table.lower()
    # GROUP BY prefers a table's column to an output of the same name.
    is_shadowed = any(column.name.lower() == name for column in given.find_all(exp.Column))
    return not key.table and output.alias.lower() == name and not is_shadowed


def _in_sql(text: str) -> _Aggregation | None:
    whole = sqlglot.parse_one(text, read="postgres")
    select = whole.unnest()
    if not isinstance(select, exp.Select):
        return None

    def is_aggregate(output: exp.Expr) -> bool:
        calls = output.find_all(exp.AggFunc)
        return any(call.parent_select is select and not call.find_ancestor(exp.Window) for call in calls)

    def is_selected(key: exp.Expr) -> bool:
        return key.is_int or any(_gives(output, key) for output in select.selects)

    group = select.args.get("group")
    if group and not all(map(is_selected, group.expressions)):
        return None
    # A function that returns a set would give a group several rows in one world.
    if any(is_aggregate(output) and output.find(*_SET_FUNCTIONS) for output in select.selects):
        return None
    has_limit = any(part.args.get(clause) for part in (whole, select) for clause in ("limit", "offset"))
    return _Aggregation(list(map(is_aggregate, select.selects)), has_limit)


def _has_aggregate(expression: syntax_tree.Expression) -> bool:
    if isinstance(expression, syntax_tree.Call):
        return any(map(_has_aggregate, expression.arguments))
    return isinstance(expression, syntax_tree.Aggregate)


def _in_sparql(text: str) -> _Aggregation | None:
    query = query_parser.parse(text)
    columns = query.select.columns if query.select else ()
    if not all((key.variable or key.expression) in columns for key in query.group_by):
        return None
    is_aggregate = [isinstance(column, syntax_tree.Bind) and _has_aggregate(column.expression) for column in columns]
    return _Aggregation(is_aggregate, query.limit is not None or query.offset is not None)
