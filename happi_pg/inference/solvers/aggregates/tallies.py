"""Eliminates the tallies from an answer's lineage.

The outcomes of a tally are mutually exclusive. So a tally that shares no fact with the rest of the lineage can be
replaced by a block of alternatives, one for each outcome. Shared facts are first removed by Shannon expansion.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, count

from happi_pg.inference.budget import Budget, OutOfTime
from happi_pg.inference.estimate import Estimate, any_of, between
from happi_pg.inference.provenance import dependence
from happi_pg.inference.provenance.tally import Outcome, Tally
from happi_pg.inference.provenance.value import (
    NEVER,
    Condition,
    Derivation,
    Provenance,
    conditions_in,
    facts_in,
    replaced,
)
from happi_pg.inference.solvers import formula
from happi_pg.inference.solvers.aggregates import distributions

# The rows, and the tally without its outcome.
_Body = tuple[tuple[Derivation, ...], Tally]


def _body(condition: Condition, tally: Tally) -> _Body:
    return condition.derivations, replace(tally, outcome=None)


def _open_units(derivations: Iterable[Derivation], provenance: Provenance) -> set[int]:
    probs, blocks = provenance.probs, provenance.blocks
    return {blocks.get(fact, fact) for fact in facts_in(derivations) if 0 < probs[fact] < 1}


def cases(provenance: Provenance, budget: Budget) -> Iterator[tuple[float, Provenance]]:
    """Yields provenances without tallies, each with the probability of its case. There must be no groups."""
    waiting = [(1.0, provenance)]
    while waiting:
        budget.spend(len(provenance.probs) * 20)
        weight, case = waiting.pop()
        tallied = [(each, each.tally) for each in conditions_in(case.derivations) if each.tally]
        bodies = {_body(*pair) for pair in tallied if not any(c.tally for c in conditions_in(pair[0].derivations))}
        if not bodies:
            yield weight, dependence.simplified(dependence.restricted(case, case.derivations))
        elif (unit := _most_shared(case, bodies)) is None:
            waiting.append((weight, _with_alternatives(case, bodies, budget)))
        else:
            exclusive_facts = [[fact] for fact, block in case.blocks.items() if block == unit] or [[unit]]
            waiting += [(weight * prob, settled) for prob, settled in dependence.shannon_cases(case, exclusive_facts)]


def _most_shared(case: Provenance, bodies: set[_Body]) -> int | None:
    rest = replaced(case.derivations, lambda c: NEVER if c.tally and _body(c, c.tally) in bodies else None)
    uses = Counter(chain.from_iterable(_open_units(rows, case) for rows in (rest, *(rows for rows, _ in bodies))))
    return next((unit for unit, parts in uses.most_common(1) if parts > 1), None)


def _with_alternatives(case: Provenance, bodies: set[_Body], budget: Budget) -> Provenance:
    probs, blocks = dict(case.probs), dict(case.blocks)
    fresh = (number for number in count(1) if number not in probs)
    facts: dict[_Body, dict[Outcome, int]] = {}
    for rows, tally in bodies:
        found = distributions.distribution(dependence.restricted(case, rows), tally, budget)
        facts[rows, tally] = own = dict(zip(found, fresh, strict=False))
        probs.update((own[outcome], min(prob, 1.0)) for outcome, prob in found.items())
        blocks.update(dict.fromkeys(own.values(), min(own.values())))

    def as_fact(condition: Condition) -> object:
        own = condition.tally and facts.get(_body(condition, condition.tally))
        return own.get(condition.tally.outcome, NEVER) if own and condition.tally else None

    return replace(case, derivations=replaced(case.derivations, as_fact), probs=probs, blocks=blocks)


def estimate(provenance: Provenance, solve: Callable[[Provenance, Budget], Estimate], budget: Budget) -> Estimate:
    """Solves each case and adds them up. If time runs out, the probability of the unsolved cases widens the bounds."""
    units = {derivation: _open_units([derivation], provenance) for derivation in provenance.derivations}
    parts: Sequence[list[Derivation]] = formula.independent_groups(units, units, budget)
    lows, highs = [], []
    for part in parts:
        low = high = seen = 0.0
        try:
            for weight, case in cases(dependence.restricted(provenance, part), budget):
                found = solve(case, budget)
                low, high, seen = low + weight * found.low, high + weight * found.high, seen + weight
        except OutOfTime:
            high += max(1.0 - seen, 0.0) + 1e-14
        lows.append(min(low, 1.0))
        highs.append(min(high, 1.0))
    return between(any_of(lows), any_of(highs))
