"""Networks: directed graphs in which each arc has a derivation as its *label*, and exists in the worlds where that
holds.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

from happi_pg.inference.budget import Budget
from happi_pg.inference.provenance.value import Condition, Derivation, Provenance, Route, conditions_in, facts_in

# Stands for the start, so that a path back to the start is like any other.
SOURCE = -1
# Together, the answers of one network may spend this many answer timeouts on narrowing their bounds.
_TIMEOUTS_FOR_ALL = 30
# For each node: pairs of a neighbour and the number of the arc.
Neighbours = Mapping[int, Sequence[tuple[int, int]]]


def variable_of(fact: int, source: Provenance) -> Hashable:
    return ("group", source.groups[fact]) if fact in source.groups else fact


def unit_of(fact: int, source: Provenance) -> Hashable:
    return ("block", source.blocks[fact]) if fact in source.blocks else variable_of(fact, source)


def routes_in(derivations: Iterable[Derivation]) -> list[Route]:
    return [condition.route for condition in conditions_in(derivations) if condition.route]


def own_units(derivations: Iterable[Derivation], source: Provenance) -> set[Hashable]:
    """Returns the units of the derivations' uncertain facts, without those inside shared networks."""
    return {unit_of(fact, source) for fact in facts_in(derivations) if 0 < source.probs[fact] < 1}


class Network:
    """Arc n has derivation n of `labels` as its label.

    Any route within a label refers to its network as an object, not by id.
    """

    def __init__(self, arcs: Sequence[tuple[int, int]], labels: Provenance) -> None:
        self.arcs, self.labels = arcs, labels
        # How many routes through it answers may have, and how many of those have been solved.
        self.offered, self.solved = 1, 0
        # Which row each fact is, in a trace.
        self.names: dict[int, str] = {}
        # A Subnetwork for each recently used start, and the latest sample of worlds.
        self.known: dict[Hashable, Any] = {}

    def share_of(self, budget: Budget, routes: int) -> float:
        """Returns the seconds that an answer with so many routes may spend on narrowing its bounds.

        The first answers get more, since a query with LIMIT may want no others.
        """
        timeout, total, turn = budget.settings.timeout, budget.most_seconds, self.solved + 1
        even = routes * min(_TIMEOUTS_FOR_ALL * timeout / self.offered, total / max(self.offered - self.solved, routes))
        return max(even, min(timeout / turn, total / (16 * turn**2)))

    @cached_property
    def leaving(self) -> Neighbours:
        found = defaultdict(list)
        for number, (tail, head) in enumerate(self.arcs):
            found[tail].append((head, number))
        return dict(found)

    @cached_property
    def weights(self) -> list[float]:
        """For each arc, the product of its label's own facts: 0 only if it cannot hold."""
        probs, labels = self.labels.probs, self.labels.derivations
        return [
            probs[label[0]]
            if len(label) == 1 and type(label[0]) is int
            else _product(probs[item] for item in label if not isinstance(item, Condition))
            for label in labels
        ]

    @cached_property
    def networks(self) -> list[Network]:
        """This network, and those that its labels refer to."""
        routes = routes_in(self.labels.derivations) if self.labels.has_conditions else ()
        return list(dict.fromkeys([self, *(each for route in routes for each in route.network.networks)]))

    @cached_property
    def units(self) -> set[Hashable]:
        return set().union(*(own_units(each.labels.derivations, each.labels) for each in self.networks))

    def units_of(self, arc: int) -> set[Hashable]:
        label = self.labels.derivations[arc : arc + 1]
        inner = (route.network.units for route in routes_in(label)) if self.labels.has_conditions else ()
        return own_units(label, self.labels).union(*inner)

    def meaning_of(self, arc: int) -> frozenset[Hashable]:
        """Returns a key that is equal for labels with the same uncertain facts, which therefore hold in the same
        worlds.
        """
        items = (item for item in self.labels.derivations[arc] if self.labels.probs.get(item) != 1)
        return frozenset(item if isinstance(item, Condition) else variable_of(item, self.labels) for item in items)

    def onward_from(self, start: int, *, possible_only: bool) -> Neighbours:
        """Returns the arcs that a path from `start` can take, by their tails. The start's own arcs are listed under
        SOURCE.

        An arc is left out if another with the same label leads from the start straight to its head.
        """
        labels, weights = self.labels.derivations, self.weights if possible_only else None
        first = self.leaving.get(start, ())
        direct: dict[int, set[Derivation]] = defaultdict(set)
        for head, arc in first:
            direct[head].add(labels[arc])
        found: dict[int, Sequence[tuple[int, int]]] = {}
        order, seen = [SOURCE], {SOURCE}
        for tail in order:
            if tail == SOURCE:
                arcs = first
            elif tail == start:
                # SOURCE has taken over the start's arcs.
                arcs = ()
            else:
                arcs = self.leaving.get(tail, ())
            found[tail] = [
                (head, arc)
                for head, arc in arcs
                if head != tail
                and (weights is None or weights[arc])
                and (head not in direct or tail == SOURCE or labels[arc] not in direct[head])
            ]
            for head, _ in found[tail]:
                if head not in seen:
                    seen.add(head)
                    order.append(head)
        return found


def _product(probs: Iterable[float]) -> float:
    listed = list(probs)
    return max(math.prod(listed), math.ulp(0.0)) if all(listed) else 0.0


def reversed_arcs(onward: Neighbours) -> Neighbours:
    found: dict[int, list[tuple[int, int]]] = {node: [] for node in onward}
    for tail, arcs in onward.items():
        for head, arc in arcs:
            found[head].append((tail, arc))
    return found


def closure(neighbours: Mapping[int, Iterable[tuple[int, Any]]], first: int) -> dict[int, None]:
    """Returns the nodes that `first` reaches, in breadth-first order."""
    order, seen = [first], {first: None}
    for node in order:
        for other, _ in neighbours[node]:
            if other not in seen:
                seen[other] = None
                order.append(other)
    return seen


def within(onward: Neighbours, nodes: Mapping[int, object]) -> Neighbours:
    """Returns the subgraph that the nodes induce."""
    return {tail: [pair for pair in onward[tail] if pair[0] in nodes] for tail in nodes}


def simple_paths(onward: Neighbours, most_steps: float, budget: Budget) -> dict[int, list[tuple[int, ...]]] | None:
    """Lists the simple paths from SOURCE by their ends, each as its arcs.

    Returns None if they have more than `most_steps` arcs in all.
    """
    found = defaultdict(list)
    path: list[int] = []
    stack: list[tuple[int, Iterator[tuple[int, int]]]] = [(SOURCE, iter(onward[SOURCE]))]
    visited = {SOURCE}
    while stack:
        for head, arc in stack[-1][1]:
            if head not in visited:
                path.append(arc)
                found[head].append(tuple(path))
                visited.add(head)
                stack.append((head, iter(onward[head])))
                most_steps -= len(path)
                break
        else:
            visited.remove(stack.pop()[0])
            del path[-1:]
            budget.allow_interrupt()
        if most_steps < 0:
            return None
    return found
