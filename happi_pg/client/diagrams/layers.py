"""Sorts a directed graph into layers: the first phases of the Sugiyama method of graph drawing.

Those are cycle removal, layer assignment and crossing reduction. Nodes take the even layers. An edge takes a slot (a
dummy node) in each layer that it passes, so nothing else can lie in its way.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from graphlib import TopologicalSorter
from itertools import combinations, pairwise
from statistics import fmean

_SWEEPS = 12


@dataclass(eq=False)
class Slot:
    layer: int
    before: list[Slot] = field(default_factory=list)
    after: list[Slot] = field(default_factory=list)


@dataclass
class Layering:
    layers: list[list[Slot]]
    nodes: list[Slot]
    # For each edge, its slots from source to target. A loop goes to the next layer and back.
    routes: list[list[Slot]]


def arrange(node_count: int, edges: Sequence[tuple[int, int]]) -> Layering:
    nodes = [Slot(2 * rank) for rank in _ranks(node_count, edges)]
    routes = [_route(nodes[source], nodes[target]) for source, target in edges]
    slots = dict.fromkeys([*(slot for route in routes for slot in route), *nodes])
    depth = max((slot.layer + 1 for slot in slots), default=0)
    layers = [[slot for slot in slots if slot.layer == layer] for layer in range(depth)]
    return Layering(_with_fewer_crossings(layers), nodes, routes)


def _without_cycles(node_count: int, edges: Sequence[tuple[int, int]]) -> list[tuple[int, int]]:
    """Reverses each edge that closes a cycle in a depth-first search, and leaves out self-loops."""
    finished: list[int] = []
    seen = set()

    def visit(node: int) -> None:
        if node not in seen:
            seen.add(node)
            for source, target in edges:
                if source == node:
                    visit(target)
            finished.append(node)

    targets = {target for source, target in edges if source != target}
    for node in sorted(range(node_count), key=targets.__contains__):
        visit(node)
    return [(a, b) if finished.index(a) > finished.index(b) else (b, a) for a, b in edges if a != b]


def _ranks(node_count: int, edges: Sequence[tuple[int, int]]) -> list[int]:
    """Assigns each node its rank by longest-path layering."""
    forward = _without_cycles(node_count, edges)
    sources = {node: [a for a, b in forward if b == node] for node in range(node_count)}
    order = list(TopologicalSorter(sources).static_order())
    ranks = [0] * node_count
    for node in order:
        ranks[node] = max((ranks[source] + 1 for source in sources[node]), default=0)
    # A node moves up to its nearest target where that shortens more edges than it lengthens.
    for node in reversed(order):
        of_targets = [ranks[b] for a, b in forward if a == node]
        if len(of_targets) > len(sources[node]):
            ranks[node] = min(of_targets) - 1
    return ranks


def _route(source: Slot, target: Slot) -> list[Slot]:
    if source.layer > target.layer:
        return _route(target, source)[::-1]
    if source is target:
        return [*_linked([source, Slot(source.layer + 1)]), source]
    return _linked([source, *map(Slot, range(source.layer + 1, target.layer)), target])


def _linked(slots: list[Slot]) -> list[Slot]:
    for first, second in pairwise(slots):
        first.after.append(second)
        second.before.append(first)
    return slots


def _crossings(layers: Sequence[Sequence[Slot]]) -> int:
    count = 0
    for layer, following in pairwise(layers):
        links = [(place, following.index(other)) for place, slot in enumerate(layer) for other in slot.after]
        count += sum(1 for (a, b), (c, d) in combinations(links, 2) if (a - c) * (b - d) < 0)
    return count


def _with_fewer_crossings(layers: list[list[Slot]]) -> list[list[Slot]]:
    """Reduces crossings by the barycentre heuristic.

    It sweeps back and forth, and sorts each layer by the mean position of its neighbours in the layer just sorted.
    """
    tried = [[*map(list, layers)]]
    for sweep in range(_SWEEPS):
        is_forward = sweep % 2 == 0
        for fixed, layer in pairwise(layers if is_forward else layers[::-1]):
            means = {
                slot: fmean(map(fixed.index, neighbours))
                for slot in layer
                if (neighbours := slot.before if is_forward else slot.after)
            }
            # Ties are reversed in every other pair of sweeps, which escapes from a local minimum.
            moved = iter(sorted(reversed(means) if sweep % 4 > 1 else means, key=means.__getitem__))
            layer[:] = [next(moved) if slot in means else slot for slot in layer]
        tried.append([*map(list, layers)])
    return min(tried, key=_crossings)
