"""The part of a network that one start reaches, with a cache of all that has been computed about it."""

from __future__ import annotations

from functools import cached_property

from happi_pg.inference.budget import Budget
from happi_pg.inference.provenance.value import Route
from happi_pg.inference.solvers.networks.biconnected_components import Component, Region
from happi_pg.inference.solvers.networks.network import (
    SOURCE,
    Neighbours,
    Network,
    closure,
    reversed_arcs,
    simple_paths,
    within,
)
from happi_pg.inference.solvers.networks.paths_and_cuts import SearchGraph

_MOST_ARCS_CACHED = 500_000
# Past this many arcs, making a region of each end's own ancestors takes longer than bounding that end does.
_MOST_ARCS_FOR_EACH_END = 5_000


class Subnetwork:
    def __init__(self, network: Network, start: int) -> None:
        self.network, self.onward = network, network.onward_from(start, possible_only=True)
        self.size = sum(map(len, self.onward.values()))
        self._main: Region | None = None
        self._regions: dict[int, Region] = {}
        self._search_graphs: dict[Component | None, SearchGraph] = {}
        self._paths: dict[int, list[tuple[int, ...]]] | None = None
        self._steps_tried = 0
        # The bounds on reaching each node from the entry of its component.
        self.legs: dict[tuple[Component, int], tuple[float, float]] = {}
        self.seconds_spent: dict[tuple[Component, int], float] = {}

    @classmethod
    def of(cls, route: Route) -> Subnetwork:
        """Returns the subnetwork from the route's start, out of the network's least-recently-used cache."""
        network: Network = route.network
        found: Subnetwork = network.known.pop(route.start, None) or cls(network, route.start)
        others = [key for key in network.known if type(key) is int]
        if len(others) * len(network.arcs) > _MOST_ARCS_CACHED or len(others) > 1_000:
            del network.known[others[0]]
        network.known[route.start] = found
        return found

    @cached_property
    def _backward(self) -> Neighbours:
        return reversed_arcs(self.onward)

    def paths(self, most_steps: int, budget: Budget) -> dict[int, list[tuple[int, ...]]] | None:
        if self._paths is None and self._steps_tried < most_steps:
            self._paths, self._steps_tried = simple_paths(self.onward, most_steps, budget), most_steps
        return self._paths if self._steps_tried <= most_steps else None

    def search_graph(self, component: Component | None = None) -> SearchGraph:
        if component not in self._search_graphs:
            self._search_graphs[component] = SearchGraph(self.network, component.onward if component else self.onward)
        return self._search_graphs[component]

    @cached_property
    def _echoes(self) -> set[int]:
        """The dead ends that are reached over an edge that also leaves the start.

        In an undirected network, that is the start itself.
        """
        first = {self.network.meaning_of(arc) for _, arc in self.onward[SOURCE]}
        arriving = (pair for head, _ in self.onward[SOURCE] for pair in self.onward[head])
        return {head for head, arc in arriving if not self.onward[head] and self.network.meaning_of(arc) in first}

    def region(self, end: int, budget: Budget) -> Region:
        """Returns a region that contains `end`, and whose arcs are independent if that is possible."""
        if self._main is None:
            nodes = {node: None for node in self.onward if node not in self._echoes}
            self._main = Region(self.network, within(self.onward, nodes), budget)
        if end in self._main.onward and (self._main.is_plain or self._is_too_large(end)):
            return self._main
        if end not in self._regions:
            region = Region(
                self.network, self._without_echo(within(self.onward, closure(self._backward, end)), end), budget
            )
            self._regions = dict.fromkeys(
                region.onward if region.is_plain and end not in self._echoes else [end], region
            )
        return self._regions[end]

    def _is_too_large(self, end: int) -> bool:
        found, size = {end}, 0
        order = [end]
        for node in order:
            size += len(self._backward[node])
            if size > _MOST_ARCS_FOR_EACH_END:
                return True
            new_tails = {tail for tail, _ in self._backward[node]} - found
            order += new_tails
            found |= new_tails
        return False

    def _without_echo(self, onward: Neighbours, end: int) -> Neighbours:
        """Where one edge leads from the start to a node and from there back to `end`, replaces its two arcs by one
        straight to `end`.
        """
        if end not in self._echoes:
            return onward
        meaning = self.network.meaning_of
        there = {(head, meaning(arc)) for head, arc in onward[SOURCE]}
        both = there & {(tail, meaning(arc)) for tail, arc in self._backward[end]}
        changed = {
            tail: [(head, arc) for head, arc in arcs if head != end or (tail, meaning(arc)) not in both]
            for tail, arcs in onward.items()
        }
        changed[SOURCE] = [(end if (head, meaning(arc)) in both else head, arc) for head, arc in onward[SOURCE]]
        return within(changed, closure(changed, SOURCE))
