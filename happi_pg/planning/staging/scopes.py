"""What a subquery can see of the queries around it, and the values that its outer references can have."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from happi_pg.planning.syntax import interrupts, nodes, references, tree
from happi_pg.planning.syntax.references import ColumnKey
from happi_pg.planning.syntax.tree import ColumnRef, Node, Select


class FromScope(NamedTuple):
    """Of an enclosing SELECT: the sources that the subquery can see, and what narrows their rows."""

    visible: Sequence[Node]
    later_tables: Sequence[Node] = ()
    predicates: Sequence[Node] = ()


@dataclass
class WithScope:
    # For a subquery inside a recursive query's own definition, this changes once all of that has been rewritten.
    definition: tree.WithQuery
    is_recursive: bool = False
    is_own_definition: bool = False

    def around(self, query: Node) -> Node:
        rows = nodes.select([nodes.star()], [nodes.subquery(query, "_q")])
        if self.is_recursive:
            return nodes.with_recursive(rows, self.definition.name, self.definition.columns, self.definition.query)
        return tree.With((self.definition,), rows)


# Outermost first.
Scopes = tuple[FromScope | WithScope, ...]


class Free(NamedTuple):
    """What a node refers to without defining it."""

    columns: dict[ColumnKey, ColumnRef]
    with_queries: frozenset[str]

    @property
    def aliases(self) -> set[str]:
        return {alias for alias, _ in self.columns}

    def without(self, aliases: Iterable[str] = (), with_queries: Iterable[str] = ()) -> Free:
        bound = set(aliases)
        columns = {key: column for key, column in self.columns.items() if key[0] not in bound}
        return Free(columns, self.with_queries.difference(with_queries))


def _together(parts: Iterable[Free]) -> Free:
    columns, names = dict[ColumnKey, ColumnRef](), frozenset[str]()
    for part in parts:
        columns.update(part.columns)
        names |= part.with_queries
    return Free(columns, names)


def sees_earlier_sources(source: Node) -> bool:
    return source.is_lateral if isinstance(source, tree.Subquery) else not isinstance(source, tree.Table)


class _Narrowing(NamedTuple):
    """The part of a FromScope that decides which values some of its columns have."""

    earlier: Sequence[Node]
    later: Sequence[Node]
    predicates: Sequence[Node]


class Domain(NamedTuple):
    # Gives all the values that some outer columns have where they are used, and perhaps more.
    query: Node
    # Whether it reads a recursive query in whose own definition they are used.
    is_recursive: bool
    # Predicates for the place of their use. If the present rows pass them all, the query must have had their values.
    membership: Sequence[tuple[FromScope, Node]]


class Resolver:
    def __init__(self) -> None:
        # Each node is kept so that no other can get its id.
        self._known: dict[int, tuple[Free, Node]] = {}

    def free(self, node: Node) -> Free:
        if id(node) not in self._known:
            interrupts.allow()
            self._known[id(node)] = self._free(node), node
        return self._known[id(node)][0]

    def _free(self, node: Node) -> Free:
        match node:
            case ColumnRef(table=alias) if alias:
                return Free({references.key_of(node): node}, frozenset())
            case tree.Table(namespace=None, name=name) | tree.Name(text=name):
                return Free({}, frozenset({name}))
            case tree.With(definitions=definitions):
                return _together(map(self.free, node.children())).without(with_queries=[d.name for d in definitions])
            case Select():
                return self._free_in_select(node)
        return _together(map(self.free, node.children()))

    def _free_in_select(self, select: Select) -> Free:
        aliases = list(map(nodes.alias_of, select.sources))
        blind = {id(source) for source in select.sources if not sees_earlier_sources(source)} | {id(select.recursive)}
        found = _together(
            self.free(child) if id(child) in blind else self.free(child).without(aliases) for child in select.children()
        )
        return found.without(with_queries=[select.recursive.name]) if select.recursive else found

    def with_definitions(self, query: Node, scopes: Scopes) -> Node:
        """The query together with the WITH queries that it reads."""
        for scope in reversed(scopes):
            if isinstance(scope, WithScope) and scope.definition.name in self.free(query).with_queries:
                query = scope.around(query)
        return query

    def outer_columns(self, query: Node, scopes: Scopes) -> list[ColumnRef]:
        visible = {nodes.alias_of(each) for scope in scopes if isinstance(scope, FromScope) for each in scope.visible}
        columns = self.free(self.with_definitions(query, scopes)).columns
        return [columns[key] for key in sorted(columns) if key[0] in visible]

    def domain(self, columns: Sequence[Node], names: Sequence[str], scopes: Scopes) -> Domain:
        query: Node = nodes.select(list(map(nodes.named, columns, names)))
        is_recursive, membership = False, []
        for scope in reversed(scopes):
            if isinstance(scope, WithScope):
                if scope.definition.name in self.free(query).with_queries:
                    query, is_recursive = scope.around(query), is_recursive or scope.is_own_definition
            elif narrowing := self._narrowing(query, scope):
                earlier, later, predicates = narrowing
                outputs = [nodes.column("_o", name) for name in names]
                query = nodes.select(outputs, [*earlier, nodes.lateral(query, "_o"), *later], predicates)
                if predicates:
                    membership.append((scope, nodes.exists(nodes.select([], later, predicates))))
        return Domain(query, is_recursive, membership)

    def _narrowing(self, query: Node, scope: FromScope) -> _Narrowing | None:
        """Leaves out the sources that are not joined to those which the query needs: they would be a cross product."""
        needed = self.free(query).aliases & set(map(nodes.alias_of, scope.visible))
        if not needed:
            return None
        sources = {nodes.alias_of(source): source for source in (*scope.visible, *scope.later_tables)}
        uses = [(predicate, self.free(predicate).aliases & sources.keys()) for predicate in scope.predicates]
        while True:
            reached = needed.union(
                *(aliases for _, aliases in uses if aliases & needed),
                *(self.free(sources[alias]).aliases & sources.keys() for alias in needed),
            )
            if reached == needed:
                break
            needed = reached
        earlier, later = (
            [s for s in each if nodes.alias_of(s) in needed] for each in (scope.visible, scope.later_tables)
        )
        return _Narrowing(earlier, later, [predicate for predicate, aliases in uses if aliases <= needed])
