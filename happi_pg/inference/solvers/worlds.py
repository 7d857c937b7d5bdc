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
from happi_pg.inference.solvers.world_sampler import FactWorlds, WorldSampler

MAX_FACTS = 20
_SAMPLED_BITS = 2**30
LEAST_BATCH = 10_000


def satisfying_worlds(
    derivations: Iterable[Derivation], worlds_with: Mapping[Any, int], all_worlds: int, budget: Budget
) -> int:
    """Returns the worlds in which some derivation holds. `worlds_with` has the worlds of each fact and each route."""
    found, tallied = 0, {}
    for derivation in derivations:
        budget.allow_interrupt()
        worlds = all_worlds
        for item in derivation:
            if isinstance(item, Condition) and item.tally:
                body = item.derivations, item.tally.operations, item.tally.ranges, item.tally.rows
                if body not in tallied:
                    tallied[body] = _worlds_by_outcome(item.derivations, item.tally, worlds_with, all_worlds, budget)
                worlds &= tallied[body].get(item.tally.outcome, 0)
            elif isinstance(item, Condition) and not item.route:
                inner = satisfying_worlds(item.derivations, worlds_with, all_worlds, budget)
                worlds &= ~inner if item.negated else inner
            else:
                worlds &= worlds_with[item]
        found |= worlds
    return found


def _worlds_by_outcome(
    rows: Iterable[Derivation], tally: Tally, worlds_with: Mapping[Any, int], all_worlds: int, budget: Budget
) -> dict[Outcome, int]:
    if tally.has_rounded_sums:
        counted, original = float_sums.associative(tally)
        merged: dict[Outcome, int] = defaultdict(int)
        for outcome, worlds in _worlds_by_outcome(rows, counted, worlds_with, all_worlds, budget).items():
            merged[tally.in_range(original(outcome))] |= worlds
        return merged
    present = [satisfying_worlds([row], worlds_with, all_worlds, budget) for row in rows]
    with_rows = reduce(or_, present, 0)
    found: dict[Values, int] = {(): with_rows} if with_rows else {}
    for place, operation in enumerate(tally.operations):
        valued = [
            (value, worlds)
            for row, worlds in zip(tally.rows, present, strict=True)
            if (value := row[place]) is not None
        ]
        planes, value_of = bit_planes.in_binary(operation, valued, all_worlds)
        defined, earlier, found = reduce(or_, (worlds for _, worlds in valued), 0), found, {}
        for values, worlds in earlier.items():
            budget.allow_interrupt()
            if worlds & ~defined:
                found[(*values, None)] = worlds & ~defined
            found.update(
                ((*values, value_of(n)), some) for n, some in bit_planes.by_number(worlds & defined, planes).items()
            )
    outcomes: dict[Outcome, int] = defaultdict(int)
    if with_rows != all_worlds:
        outcomes[None] = all_worlds ^ with_rows
    for values, worlds in found.items():
        outcomes[tally.in_range(values)] |= worlds
    return outcomes


def _units(provenance: Provenance) -> list[list[int]]:
    return [[fact] for fact in provenance.probs if fact not in provenance.blocks] + dependence.members(
        provenance.blocks
    )


def enumerate_worlds(provenance: Provenance, budget: Budget) -> float:
    """Returns the exact probability by summing over all possible worlds."""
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
        worlds_with.update((fact, ((1 << size) - 1) << shift) for fact, shift in zip(unit, shifts, strict=False))
        weights = [weight * prob for prob in (*probs, dependence.prob_of_none(probs)) for weight in weights]
    found = satisfying_worlds(provenance.derivations, worlds_with, (1 << len(weights)) - 1, budget)
    return math.fsum(weight for weight, bit in zip(weights, f"{found:b}"[::-1], strict=False) if bit == "1")


def batches(size: int, settings: Settings) -> Iterator[WorldSampler]:
    """Splits the sample into batches that take bounded memory when `size` sets of worlds are held at once."""
    batch_size = max(LEAST_BATCH, _SAMPLED_BITS // max(1, size))
    for done in range(0, settings.samples, batch_size):
        yield WorldSampler((settings.seed, done), min(batch_size, settings.samples - done))


def of_facts(provenance: Provenance, settings: Settings) -> Iterator[FactWorlds]:
    for sampler in batches(len(provenance.probs), settings):
        # The estimate must not depend on the order of the rows.
        for fact in sorted(provenance.blocks):
            sampler.of(fact, provenance)
        yield FactWorlds(sampler, provenance)


def sampled(derivations: Sequence[Derivation], samples: Iterable[FactWorlds], budget: Budget) -> Estimate:
    hits = sum(satisfying_worlds(derivations, each, each.sampler.all_worlds, budget).bit_count() for each in samples)
    return of_hits(hits, budget.settings)


def sample_worlds(provenance: Provenance, budget: Budget) -> Estimate:
    return sampled(provenance.derivations, of_facts(provenance, budget.settings), budget)


def sample_outcomes(
    rows: Sequence[Derivation], tally: Tally, samples: Iterable[FactWorlds], budget: Budget
) -> Counter[Outcome]:
    hits: Counter[Outcome] = Counter()
    for each in samples:
        for outcome, worlds in _worlds_by_outcome(rows, tally, each, each.sampler.all_worlds, budget).items():
            hits[outcome] += worlds.bit_count()
    return hits


@lru_cache(maxsize=10_000)
def of_hits(hits: int, settings: Settings) -> Estimate:
    """Returns the estimate for an answer that holds in `hits` sampled worlds, with its Chernoff confidence interval."""
    share = hits / settings.samples
    allowed = math.log(2 / (1 - settings.confidence)) / settings.samples
    return Estimate(share, _chernoff_limit(share, 0.0, allowed), _chernoff_limit(share, 1.0, allowed))


def _chernoff_limit(share: float, end: float, allowed_divergence: float) -> float:
    """Finds one end of the confidence interval by bisection: the probability between `share` and `end` whose
    Kullback-Leibler divergence from `share` is the allowed one.
    """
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
