"""Whether an answer whose probability came out as 0 or 1 only comes too near to that for the digits to show."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from happi_pg.errors import LimitExceeded
from happi_pg.inference.budget import Budget, OutOfTime, Settings
from happi_pg.inference.estimate import EXACT_GAP, Estimate
from happi_pg.inference.provenance import dependence
from happi_pg.inference.provenance.value import Provenance
from happi_pg.inference.solvers import methods


def _evened(provenance: Provenance, chance: float) -> Provenance:
    """Each uncertain fact or block of alternatives with this chance. No impossible world becomes possible."""
    probs = {fact: chance if 0 < prob < 1 else prob for fact, prob in provenance.probs.items()}
    for block in dependence.members(provenance.blocks):
        possible = [fact for fact in block if provenance.probs[fact]]
        share = chance if dependence.rest_of([provenance.probs[fact] for fact in block]) > 0 else 1
        probs.update((fact, share / len(possible)) for fact in possible)
    return replace(provenance, probs=probs)


def _under_other_odds(provenance: Provenance) -> Iterator[Estimate]:
    """Without negation the first two settle the matter, and are quick."""
    simple = dependence.simplified(provenance)
    for chance in (0, 1, 0.5):
        try:
            yield methods.solve(_evened(simple, chance), "auto", Budget(lambda: Settings(timeout=1)))
        except (LimitExceeded, OutOfTime):
            continue


def can_fail(provenance: Provenance) -> bool:
    return any(estimate.high < 1 - EXACT_GAP for estimate in _under_other_odds(provenance))


def can_hold(provenance: Provenance) -> bool:
    return any(estimate.low > EXACT_GAP for estimate in _under_other_odds(provenance))
