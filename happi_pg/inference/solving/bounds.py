"""Proven bounds on a formula's probability, in about linear time."""

import math
from collections.abc import Sequence

from happi_pg.inference.budget import Budget
from happi_pg.inference.estimate import any_of
from happi_pg.inference.solving.formula import Clause, Formula, Gate, is_dnf

# A clause that its predecessors all but imply adds little to the lower bound and much to its cost.
_LEAST_USEFUL_SHARE = 0.05
_MOST_NEIGHBOURS = 40
_ROUNDING = 1e-14


def bounds(formula: Formula, probs: Sequence[float], budget: Budget) -> tuple[float, float]:
    if is_dnf(formula):
        return dnf_bounds(formula, probs, budget)
    # Fréchet's bounds, which hold whatever the dependence.
    low = high = 0.0
    for clause in budget.paced(formula):
        plain = math.prod(probs[item] for item in clause if not isinstance(item, Gate))
        clause_low = clause_high = plain
        for item in clause:
            if isinstance(item, Gate):
                inner_low, inner_high = bounds(item.formula, probs, budget)
                clause_low -= inner_high if item.negated else 1.0 - inner_low
                clause_high = min(clause_high, 1.0 - inner_low + _ROUNDING if item.negated else inner_high)
        # A difference is only good to the last digit of 1.
        low = max(low, clause_low - _ROUNDING)
        high += clause_high
    return low, min(high, 1.0)


def upper_bound(dnf: Formula, probs: Sequence[float], budget: Budget) -> float:
    return any_of(math.prod(map(probs.__getitem__, clause)) for clause in budget.paced(dnf))


def dnf_bounds(formula: Formula, probs: Sequence[float], budget: Budget) -> tuple[float, float]:
    """Both bounds follow from Harris's inequality: clauses without negation never repel each other.

    So the probability is at most what it would be if they were independent. And given that no
    earlier clause holds, clause A holds with probability at least P(A) · Π (1 − P(B | A)) over the
    earlier clauses B that overlap it (Boppana and Spencer's step in proving Janson's inequality).
    """
    prob_of = probs.__getitem__
    weight = {clause: math.prod(map(prob_of, clause)) for clause in budget.paced(formula)}
    high = any_of(weight.values())
    low = 0.0
    earlier: dict[int, list[Clause]] = {}
    for clause in budget.paced(sorted(weight, key=weight.__getitem__, reverse=True)):
        neighbours: set[Clause] = set()
        for variable in clause:
            neighbours.update(earlier.get(variable, ()))
        if len(neighbours) > _MOST_NEIGHBOURS:
            continue
        share = 1.0
        for neighbour in neighbours:
            share *= 1.0 - math.prod(map(prob_of, neighbour - clause))
            if share < _LEAST_USEFUL_SHARE:
                break
        else:
            low += weight[clause] * share * (1.0 - low)
            if high - low <= 1e-13 * low:
                break
            for variable in clause:
                earlier.setdefault(variable, []).append(clause)
    return min(low, high), high
