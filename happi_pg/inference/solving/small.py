"""Exact probabilities of easy answers, straight from their packed form."""

from __future__ import annotations

from math import prod

from happi_pg.inference.estimate import tidy
from happi_pg.inference.polynomials import stored_polynomial
from happi_pg.inference.solving import factorising
from happi_pg.packing import CELL

# Larger answers gain more from the compiler's merging of facts.
MOST_TO_FACTORISE = 5_000
# Keeps a call to a fraction of a second, since nothing interrupts it.
_MOST_CELLS = 500_000
_WORK_PER_DERIVATION = 16
_WORK_FOR_ANY_ANSWER = factorising.WORK_PER_SECOND // 2_000
_SAMPLE_OF_HUGE = 1_000
_ALL_BUT_CERTAIN = 1 - 1e-12


def probability(packed: bytes, width: int) -> float | None:
    """None if the answer is not an easy one. `width` is how many facts every derivation has, or 0 if that varies."""
    if not width:
        cells = len(packed) // CELL.size
        prob = factorised(packed, cells // 2) if cells <= _MOST_CELLS else None
        return prob and tidy(prob)
    count = len(packed) // (CELL.size * (width + 1))
    if count <= stored_polynomial.MOST_DERIVATIONS and not factorising.IS_COMPILED:
        masks, bits, probs = stored_polynomial.bits_and_probs(packed)
        if len(bits) <= stored_polynomial.MOST_FACTS:
            return tidy(stored_polynomial.Polynomial().plus(masks).value(probs))
    if count <= MOST_TO_FACTORISE and (prob := factorised(packed, count)) is not None:
        return tidy(prob)
    return 1.0 if _is_all_but_certain(packed, width, count) else None


def factorised(packed: bytes, count: int) -> float | None:
    return factorising.factorise(packed, _WORK_FOR_ANY_ANSWER + _WORK_PER_DERIVATION * count)


def _is_all_but_certain(packed: bytes, width: int, count: int) -> bool:
    """Derivations that share no fact give a lower bound, and a sample of a huge answer often has enough."""
    stride = CELL.size * (width + 1)
    used: set[int] = set()
    low = 0.0
    for start in range(0, len(packed), stride * (1 + count // _SAMPLE_OF_HUGE)):
        facts = dict(CELL.iter_unpack(packed[start : start + stride - CELL.size]))
        if used.isdisjoint(facts):
            used.update(facts)
            low += prod(facts.values()) * (1.0 - low)
            if low >= _ALL_BUT_CERTAIN:
                return True
    return False
