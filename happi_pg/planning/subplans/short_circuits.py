"""Finds the outer joins that matter only where a COALESCE has not found its value yet.

    SELECT coalesce(s.x, t.x) FROM r LEFT JOIN s ON s.a = r.a LEFT JOIN t ON t.a = r.a

has the same answers, in every world, as

    SELECT coalesce(s.x, t.x) FROM r LEFT JOIN s ON s.a = r.a LEFT JOIN t ON t.a = r.a AND s.x IS NULL

A row that has its value then gets no further matches, so n such joins give n + 1 rows and not 2ⁿ.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence

from happi_pg.planning.subplans.operators import free_aliases
from happi_pg.planning.syntax import tree
from happi_pg.planning.syntax.tree import ColumnRef, Node


def earlier_arguments(
    parts: Sequence[Node], aliases: Collection[str], joined: set[str]
) -> list[tuple[Node, ...]] | None:
    """For each use of a join's `aliases` in these parts: the values that must all be NULL for it to be reached.

    Only values that the `joined` aliases already give are listed. None if there is a use that is always reached.
    """

    def uses(node: Node, earlier: tuple[Node, ...]) -> Iterator[tuple[Node, ...]]:
        if isinstance(node, ColumnRef):
            if node.table in aliases:
                yield earlier
        elif isinstance(node, tree.Call) and (node.namespace, node.function) == (None, "coalesce"):
            for argument in node.arguments:
                yield from uses(argument, earlier)
                if _cannot_fail(argument) and free_aliases([argument]) <= joined:
                    earlier = (*earlier, argument)
        else:
            for child in node.children():
                yield from uses(child, earlier)

    found = list(dict.fromkeys(earlier for part in parts for earlier in uses(part, ())))
    return found if found and all(found) else None


def _cannot_fail(value: Node) -> bool:
    """The value will be computed before the query's filters, which may be what protects it."""
    is_parsed_term = isinstance(value, tree.Call) and (value.namespace, value.function) == ("happi", "_parse")
    return isinstance(value, ColumnRef) or is_parsed_term
