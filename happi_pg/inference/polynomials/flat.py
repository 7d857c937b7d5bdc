"""The semiring of flat (multilinear) polynomials, in which no variable has a power above one.

A monomial is a bit mask over a list of facts. Since x · x = x, the product of two monomials is their bitwise OR.
"""

from __future__ import annotations

import math
import sys
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction

from happi_pg.errors import LimitExceeded
from happi_pg.inference.budget import Budget
from happi_pg.inference.provenance import dependence
from happi_pg.inference.provenance.value import Condition, Derivation, Provenance, check_has_no_tallies, facts_in

MAX_MONOMIALS = 100_000
_MAX_ROUNDING_ERROR = 1e-11

Terms = dict[int, int]  # monomial -> its coefficient, never 0


def times(left: Terms, right: Terms, budget: Budget) -> Terms:
    """left ⊗ right"""
    return _add_product({}, left, right, budget)


def plus(left: Terms, right: Terms, budget: Budget) -> Terms:
    """left ⊕ right = left + right − left ⊗ right"""
    return _add_product(dict(left), negation(left), right, budget)


def negation(terms: Terms) -> Terms:
    """1 − terms"""
    result = {monomial: -coefficient for monomial, coefficient in terms.items()}
    constant = result.pop(0, 0) + 1
    if constant:
        result[0] = constant
    return result


def _add_product(total: Terms, left: Terms, right: Terms, budget: Budget) -> Terms:
    for right_monomial, right_coefficient in right.items():
        budget.spend(len(left))
        for left_monomial, left_coefficient in left.items():
            monomial = left_monomial | right_monomial
            coefficient = total.get(monomial, 0) + left_coefficient * right_coefficient
            if coefficient:
                total[monomial] = coefficient
            else:
                del total[monomial]
        check_size(len(total))
    return total


def check_size(monomial_count: int) -> None:
    if monomial_count > MAX_MONOMIALS:
        raise LimitExceeded(
            f"the flat polynomial has more than {MAX_MONOMIALS} monomials, which is its limit",
            hint="The method 'auto' finds the probability without it.",
        )


def check_facts(fact_count: int) -> None:
    if fact_count > MAX_MONOMIALS:
        raise LimitExceeded(f"a flat polynomial is limited to {MAX_MONOMIALS} facts")


def bits_of(facts: Iterable[int]) -> dict[int, int]:
    """Each fact's bit, in the order of first appearance."""
    distinct = dict.fromkeys(facts)
    check_facts(len(distinct))
    return {fact: position for position, fact in enumerate(distinct)}


def without_exclusive_products(terms: Terms, blocks: Sequence[int]) -> Terms:
    """Drops each monomial that has two mutually exclusive facts, whose product is 0. Each block is a bit mask."""
    if not blocks:
        return terms
    return {monomial: c for monomial, c in terms.items() if all((monomial & block).bit_count() < 2 for block in blocks)}


def add_derivations(
    terms: Terms, derivations: Iterable[Derivation], bits: Mapping[int, int], budget: Budget, blocks: Sequence[int] = ()
) -> Terms:
    """terms ⊕ each derivation"""
    # Short derivations go first because they absorb the longer ones that contain them.
    for derivation in sorted(dict.fromkeys(derivations), key=len):
        monomial = 0
        conditions = []
        for item in derivation:
            if isinstance(item, Condition):
                conditions.append(item)
            else:
                monomial |= 1 << bits[item]
        product = {monomial: 1}
        for condition in conditions:
            assert not condition.route
            inner = add_derivations({}, condition.derivations, bits, budget, blocks)
            product = times(product, negation(inner) if condition.negated else inner, budget)
        terms = without_exclusive_products(plus(terms, product, budget), blocks)
        budget.spend(len(terms) * len(blocks))
    return terms


def of_provenance(provenance: Provenance, budget: Budget) -> tuple[Terms, list[int]]:
    """The flat polynomial, and the facts that its bits stand for."""
    check_has_no_tallies(provenance, "a flat polynomial")
    provenance = dependence.simplified(provenance)
    bits = bits_of(facts_in(provenance.derivations))
    return add_derivations({}, provenance.derivations, bits, budget, _masks(provenance.blocks, bits)), list(bits)


def _masks(blocks: Mapping[int, int], bits: Mapping[int, int]) -> list[int]:
    return [sum(1 << bits[fact] for fact in facts if fact in bits) for facts in dependence.members(blocks)]


def value_under(terms: Terms, facts: Sequence[int], known: Provenance, budget: Budget) -> float:
    """Evaluates the polynomial under the probabilities, blocks and groups of `known`.

    A fact that it lacks counts as 0.
    """
    bits = bits_of(facts)
    if known.groups:
        bit_of = {bits[row]: bits[fact] for row, fact in dependence.representatives(known).items()}
        merged: Counter[int] = Counter()
        for monomial, coefficient in budget.paced(terms.items()):
            merged[sum({1 << bit_of.get(bit, bit) for bit in positions(monomial)})] += coefficient
        terms = merged
    terms = without_exclusive_products(terms, _masks(dependence.simplified(known).blocks, bits))
    return evaluate(terms, [known.probs.get(fact, 0.0) for fact in facts], budget)


def positions(monomial: int) -> list[int]:
    """Returns the positions of a monomial's set bits."""
    found = []
    while monomial:
        lowest = monomial & -monomial
        found.append(lowest.bit_length() - 1)
        monomial ^= lowest
    return found


def value_and_error(terms: Terms, probs: Sequence[float], budget: Budget) -> tuple[float, float]:
    """The value in floating point, and a bound on its rounding error."""
    values = []
    for monomial, coefficient in budget.paced(terms.items()):
        value = float(coefficient)
        while monomial:
            lowest = monomial & -monomial
            value *= probs[lowest.bit_length() - 1]
            monomial ^= lowest
        values.append(value)
    return math.fsum(values), sum(map(abs, values)) * (len(probs) + 1) * sys.float_info.epsilon


def evaluate(terms: Terms, probs: Sequence[float], budget: Budget) -> float:
    """Evaluates the polynomial in floating point or, if its monomials cancel too much for that, in exact fractions."""
    value, error = value_and_error(terms, probs, budget)
    if error <= _MAX_ROUNDING_ERROR * abs(value):
        return value
    # The monomials cancel too much for floating point.
    fractions = [Fraction(prob) for prob in probs]
    denominator = math.prod(fraction.denominator for fraction in fractions)
    numerator = 0
    for monomial, coefficient in terms.items():
        budget.allow_interrupt()
        factors = [fractions[position] for position in positions(monomial)]
        # Denominators are powers of two, so dividing by them is a shift.
        shift = sum(factor.denominator.bit_length() - 1 for factor in factors)
        numerator += coefficient * math.prod(factor.numerator for factor in factors) * (denominator >> shift)
    return numerator / denominator
