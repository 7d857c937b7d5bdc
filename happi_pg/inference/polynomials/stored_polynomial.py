"""The flat polynomial that a live view keeps for a small answer.

Its bits stand for the answer's facts in the order of their first appearance, so answers of the same
shape have the same polynomial, and the algebra is done once for all of them.
"""

from __future__ import annotations

import functools
import struct
import sys
from collections.abc import Sequence
from math import prod
from typing import NamedTuple

from happi_pg.inference.budget import Budget
from happi_pg.inference.polynomials import flat
from happi_pg.inference.provenance.packed_edits import Derivations
from happi_pg.packing import CELL

MOST_FACTS = 64
# From five derivations on, factorising beats expanding.
MOST_DERIVATIONS = 4

_HEADER = struct.Struct(">dI")
_MONOMIAL = struct.Struct(">Qq")


class Polynomial(NamedTuple):
    monomials: bytes = b""
    # How many of the answer's derivations, counted from the first, the polynomial includes.
    covers: int = 0
    # A bound on the rounding error that offsets have added to the answer's probability.
    drift: float = 0.0

    def to_bytes(self) -> bytes:
        return _HEADER.pack(self.drift, self.covers) + self.monomials

    def plus(self, derivations: Sequence[int]) -> Polynomial:
        """Adds with ⊕ the derivations that the polynomial does not cover yet.

        Takes all the answer's derivations, as bit masks.
        """
        return Polynomial(_plus(self.monomials, tuple(derivations[self.covers :])), len(derivations))

    def value(self, probs: Sequence[float]) -> float:
        # With at most 2^9 monomials, none larger than the value, cancellation costs three digits.
        prob_at = probs.__getitem__
        return sum([coefficient * prod(map(prob_at, bits)) for coefficient, bits in _terms(self.monomials)])

    def offset(self, probs: Sequence[float], bit: int, new_prob: float) -> tuple[float, float]:
        """Returns how far the value moves if one fact gets a new probability, and a bound on the rounding error of
        that.
        """
        factors = [*probs]
        factors[bit] = new_prob - probs[bit]
        parts = [c * prod(map(factors.__getitem__, bits)) for c, bits in _terms(self.monomials) if bit in bits]
        return sum(parts), sum(map(abs, parts)) * (len(probs) + len(parts)) * sys.float_info.epsilon


def can_hold(derivations: Derivations) -> bool:
    return derivations.is_plain and derivations.size <= MOST_FACTS


def from_bytes(stored: bytes | None) -> Polynomial:
    if not stored:
        return Polynomial()
    drift, covers = _HEADER.unpack_from(stored)
    return Polynomial(stored[_HEADER.size :], covers, drift)


def bits_and_probs(data: bytes) -> tuple[list[int], dict[int, int], list[float]]:
    """Reads packed derivations without conditions.

    Returns them as bit masks, each fact's bit, and each bit's probability.
    """
    masks = []
    probs: list[float] = []
    bits: dict[int, int] = {}
    mask = 0
    for fact, prob in CELL.iter_unpack(data):
        if prob < 0:
            masks.append(mask)
            mask = 0
        else:
            if fact not in bits:
                bits[fact] = len(probs)
                probs.append(prob)
            mask |= 1 << bits[fact]
    return masks, bits, probs


@functools.lru_cache(maxsize=2048)
def _plus(monomials: bytes, derivations: tuple[int, ...]) -> bytes:
    terms = dict(_MONOMIAL.iter_unpack(monomials))
    for mask in derivations:
        terms = flat.plus(terms, {mask: 1}, Budget())
    return b"".join(_MONOMIAL.pack(*pair) for pair in terms.items())


@functools.lru_cache(maxsize=512)
def _terms(monomials: bytes) -> list[tuple[int, list[int]]]:
    return [(coefficient, flat.positions(mask)) for mask, coefficient in _MONOMIAL.iter_unpack(monomials)]
