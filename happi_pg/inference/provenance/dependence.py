"""Facts that are not independent: blocks of alternatives, and groups of rows that are one fact.

A fact's *unit* is its block, or else itself. Units are independent of each other.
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
# What alternatives that are meant to sum to 1 can leave by rounding alone.
_LEAST_REST = 1e-14


def members(labels: Mapping[int, int]) -> list[list[int]]:
    """The facts that share each label."""
    by_label = defaultdict(list)
    for fact in sorted(labels):
        by_label[labels[fact]].append(fact)
    return list(by_label.values())


def stand_ins(provenance: Provenance) -> dict[int, int]:
    """For each row, the one that stands for its fact: the first that a derivation uses."""
    numbers = {fact: fact for fact in provenance.probs}
    used = set(facts_in(provenance.derivations)) if provenance.groups else set()
    for rows in members(provenance.groups):
        if len({(provenance.probs[row], provenance.blocks.get(row)) for row in rows}) > 1:
            probs = ", ".join(str(provenance.probs[row]) for row in rows)
            raise InvalidFact(f"rows that are one fact differ in their block or their probability ({probs})")
        numbers.update(dict.fromkeys(rows, next((row for row in rows if row in used), rows[0])))
    return numbers


def simplified(provenance: Provenance) -> Provenance:
    """The same answer without groups, and with only the blocks of several facts, each labelled by its first."""
    if provenance.groups:
        provenance = replace(renumbered(provenance, stand_ins(provenance)), groups={})
    if not provenance.blocks:
        return provenance
    blocks = {}
    for facts in members(provenance.blocks):
        if (total := sum(map(provenance.probs.__getitem__, facts))) > MOST_SUM:
            raise InvalidFact(f"{len(facts)} facts are alternatives, but their probabilities sum to {total:.10g}")
        if len(facts) > 1:
            blocks.update(dict.fromkeys(facts, facts[0]))
    return replace(provenance, blocks=blocks)


def has_rivals(items: Iterable[Any], blocks: Mapping[int, int]) -> bool:
    """Whether two of the facts among the items are alternatives. There must be no groups."""
    in_blocks = {item for item in items if type(item) is int and item in blocks}
    return len(set(map(blocks.__getitem__, in_blocks))) < len(in_blocks)


def without_impossible(provenance: Provenance) -> Provenance:
    """Drops the derivations that need two alternatives at once."""
    if not provenance.blocks:
        return provenance
    simple = simplified(provenance)
    pairs = zip(provenance.derivations, simple.derivations, strict=True)
    return restricted(provenance, [whole for whole, merged in pairs if not has_rivals(merged, simple.blocks)])


def restricted(provenance: Provenance, derivations: Sequence[tuple[Any, ...]]) -> Provenance:
    """Some of its derivations, with only their facts."""
    used = dict.fromkeys(facts_in(derivations))
    return renumbered(replace(provenance, derivations=derivations), dict(zip(used, used, strict=True)))


def rest_of(probs: Collection[float]) -> float:
    """The probability that none of some alternatives holds."""
    rest = 1.0 - sum(probs)
    return rest if len(probs) == 1 or rest > _LEAST_REST else 0.0


def settlings(provenance: Provenance, rivals: Sequence[Collection[int]]) -> Iterator[tuple[float, Provenance]]:
    """Each way in which a unit can turn out, with its probability. Each of its facts comes as a set of rows."""
    probs = [provenance.probs[min(rows)] for rows in rivals]
    for chosen, prob in zip([*rivals, ()], [*probs, rest_of(probs)], strict=True):
        if prob:
            settled = {row: float(rows is chosen) for rows in rivals for row in rows}
            yield prob, replace(provenance, probs=provenance.probs | settled)


def chances_in_turn(probs: Sequence[float]) -> list[float]:
    """Each alternative's probability given that no earlier one holds."""
    chances, left = [], rest_of(probs)
    # Summed from the end, so that nothing is subtracted.
    for prob in reversed(probs):
        left += prob
        chances.append(prob and prob / left)
    return chances[::-1]
