"""Splits a network into biconnected components, and solves those that are small or have small pathwidth.

Components meet at single nodes (articulation points), so a route's reliability is the product over the components on
its way.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator
from functools import cached_property
from time import monotonic

from happi_pg.inference.budget import Budget
from happi_pg.inference.provenance import dependence, packed
from happi_pg.inference.provenance.value import Condition, joined
from happi_pg.inference.solvers import easy_answers, factorisation
from happi_pg.inference.solvers.networks import frontier_sweep
from happi_pg.inference.solvers.networks.network import SOURCE, Neighbours, Network, closure, reversed_arcs, within

# The kernel takes a tenth of a second for this many.
_MOST_NODES = 14

# For each node, independent sets of its arcs, of which at most one holds: pairs of a head and a probability.
_Choices = dict[int, list[list[tuple[int, float]]]]


class Region:
    """A set of nodes together with all the nodes that lead to them.

    A search from the start looks at an edge from one side only. So arcs count as independent if they share facts only
    with their own reverse, or are mutually exclusive and all leave one node or all enter one. Any other shared unit is
    in `dependent_units`.
    """

    def __init__(self, network: Network, onward: Neighbours, budget: Budget) -> None:
        self.onward = onward
        self.probs: dict[int, float | None] = {}
        self.dependent_units: set[Hashable] = set()
        uses: dict[Hashable, list[tuple[int, int, int]]] = defaultdict(list)
        for tail, arcs in budget.paced(onward.items()):
            budget.allow_interrupt()
            for head, arc in arcs:
                self.probs[arc] = _probability(network, arc)
                if self.probs[arc] is None:
                    self.dependent_units |= network.units_of(arc)
                    continue
                for unit in network.units_of(arc):
                    uses[unit].append((tail, head, arc))
        self.units = uses.keys() | self.dependent_units
        # The block of each arc that is mutually exclusive with others.
        self.blocks: dict[int, Hashable] = {}
        # Arcs that only repeat another.
        self.duplicate_arcs: set[int] = set()
        self.exact = {SOURCE: 1.0}
        blocks_by_tail: set[Hashable] = set()
        blocks_by_head: set[Hashable] = set()
        for unit, users in uses.items():
            if len(users) == 1 or unit in self.dependent_units:
                continue
            tails, heads, arcs = zip(*users, strict=True)
            meanings = set(map(network.meaning_of, arcs))
            has_one_tail, has_one_head = len(set(tails)) == 1, len(set(heads)) == 1
            if len(meanings) == 1 and len({frozenset(user[:2]) for user in users}) == 1:
                self.duplicate_arcs.update(set(arcs) - set(dict(zip(tails, arcs, strict=True)).values()))
            elif (
                (has_one_tail or has_one_head) and len(meanings) == len(arcs) and _are_mutually_exclusive(network, arcs)
            ):
                if has_one_tail:
                    blocks_by_tail.add(unit)
                else:
                    blocks_by_head.add(unit)
                self.blocks.update(dict.fromkeys(arcs, unit))
            else:
                self.dependent_units.add(unit)
        # One search can handle only one kind of block, so the rarer kind counts as dependent.
        self.is_by_heads = len(blocks_by_head) > len(blocks_by_tail)
        self.dependent_units |= blocks_by_tail if self.is_by_heads else blocks_by_head
        self.is_plain = not self.dependent_units and None not in self.probs.values()

    def way_to(self, end: int) -> Iterator[tuple[Component, int]]:
        """Yields the components from `end` back to a node whose reliability is known, each with the node at which the
        route leaves it.
        """
        while end not in self.exact:
            yield self.components[end], end
            end = self.components[end].entry

    @cached_property
    def components(self) -> dict[int, Component]:
        """For each node but SOURCE, the component in which it is first reached."""
        backward = reversed_arcs(self.onward)
        found = {}
        for entry, nodes in _biconnected({n: [o for o, _ in (*arcs, *backward[n])] for n, arcs in self.onward.items()}):
            inside = dict.fromkeys(nodes)
            arcs = {tail: [pair for pair in self.onward[tail] if pair[0] in inside] for tail in nodes}
            arcs[SOURCE] = [(head, arc) for head in nodes for tail, arc in backward[head] if tail == entry]
            found.update(dict.fromkeys(nodes, Component(self, entry, arcs)))
        return found


def _are_mutually_exclusive(network: Network, arcs: tuple[int, ...]) -> bool:
    meanings = list(map(network.meaning_of, arcs))
    return all(len(meaning) == 1 and type(next(iter(meaning))) in (int, tuple) for meaning in meanings)


def _probability(network: Network, arc: int) -> float | None:
    label = network.labels.derivations[arc]
    if len(label) == 1 and type(label[0]) is int:
        return network.weights[arc]
    if any(isinstance(item, Condition) and item.route for item in label):
        return None
    alone = joined([label], network.labels)
    if alone.has_routes or alone.has_tallies:
        return None
    alone = dependence.simplified(alone)
    return easy_answers.probability(packed.pack(alone.derivations, alone.probs, alone.blocks)) if label else 1.0


def _biconnected(neighbours: dict[int, list[int]], start: int = SOURCE) -> Iterator[tuple[int, list[int]]]:
    """Finds the biconnected components by the depth-first search of Hopcroft and Tarjan.

    Yields each component's node nearest to the start, and its other nodes. A component comes after those beyond it.
    """
    depths, lows, unassigned = {start: 0}, {start: 0}, list[int]()
    stack = [(start, iter(neighbours[start]), 0)]
    while stack:
        node, others, first = stack[-1]
        for other in others:
            if other not in depths:
                depths[other] = lows[other] = len(stack)
                stack.append((other, iter(neighbours[other]), len(unassigned)))
                unassigned.append(other)
                break
            lows[node] = min(lows[node], depths[other])
        else:
            stack.pop()
            if stack and lows[node] >= len(stack) - 1:
                yield stack[-1][0], unassigned[first:]
                del unassigned[first:]
            elif stack:
                lows[stack[-1][0]] = min(lows[stack[-1][0]], lows[node])


class Component:
    """A biconnected component. In its own arcs, SOURCE stands for the region's node `entry`."""

    def __init__(self, region: Region, entry: int, onward: Neighbours) -> None:
        self.region, self.entry, self.onward = region, entry, onward
        self._exact: dict[int, float] = {}
        self._seconds_tried: dict[int, float] = {}

    @cached_property
    def _backward(self) -> Neighbours:
        return reversed_arcs(self.onward)

    def exactly(self, end: int, deadline: float, budget: Budget) -> float | None:
        """Returns the probability of a path from the entry to `end`, or None if the component is too large or time runs
        out.
        """
        seconds = deadline - monotonic()
        if end not in self._exact and (end not in self._seconds_tried or seconds > 4 * self._seconds_tried[end]):
            self._seconds_tried[end] = max(seconds, 0.001)
            if len(self.onward) <= _MOST_NODES and not self.region.is_by_heads and factorisation.IS_COMPILED:
                self._exact.update(_by_subset_recurrence(self._choices(self.onward), SOURCE))
            elif (found := self._of_ancestors(end, deadline, budget)) is not None:
                self._exact[end] = found
        return self._exact.get(end)

    def _give_up_from(self, node: int) -> None:
        """Marks a node as too hard, and all that it leads to, since those have all its ancestors and more."""
        self._seconds_tried.update(dict.fromkeys(closure(self.onward, node), math.inf))

    def _choices(self, neighbours: Neighbours) -> _Choices:
        found: _Choices = {}
        for node, arcs in neighbours.items():
            sets = defaultdict(list)
            for other, arc in arcs:
                if arc not in self.region.duplicate_arcs:
                    sets[self.region.blocks.get(arc, (arc,))].append((other, self.region.probs[arc] or 0.0))
            found[node] = list(sets.values())
        return found

    def _of_ancestors(self, end: int, deadline: float, budget: Budget) -> float | None:
        onward = within(self.onward, closure(self._backward, end))
        if any(arc in self.region.blocks for arcs in onward.values() for _, arc in arcs):
            if len(onward) > _MOST_NODES or not factorisation.IS_COMPILED:
                self._give_up_from(end)
                return None
            if self.region.is_by_heads:
                return _by_subset_recurrence(self._choices(reversed_arcs(onward)), end)[SOURCE]
            return _by_subset_recurrence(self._choices(onward), SOURCE)[end]
        links: frontier_sweep.Links = {}
        for tail, sets in self._choices(onward).items():
            for ((head, prob),) in sets:
                frontier_sweep.add(links, tail, head, prob)
        frontier_sweep.reduce(links, (SOURCE, end))
        parts, links, start, last = _parts(links, end)
        for entry, nodes in parts:
            inside = dict.fromkeys([entry, *nodes, last])
            own: frontier_sweep.Links = {node: {} for node in inside}
            for node in nodes:
                for other in (other for other in links[node] if other in inside):
                    own[node][other], own[other][node] = links[node][other], links[other][node]
            if not own[last]:
                continue
            if len(own) <= _MOST_NODES and factorisation.IS_COMPILED:
                through: float | None = _by_subset_recurrence(_as_choices(own), entry)[last]
            elif order := frontier_sweep.narrow_order(own, entry):
                through = frontier_sweep.swept(own, order, last, deadline, budget)
            else:
                self._give_up_from(end)
                return None
            if through is None:
                return None
            frontier_sweep.add(links, entry, last, through)
        return links[start].get(last, 0.0)


def _parts(links: frontier_sweep.Links, end: int) -> tuple[list[tuple[int, list[int]]], frontier_sweep.Links, int, int]:
    """Returns the components that remain without `end`, outermost first. Each can be replaced by one arc from its entry
    to the end.

    Also returns the links, the start and the end, all reversed if that makes the components smaller.
    """
    backward = {node: {other: links[other][node] for other in own} for node, own in links.items()}
    ways = []
    for each, start, last in ((links, SOURCE, end), (backward, end, SOURCE)):
        neighbours = {node: [other for other in own if other != last] for node, own in each.items()}
        ways.append((list(_biconnected(neighbours, start)), each, start, last))
    return min(ways, key=lambda way: max((len(nodes) for _, nodes in way[0]), default=0))


def _as_choices(links: frontier_sweep.Links) -> _Choices:
    return {node: [[pair] for pair in own.items() if pair[1]] for node, own in links.items()}


def _by_subset_recurrence(choices: _Choices, start: int) -> dict[int, float]:
    """Returns the probability of reaching each node, by the kernel's dynamic program over sets of reached nodes."""
    numbers = {node: number for number, node in enumerate(dict.fromkeys([start, *choices]))}
    units = []
    for node in numbers:
        sets = ([(numbers[head], prob) for head, prob in each if head != start] for each in choices[node])
        units.append([(dependence.prob_of_none([prob for _, prob in each]), each) for each in sets if each])
    return dict(zip(numbers, factorisation.kernel.reach_all(units), strict=True))
