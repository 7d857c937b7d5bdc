"""One use of an uncertain table: SQL for the id and the probability of its row."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace

from happi_pg.planning.columns import Column
from happi_pg.planning.writing import nodes
from happi_pg.planning.writing.nodes import Node


@dataclass(frozen=True)
class Fact:
    alias: str
    # An int8 that no other fact of the answer has.
    id: Node
    prob: Node
    # None for a group of rows that stands in for a fact, and shares none with the rest of the query.
    table: Hashable = None
    # For some of the table's columns, the only values that the query allows.
    allowed: Mapping[str, frozenset[str]] = field(default_factory=dict)
    # The bytes that go before the probability, if they are not simply the id's.
    packed_id: Node | None = None
    # For a live view: the id as an index holds it, and tests that find the changed rows where none does.
    indexed_id: Node | None = None
    look_ups: tuple[Node, ...] = ()

    def may_be(self, other: Fact) -> bool:
        """Whether one row could be both."""
        shared = self.allowed.keys() & other.allowed.keys()
        is_same_table = self.table is not None and self.table == other.table
        return is_same_table and all(self.allowed[name] & other.allowed[name] for name in shared)

    @property
    def cell(self) -> list[Node]:
        return [self.packed_id or nodes.call("int8send", self.id), nodes.call("float8send", self.prob)]

    def mapped(self, change: Callable[[Node], Node]) -> Fact:
        return replace(
            self, id=change(self.id), prob=change(self.prob), packed_id=self.packed_id and change(self.packed_id)
        )


def probability(alias: str, column: Column) -> Node:
    node = nodes.column(alias, column.name)
    if column.type in ("float4", "real"):
        return nodes.call("happi._as_shown", node)
    return node if column.type in ("float8", "double precision") else nodes.cast(node, "float8")
