"""Exact probabilities of easy answers, straight from their packed form."""

from __future__ import annotations

from happi_pg.inference.estimate import bounds_meet, tidy
from happi_pg.inference.polynomials import stored_polynomial
from happi_pg.inference.provenance.editing import Derivations
from happi_pg.inference.solving import factorising
from happi_pg.packing import CELL

# Larger answers gain more from the compiler's merging of facts.
MOST_TO_FACTORISE = 5_000
_WORK_PER_CELL = 5
_WORK_FOR_ANY_ANSWER = factorising.WORK_PER_SECOND // 2_000


def probability(packed: bytes) -> float | None:
    """None if the answer is not an easy one. Nothing interrupts this, so it takes a fraction of a second at most."""
    if not factorising.IS_COMPILED:
        return _by_polynomial(Derivations(packed))
    prob = factorising.factorise(packed, _WORK_FOR_ANY_ANSWER + _WORK_PER_CELL * (len(packed) // CELL.size))
    if prob is not None:
        return tidy(prob)
    # A huge answer is often all but certain.
    found = factorising.bounds(packed)
    return tidy(sum(found) / 2) if found and bounds_meet(*found) else None


def _by_polynomial(derivations: Derivations) -> float | None:
    if derivations.count > stored_polynomial.MOST_DERIVATIONS or not stored_polynomial.can_hold(derivations):
        return None
    masks, _, probs = stored_polynomial.bits_and_probs(derivations.data)
    return tidy(stored_polynomial.Polynomial().plus(masks).value(probs))
