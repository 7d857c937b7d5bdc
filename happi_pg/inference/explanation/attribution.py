"""How much each fact matters to an answer: its influence and its Shapley value.

Both come from partial derivatives of the answer's probability. The lineage is compiled into a circuit once, and one
backward pass (reverse-mode automatic differentiation) gives the derivatives for all facts.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from time import monotonic

from happi_pg.errors import LimitExceeded, Unsupported
from happi_pg.inference.budget import Budget, OutOfTime
from happi_pg.inference.explanation.quadrature import gauss_legendre, points_needed
from happi_pg.inference.provenance import dependence, packed
from happi_pg.inference.provenance.value import Provenance, check_has_no_tallies
from happi_pg.inference.solvers import factorisation, methods, worlds
from happi_pg.inference.solvers.easy_answers import MOST_TO_FACTORISE
from happi_pg.inference.solvers.knowledge_compiler import MAX_CLAUSES_HELD, Compiler
from happi_pg.inference.solvers.networks import route_forms, sampled_search, store

# Also bounds the memory of the circuit that the kernel records.
_SECONDS_FOR_KERNEL = 0.15
# More paths would not compile in time.
_MOST_STEPS_LISTED = 100_000
_FEWEST_WORLDS = 100


class _CompiledAnswer:
    """An answer's lineage, compiled completely into a circuit that holds for any probabilities of its facts."""

    def __init__(self, provenance: Provenance, budget: Budget) -> None:
        compiler = Compiler(provenance, budget, reusable=True)
        budget.begin(sum(map(len, provenance.derivations)))
        compiler.decompose()
        while compiler.undecomposable:
            if compiler.is_full:
                raise LimitExceeded(f"compiling the answer takes more than {MAX_CLAUSES_HELD} clauses, the limit")
            compiler.shannon_expand(next(reversed(compiler.undecomposable)))
            compiler.decompose()
        self.circuit, self.root = compiler.circuit, compiler.root
        self.leaves = list(compiler.variable_of.values())
        self.order = self.circuit.bottom_up(self.root)

    def derivatives(self, probs: Sequence[float]) -> list[float]:
        values = list(self.circuit.low)
        for leaf, prob in zip(self.leaves, probs, strict=True):
            values[leaf] = prob
        self.circuit.evaluate(self.order, values)
        derivatives = self.circuit.derivatives(self.root, self.order, values)
        return [derivatives[leaf] for leaf in self.leaves]


def _by_fact(provenance: Provenance, values: Sequence[float]) -> dict[int, float]:
    # The last two digits are rounding.
    return {fact: float(f"{value:.14g}") + 0.0 for fact, value in zip(provenance.probs, values, strict=True)}


def ranked(values: dict[int, float]) -> list[tuple[int, float]]:
    return sorted(values.items(), key=lambda pair: (-abs(pair[1]), pair[0]))


def influence(provenance: Provenance, budget: Budget) -> dict[int, float]:
    """Returns P(answer | fact) − P(answer | not fact) for each fact, which is also known as its Birnbaum importance."""
    with suppress(LimitExceeded):
        provenance = route_forms.listed(provenance, "influence", budget, _MOST_STEPS_LISTED)
    simple = dependence.simplified(provenance)
    derivatives = _derivatives(simple, budget)
    influences = dict(derivatives)
    for exclusive_facts in dependence.members(simple.blocks):
        # A derivative compares with the worlds where no fact of the block holds. But where this fact fails, another of
        # the block may hold.
        gains = [simple.probs[fact] * derivatives[fact] for fact in exclusive_facts]
        for place, fact in enumerate(exclusive_facts):
            budget.spend(len(exclusive_facts) // 16)
            if simple.probs[fact] < 1:
                influences[fact] -= math.fsum(gains[:place] + gains[place + 1 :]) / (1 - simple.probs[fact])
    return _by_fact(provenance, [influences[fact] for fact in dependence.representatives(provenance).values()])


def sampled_influence(provenance: Provenance, facts: Collection[int], budget: Budget) -> dict[int, float]:
    """Estimates influences by comparing the sampled worlds that have each fact with those that lack it."""
    shared, hits = store.with_networks(provenance, budget), 0
    with_fact, with_both = Counter[int](), Counter[int]()
    for sample in sampled_search.of_provenance(shared, budget):
        found = worlds.satisfying_worlds(shared.derivations, sample, sample.sampler.all_worlds, budget)
        hits += found.bit_count()
        for fact in facts:
            with_fact[fact] += sample[fact].bit_count()
            with_both[fact] += (sample[fact] & found).bit_count()
    count = budget.settings.samples
    return {
        fact: round(with_both[fact] / with_fact[fact] - (hits - with_both[fact]) / (count - with_fact[fact]), 2) + 0.0
        for fact in facts
        if _FEWEST_WORLDS <= with_fact[fact] <= count - _FEWEST_WORLDS
    }


def _derivatives(provenance: Provenance, budget: Budget) -> dict[int, float]:
    """Returns the partial derivative of the answer's probability by each fact's probability, in which it is linear."""
    if provenance.has_tallies or provenance.has_routes:
        return {fact: _derivative_by_conditioning(provenance, fact, budget) for fact in provenance.probs}
    if factorisation.IS_COMPILED and not provenance.has_conditions and len(provenance.derivations) <= MOST_TO_FACTORISE:
        work = int(min(_SECONDS_FOR_KERNEL, budget.seconds_left) * factorisation.WORK_PER_SECOND)
        if derivatives := factorisation.kernel.derivatives(
            packed.pack(provenance.derivations, provenance.probs, provenance.blocks), work
        ):
            return {fact: derivatives.get(fact, 0.0) for fact in provenance.probs}
    compiled = _CompiledAnswer(provenance, budget).derivatives(list(provenance.probs.values()))
    return dict(zip(provenance.probs, compiled, strict=True))


def _derivative_by_conditioning(provenance: Provenance, fact: int, budget: Budget) -> float:
    """Solves the answer twice, with the fact true and with it false. This serves lineages that have no circuit."""
    block = provenance.blocks.get(fact)
    without_block = provenance.probs | {member: 0.0 for member, other in provenance.blocks.items() if other == block}
    cases = (replace(provenance, probs=without_block | {fact: prob}) for prob in (1.0, 0.0))
    budget.check()
    with_it, without = (methods.solve(case, "auto", budget.until(monotonic() + budget.seconds_left)) for case in cases)
    if not (with_it.is_exact and without.is_exact):
        raise OutOfTime
    return with_it.prob - without.prob


def shapley(provenance: Provenance, budget: Budget) -> dict[int, float]:
    """Returns each fact's expected Shapley value.

    That is the fact's probability times the integral, over t from 0 to 1, of its influence when all probabilities are
    scaled by t (Owen's multilinear extension).
    """
    check_has_no_tallies(provenance, "a Shapley value")
    provenance = dependence.simplified(provenance)
    if provenance.blocks:
        raise Unsupported(
            "Shapley values are not supported for an answer that rests on several alternatives of one block",
            hint="They assume that each fact can join the others. happi_influence does not.",
        )
    compiled = _CompiledAnswer(provenance, budget)
    probs = list(provenance.probs.values())
    totals = [0.0] * len(probs)
    for point, weight in gauss_legendre(points_needed(probs)):
        budget.allow_interrupt()
        derivatives = compiled.derivatives([point * prob for prob in probs])
        totals = [total + weight * derivative for total, derivative in zip(totals, derivatives, strict=True)]
    return _by_fact(provenance, [prob * total for prob, total in zip(probs, totals, strict=True)])
