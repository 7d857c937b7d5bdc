"""SQL for the cells of one use of the graph's table."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from happi_pg.planning.columns import Column
from happi_pg.planning.syntax import nodes, references
from happi_pg.planning.syntax.nodes import Node
from happi_pg.planning.syntax.tree import ColumnRef

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")


@dataclass(frozen=True)
class Cell:
    table: str
    column: Column
    # Whether it is a subject or an object.
    is_node: bool = False

    @property
    def raw(self) -> ColumnRef:
        return nodes.described(self.table, replace(self.column, family="term", may_be_null=False))

    @property
    def text(self) -> Node:
        return references.as_text(self.raw)

    def equals(self, other: Cell) -> Node:
        return references.same_value(self.raw, other.raw)

    def is_one_of(self, cells: Sequence[str]) -> Node:
        if self.column.is_integer:
            return nodes.one_of(self.raw, [nodes.number(int(c)) for c in cells if _INTEGER.fullmatch(c)])
        return nodes.one_of(self.text, [nodes.text(cell) for cell in cells])
