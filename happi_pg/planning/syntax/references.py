"""Finds and replaces the columns that SQL refers to."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from sqlglot import exp

from happi_pg.planning.columns import Column
from happi_pg.planning.syntax import nodes
from happi_pg.planning.syntax.nodes import Node

# An alias and the name of one of its columns, or an empty name for its whole row.
ColumnKey = tuple[str, str]


def key_of(column: Node) -> ColumnKey:
    return column.text("table"), column.name


def columns_in(node: Node) -> dict[ColumnKey, Node]:
    found: dict[ColumnKey, Node] = {}
    for column in node.find_all(exp.Column, bfs=False):
        if column.table and not nodes.description(found.get(key_of(column), exp.Null())).type:
            found[key_of(column)] = column
    return found


def substitute(node: Node, places: Mapping[ColumnKey, Node]) -> Node:
    """Branches share their nodes, so this copies what it changes."""
    if isinstance(node, exp.Column):
        return places.get(key_of(node), node)
    if not places:
        return node

    def changed(value: Any) -> Any:
        if isinstance(value, list):
            items = [changed(item) for item in value]
            return value if all(new is old for new, old in zip(items, value, strict=True)) else items
        return substitute(value, places) if isinstance(value, exp.Expr) else value

    arguments = {name: changed(value) for name, value in node.args.items()}
    return node if all(arguments[name] is value for name, value in node.args.items()) else type(node)(**arguments)


def plain_column(node: Node) -> Node | None:
    """The column that a node is, perhaps as text. An author's own casts are verbatim, and do not count."""
    while isinstance(node, exp.Paren | exp.Collate) or (isinstance(node, exp.Cast) and node.to.text("kind") == "text"):
        node = node.this
    return node if isinstance(node, exp.Column) else None


def as_text(column: Node) -> Node:
    description = nodes.description(column)
    if description.is_recast:
        return nodes.plain_text(nodes.cast(column, "text"))
    return column if description.type == "text" else nodes.cast(column, "text")


def comparable(column: Node) -> Node:
    return as_text(column) if nodes.description(column).is_recast else column


def regrouped(column: Node, name: str) -> Column:
    """What `comparable` gives, as a column of a subquery."""
    own = nodes.description(column)
    return replace(own, name=name, type="text" if own.is_recast else own.type, is_recast=False)


def same_value(first: Node, second: Node) -> Node:
    """For two columns of one family. Integers are compared as they are, or their indexes would go unused."""
    if nodes.description(first).is_integer != nodes.description(second).is_integer:
        return nodes.equal(as_text(first), as_text(second))
    return nodes.equal(comparable(first), comparable(second))


def equated_literal(test: Node) -> tuple[Node, Node] | None:
    """The two sides of `column = literal`."""
    if isinstance(test, exp.EQ) and isinstance(test.expression, exp.Literal) and (column := plain_column(test.this)):
        return column, test.expression
    return None


def tested_for_a_value(test: Node) -> Node | None:
    """The column of `column IS NOT NULL`, or of a comparison with literals, which implies that."""
    if isinstance(test, exp.Not) and isinstance(test.this, exp.Is):
        return plain_column(test.this.this)
    return plain_column(test.this) if isinstance(test, exp.In) or equated_literal(test) else None


def is_null_constant(node: Node) -> bool:
    return isinstance(node, exp.Cast) and isinstance(node.this, exp.Null)


def may_be_null(node: Node) -> bool:
    column = plain_column(node)
    return not column or nodes.description(column).may_be_null
