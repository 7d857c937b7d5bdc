"""What a statement does when an earlier stage has no result for it.

That is harmless for a row which the query rejects, since PostgreSQL may do a look-up before a filter or a join. For
any other row the two statements have seen different rows, and to go on would give wrong answers. So in

    SELECT … FROM t, LATERAL (… t.a …) g WHERE t.b > 0

the look-up is

    coalesce($2 -> 1 -> key(t.a), CASE WHEN EXISTS (SELECT WHERE t.b > 0) THEN error END)
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from happi_pg.planning.staging.scopes import FromScope, Scopes
from happi_pg.planning.syntax import nodes, tree
from happi_pg.planning.syntax.tree import Node

_MESSAGE = "the query's rows differ from one of its statements to the next"
_HINT = (
    "Each function must give one value for the same arguments, and each LIMIT needs an ORDER BY that leaves no ties."
    " Otherwise store those rows in a table first."
)


@dataclass(frozen=True, slots=True)
class _Guard(tree.Abbreviation):
    predicate: Node
    scope: FromScope = field(compare=False)

    def expanded(self) -> Node:
        return self.predicate


@dataclass(frozen=True, slots=True)
class _Failure(tree.Abbreviation):
    """A jsonb: an error where all the guards hold, and NULL elsewhere."""

    guards: tuple[_Guard, ...]

    def expanded(self) -> Node:
        raised = nodes.call("happi._raise", nodes.text("0A000"), nodes.text(_MESSAGE), nodes.null(), nodes.text(_HINT))
        return nodes.guarded(nodes.cast(raised, "jsonb"), self.guards)


def checked(result: Node, membership: Sequence[tuple[FromScope, Node]]) -> Node:
    """`membership` is that of the call's Domain."""
    return nodes.call("coalesce", result, _Failure(tuple(_Guard(predicate, scope) for scope, predicate in membership)))


def within_domain(query: Node, scopes: Scopes) -> Node:
    """For the arguments of a call in these scopes. Its own domain has passed their guards."""

    def without_guards(failure: _Failure) -> Node:
        kept = tuple(guard for guard in failure.guards if not any(guard.scope is scope for scope in scopes))
        return replace(failure, guards=kept)

    return _changed(query, without_guards)


def tolerated(query: Node) -> Node:
    """For a stage of a recursive step, which gets its results by degrees."""
    return _changed(query, lambda _: nodes.null())


def _changed(node: Node, change: Callable[[_Failure], Node]) -> Node:
    return change(node) if isinstance(node, _Failure) else node.map_children(lambda child: _changed(child, change))
