"""Searches all sampled worlds of a network at once."""

from __future__ import annotations

from collections import deque
from collections.abc import Hashable, Iterator
from typing import Any

from happi_pg.inference.budget import Budget
from happi_pg.inference.provenance.value import Condition, Provenance
from happi_pg.inference.solvers import worlds
from happi_pg.inference.solvers.networks.network import SOURCE, Neighbours, Network, routes_in
from happi_pg.inference.solvers.world_sampler import Coins, WorldsWith

_MOST_BITS_KEPT = 2**30


class Sample:
    """One batch of worlds, for any networks."""

    def __init__(self, coins: Coins) -> None:
        self.coins = coins
        self._arcs: dict[Network, ArcWorlds] = {}
        self._reached: dict[tuple[Network, int], dict[int, int]] = {}

    def of_arcs(self, network: Network, budget: Budget) -> ArcWorlds:
        if network not in self._arcs:
            self._arcs[network] = ArcWorlds(network, WorldsOfRoutes(self, self.coins, network.labels, budget), budget)
        return self._arcs[network]

    def reached(self, network: Network, start: int, budget: Budget) -> dict[int, int]:
        if (network, start) not in self._reached:
            if sum(map(len, self._reached.values())) * self.coins.count > _MOST_BITS_KEPT:
                self._reached.clear()
            onward = network.onward_from(start, possible_only=True)
            self._reached[network, start] = searched(onward, self.of_arcs(network, budget), budget)
        return self._reached[network, start]


class WorldsOfRoutes(WorldsWith):
    def __init__(self, sample: Sample, coins: Coins, source: Provenance, budget: Budget) -> None:
        super().__init__(coins, source)
        self.sample, self.budget = sample, budget

    def __missing__(self, item: Any) -> int:
        if isinstance(item, Condition) and item.route:
            return self.sample.reached(item.route.network, item.route.start, self.budget).get(item.route.end, 0)
        return self.coins.of(item, self.source)


class ArcWorlds(dict[int, int]):
    def __init__(self, network: Network, facts: WorldsOfRoutes, budget: Budget) -> None:
        self.labels, self.facts, self.budget = network.labels, facts, budget
        self.everywhere = facts.coins.everywhere

    def __missing__(self, arc: int) -> int:
        label = self.labels.derivations[arc]
        if len(label) == 1 and type(label[0]) is int:
            found = self.facts.coins.of(label[0], self.labels)
        else:
            found = worlds.holding([label], self.facts, self.everywhere, self.budget)
        if len(self) * self.facts.coins.count < _MOST_BITS_KEPT:
            self[arc] = found
        return found


def searched(onward: Neighbours, with_arc: ArcWorlds, budget: Budget) -> dict[int, int]:
    """The worlds in which each node is reached."""
    reached = dict.fromkeys(onward, 0)
    reached[SOURCE] = with_arc.everywhere
    queue, queued = deque([SOURCE]), {SOURCE}
    while queue:
        budget.allow_interrupt()
        queued.remove(tail := queue.popleft())
        here = reached[tail]
        for head, arc in onward[tail]:
            there = reached[head]
            if here | there != there and (more := there | here & with_arc[arc]) != there:
                reached[head] = more
                if head not in queued:
                    queued.add(head)
                    queue.append(head)
    return reached


def of_provenance(provenance: Provenance, budget: Budget) -> Iterator[WorldsWith]:
    """The answers of one network share its worlds, and its search from each start."""
    networks = list(dict.fromkeys(each for r in routes_in(provenance.derivations) for each in r.network.networks))
    if not networks:
        yield from worlds.of_facts(provenance, budget.settings)
        return
    size = max(len(network.leaving) for network in networks) * 4
    for coins in worlds.batches(size, budget.settings):
        key: Hashable = ("sample", coins.seed, coins.count, *networks[1:])
        known = networks[0].known
        if key not in known:
            for earlier in [each for each, value in known.items() if isinstance(value, Sample)]:
                del known[earlier]
            known[key] = Sample(coins)
            # An answer's own alternatives must take their turns after all of these.
            for network in networks:
                for fact in network.labels.blocks:
                    coins.of(fact, network.labels)
        sample = known[key]
        yield WorldsOfRoutes(
            sample, sample.coins.continued() if provenance.blocks else sample.coins, provenance, budget
        )
