"""The innermost loop: an exact probability by splitting and branching, within a fixed amount of work.

It builds no circuit and knows no bounds, which makes it several times quicker than the compiler.
_kernel.pyx is the same, compiled. Here a clause is a bit mask of facts.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from itertools import chain

from happi_pg.inference.estimate import any_of
from happi_pg.inference.provenance import packed as packed_form
from happi_pg.packing import END

_MOST_DEPTH = 50
_MOST_FACTS = 2_000


class _GaveUp(Exception):
    pass


class _Weights(dict[int, float]):
    """The probability that all the facts of a mask hold."""

    def __missing__(self, mask: int) -> float:
        weight = 1.0
        while mask:
            lowest = mask & -mask
            weight *= self[lowest]
            mask ^= lowest
        return weight


class _Solver:
    def __init__(self, weights: _Weights, most_work: int) -> None:
        self.weights = weights
        self.work_left = most_work
        self.known: dict[frozenset[int], float] = {}

    def solve(self, clauses: list[int], depth: int) -> float:
        self.work_left -= len(clauses)
        if self.work_left < 0 or depth > _MOST_DEPTH:
            raise _GaveUp
        common, once, shared = -1, 0, 0
        for clause in clauses:
            common &= clause
            shared |= once & clause
            once |= clause
        if not shared or 0 in clauses:
            return any_of(map(self.weights.__getitem__, clauses)) if all(clauses) else 1.0
        if common:
            return self.weights[common] * self.solve([clause ^ common for clause in clauses], depth + 1)
        rest = [clause for clause in clauses if clause & shared]
        total = any_of([self.weights[clause] for clause in clauses if not clause & shared])
        while rest:
            part, rest = _split_off_part(rest)
            if len(part) == len(clauses):
                return self._branch(part, shared, depth)
            total += self.solve(part, depth + 1) * (1.0 - total)
        return total

    def _branch(self, clauses: list[int], shared: int, depth: int) -> float:
        key = frozenset(clauses)
        if key not in self.known:
            fact = _commonest(clauses, shared)
            shortened = [clause ^ fact for clause in clauses if clause & fact]
            others = [clause for clause in clauses if not clause & fact]
            if_false = self.solve(others, depth + 1)
            for short in shortened:
                if short & shared == short:
                    self.work_left -= len(others) // 16
                    others = [clause for clause in others if clause & short != short]
            if_true = self.solve(shortened + others, depth + 1)
            self.known[key] = self.weights[fact] * if_true + (1.0 - self.weights[fact]) * if_false
        return self.known[key]


def _split_off_part(clauses: list[int]) -> tuple[list[int], list[int]]:
    reach = clauses[0]
    part: list[int] = []
    while True:
        before = reach
        rest = []
        for clause in clauses:
            if clause & reach:
                reach |= clause
                part.append(clause)
            else:
                rest.append(clause)
        if reach == before or not rest:
            return part, rest
        clauses = rest


def _commonest(clauses: list[int], candidates: int) -> int:
    """Counts all facts at once: `digits[n]` holds binary digit n of each fact's count."""
    digits: list[int] = []
    for clause in clauses:
        carry = clause & candidates
        for place, digit in enumerate(digits):
            digits[place] = digit ^ carry
            carry &= digit
            if not carry:
                break
        else:
            digits.append(carry)
    for digit in reversed(digits):
        candidates = candidates & digit or candidates
    return candidates & -candidates


def in_python(packed: bytes, most_work: int) -> float | None:
    """None if the derivations are not plain, or take more work: a unit for each clause in each step."""
    bits: dict[int, int] = {}
    weights = _Weights()
    clauses = set()
    clause = 0
    for fact, prob in zip(*packed_form.cells(packed), strict=True):
        if prob == END:
            clauses.add(clause)
            clause = 0
        elif 0 <= prob <= 1 and len(bits) < _MOST_FACTS:
            bit = bits.get(fact) or bits.setdefault(fact, 1 << len(bits))
            weights[bit] = prob
            clause |= bit
        else:
            return None
    try:
        return _Solver(weights, most_work).solve(list(clauses), 0)
    except _GaveUp:
        return None


try:
    from happi_pg.inference.solving._kernel import factorise as factorise
except ImportError:
    factorise = in_python

IS_COMPILED = factorise is not in_python
WORK_PER_SECOND = 15_000_000 if IS_COMPILED else 1_000_000


def of_dnf(dnf: Collection[Iterable[int]], probs: Sequence[float], seconds: float) -> float | None:
    """For clauses of variables, which index `probs`. The time is only a guide."""
    prob_of = {variable: probs[variable] for variable in chain.from_iterable(dnf)}
    return factorise(packed_form.pack_plain(dnf, prob_of), int(seconds * WORK_PER_SECOND))
