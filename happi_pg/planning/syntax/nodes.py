"""Builders of the syntax tree in tree.py. They add the brackets that are needed, and text stays text."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

from happi_pg.planning.columns import Column
from happi_pg.planning.syntax import tree
from happi_pg.planning.syntax.printing import to_sql as to_sql
from happi_pg.planning.syntax.tree import ColumnRef, Operator, OrderBy, Select, as_operand
from happi_pg.planning.syntax.tree import Node as Node

# With more tables PostgreSQL's search is slow or, from 12, random, and then picks cross products.
# Explicit joins make it search this many at a time, in the order written.
MOST_PLANNED_TOGETHER = 8

# These look like functions, but belong to the grammar.
_KEYWORD_CALLS = ("ANY", "ROW", "coalesce", "greatest", "least", "nullif")


def name(text: str) -> tree.Name:
    return tree.Name.of(text)


def column(table: str | None, field: str) -> ColumnRef:
    return ColumnRef(table or "", field)


def described(alias: str, description: Column) -> ColumnRef:
    return ColumnRef(alias, description.name, description)


def description(node: ColumnRef) -> Column:
    return node.description or Column(node.name, "")


def table(
    namespace: str | None, relation: str, alias: str, keys: Sequence[Sequence[str]] = (), *, only: bool = False
) -> tree.Table:
    """`keys` are sets of columns in which no two rows agree."""
    return tree.Table(namespace, relation, alias, only, keys)


def keys_of(source: Node) -> Sequence[Sequence[str]]:
    return source.keys if isinstance(source, tree.Table) else ()


def alias_of(source: Node) -> str:
    if isinstance(source, tree.LeftJoin):
        return alias_of(source.source)
    return (
        source.alias if isinstance(source, tree.Table | tree.Subquery | tree.Values | tree.Named | tree.Subplan) else ""
    )


def verbatim(*parts: str | Node) -> Node:
    return tree.Verbatim(parts)


def text(value: str) -> Node:
    return tree.Literal(value, is_string=True)


def number(value: float) -> Node:
    return tree.Literal(repr(value), is_string=False)


def boolean(value: bool) -> Node:
    return tree.Boolean(value)


def true() -> Node:
    return tree.Boolean(True)


def false() -> Node:
    return tree.Boolean(False)


def null() -> Node:
    return tree.Null()


def star() -> Node:
    return tree.Star()


def cast(node: Node, type_name: str) -> Node:
    return tree.Cast(node, type_name)


def call(function: str, *arguments: Node, namespace: str | None = None) -> Node:
    """A call of a function by exactly this name, which sqlglot leaves alone. Without a schema it is pg_catalog's."""
    if not namespace:
        namespace, _, function = function.rpartition(".")
    if not namespace and function in _KEYWORD_CALLS:
        return tree.Call(None, function, arguments)
    return tree.Call(namespace or "pg_catalog", function, arguments)


def array(items: Iterable[Node], element_type: str) -> Node:
    node = tree.Array(tuple(items))
    return node if node.items else cast(node, f"{element_type}[]")


def row(items: Iterable[Node]) -> tree.Row:
    return tree.Row(tuple(items))


def parameter(position: int, type_name: str) -> Node:
    return cast(tree.Parameter(position), type_name)


def parenthesised(node: Node) -> Node:
    return tree.Parenthesised(node)


def binary(operator: Operator, left: Node, right: Node) -> Node:
    return tree.Operation(operator, (as_operand(left), as_operand(right)))


def fold(operator: Operator, operands: Sequence[Node]) -> Node:
    if len(operands) == 1:
        return as_operand(operands[0])
    return tree.Operation(operator, tuple(map(as_operand, operands)))


def _connect(operator: Operator, predicates: Sequence[Node], neutral: Node) -> Node:
    if len(predicates) <= 1:
        return predicates[0] if predicates else neutral
    return tree.Operation(operator, tuple(parenthesised(each) if _is_connective(each) else each for each in predicates))


def _is_connective(node: Node) -> bool:
    return isinstance(node, tree.Operation) and node.operator in (Operator.AND, Operator.OR)


def all_of(predicates: Iterable[Node]) -> Node:
    return _connect(Operator.AND, list(predicates), true())


def any_of(predicates: Iterable[Node]) -> Node:
    return _connect(Operator.OR, list(predicates), false())


def negate(predicate: Node) -> Node:
    return tree.Not(as_operand(predicate))


def equal(left: Node, right: Node) -> Node:
    return binary(Operator.EQ, left, right)


def one_of(value: Node, options: Sequence[Node]) -> Node:
    if len(options) == 1:
        return equal(value, options[0])
    return tree.In(as_operand(value), tuple(options)) if options else false()


def is_null(value: Node) -> Node:
    return tree.IsNull(as_operand(value))


def is_absent(value: Node) -> Node:
    """IS NULL would also hold for a row whose fields are all NULL."""
    return equal(call("num_nulls", value), number(1))


def is_not_null(value: Node) -> Node:
    return tree.IsNull(as_operand(value), is_negated=True)


def exists(query: Node) -> Node:
    return tree.Exists(query)


def case(*pairs: tuple[Node, Node], otherwise: Node | None = None, subject: Node | None = None) -> Node:
    return tree.Case(subject, tuple(tree.When(*pair) for pair in pairs), otherwise)


def guarded(value: Node, predicates: Sequence[Node], null: Node | None = None) -> Node:
    """NULL in the rows that the predicates reject. PostgreSQL may work a value out first, and fail on such a row."""
    return case((all_of(predicates), value), otherwise=null) if predicates else value


def with_estimate_kept(predicate: Node) -> Node:
    """A filter that PostgreSQL expects nearly all rows to pass.

    Without statistics it would guess 1 in 200, soon expect one row, and then choose nested loops.
    """
    return is_not_null(case((predicate, true())))


def with_estimate_cut(predicate: Node) -> Node:
    """A filter that PostgreSQL expects 1 row in 200 to pass. In the ON of a left join, it then expects no more rows."""
    return is_null(case((predicate, null()), otherwise=true()))


def element(values: Node, position: int) -> Node:
    return tree.Element(values, position)


def count_rows() -> Node:
    return call("count", star())


def named(node: Node, alias: str) -> Node:
    return tree.Named(node, alias)


def subquery(query: Node, alias: str | None = None, columns: Sequence[str] = ()) -> tree.Subquery:
    return tree.Subquery(query, alias or "", tuple(columns))


def select(
    outputs: Sequence[Node],
    sources: Sequence[Node] = (),
    where: Sequence[Node] = (),
    *,
    group_by: Sequence[Node] | None = None,
) -> Select:
    """Grouping by nothing makes one group, or none if there are no rows."""
    is_one_group = group_by is not None and not group_by
    if sources and isinstance(sources[0], tree.LeftJoin):
        sources = [subquery(select([]), "_none"), *sources]
    # After a comma, an outer join would see only the last source.
    has_outer_join = any(isinstance(source, tree.LeftJoin) for source in sources)
    return Select(
        tuple(outputs),
        tuple(sources),
        all_of(where) if where else None,
        tuple(group_by or ()),
        having=binary(Operator.GT, count_rows(), number(0)) if is_one_group else None,
        has_explicit_joins=has_outer_join or len(sources) > MOST_PLANNED_TOGETHER,
    )


def fence(query: Select) -> Select:
    """Makes a SELECT compute each output once, however often the enclosing query uses it."""
    return replace(query, is_fenced=True)


def union_all(queries: Sequence[Node]) -> Node:
    return queries[0] if len(queries) == 1 else tree.Union(tuple(queries), is_distinct=False)


def distinct_union(first: Node, second: Node) -> Node:
    return tree.Union((first, second), is_distinct=True)


def text_value(value: str) -> Node:
    """Typed, for the places where nothing else would say that it is text."""
    return cast(text(value), "text")


def constant_bytes(value: bytes) -> Node:
    return call("decode", text(value.hex()), text("hex"))


def plain_text(value: Node) -> Node:
    """In the default collation, since a recursive query's columns must keep theirs."""
    return tree.DefaultCollation(value)


def concatenate(parts: Sequence[Node]) -> Node:
    return fold(Operator.CONCAT, parts)


def lateral(query: Node, alias: str, columns: Sequence[str] = ()) -> tree.Subquery:
    return tree.Subquery(query, alias, tuple(columns), is_lateral=True)


def values(rows: Iterable[Sequence[Node]], alias: str, columns: Sequence[str]) -> Node:
    return tree.Values(tuple(map(row, rows)), alias, tuple(columns))


def with_recursive(query: Select, alias: str, columns: Sequence[str], definition: Node) -> Select:
    return replace(query, recursive=tree.WithQuery(alias, tuple(columns), definition))


def with_queries(query: Node, definitions: Sequence[tuple[str, Node]]) -> Node:
    if not definitions:
        return query
    return tree.With(tuple(tree.WithQuery(alias, (), body) for alias, body in definitions), query)


def followed_by(query: Node, clauses: Node) -> Node:
    return verbatim(query, " ", clauses)


def order(keys: Iterable[tuple[Node, str]]) -> OrderBy:
    """Each key comes with its direction, as SQL writes it."""
    return OrderBy(tuple(verbatim(key, f" {direction}".rstrip()) for key, direction in keys))


def window(function: Node, *partition_by: Node, order: OrderBy | None = None) -> Node:
    return tree.Window(function, partition_by, order)


def left_join(source: Node, on: Node) -> Node:
    return tree.LeftJoin(source, on)
