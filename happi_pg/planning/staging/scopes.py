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

    def domain(self, columns: Sequence[Node], names: Sequence[str], scopes: Scopes) -> tuple[Node, bool]:
        """A query for all the values that some outer columns have where they are used, and perhaps for more.

        Also whether it reads a recursive query in whose own definition they are used.
        """
        query: Node = nodes.select(list(map(nodes.named, columns, names)))
        is_recursive = False
        for scope in reversed(scopes):
            if isinstance(scope, FromScope):
                query = self._for_each_row(query, names, scope)
            elif scope.definition.name in self.free(query).with_queries:
                query, is_recursive = scope.around(query), is_recursive or scope.is_own_definition
        return query, is_recursive

    def _for_each_row(self, query: Node, names: Sequence[str], scope: FromScope) -> Node:
        """Leaves out the sources that are not joined to those which the query needs: they would be a cross product."""
        needed = self.free(query).aliases & set(map(nodes.alias_of, scope.visible))
        if not needed:
            return query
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
        return nodes.select(
            [nodes.column("_o", name) for name in names],
            [*earlier, nodes.lateral(query, "_o"), *later],
            [predicate for predicate, aliases in uses if aliases <= needed],
        )
