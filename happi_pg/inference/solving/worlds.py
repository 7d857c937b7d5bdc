"""Probabilities from possible worlds: all of them, or a sample.

A set of worlds is an integer with one bit for each, so a derivation is checked in all at once.
"""

import math
import random
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import reduce
from operator import or_

from happi_pg.errors import LimitExceeded
from happi_pg.inference.budget import Budget, Settings
from happi_pg.inference.estimate import Estimate
from happi_pg.inference.provenance import dependence
from happi_pg.inference.provenance.tally import Outcome, Tally, Values
from happi_pg.inference.provenance.value import Condition, Derivation, Provenance
from happi_pg.inference.solving import bit_planes

MAX_FACTS = 20
_SAMPLED_BITS = 2**30
_BINARY_DIGITS = 40


def _worlds_with_answer(
    derivations: Iterable[Derivation], worlds_with: Mapping[int, int], everywhere: int, budget: Budget
) -> int:
    found = 0
    for derivation in derivations:
        budget.allow_interrupt()
        worlds = everywhere
        for item in derivation:
            if isinstance(item, Condition) and item.tally:
                outcomes = _worlds_by_outcome(item.derivations, item.tally, worlds_with, everywhere, budget)
                worlds &= outcomes.get(item.tally.outcome, 0)
            elif isinstance(item, Condition):
                inner = _worlds_with_answer(item.derivations, worlds_with, everywhere, budget)
                worlds &= ~inner if item.negated else inner
            else:
                worlds &= worlds_with[item]
        found |= worlds
    return found


def _worlds_by_outcome(
    rows: Iterable[Derivation], tally: Tally, worlds_with: Mapping[int, int], everywhere: int, budget: Budget
) -> dict[Outcome, int]:
    present = [_worlds_with_answer([row], worlds_with, everywhere, budget) for row in rows]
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
    found = _worlds_with_answer(provenance.derivations, worlds_with, (1 << len(weights)) - 1, budget)
    return math.fsum(weight for weight, bit in zip(weights, f"{found:b}"[::-1], strict=False) if bit == "1")


def _batches(provenance: Provenance, budget: Budget) -> Iterator[tuple[dict[int, int], int]]:
    """The sampled worlds that have each fact, and all of them."""
    settings = budget.settings
    batch_size = max(64, _SAMPLED_BITS // max(1, len(provenance.probs)))
    for done in range(0, settings.samples, batch_size):
        count = min(batch_size, settings.samples - done)
        worlds_with = {}
        for unit in _units(provenance):
            undecided = (1 << count) - 1
            chances = dependence.chances_in_turn([provenance.probs[fact] for fact in unit])
            for fact, chance in zip(unit, chances, strict=True):
                budget.allow_interrupt()
                # Seeded by fact, so the estimate does not depend on the order of the rows.
                rng = random.Random(f"{settings.seed} {fact} {done}")
                worlds_with[fact] = _random_worlds(chance, count, rng) & undecided
                undecided ^= worlds_with[fact]
        yield worlds_with, (1 << count) - 1


def sample_worlds(provenance: Provenance, budget: Budget) -> Estimate:
    batches = _batches(provenance, budget)
    hits = sum(_worlds_with_answer(provenance.derivations, *batch, budget).bit_count() for batch in batches)
    return of_hits(hits, budget.settings)


def sample_outcomes(rows: Provenance, tally: Tally, budget: Budget) -> Counter[Outcome]:
    hits: Counter[Outcome] = Counter()
    for batch in _batches(rows, budget):
        for outcome, worlds in _worlds_by_outcome(rows.derivations, tally, *batch, budget).items():
            hits[outcome] += worlds.bit_count()
    return hits


def of_hits(hits: int, settings: Settings) -> Estimate:
    share = hits / settings.samples
    allowed = math.log(2 / (1 - settings.confidence)) / settings.samples
    return Estimate(share, _chernoff_limit(share, 0.0, allowed), _chernoff_limit(share, 1.0, allowed))


def _random_worlds(prob: float, count: int, rng: random.Random) -> int:
    """`count` bits, each set with probability `prob`: one fair coin for each binary digit of it."""
    digits = round(prob * 2**_BINARY_DIGITS)
    if digits == 2**_BINARY_DIGITS:
        return (1 << count) - 1
    worlds = 0
    for place in range(_BINARY_DIGITS):
        coins = rng.getrandbits(count)
        worlds = worlds | coins if digits >> place & 1 else worlds & coins
    return worlds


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
