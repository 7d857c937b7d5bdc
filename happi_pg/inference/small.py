"""Exact probabilities of easy answers, straight from their packed form, with `width` facts to a derivation."""

from __future__ import annotations

import functools
import struct
from collections.abc import Callable, Sequence
from math import prod
from operator import itemgetter
from typing import Any, NamedTuple

from happi_pg.inference import factorising, flat
from happi_pg.inference.budget import Budget
from happi_pg.inference.estimate import tidy
from happi_pg.packing import CELL

# From five derivations on, factorising beats expanding.
MOST_FOR_FLAT = 4
# Larger answers gain more from the compiler's merging of facts.
MOST_TO_FACTORISE = 5_000 if factorising.IS_COMPILED else 128
_WORK_PER_DERIVATION = 16
_WORK_FOR_ANY_ANSWER = factorising.WORK_PER_SECOND // 2_000
_SAMPLE_OF_HUGE = 1_000
_ALL_BUT_CERTAIN = 1 - 1e-12


class Shape(NamedTuple):
    """The flat polynomial of all answers whose facts repeat in the same places."""

    terms: flat.Terms
    monomials: list[tuple[int, Callable[[Sequence[float]], Any]]]

    def evaluate(self, probs: Sequence[float]) -> float:
        # With so few monomials, cancellation costs at most a digit.
        total = 0.0
        for coefficient, factors in self.monomials:
            total += coefficient * prod(factors(probs))
        return total


@functools.lru_cache(maxsize=4096)
def _shape(first_places: tuple[int, ...], width: int) -> Shape:
    terms, places = flat.of_derivations(list(zip(*[iter(first_places)] * width, strict=True)), Budget())
    shape = Shape(terms, [])
    for monomial, coefficient in terms.items():
        first, *rest = (places[position] for position in flat.positions(monomial))
        shape.monomials.append((coefficient, itemgetter(first, *rest) if rest else itemgetter(slice(first, first + 1))))
    return shape


def shape_of(ids: Sequence[int], width: int) -> Shape:
    return _shape(tuple(map(ids.index, ids)), width)


@functools.lru_cache(maxsize=256)
def _layout(width: int, size: int) -> struct.Struct:
    return struct.Struct(">" + f"{'qd' * width}{CELL.size}x" * (size // (CELL.size * (width + 1))))


def split(packed: bytes, width: int) -> tuple[tuple[int, ...], tuple[float, ...]]:
    cells = _layout(width, len(packed)).unpack(packed)
    return cells[::2], cells[1::2]


def probability(packed: bytes, width: int) -> float | None:
    """None if the answer is not an easy one."""
    count = len(packed) // (CELL.size * (width + 1))
    if count <= MOST_FOR_FLAT and not factorising.IS_COMPILED:
        ids, probs = split(packed, width)
        return tidy(shape_of(ids, width).evaluate(probs))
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
        ids, probs = split(packed[start : start + stride], width)
        if used.isdisjoint(ids):
            used.update(ids)
            low += prod(probs) * (1.0 - low)
            if low >= _ALL_BUT_CERTAIN:
                return True
    return False
