"""Samples possible worlds for Monte Carlo estimates. A set of worlds is an integer with one bit for each."""

from __future__ import annotations

import random
import zlib
from typing import Any

from happi_pg.inference.provenance.value import Provenance
from happi_pg.inference.solvers import factorisation

_BINARY_DIGITS = 40


class WorldSampler:
    """Decides which of `count` sampled worlds have each fact.

    An independent fact's worlds depend only on its id and the seed. Those of mutually exclusive facts also depend on
    the order in which they are asked for: each is drawn among the worlds that no earlier one has taken.
    """

    def __init__(self, seed: object, count: int) -> None:
        self.seed, self.count, self.all_worlds = zlib.crc32(repr(seed).encode()), count, (1 << count) - 1
        self._of_alternatives: dict[tuple[bool, int], int] = {}
        # For each block: the worlds in which no alternative holds so far, and their probability.
        self._undecided: dict[int, tuple[int, float]] = {}

    def continued(self) -> WorldSampler:
        """Returns a sampler of the same worlds, in which more alternatives can be drawn without changing this one."""
        other = WorldSampler(0, self.count)
        other.seed, other._of_alternatives, other._undecided = self.seed, {**self._of_alternatives}, {**self._undecided}
        return other

    def of(self, fact: int, source: Provenance) -> int:
        prob, is_group = source.probs[fact], fact in source.groups
        name = source.groups.get(fact, fact)
        if fact not in source.blocks:
            return self._bernoulli_bits(is_group, name, prob)
        if (is_group, name) not in self._of_alternatives:
            undecided, left = self._undecided.get(source.blocks[fact], (self.all_worlds, 1.0))
            if prob < left:
                conditional = prob / left
            elif prob > 0:
                conditional = 1.0
            else:
                conditional = 0.0
            worlds = undecided & self._bernoulli_bits(is_group, name, conditional)
            self._undecided[source.blocks[fact]] = undecided ^ worlds, left - prob
            self._of_alternatives[is_group, name] = worlds
        return self._of_alternatives[is_group, name]

    def _bernoulli_bits(self, is_group: bool, name: int, prob: float) -> int:
        """Returns `count` bits, each set with the probability.

        It uses one random bit for each binary digit of the probability.
        """
        digits = round(prob * 2**_BINARY_DIGITS)
        if digits == 2**_BINARY_DIGITS:
            return self.all_worlds
        if factorisation.IS_COMPILED:
            # A group's label may equal a row's id, so groups have a seed of their own.
            seed = 2 * self.seed + 1 if is_group else 2 * self.seed
            tossed = factorisation.kernel.toss(seed, name, prob, self.count)
            return int.from_bytes(tossed, "little") & self.all_worlds
        rng, worlds = random.Random(f"{self.seed} {is_group} {name}"), 0
        for place in range(_BINARY_DIGITS):
            random_bits = rng.getrandbits(self.count)
            worlds = worlds | random_bits if digits >> place & 1 else worlds & random_bits
        return worlds


class FactWorlds(dict[Any, int]):
    """Maps each fact of a provenance to the worlds that have it, which are drawn on first use."""

    def __init__(self, sampler: WorldSampler, source: Provenance) -> None:
        self.sampler, self.source = sampler, source

    def __missing__(self, fact: Any) -> int:
        self[fact] = worlds = self.sampler.of(fact, self.source)
        return worlds
