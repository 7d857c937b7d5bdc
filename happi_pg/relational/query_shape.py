"""Describes the result of a SQL query for clients."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from happi_pg.relational.catalog import Catalog
from happi_pg.relational.parsing import aggregate_calls, operands
from happi_pg.relational.parsing.structure import Body, Query, Select
from happi_pg.relational.parsing.tokens import NUMBER, Token, Tokens, dotted_name, split, unwrapped, walk
from happi_pg.result_shape import ResultShape


class _Output(NamedTuple):
    """An item of the select list."""

    expression: Tokens
    label: str | None


def describe(query: Query, columns: list[str], catalog: Catalog, *, is_ordered: bool) -> ResultShape:
    return ResultShape(
        columns,
        is_ordered=is_ordered,
        has_limit=has_limit(query),
        distribution_columns=_distribution_columns(query, columns, catalog),
    )


def has_limit(query: Body) -> bool:
    """Looks through brackets around the whole query, as in `(SELECT a FROM t LIMIT 1)`, but into no subquery."""
    if not isinstance(query, Query):
        return False
    words = [token.key for token in query.limit_clause]
    return words not in ([], ["limit", "all"]) or has_limit(query.body)


def _distribution_columns(query: Query, columns: Sequence[str], catalog: Catalog) -> list[int]:
    """Returns the positions of the aggregates, provided that the query selects every key of its GROUP BY.

    SELECT city, count(*) FROM t GROUP BY city   ->  [1]
    SELECT count(*) FROM t GROUP BY city         ->  [], since two cities can have the same count
    """
    select = query.body
    while isinstance(select, Query):
        select = select.body
    # A star can stand for several columns, and then the positions differ.
    if not isinstance(select, Select) or len(select.targets) != len(columns):
        return []
    outputs = list(map(_output, select.targets, columns))
    if not all(_is_selected(unwrapped(key), outputs) for key in split(select.clauses.get("group", ()))):
        return []
    positions = [n for n, output in enumerate(outputs) if any(aggregate_calls.calls_in(output.expression))]
    # A set-returning function around an aggregate would give a group several rows in one world.
    if any(_calls_set_returning_function(outputs[position].expression, catalog) for position in positions):
        return []
    return positions


def _output(target: Tokens, column_name: str) -> _Output:
    expression, label = operands.without_label(target)
    # A label needs no AS. The last word is one if PostgreSQL has named the column after it.
    if label is None and operands.may_end_in_label(target) and target[-1].name == column_name:
        expression, label = target[:-1], column_name
    return _Output(unwrapped(expression), label)


def _is_selected(key: Tokens, outputs: Sequence[_Output]) -> bool:
    is_position = len(key) == 1 and key[0].kind == NUMBER
    return is_position or any(_is_key(output, key) for output in outputs)


def _is_key(output: _Output, key: Tokens) -> bool:
    """Whether the output is this key of GROUP BY itself, and not a value that several groups may share."""
    if _are_same(output.expression, key):
        return True
    key_name, output_name = _column_reference(key), _column_reference(output.expression)
    if key_name and output_name:
        # `city` and `t.city` are one column, but `t.city` and `u.city` are two.
        shorter = min(len(key_name), len(output_name))
        if key_name[-shorter:] == output_name[-shorter:]:
            return True
    # GROUP BY prefers a table's column to a label: `SELECT a / 2 AS a ... GROUP BY a` does not group by a / 2.
    is_label_shadowed = any(token.name == output.label for token, _ in walk(output.expression))
    return key_name == [output.label] and not is_label_shadowed


def _column_reference(expression: Tokens) -> list[str]:
    """Returns ["t", "city"] for `t.city`, and an empty list for anything but a column."""
    if not expression:
        return []
    parts = dotted_name(expression, 0)
    if parts[-1] is expression[-1] and all(part.is_name for part in parts):
        return [part.name for part in parts]
    return []


def _are_same(first: Tokens, second: Tokens) -> bool:
    """Compares two expressions, ignoring spaces and the case of unquoted names."""
    return len(first) == len(second) and all(map(_are_same_token, first, second))


def _are_same_token(first: Token, second: Token) -> bool:
    if first.is_name and second.is_name:
        return first.name == second.name
    return first.text == second.text and _are_same(first.items, second.items)


def _calls_set_returning_function(expression: Tokens, catalog: Catalog) -> bool:
    called = [token.name for token, after in walk(expression) if token.is_name and after.is_parenthesised]
    return any("set" in kinds for kinds in catalog.function_kinds(called).values())
