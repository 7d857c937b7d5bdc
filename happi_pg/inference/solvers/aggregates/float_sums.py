"""Sums that round at each step, as those of floats do.

Such addition is not associative, so partial sums cannot be convolved. The multiset of the addends can be, and it
decides the sum once their order is fixed.
"""

from __future__ import annotations

from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from fractions import Fraction
from functools import lru_cache
from typing import Generic, TypeVar

from happi_pg.inference.provenance.tally import ROUNDED_SUMS, Outcome, Tally

Addend = TypeVar("Addend", bound=Hashable)
Total = TypeVar("Total")

# By the bits of a significand: the binary exponent of the smallest float.
_SMALLEST_EXPONENT = {24: -149, 53: -1074}


def significant(number: int, bits: int) -> int:
    """The nearest whole number with so many significant bits. Ties go to the even one."""
    dropped = abs(number).bit_length() - bits
    if dropped <= 0:
        return number
    leading, rest = divmod(number, 1 << dropped)
    half = 1 << (dropped - 1)
    if rest > half or (rest == half and leading % 2):
        leading += 1
    return leading << dropped


def nearest_float(number: Fraction, bits: int) -> Fraction:
    """As IEEE 754 rounds, but without overflow."""
    exponent = abs(number.numerator).bit_length() - number.denominator.bit_length()
    if abs(number) >= Fraction(2) ** exponent:
        exponent += 1
    unit = Fraction(2) ** max(exponent - bits, _SMALLEST_EXPONENT[bits])
    return round(number / unit) * unit


class Multisets(Generic[Addend, Total]):
    """Numbers the multisets of some addends, so that the union of two has the sum of their numbers.

    Each digit of such a number says how often one addend occurs. `addends` are in the order of their addition.
    """

    def __init__(self, addends: Sequence[Addend], zero: Total, add: Callable[[Total, Addend], Total]) -> None:
        self.number_of: dict[Addend, int] = {}
        stride = 1
        for addend, count in Counter(addends).items():
            self.number_of[addend] = stride
            stride *= count + 1
        self._addends, self._strides = list(self.number_of), list(self.number_of.values())
        self._add, self._totals = add, {0: zero}

    def total(self, multiset: int) -> Total:
        places = []
        while multiset not in self._totals:
            places.append(bisect_right(self._strides, multiset) - 1)
            multiset -= self._strides[places[-1]]
        total = self._totals[multiset]
        for place in reversed(places):
            multiset += self._strides[place]
            total = self._totals[multiset] = self._add(total, self._addends[place])
        return total


@lru_cache(maxsize=4)
def associative(tally: Tally) -> tuple[Tally, Callable[[Outcome], Outcome]]:
    """Replaces each rounded sum by the sum of multiset numbers, which is associative.

    Returns the new tally, and a function that decodes its outcomes.
    """

    def of_column(place: int, bits: int) -> Multisets[int, int]:
        addends = sorted(value for row in tally.rows if (value := row[place]) is not None)
        return Multisets(addends, 0, lambda total, addend: significant(total + addend, bits))

    multisets = {n: of_column(n, ROUNDED_SUMS[name]) for n, name in enumerate(tally.operations) if name in ROUNDED_SUMS}

    def numbered(place: int, value: int | None) -> int | None:
        return multisets[place].number_of[value] if place in multisets and value is not None else value

    def original(outcome: Outcome) -> Outcome:
        if not outcome:
            return outcome
        values = list(outcome)
        for place, each in multisets.items():
            if (number := values[place]) is not None:
                values[place] = each.total(number)
        return tuple(values)

    counted = Tally(
        tuple("add" if place in multisets else name for place, name in enumerate(tally.operations)),
        tuple(None if place in multisets else ends for place, ends in enumerate(tally.ranges)),
        tuple(tuple(numbered(place, value) for place, value in enumerate(row)) for row in tally.rows),
    )
    return counted, original


def distribution(tally: Tally, solve: Callable[[Tally], dict[Outcome, float]]) -> dict[Outcome, float]:
    """Finds the distribution of any tally with `solve`, which handles only associative operations."""
    if not tally.has_rounded_sums:
        return solve(tally)
    counted, original = associative(tally)
    found: dict[Outcome, float] = {}
    for outcome, prob in solve(counted).items():
        own = tally.in_range(original(outcome))
        found[own] = found.get(own, 0.0) + prob
    return found
