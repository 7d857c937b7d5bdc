"""One use of an uncertain table: SQL for the id and the probability of its row."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from happi_pg import packing
from happi_pg.planning.columns import Column, Dependence
from happi_pg.planning.syntax import nodes
from happi_pg.planning.syntax.nodes import Node
from happi_pg.planning.syntax.tree import Operator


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
    # Whether those bytes hold the row's name, which may have any length.
    is_named: bool = False
    # For a live view: the id as an index holds it, and predicates that find the changed rows where none does.
    indexed_id: Node | None = None
    look_ups: tuple[Node, ...] = ()
    # Alternatives first. Each comes with the label that the rows which it ties together share, or NULL.
    dependences: tuple[tuple[Dependence, Node], ...] = ()

    def _may_agree(self, other: Fact, names: Collection[str]) -> bool:
        shared = self.allowed.keys() & other.allowed.keys() & set(names)
        is_same_table = self.table is not None and self.table == other.table
        return is_same_table and all(self.allowed[name] & other.allowed[name] for name in shared)

    def may_be(self, other: Fact) -> bool:
        """Whether one row could be both."""
        return self._may_agree(other, self.allowed)

    def ties_to(self, other: Fact) -> list[Dependence]:
        """The ways in which its row could depend on another row that is the other."""
        return [dependence for dependence, _ in self.dependences if self._may_agree(other, dependence.names)]

    @property
    def cell(self) -> list[Node]:
        marks = [
            _mark(packing.ONE_OF if each.is_exclusive else packing.SAME_AS, label) for each, label in self.dependences
        ]
        return [*marks, self.packed_id or nodes.call("int8send", self.id), nodes.call("float8send", self.prob)]

    def mapped(self, change: Callable[[Node], Node]) -> Fact:
        return replace(
            self,
            id=change(self.id),
            prob=change(self.prob),
            packed_id=self.packed_id and change(self.packed_id),
            dependences=tuple((dependence, change(label)) for dependence, label in self.dependences),
        )


def _mark(kind: float, label: Node) -> Node:
    cell = nodes.concatenate([nodes.call("int8send", label), nodes.constant_bytes(packing.mark(kind)[8:])])
    return nodes.call("coalesce", cell, nodes.constant_bytes(b""))


def labelled(alias: str, dependences: Sequence[Dependence], slot: int = 0) -> tuple[tuple[Dependence, Node], ...]:
    def label(dependence: Dependence) -> Node:
        hashed = nodes.number(1)
        for column in dependence.columns:
            hashed = _hashed(nodes.column(alias, column.name), column, hashed)
        return nodes.call("int8xor", hashed, nodes.number(slot << packing.SLOT_SHIFT)) if slot else hashed

    return tuple((dependence, label(dependence)) for dependence in dependences)


def _hashed(value: Node, column: Column, seed: Node) -> Node:
    """Equal values give one hash, whatever the settings. The types' own hashes collide by design, as 1 and -1 do."""
    if column.is_integer:
        return nodes.call("happi._hash", nodes.call("int8send", nodes.cast(value, "int8")), seed)
    if column.type == "uuid":
        return nodes.call("happi._hash", nodes.call("uuid_send", value), seed)
    if column.type in ("real", "double precision"):
        # Adding zero makes -0 into 0. NaN has a sign too.
        number, nan = (
            nodes.binary(Operator.ADD, nodes.cast(value, "float8"), nodes.number(0)),
            nodes.cast(nodes.text("NaN"), "float8"),
        )
        number = nodes.case((nodes.equal(number, nan), nan), otherwise=number)
        return nodes.call("happi._hash", nodes.call("float8send", number), seed)
    if re.fullmatch(r"date|bytea|time(stamp)?(\([0-9]\))? with(out)? time zone", column.type):
        return nodes.call(
            "happi._hash", nodes.call("array_send", nodes.array([nodes.cast(value, column.type)], "")), seed
        )
    if column.unsized_type == "numeric":
        value = nodes.call("trim_scale", value)
    return nodes.call("hashtextextended", nodes.plain_text(nodes.cast(value, "text")), seed)


def probability(alias: str, column: Column) -> Node:
    node = nodes.column(alias, column.name)
    if column.type == "real":
        return nodes.call("happi._as_shown", node)
    return node if column.type == "double precision" else nodes.cast(node, "float8")
