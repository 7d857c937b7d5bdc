"""Which sampled worlds have each fact. A set of worlds is an integer with one bit for each."""

from __future__ import annotations

import random
import zlib
from typing import Any

from happi_pg.inference.provenance.value import Provenance
from happi_pg.inference.solvers import factorisation

_BINARY_DIGITS = 40


class Coins:
    """A fact's worlds depend on its id and the seed alone. But alternatives take their turns as they come."""

    def __init__(self, seed: object, count: int) -> None:
        self.seed, self.count, self.everywhere = zlib.crc32(repr(seed).encode()), count, (1 << count) - 1
        self._of_alternatives: dict[tuple[bool, int], int] = {}
        # For each block: the worlds in which no alternative holds so far, and their probability.
        self._undecided: dict[int, tuple[int, float]] = {}

    def continued(self) -> Coins:
        """The same worlds, to which more alternatives can be added without changing these."""
        other = Coins(0, self.count)
        other.seed, other._of_alternatives, other._undecided = self.seed, {**self._of_alternatives}, {**self._undecided}
        return other

    def of(self, fact: int, source: Provenance) -> int:
        prob, is_group = source.probs[fact], fact in source.groups
        name = source.groups.get(fact, fact)
        if fact not in source.blocks:
            return self._tossed(is_group, name, prob)
        if (is_group, name) not in self._of_alternatives:
            undecided, left = self._undecided.get(source.blocks[fact], (self.everywhere, 1.0))
            worlds = undecided & self._tossed(is_group, name, prob / left if prob < left else float(prob > 0))
            self._undecided[source.blocks[fact]] = undecided ^ worlds, left - prob
            self._of_alternatives[is_group, name] = worlds
        return self._of_alternatives[is_group, name]

    def _tossed(self, is_group: bool, name: int, prob: float) -> int:
        """Each bit is set with the probability: one fair coin for each binary digit of it."""
        digits = round(prob * 2**_BINARY_DIGITS)
        if digits == 2**_BINARY_DIGITS:
            return self.everywhere
        if factorisation.IS_COMPILED:
            tossed = factorisation.kernel.toss(self.seed * 2 + is_group, name, prob, self.count)
            return int.from_bytes(tossed, "little") & self.everywhere
        rng, worlds = random.Random(f"{self.seed} {is_group} {name}"), 0
        for place in range(_BINARY_DIGITS):
            coins = rng.getrandbits(self.count)
            worlds = worlds | coins if digits >> place & 1 else worlds & coins
        return worlds


class WorldsWith(dict[Any, int]):
    """The worlds of each fact of a provenance, tossed when they are first needed."""

    def __init__(self, coins: Coins, source: Provenance) -> None:
        self.coins, self.source = coins, source

    def __missing__(self, fact: Any) -> int:
        self[fact] = worlds = self.coins.of(fact, self.source)
        return worlds
