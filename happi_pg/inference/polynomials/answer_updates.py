"""Incremental maintenance of one answer's probability as its facts change, by the paper's method.

- A new derivation is ⊕-ed to the answer's stored polynomial.
- A changed probability moves the value by an *offset*, since the polynomial is linear in each fact.
- A removed derivation has the answer solved again.
- An answer whose upper bound is under the threshold is *postponed*: it is not solved until that bound rises.
"""

from __future__ import annotations

import math
import sys
from collections import Counter
from collections.abc import Callable, Mapping, Set
from dataclasses import dataclass, field
from typing import NamedTuple

from happi_pg.inference.budget import Budget
from happi_pg.inference.estimate import Estimate, any_of, tidy
from happi_pg.inference.polynomials import stored_polynomial
from happi_pg.inference.provenance import packed
from happi_pg.inference.provenance.packed_edits import Derivations

# The most derivations for which each method keeps a polynomial. It has up to 2^d monomials.
_POLYNOMIAL_LIMITS = {"auto": stored_polynomial.MOST_DERIVATIONS, "flat": 9, "paper": 9}
# Offsets add up their rounding errors. Past this share of the value, it is evaluated afresh.
_MOST_DRIFT = 1e-12
_ROUNDING_PER_OFFSET = 16 * sys.float_info.epsilon
# A bound or an offset decides nothing this close to the threshold.
_MARGIN = 1e-9


class Worked(NamedTuple):
    """What a live view stores of an answer's probability, as the type happi._worked.

    A postponed answer has only `prob_high`.
    """

    prob: float | None
    prob_low: float | None
    prob_high: float
    polynomial: bytes | None = None


NO_ANSWER = Worked(0.0, 0.0, 0.0)
# Between two triggers of one statement, some facts have their new probabilities and some their old.
UNSETTLED = Estimate(0.5, 0.0, 1.0)


def _exact(prob: float, polynomial: stored_polynomial.Polynomial | None = None) -> Worked:
    prob = tidy(prob)
    # A lone derivation is its own polynomial.
    return Worked(prob, prob, prob, polynomial.to_bytes() if polynomial and polynomial.covers > 1 else None)


@dataclass
class AnswerUpdater:
    threshold: float
    method: str
    solve: Callable[[bytes], Estimate]
    # Only sound without negation: then a new derivation or a higher probability never lowers an answer.
    may_postpone: bool
    counters: Counter[str] = field(default_factory=Counter)
    # How many answers it has solved that the threshold leaves out, though their bounds straddle it.
    straddling: int = 0

    def start(self, derivations: Derivations) -> Worked:
        return self._solve_or_postpone(derivations, self._upper_bound(derivations.data), None, "solved")

    def resume(self, derivations: Derivations, worked: Worked) -> Worked:
        """Solves a postponed answer.

        Its earlier upper bound is proven, so looser bounds from solving it do not replace that.
        """
        found = self._solve_or_postpone(derivations, worked.prob_high, worked.polynomial, "solved")
        upper_bound = worked.prob_high + _MARGIN / 2
        if found.prob is None or found.prob_high <= upper_bound:
            return found
        return found._replace(prob=min(found.prob, upper_bound), prob_high=upper_bound)

    def replace(self, data: bytes) -> tuple[Derivations, Worked]:
        derivations = Derivations(data)
        if not data:
            self.counters["rebuilt"] += 1
            return derivations, NO_ANSWER
        return derivations, self._solve_or_postpone(derivations, self._upper_bound(data), None, "rebuilt")

    def update(
        self, derivations: Derivations, worked: Worked, removed: Set[int], probs: Mapping[int, float], added: bytes
    ) -> tuple[Derivations, Worked]:
        """Gives facts their new `probs`, drops the derivations that use a `removed` fact, and appends
        the `added` ones.
        """
        original = derivations.data
        before = derivations.reweigh(probs) if probs else {}
        rest = derivations.without(removed) if removed else derivations.data
        if len(rest) < len(original):
            return self.replace(rest + added)
        if not added and not before:
            return derivations, worked
        if not added and (moved := self._offset(original, derivations, worked, before, probs)):
            return derivations, moved
        # A fact's influence is at most 1.
        upper_bound = worked.prob_high + sum(max(0.0, probs[fact] - min(old)) for fact, old in before.items())
        if added:
            both = [min(upper_bound, 1.0), self._upper_bound(added)]
            upper_bound = any_of(both) if Derivations(added).is_plain else min(sum(both), 1.0)
            derivations = Derivations(rest + added)
        return derivations, self._solve_or_postpone(derivations, upper_bound, worked.polynomial, "solved")

    def _upper_bound(self, data: bytes) -> float:
        """Returns an upper bound on the probability of packed derivations.

        For independent facts it is the paper's: P(f ⊕ g) ≤ P(f) + P(g) − P(f)·P(g). Mutually exclusive facts can make f
        ⊗ g less likely than P(f)·P(g), so with them it is the union bound, P(f) + P(g).
        """
        if not (self.threshold and self.may_postpone):
            return 1.0
        provenance = packed.unpack(data, Budget())
        if provenance.has_conditions:
            return 1.0
        # One row of a group counts for all.
        probs, groups = provenance.probs, provenance.groups
        weights = (
            math.prod({groups.get(fact, fact): probs[fact] for fact in derivation}.values())
            for derivation in provenance.derivations
        )
        return min(sum(weights), 1.0) if provenance.blocks else any_of(weights)

    def _stores_polynomial(self, derivations: Derivations) -> bool:
        return derivations.count <= _POLYNOMIAL_LIMITS.get(self.method, 0) and stored_polynomial.can_hold(derivations)

    def _offset(
        self,
        original: bytes,
        derivations: Derivations,
        worked: Worked,
        before: Mapping[int, list[float]],
        probs: Mapping[int, float],
    ) -> Worked | None:
        """Applies changed probabilities as offsets. Returns None if the answer has no polynomial to do that with."""
        # Between two triggers of one statement, a fact's cells can disagree.
        is_consistent = all(len(set(old)) == 1 for old in before.values())
        if worked.prob is None or not is_consistent or not self._stores_polynomial(derivations):
            return None
        masks, bits, bit_probs = stored_polynomial.bits_and_probs(original)
        polynomial = stored_polynomial.from_bytes(worked.polynomial)
        # Without a stored polynomial there is no record of drift.
        drift = polynomial.drift if polynomial.covers else math.inf
        polynomial = polynomial.plus(masks)
        value = worked.prob
        for fact in before:
            offset, error = polynomial.offset(bit_probs, bits[fact], probs[fact])
            drift += error + _ROUNDING_PER_OFFSET * (value + abs(offset))
            value += offset
            bit_probs[bits[fact]] = probs[fact]
        if drift > _MOST_DRIFT * value or abs(value - self.threshold) < _MARGIN:
            value, drift = polynomial.value(bit_probs), 0.0
        self.counters["offset"] += 1
        return _exact(value, stored_polynomial.Polynomial(polynomial.monomials, polynomial.covers, drift))

    def _solve_or_postpone(
        self, derivations: Derivations, upper_bound: float, polynomial: bytes | None, counter: str
    ) -> Worked:
        if self.may_postpone and upper_bound < self.threshold - _MARGIN:
            self.counters["postponed"] += 1
            return Worked(None, None, upper_bound, polynomial)
        if self._stores_polynomial(derivations):
            masks, _, probs = stored_polynomial.bits_and_probs(derivations.data)
            extended = stored_polynomial.from_bytes(polynomial).plus(masks)
            self.counters["added" if counter == "solved" else counter] += 1
            return _exact(extended.value(probs), extended)
        estimate = self.solve(derivations.data)
        self.counters[counter] += 1
        if estimate.low < estimate.high:
            self.counters["bounded"] += 1
        if estimate is not UNSETTLED and estimate.straddles(self.threshold):
            self.straddling += 1
        return Worked(*estimate)
