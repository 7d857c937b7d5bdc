"""Paths, which bound a route from below, and cuts, which bound it from above.

Sampled worlds say which to add: a path of a world that no path so far explains, or a cut of one that no cut does.
So the likely ones come first. The bounds themselves owe nothing to chance.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterator, Mapping
from functools import cached_property, reduce
from itertools import count, islice
from operator import and_, or_

from happi_pg.inference.budget import Budget
from happi_pg.inference.provenance.value import Condition, Derivation
from happi_pg.inference.solving.coins import Coins
from happi_pg.inference.solving.reaching import sampling
from happi_pg.inference.solving.reaching.network import SOURCE, Neighbours, Network, reversed_arcs
from happi_pg.inference.solving.reaching.sampling import ArcWorlds

_WORLDS = 2048
_MOST_BATCHES, _MOST_ARCS_IN_BATCHES = 64, 400_000
# A path that stays with the arcs of earlier ones keeps their formula easy.
_COST_OF_NEW_ARC = 0.05
_FEW_NODES = 40


class Terrain:
    """What the searches for all ends share."""

    def __init__(self, network: Network, onward: Neighbours) -> None:
        self.network, self.onward, self.backward = network, onward, reversed_arcs(onward)
        arcs = [arc for own in onward.values() for _, arc in own]
        self.costs = {arc: -math.log(network.weights[arc]) for arc in arcs}
        self.strengths = {arc: -math.log1p(1e-12 - network.weights[arc]) + 1e-11 for arc in arcs}
        self.batch_count = max(1, min(_MOST_BATCHES, _MOST_ARCS_IN_BATCHES // (len(arcs) + 1)))
        self._batches: list[tuple[ArcWorlds, Mapping[int, int]]] = []

    def batch(self, number: int, budget: Budget) -> tuple[ArcWorlds, Mapping[int, int]]:
        if number == len(self._batches):
            with_arc = sampling.Sample(Coins(("bounds", number), _WORLDS)).of_arcs(self.network, budget)
            self._batches.append((with_arc, sampling.searched(self.onward, with_arc, budget)))
        return self._batches[number]

    @cached_property
    def distances(self) -> dict[int, float]:
        found: dict[int, float] = {}
        heap = [(0.0, SOURCE)]
        while heap:
            distance, tail = heapq.heappop(heap)
            if tail not in found:
                found[tail] = distance
                for head, arc in self.onward[tail]:
                    if head not in found:
                        heapq.heappush(heap, (distance + self.costs[arc], head))
        return found

    @cached_property
    def likeliest_first(self) -> Mapping[int, list[tuple[float, int, int]]]:
        """The arcs into each node, each after the cost of the best path that ends with it."""
        distances, costs = self.distances, self.costs
        return {n: sorted((distances[t] + costs[arc], t, arc) for t, arc in own) for n, own in self.backward.items()}


class Narrowing:
    def __init__(self, terrain: Terrain, end: int, budget: Budget) -> None:
        self.terrain, self.end, self.budget = terrain, end, budget
        self._used: set[int] = set()
        self.paths = [self._path(None, 0)]
        self.cuts = [[arc for _, arc in terrain.backward[end]], [arc for _, arc in terrain.onward[SOURCE]]]
        self._more_paths, self._more_cuts = self._find_paths(), self._find_cuts()

    def add_paths(self, most: int) -> bool:
        """Returns whether there were any."""
        return bool(list(islice(self._more_paths, most)))

    def add_cuts(self, most: int) -> bool:
        return bool(list(islice(self._more_cuts, most)))

    @property
    def lower(self) -> Condition:
        labels = self.terrain.network.labels.derivations
        return Condition(False, tuple(tuple(item for arc in path for item in labels[arc]) for path in self.paths))

    @property
    def upper(self) -> Condition:
        labels = self.terrain.network.labels.derivations
        crossed: Derivation = tuple(Condition(False, tuple(labels[arc] for arc in cut)) for cut in self.cuts)
        return Condition(False, (crossed,))

    def _find_paths(self) -> Iterator[None]:
        for number in range(self.terrain.batch_count):
            with_arc, reached = self.terrain.batch(number, self.budget)
            left = reached[self.end]
            for place in count():
                if place == len(self.paths):
                    if not left:
                        break
                    self.paths.append(self._path(with_arc, left & -left))
                    yield None
                left &= ~reduce(and_, map(with_arc.__getitem__, self.paths[place]))

    def _path(self, with_arc: ArcWorlds | None, world: int) -> list[int]:
        """The likeliest in a world, by a search back from the end that takes up each node's arcs only as needed."""
        arriving, costs, used = self.terrain.likeliest_first, self.terrain.costs, self._used
        # For each node that is found: the cost from there on, the next node and the arc to it.
        found: dict[int, tuple[float, int, int]] = {self.end: (0.0, self.end, -1)}
        heap = [(0.0, 0, self.end, 0)]
        while SOURCE not in found:
            _, depth, head, place = heapq.heappop(heap)
            own, so_far = arriving[head], found[head][0]
            _, tail, arc = own[place]
            if place + 1 < len(own):
                heapq.heappush(heap, (so_far + own[place + 1][0], depth, head, place + 1))
            if tail not in found and (with_arc is None or with_arc[arc] & world):
                cost = so_far + costs[arc] + (0.0 if with_arc is None or arc in used else _COST_OF_NEW_ARC)
                found[tail] = cost, head, arc
                if arriving[tail]:
                    heapq.heappush(heap, (cost + arriving[tail][0][0], depth - 1, tail, 0))
        path, node = [], SOURCE
        while node != self.end:
            _, node, arc = found[node]
            path.append(arc)
        used.update(path)
        self.budget.allow_interrupt()
        return path

    def _find_cuts(self) -> Iterator[None]:
        for number in range(self.terrain.batch_count):
            with_arc, reached = self.terrain.batch(number, self.budget)
            left = with_arc.everywhere ^ reached[self.end]
            for place in count():
                if place == len(self.cuts):
                    if not left:
                        break
                    world = left & -left
                    cut, left = self._cut(with_arc, world), left ^ world
                    self.cuts.append(cut)
                    yield None
                left &= reduce(or_, map(with_arc.__getitem__, self.cuts[place]), 0)

    def _cut(self, with_arc: ArcWorlds, world: int) -> list[int]:
        """Around the nodes that reach the end in a world, or those that the start reaches: whichever are fewer."""
        terrain = self.terrain
        sides = [
            (terrain.backward, terrain.onward, self.end, SOURCE),
            (terrain.onward, terrain.backward, SOURCE, self.end),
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
            if cuts and (len(cuts) == 2 or steps > _FEW_NODES or sum(map(terrain.strengths.__getitem__, cuts[0])) < 4):
                break
        self.budget.allow_interrupt()
        return min(cuts, key=lambda cut: sum(map(terrain.strengths.__getitem__, cut)))

    def _weakened(self, inside: set[int], ahead: Neighbours, behind: Neighbours, far: int) -> list[int]:
        """Takes in each neighbour that makes the cut likelier to fail."""
        strengths = self.terrain.strengths
        for _ in range(3):
            size = len(inside)
            for node in {other for each in inside for other, _ in ahead[each]} - inside - {far}:
                gain = sum(strengths[arc] for other, arc in behind[node] if other in inside)
                if gain >= sum(strengths[arc] for other, arc in ahead[node] if other not in inside):
                    inside.add(node)
            if len(inside) == size:
                break
        return [arc for node in inside for other, arc in ahead[node] if other not in inside]
