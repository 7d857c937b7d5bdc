"""*Branches*: select-project-join queries, each row of which is one derivation. A query becomes a union of them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import NamedTuple, TypeVar

from happi_pg.errors import TooComplex
from happi_pg.planning import shards
from happi_pg.planning.facts import Fact
from happi_pg.planning.syntax import interrupts, nodes, references
from happi_pg.planning.syntax.nodes import Node
from happi_pg.planning.syntax.references import ColumnKey
from happi_pg.planning.syntax.tree import ColumnRef, Select

MAX_BRANCHES = 256
MAX_TABLES = 4_000

B = TypeVar("B", bound="Branch")


class Condition(NamedTuple):
    """A semi-join: holds if one of its branches has a row that holds. When negated, an anti-join: holds if none has."""

    negated: bool
    # Subqueries that refer to the enclosing branch.
    branches: tuple[Branch, ...]
    # Columns that already hold the packed derivations of further branches, or NULL if there are none.
    listed: tuple[Node, ...] = ()

    @property
    def has_rows(self) -> Node:
        """Without regard to the rows' own conditions."""
        found = (nodes.exists(replace(branch, conditions=()).select([])) for branch in self.branches)
        return nodes.any_of([*map(nodes.is_not_null, self.listed), *found])


@dataclass(frozen=True)
class Branch:
    sources: tuple[Node, ...] = ()
    facts: tuple[Fact, ...] = ()
    where: tuple[Node, ...] = ()
    conditions: tuple[Condition, ...] = ()
    # Parts of a derivation that come packed: the facts along a path, or those behind a row of a view.
    lineage: tuple[Node, ...] = ()
    # The answer's columns, then any keys to sort by.
    outputs: tuple[Node, ...] = ()

    @property
    def is_plain(self) -> bool:
        return not (self.conditions or self.lineage)

    @property
    def is_certain(self) -> bool:
        """Whether it has the same rows in every world."""
        return self.is_plain and not self.facts

    @property
    def predicates(self) -> tuple[Node, ...]:
        return self.where

    @property
    def aliases(self) -> set[str]:
        return set(map(nodes.alias_of, self.sources))

    @property
    def columns(self) -> dict[ColumnKey, ColumnRef]:
        """All that it refers to."""
        found: dict[ColumnKey, ColumnRef] = {}

        def note(node: Node) -> Node:
            found.update(references.columns_in(node))
            return node

        self.mapped(note)
        return found

    def with_nested(self) -> Iterator[Branch]:
        yield self
        for condition in self.conditions:
            for branch in condition.branches:
                yield from branch.with_nested()

    def also(self: B, *predicates: Node) -> B:
        return replace(self, where=self.where + predicates)

    def provided(self: B, *conditions: Condition) -> B:
        return replace(self, conditions=self.conditions + conditions)

    def then(self: B, other: B) -> B:
        """Joins a branch that may refer to this one. The outputs stay this one's."""
        return replace(
            self,
            sources=self.sources + other.sources,
            facts=self.facts + other.facts,
            where=self.where + other.where,
            conditions=self.conditions + other.conditions,
            lineage=self.lineage + other.lineage,
        )

    def mapped(self, change: Callable[[Node], Node]) -> Branch:
        """Applies a function to all of its SQL."""
        conditions = (
            Condition(c.negated, tuple(branch.mapped(change) for branch in c.branches), tuple(map(change, c.listed)))
            for c in self.conditions
        )
        return Branch(
            tuple(map(change, self.sources)),
            tuple(fact.mapped(change) for fact in self.facts),
            tuple(map(change, self.predicates)),
            tuple(conditions),
            tuple(map(change, self.lineage)),
            tuple(map(change, self.outputs)),
        )

    def select(self, outputs: Sequence[Node], *, group_by: Sequence[Node] | None = None) -> Select:
        # Without any match a positive condition could hold in no world.
        possible = [condition.has_rows for condition in self.conditions if not condition.negated]
        return shards.select(outputs, self.sources, [*self.predicates, *possible], group_by)


def too_complex() -> TooComplex:
    return TooComplex(
        f"the query has more than {MAX_BRANCHES} branches or {MAX_TABLES} joined tables, which are the limits",
        hint="Each operand of a UNION is a branch, and each use of a view counts all its tables. Split the query.",
    )


class Aliases:
    """Gives out names that are unique within a statement."""

    def __init__(self) -> None:
        self._numbers = count(1)

    def __call__(self, prefix: str) -> str:
        interrupts.allow()
        number = next(self._numbers)
        if number > MAX_TABLES:
            raise too_complex()
        return f"{prefix}{number}"
