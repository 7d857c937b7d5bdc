"""Finds the outer joins that matter only where an expression's value is still open.

    SELECT coalesce(s.x, t.x) FROM r LEFT JOIN s ON s.a = r.a LEFT JOIN t ON t.a = r.a

has the same answers, in every world, as

    SELECT coalesce(s.x, t.x) FROM r LEFT JOIN s ON s.a = r.a LEFT JOIN t ON t.a = r.a AND s.x IS NULL

A row that has its value then gets no further matches, so n such joins give n + 1 rows and not 2ⁿ. A CASE is decided
likewise by a WHEN that holds, OR by true, AND by false, and `||` or arithmetic by NULL.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence

from happi_pg.planning.subplans.operators import free_aliases
from happi_pg.planning.syntax import nodes, tree
from happi_pg.planning.syntax.tree import ColumnRef, Node, Operator

# Predicates that must all hold for a part of an expression to matter.
Path = tuple[Node, ...]

_HARMLESS_NODES = (
    tree.Harmless,
    tree.Literal,
    tree.Boolean,
    tree.Null,
    tree.Parenthesised,
    tree.DefaultCollation,
    tree.Not,
    tree.IsNull,
    tree.Case,
    tree.When,
)
_HARMLESS_OPERATORS = (Operator.AND, Operator.OR, Operator.EQ)
_HARMLESS_CALLS = (
    (None, "coalesce"),
    (None, "greatest"),
    (None, "least"),
    ("happi", "_parse"),
    ("pg_catalog", "num_nulls"),
)


def paths_to_uses(parts: Sequence[Node], aliases: Collection[str], joined: set[str]) -> list[Path] | None:
    """For each use of a join's `aliases` in these parts: its path, as far as the `joined` aliases already tell.

    None if there is a use that always matters.
    """

    def is_known(value: Node) -> bool:
        return cannot_fail(value) and set() < free_aliases([value]) <= joined

    def in_turn(values: Sequence[Node], are_open: Sequence[Node], path: Path, *, is_lazy: bool) -> Iterator[Path]:
        """Unless `is_lazy`, PostgreSQL works out every value, which a skipped join's NULLs must not make fail."""
        further = path
        for value, is_open in zip(values, are_open, strict=True):
            yield from uses(value, further if is_lazy or cannot_fail(value) else path)
            if is_known(value):
                further = (*further, is_open)

    def in_case(case: tree.Case, path: Path) -> Iterator[Path]:
        for choice in case.choices:
            condition = nodes.equal(case.subject, choice.condition) if case.subject else choice.condition
            yield from uses(condition, path)
            if is_known(condition):
                yield from uses(choice.result, (*path, _is_true(condition)))
                path = (*path, nodes.negate(_is_true(condition)))
            else:
                yield from uses(choice.result, path)
        if case.otherwise:
            yield from uses(case.otherwise, path)

    def uses(node: Node, path: Path) -> Iterator[Path]:
        match node:
            case ColumnRef(table=alias):
                if alias in aliases:
                    yield path
            case tree.Call(None, "coalesce", values):
                yield from in_turn(values, list(map(nodes.is_absent, values)), path, is_lazy=True)
            case tree.Case():
                yield from in_case(node, path)
            case tree.Operation(Operator.OR, values):
                yield from in_turn(values, [nodes.negate(_is_true(each)) for each in values], path, is_lazy=False)
            case tree.Operation(Operator.AND, values):
                are_open = [nodes.call("coalesce", each, nodes.true()) for each in values]
                yield from in_turn(values, are_open, path, is_lazy=False)
            case tree.StrictChain():
                values = tuple(node.children())
                yield from in_turn(values, list(map(nodes.is_not_null, values)), path, is_lazy=False)
            case _:
                for child in node.children():
                    yield from uses(child, path)

    found = list(dict.fromkeys(path for part in parts for path in uses(part, ())))
    return found if found and all(found) else None


def _is_true(predicate: Node) -> Node:
    return nodes.call("coalesce", predicate, nodes.false())


def cannot_fail(value: Node) -> bool:
    """Whether it may be computed before the query's filters, which may be what protects it."""
    return all(map(_is_harmless, value.walk()))


def _is_harmless(node: Node) -> bool:
    match node:
        case ColumnRef(table=alias):
            # Without an alias, it belongs to a subquery.
            return bool(alias)
        case tree.Operation(operator):
            return operator in _HARMLESS_OPERATORS
        case tree.Call(namespace, function):
            return (namespace, function) in _HARMLESS_CALLS
        case tree.Cast(value, type_name):
            return type_name == "text" or isinstance(value, tree.Null)
    return isinstance(node, _HARMLESS_NODES)
