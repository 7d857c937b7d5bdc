"""Reachability: SQL that hands a network's arcs to Python, and gets back the nodes that a start reaches.

A path `:a :p+ ?x`, or the same by WITH RECURSIVE, becomes

    SELECT r.node, r.walk
    FROM unnest(happi._reached_in((SELECT happi._network(array_agg(tail), array_agg(head), string_agg(derivation))
                                   FROM arcs), 'a', NULL)) r

An arc is a row (v1, v2, v3) of its tail, its head and its packed derivation. Nodes are of the type bytea. `walk` is a
node's lineage: a row for each of its paths if those are few, and otherwise one row with a reference to the network.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from happi_pg.planning import derivations, python_calls
from happi_pg.planning.compiled import PythonFunction
from happi_pg.planning.python_calls import HasStagedForm, PythonCall, or_failure
from happi_pg.planning.syntax import nodes, tree
from happi_pg.planning.syntax.tree import Node, Operator, Select

ARC = ["v1", "v2", "v3"]
MOST_ARCS_LISTED = 500
# Besides its nodes and its derivation.
_BYTES_PER_ARC = 64
_ARE_FEW = nodes.binary(Operator.LT, nodes.count_rows(), nodes.number(MOST_ARCS_LISTED))


def _first_few(arcs: Node) -> Node:
    every = nodes.select([nodes.star()], [nodes.subquery(arcs, "a", ARC)])
    return nodes.subquery(replace(every, limit=nodes.number(MOST_ARCS_LISTED)), "a")


def _collected() -> list[Node]:
    tail, head, label = derivations.term_columns(3)
    lengths = (nodes.call("octet_length", column) for column in (tail, head, label))
    size = nodes.fold(Operator.ADD, [nodes.number(_BYTES_PER_ARC), *lengths])
    labels = derivations.collected(label, size, limit="happi._limit_arcs")
    return [nodes.call("array_agg", tail), nodes.call("array_agg", head), labels]


@dataclass(frozen=True, slots=True)
class Network(PythonCall):
    """The id of the network of some arcs."""

    function = PythonFunction.NETWORK
    arcs: Node
    # If the nodes go by a NodeName: a checksum of their rows, since statements with other rows would number them anew.
    checksum: Node | None = None

    def call_key(self) -> Sequence[Node]:
        return [self.checksum] if self.checksum else []

    def arguments(self) -> Select:
        # Each column is both collected and measured.
        once = nodes.fence(nodes.select([nodes.star()], [nodes.subquery(self.arcs, "a", ARC)]))
        return nodes.select(_collected(), [nodes.subquery(once, "a")])

    def expanded(self) -> Node:
        """PostgreSQL works it out once, unless the arcs refer to an outer query, and only if it is needed."""
        arguments = self.arguments()
        network_id = or_failure(nodes.call("happi._network", *arguments.outputs), "int8")
        return nodes.subquery(replace(arguments, outputs=(network_id,)))

    def with_result(self, result: Node) -> Node:
        return nodes.cast(result, "int8")


@dataclass(frozen=True, slots=True)
class Reached(PythonCall, HasStagedForm):
    """A source with the columns `node` and `walk`, for what a start reaches in a Network."""

    function = PythonFunction.REACHED
    network: Node
    start: Node
    # An array of the only nodes that are wanted, or NULL for all.
    ends: Node
    alias: str
    # Just the arcs that the start can reach. Where those and their paths are few, the network is never read.
    nearby_arcs: Node | None = None
    # That of the network.
    checksum: Node | None = None

    def call_key(self) -> Sequence[Node]:
        return [self.checksum] if self.checksum else []

    def arguments(self) -> Select:
        return nodes.select([self.network, self.start, self.ends])

    def expanded(self) -> Node:
        found = or_failure(nodes.call("happi._reached_in", self.network, self.start, self.ends), "happi._reached[]")
        if self.nearby_arcs:
            found = nodes.call("coalesce", self._listed_if_few(self.nearby_arcs), found)
        return nodes.named(nodes.call("unnest", found), self.alias)

    def _listed_if_few(self, arcs: Node) -> Node:
        listed = or_failure(nodes.call("happi._listed_paths", *_collected(), self.start, self.ends), "happi._reached[]")
        listed = nodes.call("nullif", listed, nodes.array([nodes.cast(nodes.null(), "happi._reached")], ""))
        return nodes.subquery(nodes.select([nodes.case((_ARE_FEW, listed))], [_first_few(arcs)]))

    def staged(self) -> Node:
        """The stages of a path within a step would search without a limit, so that network is always read."""
        if self.nearby_arcs and isinstance(self.network, Network) and not python_calls.has_any(self.nearby_arcs):
            return _ReachedNearby(self.nearby_arcs, self.start, self.ends, self.alias, self.network.arguments())
        return replace(self, nearby_arcs=None)

    def with_result(self, result: Node) -> Node:
        return python_calls.records(result, "happi._reached", self.alias)


@dataclass(frozen=True, slots=True)
class _ReachedNearby(PythonCall):
    """The staged form of a Reached with nearby arcs. The network is listed only if Python asks for it."""

    function = PythonFunction.REACHED_NEARBY
    arcs: Node
    start: Node
    ends: Node
    alias: str
    network_arguments: Select

    def arguments(self) -> Select:
        return nodes.select([_ARE_FEW, *_collected(), self.start, self.ends], [_first_few(self.arcs)])

    def arguments_on_demand(self) -> Select:
        return self.network_arguments

    def expanded(self) -> Node:
        raise AssertionError("only stages have this call")

    def with_result(self, result: Node) -> Node:
        return python_calls.records(result, "happi._reached", self.alias)


def checksum(columns: Sequence[Node], source: Node) -> Node:
    """Of a source's distinct rows. Neither their order matters, nor which of two equal values a row has."""
    hashed = nodes.call("hash_record", nodes.call("ROW", *columns))
    return nodes.subquery(nodes.select([nodes.call("sum", hashed)], [source]))


@dataclass(frozen=True, slots=True)
class NodeName(tree.Abbreviation, HasStagedForm):
    """Names each of some distinct rows as a node, by numbering them."""

    columns: tuple[Node, ...]

    def expanded(self) -> Node:
        return nodes.call("int8send", nodes.window(nodes.call("row_number")))

    def staged(self) -> Node:
        order = nodes.order((column, "") for column in self.columns) if self.columns else None
        return nodes.call("int8send", nodes.window(nodes.call("row_number"), order=order))
