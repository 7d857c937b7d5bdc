"""SQL for one use of the graph's table: its cells, its id and its probability."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

from sqlglot import exp

from happi_pg.planning import nodes
from happi_pg.planning.nodes import Node
from happi_pg.sparql.schema import Column, GraphSchema

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")


@dataclass(frozen=True)
class Cell:
    table: str
    column: Column
    # Whether it is a subject or an object.
    is_node: bool = False

    @property
    def raw(self) -> Node:
        return nodes.column(self.table, self.column.name)

    @property
    def text(self) -> Node:
        node = self.raw if self.column.type == "text" else nodes.cast(self.raw, "text")
        return nodes.plain_text(node) if self.column.needs_collation else node

    def equals(self, other: Cell) -> Node:
        # Integers are compared as they are, or their indexes would go unused.
        if self.column.is_integer and other.column.is_integer:
            return nodes.equal(self.raw, other.raw)
        return nodes.equal(self.text, other.text)

    def is_one_of(self, cells: Sequence[str]) -> Node:
        if self.column.is_integer:
            return nodes.one_of(self.raw, [nodes.number(int(c)) for c in cells if _INTEGER.fullmatch(c)])
        return nodes.one_of(self.text, [nodes.text(cell) for cell in cells])


@dataclass(frozen=True)
class Fact:
    alias: str
    graph: GraphSchema
    # For subject, predicate and object: the cells that the pattern allows, or None for any.
    allowed: tuple[tuple[str, ...] | None, ...]

    def may_be(self, other: Fact | Group) -> bool:
        """Whether one row could match both patterns."""
        return isinstance(other, Fact) and all(
            a is None or b is None or set(a) & set(b) for a, b in zip(self.allowed, other.allowed, strict=True)
        )

    @property
    def source(self) -> Node:
        return nodes.table(self.graph.namespace, self.graph.table, self.alias)

    @property
    def cells(self) -> list[Cell]:
        return [Cell(self.alias, column, column != self.graph.predicate) for column in self.graph.terms]

    @property
    def raw_id(self) -> Node:
        return nodes.column(self.alias, self.graph.id.name)

    @property
    def id(self) -> Node:
        return self._as(self.graph.id, "int8")

    @property
    def prob(self) -> Node:
        if self.graph.prob.type == "float4":
            return nodes.call("happi._as_shown", nodes.column(self.alias, self.graph.prob.name))
        return self._as(self.graph.prob, "float8")

    @property
    def is_possible(self) -> Node:
        return nodes.binary(exp.NEQ, nodes.column(self.alias, self.graph.prob.name), nodes.number(0))

    def _as(self, column: Column, type_name: str) -> Node:
        node = nodes.column(self.alias, column.name)
        return node if column.type == type_name else nodes.cast(node, type_name)


@dataclass(frozen=True)
class Group:
    """A subquery whose rows stand in for facts, and share none with the rest of the query."""

    alias: str

    def may_be(self, other: Fact | Group) -> bool:
        return False

    @property
    def id(self) -> Node:
        return nodes.column(self.alias, "id")

    raw_id = id

    @property
    def prob(self) -> Node:
        return nodes.column(self.alias, "prob")
