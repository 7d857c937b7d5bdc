"""Monte Carlo reachability: one breadth-first search serves all sampled worlds, with a bit for each."""

from __future__ import annotations

from collections import deque
from collections.abc import Hashable, Iterator
from typing import Any

from happi_pg.inference.budget import Budget
from happi_pg.inference.provenance.value import Condition, Provenance
from happi_pg.inference.solvers import worlds
from happi_pg.inference.solvers.networks.network import SOURCE, Neighbours, Network, routes_in
from happi_pg.inference.solvers.world_sampler import FactWorlds, WorldSampler

_MOST_BITS_CACHED = 2**30


class Sample:
    """One batch of worlds, for any networks."""

    def __init__(self, sampler: WorldSampler) -> None:
        self.sampler = sampler
        self._arcs: dict[Network, ArcWorlds] = {}
        self._reached: dict[tuple[Network, int], dict[int, int]] = {}

    def of_arcs(self, network: Network, budget: Budget) -> ArcWorlds:
        if network not in self._arcs:
            self._arcs[network] = ArcWorlds(
                network, FactAndRouteWorlds(self, self.sampler, network.labels, budget), budget
            )
        return self._arcs[network]

    def reached(self, network: Network, start: int, budget: Budget) -> dict[int, int]:
        if (network, start) not in self._reached:
            if sum(map(len, self._reached.values())) * self.sampler.count > _MOST_BITS_CACHED:
                self._reached.clear()
            onward = network.onward_from(start, possible_only=True)
            self._reached[network, start] = searched(onward, self.of_arcs(network, budget), budget)
        return self._reached[network, start]


class FactAndRouteWorlds(FactWorlds):
    def __init__(self, sample: Sample, sampler: WorldSampler, source: Provenance, budget: Budget) -> None:
        super().__init__(sampler, source)
        self.sample, self.budget = sample, budget

    def __missing__(self, item: Any) -> int:
        if isinstance(item, Condition) and item.route:
            return self.sample.reached(item.route.network, item.route.start, self.budget).get(item.route.end, 0)
        return self.sampler.of(item, self.source)


class ArcWorlds(dict[int, int]):
    def __init__(self, network: Network, facts: FactAndRouteWorlds, budget: Budget) -> None:
        self.labels, self.facts, self.budget = network.labels, facts, budget
        self.all_worlds = facts.sampler.all_worlds

    def __missing__(self, arc: int) -> int:
        label = self.labels.derivations[arc]
        if len(label) == 1 and type(label[0]) is int:
            found = self.facts.sampler.of(label[0], self.labels)
        else:
            found = worlds.satisfying_worlds([label], self.facts, self.all_worlds, self.budget)
        if len(self) * self.facts.sampler.count < _MOST_BITS_CACHED:
            self[arc] = found
        return found


def searched(onward: Neighbours, with_arc: ArcWorlds, budget: Budget) -> dict[int, int]:
    """Returns, for each node, the worlds in which the start reaches it."""
    reached = dict.fromkeys(onward, 0)
    reached[SOURCE] = with_arc.all_worlds
    queue, queued = deque([SOURCE]), {SOURCE}
    while queue:
        budget.allow_interrupt()
        queued.remove(tail := queue.popleft())
        here = reached[tail]
        for head, arc in onward[tail]:
            there = reached[head]
            # An arc's worlds are drawn only if it could reach its head in a new world.
            if here | there != there and (more := there | (here & with_arc[arc])) != there:
                reached[head] = more
                if head not in queued:
                    queued.add(head)
                    queue.append(head)
    return reached


def of_provenance(provenance: Provenance, budget: Budget) -> Iterator[FactWorlds]:
    """Yields the batches of sampled worlds for an answer.

    All answers of one network share those, and the search from each start.
    """
    networks = list(dict.fromkeys(each for r in routes_in(provenance.derivations) for each in r.network.networks))
    if not networks:
        yield from worlds.of_facts(provenance, budget.settings)
        return
    size = max(len(network.leaving) for network in networks) * 4
    for sampler in worlds.batches(size, budget.settings):
        key: Hashable = ("sample", sampler.seed, sampler.count, *networks[1:])
        cache = networks[0].known
        if key not in cache:
            for earlier in [each for each, value in cache.items() if isinstance(value, Sample)]:
                del cache[earlier]
            cache[key] = Sample(sampler)
            # Draw the networks' alternatives first, so that their worlds do not depend on any one answer's.
            for network in networks:
                for fact in network.labels.blocks:
                    sampler.of(fact, network.labels)
        sample = cache[key]
        yield FactAndRouteWorlds(
            sample, sample.sampler.continued() if provenance.blocks else sample.sampler, provenance, budget
        )
