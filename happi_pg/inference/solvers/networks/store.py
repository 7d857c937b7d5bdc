"""The packed networks that a transaction's answers refer to by id."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from happi_pg.errors import LimitExceeded
from happi_pg.inference.budget import Budget
from happi_pg.inference.provenance import packed, source_rows
from happi_pg.inference.provenance.value import Condition, Provenance, Route, joined, replaced
from happi_pg.inference.solvers.networks import hubs
from happi_pg.inference.solvers.networks.network import SOURCE, Network, simple_paths
from happi_pg.packing import CELL, CLOSE, ENDS, NETWORK

_MOST_BYTES = 256 << 20
_MOST_UNPACKED = 4
# Paths are listed while that takes no more steps than these, and so many for each node.
_FEW_STEPS, _STEPS_PER_NODE = 2_000, 16


@dataclass
class Stored:
    id: int
    arcs: Sequence[tuple[int, int]]
    labels: bytes
    # The number of each node, where SQL still needs it.
    numbers: dict[bytes, int] = field(default_factory=dict)
    unpacked: Network | None = None
    offered: int = 0

    @classmethod
    def of_arcs(cls, tails: Sequence[bytes], heads: Sequence[bytes], labels: bytes) -> Stored:
        numbers = {node: number for number, node in enumerate(dict.fromkeys([*tails, *heads]))}
        arcs = list(zip(map(numbers.__getitem__, tails), map(numbers.__getitem__, heads), strict=True))
        digest = hashlib.blake2b(repr((hash(tuple(arcs)), list(numbers))).encode() + labels, digest_size=8).digest()
        return cls(int.from_bytes(digest, "big", signed=True), *hubs.inserted(arcs, labels, len(numbers)), numbers)

    @cached_property
    def _nodes(self) -> list[bytes]:
        return list(self.numbers)

    @cached_property
    def _cells(self) -> list[bytes]:
        return [label[: -CELL.size] for label in source_rows.split_derivations(self.labels)]

    def network(self, budget: Budget) -> Network:
        if not self.unpacked:
            plain, names = source_rows.without_names(self.labels, budget)
            self.unpacked = Network(self.arcs, with_networks(packed.unpack(plain, budget, has_limit=False), budget))
            self.unpacked.names = names
        return self.unpacked

    def reached(
        self, start: bytes, ends: Sequence[bytes] | None, budget: Budget, *, may_list: bool, store: NetworkStore | None
    ) -> list[tuple[bytes, bytes]] | None:
        """Pairs of a node and a part of a derivation: a path to it if paths are few, or else a route.

        A route needs the `store` that has this network. None if neither may be given.
        """
        if start not in self.numbers:
            return []
        network, number = self.network(budget), self.numbers[start]
        onward = network.onward_from(number, possible_only=False)
        wanted = onward if ends is None else dict.fromkeys(self.numbers.get(end, SOURCE) for end in ends)
        found = [node for node in wanted if SOURCE < node < len(self.numbers) and node in onward]
        paths = simple_paths(onward, _FEW_STEPS + _STEPS_PER_NODE * len(onward), budget) if may_list else None
        if paths is not None:
            return [(self._nodes[n], b"".join(map(self._cells.__getitem__, path))) for n in found for path in paths[n]]
        if store is None:
            return None
        self.offered += len(found)
        network.offered, network.solved = max(1, self.offered), 0
        store.referred.add(self.id)
        return [(self._nodes[node], CELL.pack(self.id, NETWORK) + packed.ends_cell(number, node)) for node in found]

    def packed(self) -> bytes:
        arcs = (packed.ends_cell(*arc) for arc in self.arcs)
        return b"".join([CELL.pack(self.id, NETWORK), *arcs, self.labels, CELL.pack(1, CLOSE)])


class NetworkStore:
    """The networks of one connection. A packed derivation names one by its id."""

    def __init__(self) -> None:
        self._stored: dict[int, Stored] = {}
        # The ids that routes have been given with, since someone last emptied this.
        self.referred: set[int] = set()
        # The transaction that they belong to.
        self._transaction: object = None

    def forget_all_but(self, transaction: object) -> None:
        if transaction == self._transaction:
            return
        self._transaction = transaction
        for each in self._stored.values():
            # What is known of a network refers back to it, and the collector may not run for long.
            if each.unpacked:
                each.unpacked.known.clear()
        self._stored.clear()
        self.referred.clear()

    def add(self, stored: Stored) -> Stored:
        earlier = self._stored.pop(stored.id, None)
        if earlier and (earlier.numbers or not stored.numbers):
            stored = earlier
        self._stored[stored.id] = stored
        stored.offered = 0
        while len(self._stored) > 1 and self._size() > _MOST_BYTES:
            del self._stored[next(iter(self._stored))]
        for older in list(self._stored.values())[:-_MOST_UNPACKED]:
            older.unpacked = None
        return stored

    def _size(self) -> int:
        return sum(len(each.labels) + 64 * len(each.arcs) for each in self._stored.values())

    def get(self, network_id: int) -> Stored:
        if network_id not in self._stored:
            raise LimitExceeded(
                f"the networks of one query's paths take more than {_MOST_BYTES >> 20} MB, which is the limit",
                hint="Follow all paths in one WITH RECURSIVE that refers to no outer query.",
            )
        return self._stored[network_id]

    def unpacked(self, network_id: int, budget: Budget) -> Network:
        return self.get(network_id).network(budget)

    def restore(self, data: bytes) -> None:
        """Adds some networks that were packed end to end."""
        ids, kinds = packed.cells(data)
        start = 0
        for stop in (n for n, kind in enumerate(kinds) if kind == CLOSE and ids[n]):
            first_label = next(n for n in range(start + 1, stop) if kinds[n] != ENDS)
            arcs = list(map(packed.ends_of, ids[start + 1 : first_label]))
            self.add(Stored(ids[start], arcs, data[first_label * CELL.size : stop * CELL.size]))
            start = stop + 1

    def packed_referred(self) -> bytes:
        return b"".join(self.get(each).packed() for each in self.referred)


def with_networks(provenance: Provenance, budget: Budget) -> Provenance:
    """Each route then has its network as an object, whether it had its id or its arcs."""
    made: dict[object, Network] = {}

    def shared(condition: Condition) -> Condition | None:
        if not (route := condition.route):
            return None
        network = route.network
        if type(network) is int:
            assert budget.networks
            network = budget.networks.unpacked(network, budget)
        if network is None:
            key = route.arcs, condition.derivations
            network = made[key] = made.get(key) or Network(route.arcs, joined(replaced(key[1], shared), provenance))
        return Condition(False, (), route=Route(route.start, route.end, network=network))

    if not provenance.has_conditions:
        return provenance
    return replace(provenance, derivations=replaced(provenance.derivations, shared))
