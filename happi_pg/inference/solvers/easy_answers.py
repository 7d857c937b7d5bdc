"""Exact probabilities of easy answers, straight from their packed form.

Nothing interrupts these functions, so each takes a fraction of a second at most. They give None for
an answer that is not an easy one.
"""

from __future__ import annotations

import struct
from collections.abc import Callable

from happi_pg.inference.estimate import tidy
from happi_pg.inference.polynomials import stored_polynomial
from happi_pg.inference.provenance.packed_edits import Derivations
from happi_pg.inference.solvers import factorisation

# Larger answers gain more from the compiler's merging of facts.
MOST_TO_FACTORISE = 5_000
_FLOAT, _BITS = struct.Struct("d"), struct.Struct("q")


def probability(packed: bytes) -> float | None:
    if not factorisation.IS_COMPILED:
        return _by_polynomial(Derivations(packed))
    bits = factorisation.kernel.easy(packed)
    return None if bits is None else _FLOAT.unpack(_BITS.pack(bits))[0]


def _by_polynomial(derivations: Derivations) -> float | None:
    if derivations.count > stored_polynomial.MOST_DERIVATIONS or not stored_polynomial.can_hold(derivations):
        return None
    masks, _, probs = stored_polynomial.bits_and_probs(derivations.data)
    return tidy(stored_polynomial.Polynomial().plus(masks).value(probs))


def _bits(packed: bytes) -> int | None:
    prob = probability(packed)
    return None if prob is None else _BITS.unpack(_FLOAT.pack(prob))[0]


# For SQL, which calls them once an answer: the float's bits, from packed derivations or from the aggregate's rows.
bits: Callable[[bytes], int | None] = factorisation.kernel.easy if factorisation.IS_COMPILED else _bits
bits_of_rows: Callable[[bytes], int | None] = (
    factorisation.kernel.easy_rows if factorisation.IS_COMPILED else lambda _: None
)
