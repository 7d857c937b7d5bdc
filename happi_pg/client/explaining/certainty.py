"""Tells a probability of exactly 0 or 1 from one that floating point has rounded to that.

Sixty independent derivations of probability 0.5 give 1 − 2⁻⁶⁰, which is 1.0 as a float. Whether the answer can fail
does not depend on how likely its uncertain facts are, so it is solved again with probabilities that do not round.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from happi_pg.errors import LimitExceeded
from happi_pg.inference.budget import Budget, OutOfTime, Settings
from happi_pg.inference.estimate import EXACT_GAP, Estimate
from happi_pg.inference.provenance import dependence
from happi_pg.inference.provenance.value import Provenance
from happi_pg.inference.solvers import methods


def _with_uniform_probability(provenance: Provenance, chance: float) -> Provenance:
    """Gives each uncertain fact, and each block of alternatives as a whole, this probability.

    An impossible world stays impossible.
    """
    probs = {fact: chance if 0 < prob < 1 else prob for fact, prob in provenance.probs.items()}
    for block in dependence.members(provenance.blocks):
        possible = [fact for fact in block if provenance.probs[fact]]
        share = chance if dependence.prob_of_none([provenance.probs[fact] for fact in block]) > 0 else 1
        probs.update((fact, share / len(possible)) for fact in possible)
    return replace(provenance, probs=probs)


def _estimates_under_other_probabilities(provenance: Provenance) -> Iterator[Estimate]:
    """Solves the answer with all uncertain facts at 0, at 1, and at 0.5.

    Without negation, the first two are decisive and quick.
    """
    simple = dependence.simplified(provenance)
    for chance in (0, 1, 0.5):
        try:
            yield methods.solve(_with_uniform_probability(simple, chance), "auto", Budget(lambda: Settings(timeout=1)))
        except (LimitExceeded, OutOfTime):
            continue


def can_fail(provenance: Provenance) -> bool:
    """Whether some possible world is found to lack the answer."""
    return any(estimate.high < 1 - EXACT_GAP for estimate in _estimates_under_other_probabilities(provenance))


def can_hold(provenance: Provenance) -> bool:
    """Whether some possible world is found to have the answer."""
    return any(estimate.low > EXACT_GAP for estimate in _estimates_under_other_probabilities(provenance))
