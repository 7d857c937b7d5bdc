"""*Subplans*: sources of a branch that hold other branches. lowering.py turns them into SQL.

They stay open until the whole query is known, since only then is it known which of their columns are used.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from happi_pg.planning.branches import Branch
from happi_pg.planning.syntax import nodes, references, tree
from happi_pg.planning.syntax.tree import ColumnRef, Node

# A union's column of lineage.
LINEAGE = "lineage"
# An outer join's own columns: whether the row is a match, and the match's one output if it has one.
FOUND, LABEL = "found", "label"


def nodes_of(branch: Branch) -> list[Node]:
    found: list[Node] = []

    def note(node: Node) -> Node:
        found.append(node)
        return node

    branch.mapped(note)
    return found


def free_aliases(parts: Iterable[Node]) -> set[str]:
    """The aliases that some SQL refers to and does not define itself."""
    used, defined = set[str](), set[str]()
    for node in (node for part in parts for node in part.walk()):
        if isinstance(node, ColumnRef):
            used.add(node.table)
        elif isinstance(node, tree.Select):
            defined.update(map(nodes.alias_of, node.sources))
        elif isinstance(node, tree.Table | tree.Subquery | tree.Values | tree.Subplan):
            defined.add(node.alias)
    return used - defined - {""}


def visible_aliases(sources: Iterable[Node]) -> set[str]:
    """The aliases whose columns the rest of a branch can use."""
    found = set()
    for source in sources:
        found.add(nodes.alias_of(source))
        if isinstance(source, OuterJoin):
            found |= visible_aliases(source.match.sources)
    return found


class Run(NamedTuple):
    """Outer joins of which at least one has a match, in each world that has their left row."""

    name: str
    length: int


@dataclass(frozen=True, eq=False)
class OuterJoin(tree.Subplan):
    """A left outer join of the sources before it.

    Each row gets its matches, and a NULL-padded row whose lineage is that none of them holds. The columns of the
    match's sources keep their names.
    """

    # Its predicates are the join's condition.
    match: Branch
    # Whether each row must be one row of the bag, as under an aggregate.
    keeps_bags: bool
    # Whether the match requires that an enclosing outer join has found its own.
    is_nested: bool = False
    run: Run | None = None

    def children(self) -> list[Node]:
        return nodes_of(self.match)

    def map_children(self, change: Callable[[Node], Node]) -> Node:
        return replace(self, match=self.match.mapped(change))

    @property
    def found(self) -> Node:
        """True in a match, and false or NULL in a padded row."""
        return nodes.column(self.alias, FOUND)

    @property
    def has_one_match_at_most(self) -> bool:
        """Whether the match has no source, or is one table whose key is equated with columns of the left side."""
        if len(self.match.sources) != 1:
            return not self.match.sources
        (source,) = self.match.sources
        alias, equated = nodes.alias_of(source), set()
        for sides in filter(None, map(references.sides_of_equality, self.match.where)):
            for own, other in (sides, sides[::-1]):
                if isinstance(own, ColumnRef) and isinstance(other, ColumnRef) and own.table == alias != other.table:
                    family = nodes.description(own).family
                    if family and family == nodes.description(other).family:
                        equated.add(own.name)
        return any(equated.issuperset(key) for key in nodes.keys_of(source))


@dataclass(frozen=True, eq=False)
class Union:
    """The rows of some branches, whose outputs are its columns."""

    branches: tuple[Branch, ...]
    # The places of the columns in which equal values are identical. Rows that agree in only such can be merged.
    comparable: frozenset[int]
    keeps_bags: bool
    # For a step of a path: whether the rows joined so far are to lose their exact repeats after it.
    removes_repeats: bool = False
    # Whether it must have one row for each value of all its columns, even of those that nothing uses.
    is_distinct: bool = False

    @functools.cached_property
    def parts(self) -> Sequence[Node]:
        return [node for branch in self.branches for node in nodes_of(branch)]

    @functools.cached_property
    def is_correlated(self) -> bool:
        return bool(free_aliases(self.parts))


@dataclass(frozen=True, eq=False)
class UnionScan(tree.Subplan):
    """One use of a union. Its columns are the terms v1, v2, … and LINEAGE."""

    union: Union

    def children(self) -> list[Node]:
        # Unions are shared, so a walk into each use of each could take exponential time.
        return list(self.union.parts) if self.union.is_correlated else []

    def map_children(self, change: Callable[[Node], Node]) -> Node:
        if not self.union.is_correlated:
            return self
        return replace(self, union=replace(self.union, branches=tuple(b.mapped(change) for b in self.union.branches)))
