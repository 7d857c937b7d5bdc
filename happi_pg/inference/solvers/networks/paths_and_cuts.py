"""Bounds on two-terminal reliability from paths and cuts.

That some listed path holds is a lower bound, and that every listed cut has an arc that holds is an upper bound. Sampled
worlds choose what to list next: a path from a connected world that has none of the listed paths, or a cut from a
disconnected world that has none of the listed cuts. So likely ones come first. The bounds are proven whatever the
sample.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, reduce
from itertools import count
from operator import and_, or_

from happi_pg.inference.budget import Budget
from happi_pg.inference.provenance.value import Condition, Derivation
from happi_pg.inference.solvers.networks import sampled_search
from happi_pg.inference.solvers.networks.network import SOURCE, Neighbours, Network, reversed_arcs
from happi_pg.inference.solvers.networks.sampled_search import ArcWorlds
from happi_pg.inference.solvers.world_sampler import WorldSampler

_WORLDS = 2048
_MOST_BATCHES, _MOST_ARCS_IN_BATCHES = 64, 400_000
_MOST_NODES_IN_TREES = 3_000_000
_STEPS_BEFORE_GROWING = 8
_FEW_NODES = 40


class SearchGraph:
    """A subnetwork with its arcs' costs, sampled worlds and shortest-path trees, which the searches for
    all ends share.
    """

    def __init__(self, network: Network, onward: Neighbours) -> None:
        self.network, self.onward, self.backward = network, onward, reversed_arcs(onward)
        arcs = [arc for own in onward.values() for _, arc in own]
        self.costs = {arc: -math.log(network.weights[arc]) for arc in arcs}
        self.strengths = {arc: -math.log1p(1e-12 - network.weights[arc]) + 1e-11 for arc in arcs}
        self.batch_count = max(1, min(_MOST_BATCHES, _MOST_ARCS_IN_BATCHES // (len(arcs) + 1)))
        self._batches: list[tuple[ArcWorlds, Mapping[int, int]]] = []
        self._trees: dict[tuple[int, int], _ShortestPathTree] = {}

    def batch(self, number: int, budget: Budget) -> tuple[ArcWorlds, Mapping[int, int]]:
        if number == len(self._batches):
            with_arc = sampled_search.Sample(WorldSampler(("bounds", number), _WORLDS)).of_arcs(self.network, budget)
            self._batches.append((with_arc, sampled_search.searched(self.onward, with_arc, budget)))
        return self._batches[number]

    def tree(self, number: int, world: int, budget: Budget) -> _ShortestPathTree:
        if (number, world) not in self._trees:
            if len(self._trees) * len(self.onward) > _MOST_NODES_IN_TREES:
                self._trees.popitem()
            with_arc, bit = self.batch(number, budget)[0], 1 << world
            self._trees[number, world] = _ShortestPathTree(self, lambda arc: with_arc[arc] & bit)
        return self._trees[number, world]

    @cached_property
    def best_tree(self) -> _ShortestPathTree:
        """The tree of likeliest paths when every arc is present."""
        tree = _ShortestPathTree(self, lambda _: True)
        while tree.heap:
            tree.grow()
        return tree

    @cached_property
    def likeliest_first(self) -> Mapping[int, list[tuple[float, int, int]]]:
        """The arcs into each node as (cost, tail, arc), sorted by the cost of the best path that ends with the arc."""
        best, costs = self.best_tree.found, self.costs
        return {n: sorted((best[t][0] + costs[arc], t, arc) for t, arc in own) for n, own in self.backward.items()}


class _ShortestPathTree:
    """The likeliest paths from the start in one world, by Dijkstra's algorithm on costs of −log p.

    It runs only as far as needed.
    """

    def __init__(self, graph: SearchGraph, has_arc: Callable[[int], int]) -> None:
        self.graph, self.has_arc = graph, has_arc
        # For each node: the cost of its path, and the tail and the number of its last arc.
        self.found: dict[int, tuple[float, int, int]] = {}
        self.heap = [(0.0, SOURCE, SOURCE, -1)]
        self.grow()

    def grow(self) -> int:
        """Takes one step of Dijkstra's algorithm, and returns the node that it came to."""
        cost, node, tail, arc = heapq.heappop(self.heap)
        if node not in self.found and (arc < 0 or self.has_arc(arc)):
            self.found[node], costs = (cost, tail, arc), self.graph.costs
            for head, onward in self.graph.onward[node]:
                if head not in self.found:
                    heapq.heappush(self.heap, (cost + costs[onward], head, node, onward))
        return node

    def path(self, end: int) -> list[int]:
        """Returns the arcs of a likely path to `end`, by bidirectional search: it goes back from the end until it meets
        the tree.
        """
        arriving, costs = self.graph.likeliest_first, self.graph.costs
        # For each node that leads to the end: the cost from there on, the next node and the arc to it.
        leading: dict[int, tuple[float, int, int]] = {end: (0.0, end, -1)}
        heap, met, steps = [(0.0, end, 0)], end, 0
        while met not in self.found or met not in leading:
            steps += 1
            if steps > _STEPS_BEFORE_GROWING and steps % 2 and self.heap:
                met = self.grow()
                continue
            _, head, place = heapq.heappop(heap)
            own, so_far = arriving[head], leading[head][0]
            _, met, arc = own[place]
            if place + 1 < len(own):
                heapq.heappush(heap, (so_far + own[place + 1][0], head, place + 1))
            if met not in leading and self.has_arc(arc):
                leading[met] = so_far + costs[arc], head, arc
                if arriving[met]:
                    heapq.heappush(heap, (leading[met][0] + arriving[met][0][0], met, 0))
        return _arcs_between(met, SOURCE, self.found)[::-1] + _arcs_between(met, end, leading)


def _arcs_between(node: int, last: int, steps: Mapping[int, tuple[float, int, int]]) -> list[int]:
    arcs = []
    while node != last:
        _, node, arc = steps[node]
        arcs.append(arc)
    return arcs


class PathAndCutBounds:
    """The paths and cuts found so far for one end. `lower` and `upper` are the conditions that bound its route."""

    def __init__(self, graph: SearchGraph, end: int, budget: Budget) -> None:
        self.graph, self.end, self.budget = graph, end, budget
        self.paths = [graph.best_tree.path(end)]
        self.cuts = [[arc for _, arc in graph.backward[end]], [arc for _, arc in graph.onward[SOURCE]]]
        self._additions = self._add()

    def add_one(self) -> bool:
        """Adds a path or a cut. Returns False once every sampled world has a listed one."""
        return next(self._additions, False)

    @property
    def lower(self) -> Condition:
        labels = self.graph.network.labels.derivations
        return Condition(False, tuple(tuple(item for arc in path for item in labels[arc]) for path in self.paths))

    @property
    def upper(self) -> Condition:
        labels = self.graph.network.labels.derivations
        crossed: Derivation = tuple(Condition(False, tuple(labels[arc] for arc in cut)) for cut in self.cuts)
        return Condition(False, (crossed,))

    def _add(self) -> Iterator[bool]:
        for number in range(self.graph.batch_count):
            with_arc, reached = self.graph.batch(number, self.budget)
            unexplained, of = with_arc.all_worlds, with_arc.__getitem__
            for path in self.paths:
                unexplained &= ~reduce(and_, map(of, path))
            for cut in self.cuts:
                unexplained &= reduce(or_, map(of, cut))
            while world := unexplained & -unexplained:
                self.budget.allow_interrupt()
                if reached[self.end] & world:
                    self.paths.append(self.graph.tree(number, world.bit_length() - 1, self.budget).path(self.end))
                    unexplained &= ~reduce(and_, map(of, self.paths[-1]))
                else:
                    self.cuts.append(self._cut(with_arc, world))
                    unexplained &= reduce(or_, map(of, self.cuts[-1])) & ~world
                yield True
            yield True

    def _cut(self, with_arc: ArcWorlds, world: int) -> list[int]:
        """Returns a cut that fails in this world: around the nodes that reach the end, or around those that the start
        reaches.
        """
        graph = self.graph
        sides = [
            (graph.backward, graph.onward, self.end, SOURCE),
            (graph.onward, graph.backward, SOURCE, self.end),
        ]
        searches = [({first}, [first]) for _, _, first, _ in sides]
        cuts: list[list[int]] = []
        for steps in count():
            for (ahead, behind, _, far), (inside, waiting) in zip(sides, searches, strict=True):
                if waiting:
                    more = {
                        other for other, arc in ahead[waiting.pop()] if other not in inside and with_arc[arc] & world
                    }
                    inside |= more
                    waiting += more
                    if not waiting:
                        cuts.append(self._weakened(inside, ahead, behind, far))
            if cuts and (len(cuts) == 2 or steps > _FEW_NODES or sum(map(graph.strengths.__getitem__, cuts[0])) < 4):
                break
        return min(cuts, key=lambda cut: sum(map(graph.strengths.__getitem__, cut)))

    def _weakened(self, inside: set[int], ahead: Neighbours, behind: Neighbours, far: int) -> list[int]:
        """Returns the cut around `inside`, after moving in each neighbour that makes the cut likelier to fail."""
        strengths = self.graph.strengths
        for _ in range(3):
            size = len(inside)
            for node in {other for each in inside for other, _ in ahead[each]} - inside - {far}:
                gain = sum(strengths[arc] for other, arc in behind[node] if other in inside)
                if gain >= sum(strengths[arc] for other, arc in ahead[node] if other not in inside):
                    inside.add(node)
            if len(inside) == size:
                break
        return [arc for node in inside for other, arc in ahead[node] if other not in inside]
