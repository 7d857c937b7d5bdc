"""Keeps one answer's probability right as its facts change: the paper's maintenance."""

from __future__ import annotations

import math
import struct
import sys
from collections import Counter
from collections.abc import Callable, Mapping, Set
from dataclasses import dataclass, field
from itertools import chain

from happi_pg.inference import flat
from happi_pg.inference.budget import Budget, OutOfTime
from happi_pg.inference.circuit import any_of
from happi_pg.inference.estimate import Estimate, exact
from happi_pg.inference.provenance import Provenance

# The most derivations for which each method keeps a polynomial. It has up to 2^d monomials.
_POLYNOMIAL_LIMITS = {"auto": 4, "flat": 9, "paper": 9}
_MOST_FACTS = 64
# Offsets add up their rounding errors. Past this share of the value, it is evaluated afresh.
_MOST_DRIFT = 1e-12
_ROUNDING_PER_OFFSET = 16 * sys.float_info.epsilon
# A bound or an offset decides nothing this close to the threshold.
_MARGIN = 1e-9

_HEADER = struct.Struct(">dI")
_MONOMIAL = struct.Struct(">Qq")


@dataclass(slots=True)
class Polynomial:
    """Its bits stand for the facts in the order of `Provenance.probs`: once stored, that of first appearance."""

    terms: flat.Terms
    # How many of the answer's derivations, from the first, it takes in.
    covers: int
    drift: float = 0.0

    def to_bytes(self) -> bytes:
        return _HEADER.pack(self.drift, self.covers) + b"".join(_MONOMIAL.pack(*pair) for pair in self.terms.items())

    @classmethod
    def from_bytes(cls, stored: bytes) -> Polynomial:
        drift, covers = _HEADER.unpack_from(stored)
        return cls(dict(_MONOMIAL.iter_unpack(stored[_HEADER.size :])), covers, drift)


@dataclass(slots=True)
class Answer:
    provenance: Provenance
    # None while the work is put off. Then `ceiling` proves the answer to be under the threshold.
    estimate: Estimate | None = None
    ceiling: float = 0.0
    polynomial: Polynomial | None = None


@dataclass
class Upkeep:
    threshold: float
    method: str
    # Without negation, a derivation can only raise a probability, which the ceiling relies on.
    is_monotone: bool
    solve: Callable[[Provenance, Budget], Estimate]
    new_budget: Callable[[], Budget]
    may_postpone: bool = True
    counters: Counter[str] = field(default_factory=Counter)

    def start(self, provenance: Provenance) -> Answer:
        answer = Answer(provenance, ceiling=self._ceiling(provenance))
        self._settle(answer, "solved")
        return answer

    def resume(self, answer: Answer) -> Answer:
        self._settle(answer, "solved")
        return answer

    def update(
        self, answer: Answer, removed: Set[int], probs: Mapping[int, float], added: Provenance | None
    ) -> Answer | None:
        """Drops the derivations with a `removed` fact, takes on `probs` and adds derivations.

        Returns None if no derivation is left.
        """
        provenance = answer.provenance
        if not removed.isdisjoint(provenance.probs):
            return self._without(answer, removed, probs, added)
        latest = {**provenance.probs, **added.probs} if added else provenance.probs
        changes = {
            fact: prob for fact, old in provenance.probs.items() if (prob := probs.get(fact, latest[fact])) != old
        }
        if not added and (not changes or self._apply_offsets(answer, changes)):
            return answer
        # A fact's influence is at most 1.
        answer.ceiling += sum(max(0.0, prob - provenance.probs[fact]) for fact, prob in changes.items())
        provenance.probs.update(changes)
        if added:
            answer.ceiling = any_of([min(answer.ceiling, 1.0), self._ceiling(added)])
            provenance.derivations = [*provenance.derivations, *added.derivations]
            provenance.probs.update(added.probs)
        self._settle(answer, "solved")
        return answer

    def _without(
        self, answer: Answer, removed: Set[int], probs: Mapping[int, float], added: Provenance | None
    ) -> Answer | None:
        derivations = list(filter(removed.isdisjoint, answer.provenance.derivations))
        known = answer.provenance.probs
        if added:
            derivations += added.derivations
            known.update(added.probs)
        self.counters["rebuilt"] += 1
        if not derivations:
            return None
        rest = Provenance(derivations, {f: probs.get(f, known[f]) for f in chain.from_iterable(derivations)})
        rebuilt = Answer(rest, ceiling=self._ceiling(rest))
        self._settle(rebuilt, None)
        return rebuilt

    def _ceiling(self, provenance: Provenance) -> float:
        """The paper's bound, P(f ⊕ g) ≤ P(f) + P(g) − P(f)·P(g), over all derivations."""
        if not (self.threshold and self.is_monotone) or provenance.has_conditions:
            return 1.0
        return any_of(math.prod(map(provenance.probs.__getitem__, set(d))) for d in provenance.derivations)

    def _apply_offsets(self, answer: Answer, changes: Mapping[int, float]) -> bool:
        """The polynomial is linear in each probability. Returns whether that route was open."""
        provenance = answer.provenance
        polynomial = self._polynomial_of(answer)
        if not (polynomial and answer.estimate and polynomial.covers == len(provenance.derivations)):
            return False
        budget = self.new_budget()
        facts, probs = list(provenance.probs), list(provenance.probs.values())
        value = answer.estimate.prob
        for fact, prob in changes.items():
            position = facts.index(fact)
            holding = {monomial: factor for monomial, factor in polynomial.terms.items() if monomial >> position & 1}
            probs[position] = prob - probs[position]
            offset, error = flat.value_and_error(holding, probs, budget)
            polynomial.drift += error + _ROUNDING_PER_OFFSET * (value + abs(offset))
            value += offset
            probs[position] = provenance.probs[fact] = prob
        # A lone derivation's polynomial is not stored, so neither is its drift.
        is_doubtful = polynomial.drift > _MOST_DRIFT * value or abs(value - self.threshold) < _MARGIN
        if is_doubtful or polynomial.covers == 1:
            value, polynomial.drift = flat.evaluate(polynomial.terms, probs, budget), 0.0
        answer.estimate = exact(value)
        answer.ceiling = answer.estimate.high
        self.counters["offset"] += 1
        return True

    def _fits_polynomial(self, provenance: Provenance) -> bool:
        return (
            len(provenance.derivations) <= _POLYNOMIAL_LIMITS.get(self.method, 0)
            and len(provenance.probs) <= _MOST_FACTS
            and not provenance.has_conditions
        )

    def _polynomial_of(self, answer: Answer) -> Polynomial | None:
        provenance = answer.provenance
        if not self._fits_polynomial(provenance):
            return None
        if answer.polynomial is None and provenance.derivations:
            first = provenance.derivations[0]
            return Polynomial({sum(1 << bit for bit, fact in enumerate(provenance.probs) if fact in first): 1}, 1)
        return answer.polynomial

    def _settle(self, answer: Answer, counter: str | None) -> None:
        provenance = answer.provenance
        if self.may_postpone and self.is_monotone and answer.ceiling < self.threshold - _MARGIN:
            answer.estimate = None
            self.counters["postponed"] += 1
            return
        budget = self.new_budget()
        polynomial = self._polynomial_of(answer)
        answer.polynomial = None
        if polynomial and self._extend(polynomial, provenance, budget):
            answer.estimate = exact(flat.evaluate(polynomial.terms, list(provenance.probs.values()), budget))
            answer.polynomial = polynomial if polynomial.covers > 1 else None
            counter = counter and "added"
        else:
            answer.estimate = self.solve(provenance, budget)
            self.counters["bounded"] += not answer.estimate.is_exact
        answer.ceiling = answer.estimate.high
        if counter:
            self.counters[counter] += 1

    def _extend(self, polynomial: Polynomial, provenance: Provenance, budget: Budget) -> bool:
        """⊕ the derivations that it lacks. Returns whether there was time."""
        waiting = provenance.derivations[polynomial.covers :]
        try:
            polynomial.terms = flat.add_derivations(polynomial.terms, waiting, flat.bits_of(provenance.probs), budget)
        except OutOfTime:
            return False
        polynomial.covers, polynomial.drift = len(provenance.derivations), 0.0
        return True
