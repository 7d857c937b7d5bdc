"""Probabilities from possible worlds: all of them, or a sample.

A set of worlds is an integer with one bit for each, so a derivation is checked in all at once.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache, reduce
from operator import or_
from typing import Any

from happi_pg.errors import LimitExceeded
from happi_pg.inference.budget import Budget, Settings
from happi_pg.inference.estimate import Estimate
from happi_pg.inference.provenance import dependence
from happi_pg.inference.provenance.tally import Outcome, Tally, Values
from happi_pg.inference.provenance.value import Condition, Derivation, Provenance
from happi_pg.inference.solvers import bit_planes
from happi_pg.inference.solvers.aggregates import float_sums
from happi_pg.inference.solvers.world_sampler import Coins, WorldsWith

MAX_FACTS = 20
_SAMPLED_BITS = 2**30
LEAST_BATCH = 10_000


def holding(derivations: Iterable[Derivation], worlds_with: Mapping[Any, int], everywhere: int, budget: Budget) -> int:
    """The worlds with the answer. `worlds_with` has those of each fact and each route."""
    found, tallied = 0, {}
    for derivation in derivations:
        budget.allow_interrupt()
        worlds = everywhere
        for item in derivation:
            if isinstance(item, Condition) and item.tally:
                body = item.derivations, item.tally.operations, item.tally.ranges, item.tally.rows
                if body not in tallied:
                    tallied[body] = _worlds_by_outcome(item.derivations, item.tally, worlds_with, everywhere, budget)
                worlds &= tallied[body].get(item.tally.outcome, 0)
            elif isinstance(item, Condition) and not item.route:
                inner = holding(item.derivations, worlds_with, everywhere, budget)
                worlds &= ~inner if item.negated else inner
            else:
                worlds &= worlds_with[item]
        found |= worlds
    return found


def _worlds_by_outcome(
    rows: Iterable[Derivation], tally: Tally, worlds_with: Mapping[Any, int], everywhere: int, budget: Budget
) -> dict[Outcome, int]:
    if tally.has_rounded_sums:
        counted, original = float_sums.associative(tally)
        merged: dict[Outcome, int] = defaultdict(int)
        for outcome, worlds in _worlds_by_outcome(rows, counted, worlds_with, everywhere, budget).items():
            merged[tally.in_range(original(outcome))] |= worlds
        return merged
    present = [holding([row], worlds_with, everywhere, budget) for row in rows]
    with_rows = reduce(or_, present, 0)
    found: dict[Values, int] = {(): with_rows} if with_rows else {}
    for place, operation in enumerate(tally.operations):
        valued = [
            (value, worlds)
            for row, worlds in zip(tally.rows, present, strict=True)
            if (value := row[place]) is not None
        ]
        planes, value_of = bit_planes.in_binary(operation, valued, everywhere)
        defined, earlier, found = reduce(or_, (worlds for _, worlds in valued), 0), found, {}
        for values, worlds in earlier.items():
            budget.allow_interrupt()
            found.update({(*values, None): worlds & ~defined} if worlds & ~defined else {})
            found.update(
                ((*values, value_of(n)), some) for n, some in bit_planes.by_number(worlds & defined, planes).items()
            )
    outcomes: dict[Outcome, int] = defaultdict(int, {None: everywhere ^ with_rows} if with_rows != everywhere else {})
    for values, worlds in found.items():
        outcomes[tally.in_range(values)] |= worlds
    return outcomes


def _units(provenance: Provenance) -> list[list[int]]:
    return [[fact] for fact in provenance.probs if fact not in provenance.blocks] + dependence.members(
        provenance.blocks
    )


def enumerate_worlds(provenance: Provenance, budget: Budget) -> float:
    if len(provenance.probs) > MAX_FACTS:
        raise LimitExceeded(
            f"the method 'worlds' is limited to {MAX_FACTS} facts, and an answer has {len(provenance.probs)}",
            hint="Use the method 'auto'.",
        )
    weights = [1.0]
    worlds_with: dict[int, int] = {}
    for unit in _units(provenance):
        size, probs = len(weights), [provenance.probs[fact] for fact in unit]
        shifts = [size * choice for choice in range(len(unit) + 1)]
        worlds_with = {earlier: sum(worlds << shift for shift in shifts) for earlier, worlds in worlds_with.items()}
        worlds_with.update((fact, (1 << size) - 1 << shift) for fact, shift in zip(unit, shifts, strict=False))
        weights = [weight * prob for prob in (*probs, dependence.rest_of(probs)) for weight in weights]
    found = holding(provenance.derivations, worlds_with, (1 << len(weights)) - 1, budget)
    return math.fsum(weight for weight, bit in zip(weights, f"{found:b}"[::-1], strict=False) if bit == "1")


def batches(size: int, settings: Settings) -> Iterator[Coins]:
    """Each takes bounded memory, where `size` sets of worlds are held at once."""
    batch_size = max(LEAST_BATCH, _SAMPLED_BITS // max(1, size))
    for done in range(0, settings.samples, batch_size):
        yield Coins((settings.seed, done), min(batch_size, settings.samples - done))


def of_facts(provenance: Provenance, settings: Settings) -> Iterator[WorldsWith]:
    for coins in batches(len(provenance.probs), settings):
        # The estimate must not depend on the order of the rows.
        for fact in sorted(provenance.blocks):
            coins.of(fact, provenance)
        yield WorldsWith(coins, provenance)


def sampled(derivations: Sequence[Derivation], samples: Iterable[WorldsWith], budget: Budget) -> Estimate:
    hits = sum(holding(derivations, each, each.coins.everywhere, budget).bit_count() for each in samples)
    return of_hits(hits, budget.settings)


def sample_worlds(provenance: Provenance, budget: Budget) -> Estimate:
    return sampled(provenance.derivations, of_facts(provenance, budget.settings), budget)


def sample_outcomes(
    rows: Sequence[Derivation], tally: Tally, samples: Iterable[WorldsWith], budget: Budget
) -> Counter[Outcome]:
    hits: Counter[Outcome] = Counter()
    for each in samples:
        for outcome, worlds in _worlds_by_outcome(rows, tally, each, each.coins.everywhere, budget).items():
            hits[outcome] += worlds.bit_count()
    return hits


@lru_cache(maxsize=10_000)
def of_hits(hits: int, settings: Settings) -> Estimate:
    share = hits / settings.samples
    allowed = math.log(2 / (1 - settings.confidence)) / settings.samples
    return Estimate(share, _chernoff_limit(share, 0.0, allowed), _chernoff_limit(share, 1.0, allowed))


def _chernoff_limit(share: float, end: float, allowed_divergence: float) -> float:
    """The probability towards `end` beyond which seeing `share` would be too great a surprise."""
    inside, outside = share, end
    for _ in range(40):
        middle = (inside + outside) / 2
        if middle in (inside, outside):
            break
        divergence = sum(a * math.log(a / b) for a, b in ((share, middle), (1 - share, 1 - middle)) if a)
        if divergence <= allowed_divergence:
            inside = middle
        else:
            outside = middle
    return outside
