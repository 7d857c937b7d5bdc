"""Facts that are not independent.

A *block* is a set of mutually exclusive facts (alternatives), as in a block-independent disjoint database. A *group* is
a set of rows that are one fact. A fact's *unit* is its block, or else the fact itself, so units are independent of each
other.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from happi_pg.errors import InvalidFact
from happi_pg.inference.provenance.value import Provenance, facts_in, renumbered

# Writes are held to 1 + 1e-6. This leaves room for adding up in another order.
MOST_SUM = 1 + 2e-6
# Alternatives that are meant to sum to 1 can fall short of it by this much through rounding alone.
_LEAST_REST = 1e-14


def members(labels: Mapping[int, int]) -> list[list[int]]:
    """Groups facts by their labels: {1: 7, 2: 8, 3: 7} gives [[1, 3], [2]]."""
    by_label = defaultdict(list)
    for fact in sorted(labels):
        by_label[labels[fact]].append(fact)
    return list(by_label.values())


def representatives(provenance: Provenance) -> dict[int, int]:
    """Maps each row to the row that represents its fact: the first of its group that a derivation uses."""
    numbers = {fact: fact for fact in provenance.probs}
    used = set(facts_in(provenance.derivations)) if provenance.groups else set()
    for rows in members(provenance.groups):
        if len({(provenance.probs[row], provenance.blocks.get(row)) for row in rows}) > 1:
            probs = ", ".join(str(provenance.probs[row]) for row in rows)
            raise InvalidFact(f"rows that are one fact differ in their block or their probability ({probs})")
        numbers.update(dict.fromkeys(rows, next((row for row in rows if row in used), rows[0])))
    return numbers


def simplified(provenance: Provenance) -> Provenance:
    """Returns the same answer with one row for each group, and without the blocks that have only one fact.

    Each remaining block is labelled by its first fact.
    """
    if provenance.groups:
        provenance = replace(renumbered(provenance, representatives(provenance)), groups={})
    if not provenance.blocks:
        return provenance
    blocks = {}
    for facts in members(provenance.blocks):
        if (total := sum(map(provenance.probs.__getitem__, facts))) > MOST_SUM:
            raise InvalidFact(f"{len(facts)} facts are alternatives, but their probabilities sum to {total:.10g}")
        if len(facts) > 1:
            blocks.update(dict.fromkeys(facts, facts[0]))
    return replace(provenance, blocks=blocks)


def has_exclusive_facts(items: Iterable[Any], blocks: Mapping[int, int]) -> bool:
    """Whether two of the facts among the items are mutually exclusive. The provenance must have no groups."""
    in_blocks = {item for item in items if type(item) is int and item in blocks}
    return len(set(map(blocks.__getitem__, in_blocks))) < len(in_blocks)


def without_impossible(provenance: Provenance) -> Provenance:
    """Drops the derivations that need two mutually exclusive facts."""
    if not provenance.blocks:
        return provenance
    simple = simplified(provenance)
    pairs = zip(provenance.derivations, simple.derivations, strict=True)
    return restricted(provenance, [whole for whole, merged in pairs if not has_exclusive_facts(merged, simple.blocks)])


def restricted(provenance: Provenance, derivations: Sequence[tuple[Any, ...]]) -> Provenance:
    """Returns a provenance with only these derivations and the facts that they use."""
    used = dict.fromkeys(facts_in(derivations))
    return renumbered(replace(provenance, derivations=derivations), dict(zip(used, used, strict=True)))


def prob_of_none(probs: Collection[float]) -> float:
    """Returns the probability that none of some mutually exclusive facts holds."""
    rest = 1.0 - sum(probs)
    return rest if len(probs) == 1 or rest > _LEAST_REST else 0.0


def shannon_cases(
    provenance: Provenance, exclusive_facts: Sequence[Collection[int]]
) -> Iterator[tuple[float, Provenance]]:
    """Shannon expansion on one unit: yields a case for each of its facts holding, and one for none, each with its
    probability.

    Each fact is given as the rows that are that fact.
    """
    probs = [provenance.probs[min(rows)] for rows in exclusive_facts]
    for chosen, prob in zip([*exclusive_facts, ()], [*probs, prob_of_none(probs)], strict=True):
        if prob:
            settled = {row: 1.0 if rows is chosen else 0.0 for rows in exclusive_facts for row in rows}
            yield prob, replace(provenance, probs=provenance.probs | settled)


def conditional_probabilities(probs: Sequence[float]) -> list[float]:
    """Returns each of some mutually exclusive facts' probability, given that no earlier one holds."""
    chances, left = [], prob_of_none(probs)
    # Summed from the end, so that nothing is subtracted.
    for prob in reversed(probs):
        left += prob
        chances.append(prob / left if prob else prob)
    return chances[::-1]
