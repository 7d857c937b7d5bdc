"""Finds and replaces the columns that SQL refers to."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from happi_pg.planning.columns import Column
from happi_pg.planning.syntax import nodes, tree
from happi_pg.planning.syntax.tree import ColumnRef, Node, Operator

# An alias and the name of one of its columns, or an empty name for its whole row.
ColumnKey = tuple[str, str]


def key_of(column: ColumnRef) -> ColumnKey:
    return column.table, column.name


def columns_in(node: Node) -> dict[ColumnKey, ColumnRef]:
    """The qualified ones. Of several references to a column, one that knows its type is preferred."""
    found: dict[ColumnKey, ColumnRef] = {}
    for column in node.walk():
        if isinstance(column, ColumnRef) and column.table:
            known = found.get(key_of(column))
            if not (known and known.description and known.description.type):
                found[key_of(column)] = column
    return found


def substitute(node: Node, places: Mapping[ColumnKey, Node]) -> Node:
    def changed(node: Node) -> Node:
        return places.get(key_of(node), node) if isinstance(node, ColumnRef) else node.map_children(changed)

    return changed(node) if places else node


def plain_column(node: Node) -> ColumnRef | None:
    """The column that a node is, perhaps as text. An author's own casts are verbatim, and do not count."""
    while isinstance(node, tree.Parenthesised | tree.DefaultCollation) or (
        isinstance(node, tree.Cast) and node.type == "text"
    ):
        node = node.value
    return node if isinstance(node, ColumnRef) else None


def as_text(column: ColumnRef) -> Node:
    description = nodes.description(column)
    if description.is_recast:
        return nodes.plain_text(nodes.cast(column, "text"))
    return column if description.type == "text" else nodes.cast(column, "text")


def comparable(column: ColumnRef) -> Node:
    return as_text(column) if nodes.description(column).is_recast else column


def regrouped(column: ColumnRef, name: str) -> Column:
    """What `comparable` gives, as a column of a subquery."""
    own = nodes.description(column)
    return replace(own, name=name, type="text" if own.is_recast else own.type, is_recast=False)


def same_value(first: ColumnRef, second: ColumnRef) -> Node:
    """For two columns of one family. Integers are compared as they are, or their indexes would go unused."""
    if nodes.description(first).is_integer != nodes.description(second).is_integer:
        return nodes.equal(as_text(first), as_text(second))
    return nodes.equal(comparable(first), comparable(second))


def conjuncts(predicate: Node | None) -> Sequence[Node]:
    match predicate:
        case None:
            return ()
        case tree.Operation(Operator.AND, operands):
            return operands
    return (predicate,)


def sides_of_equality(predicate: Node) -> tuple[Node, Node] | None:
    match predicate:
        case tree.Operation(Operator.EQ, (left, right)):
            return left, right
    return None


def equated_literal(predicate: Node) -> tuple[ColumnRef, tree.Literal] | None:
    """The two sides of `column = literal`."""
    match predicate:
        case tree.Operation(Operator.EQ, (left, tree.Literal() as literal)) if column := plain_column(left):
            return column, literal
    return None


def limited_to_constants(predicate: Node) -> ColumnRef | None:
    """The column of `column = literal` or `column IN (...)`."""
    if isinstance(predicate, tree.In):
        return plain_column(predicate.value)
    pair = equated_literal(predicate)
    return pair[0] if pair else None


def required_not_null(predicate: Node) -> ColumnRef | None:
    """The column of `column IS NOT NULL`, or of a comparison with constants, which implies that."""
    if isinstance(predicate, tree.IsNull) and predicate.is_negated:
        return plain_column(predicate.value)
    return limited_to_constants(predicate)


def is_null_constant(node: Node) -> bool:
    return isinstance(node, tree.Cast) and isinstance(node.value, tree.Null)


def may_be_null(node: Node) -> bool:
    column = plain_column(node)
    return not column or nodes.description(column).may_be_null
