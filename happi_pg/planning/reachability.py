"""SQL that hands a network's arcs to Python, and gets back the nodes that a start reaches.

An arc is a row (v1, v2, v3) of its tail, its head and its packed derivation. Nodes are of the type bytea.
A node comes back with each of its paths if those are few, and otherwise once, with a reference to the network.
"""

from __future__ import annotations

from dataclasses import replace

from happi_pg.planning import derivations
from happi_pg.planning.syntax import nodes
from happi_pg.planning.syntax.nodes import Node
from happi_pg.planning.syntax.tree import Operator

ARC = ["v1", "v2", "v3"]
MOST_ARCS_LISTED = 500
# Besides its nodes and its derivation.
_BYTES_PER_ARC = 64


def _or_failure(value: Node, type_name: str) -> Node:
    return nodes.call("coalesce", value, nodes.cast(nodes.call("happi._fail"), type_name))


def _collected() -> list[Node]:
    tail, head, label = derivations.term_columns(3)
    lengths = (nodes.call("octet_length", column) for column in (tail, head, label))
    size = nodes.fold(Operator.ADD, [nodes.number(_BYTES_PER_ARC), *lengths])
    labels = derivations.collected(label, size, limit="happi._limit_arcs")
    return [nodes.call("array_agg", tail), nodes.call("array_agg", head), labels]


def network(arcs: Node) -> Node:
    """Its id. PostgreSQL works that out once, unless the arcs refer to an outer query, and only if it is needed."""
    kept = _or_failure(nodes.call("happi._network", *_collected()), "int8")
    # Each column is both collected and measured.
    once = nodes.fence(nodes.select([nodes.star()], [nodes.subquery(arcs, "a", ARC)]))
    return nodes.subquery(nodes.select([kept], [nodes.subquery(once, "a")]))


def reached(network_id: Node, start: Node, ends: Node | None) -> Node:
    """An array of happi._reached."""
    return _or_failure(nodes.call("happi._reached_in", network_id, start, ends or nodes.null()), "happi._reached[]")


def listed_if_few(arcs: Node, start: Node, ends: Node | None) -> Node:
    """The same from just the arcs that the start can reach, or NULL if those or their paths are many."""
    listed = _or_failure(
        nodes.call("happi._listed_paths", *_collected(), start, ends or nodes.null()), "happi._reached[]"
    )
    listed = nodes.call("nullif", listed, nodes.array([nodes.cast(nodes.null(), "happi._reached")], ""))
    are_few = nodes.binary(Operator.LT, nodes.count_rows(), nodes.number(MOST_ARCS_LISTED))
    some = replace(nodes.select([nodes.star()], [nodes.subquery(arcs, "a", ARC)]), limit=nodes.number(MOST_ARCS_LISTED))
    return nodes.subquery(nodes.select([nodes.case((are_few, listed))], [nodes.subquery(some, "a")]))


def rows_of(found: Node, alias: str) -> Node:
    """A source with the columns `node` and `walk`."""
    return nodes.named(nodes.call("unnest", found), alias)
