"""A network of arcs, each of which holds where its label does, and its part that one start reaches."""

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
# The answers of one network narrow their bounds for as long as this many may each take.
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
    """Those that are not settled, outside any shared network."""
    return {unit_of(fact, source) for fact in facts_in(derivations) if 0 < source.probs[fact] < 1}


class Network:
    """Its labels are the derivations of a provenance, whose own routes have their networks as objects."""

    def __init__(self, arcs: Sequence[tuple[int, int]], labels: Provenance) -> None:
        self.arcs, self.labels = arcs, labels
        # How many routes through it answers may have, and how many of those have been solved.
        self.offered, self.solved = 1, 0
        # Which row each fact is, in a trace.
        self.names: dict[int, str] = {}
        # What has been worked out, for the starts that were last asked about.
        self.known: dict[Hashable, Any] = {}

    def share_of(self, budget: Budget, routes: int) -> float:
        """Seconds for narrowing an answer with so many routes. The first get more, as a query may want no others."""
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
        """Itself, and those in its labels."""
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
        """Equal for labels that hold in the same worlds because they have the same facts."""
        items = (item for item in self.labels.derivations[arc] if self.labels.probs.get(item) != 1)
        return frozenset(item if isinstance(item, Condition) else variable_of(item, self.labels) for item in items)

    def onward_from(self, start: int, *, possible_only: bool) -> Neighbours:
        """The arcs that a path from the start can take, as SOURCE's and the other nodes'.

        An arc adds nothing if one with its label leads from the start to its head.
        """
        labels, weights = self.labels.derivations, self.weights if possible_only else None
        first = self.leaving.get(start, ())
        direct: dict[int, set[Derivation]] = defaultdict(set)
        for head, arc in first:
            direct[head].add(labels[arc])
        found: dict[int, Sequence[tuple[int, int]]] = {}
        order, seen = [SOURCE], {SOURCE}
        for tail in order:
            arcs = first if tail == SOURCE else () if tail == start else self.leaving.get(tail, ())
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
    order, seen = [first], {first: None}
    for node in order:
        for other, _ in neighbours[node]:
            if other not in seen:
                seen[other] = None
                order.append(other)
    return seen


def within(onward: Neighbours, nodes: Mapping[int, object]) -> Neighbours:
    return {tail: [pair for pair in onward[tail] if pair[0] in nodes] for tail in nodes}


def simple_paths(onward: Neighbours, most_steps: float, budget: Budget) -> dict[int, list[tuple[int, ...]]] | None:
    """The arcs of each path from SOURCE that repeats no node, by its end. None if they are too many."""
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
