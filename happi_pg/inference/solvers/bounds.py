"""Proven bounds on a formula's probability, in about linear time. The kernel has closer ones for a DNF."""

import math
from collections.abc import Mapping, Sequence

from happi_pg.inference.budget import Budget
from happi_pg.inference.estimate import any_of
from happi_pg.inference.provenance.dependence import has_exclusive_facts
from happi_pg.inference.solvers import factorisation
from happi_pg.inference.solvers.formula import Clause, Formula, Gate, is_dnf, variables_of

_ROUNDING = 1e-14


def bounds(formula: Formula, probs: Sequence[float], blocks: Mapping[int, int], budget: Budget) -> tuple[float, float]:
    is_plain = is_dnf(formula)
    if is_plain and factorisation.IS_COMPILED:
        budget.allow_interrupt()
        if found := factorisation.bounds(factorisation.packed_formula(formula, probs, blocks)):
            return found
    of_clause = {clause: _of_clause(clause, probs, blocks, budget) for clause in budget.paced(formula)}
    # Clauses that share no unit are independent.
    low, used = 0.0, set[int]()
    for clause in budget.paced(sorted(formula, key=of_clause.__getitem__, reverse=True)):
        units = {blocks.get(variable, variable) for variable in variables_of(clause)}
        if used.isdisjoint(units):
            used |= units
            low += of_clause[clause][0] * (1.0 - low)
    highs = [high for _, high in of_clause.values()]
    # By Harris's inequality, clauses without negation or exclusive facts are positively correlated. So their
    # disjunction is at most as likely as if they were independent. Otherwise only the union bound holds.
    high = any_of(highs) if is_plain and not blocks else min(sum(highs), 1.0)
    return min(low, high), high


def _of_clause(
    clause: Clause, probs: Sequence[float], blocks: Mapping[int, int], budget: Budget
) -> tuple[float, float]:
    """Bounds one clause by the Fréchet inequalities, which hold however its gates depend on each other."""
    if blocks and has_exclusive_facts(clause, blocks):
        return 0.0, 0.0
    low = high = math.prod(probs[item] for item in clause if not isinstance(item, Gate))
    for item in clause:
        if isinstance(item, Gate):
            inner_low, inner_high = bounds(item.formula, probs, blocks, budget)
            # A difference is only good to the last digit of 1.
            low -= (inner_high if item.negated else 1.0 - inner_low) + _ROUNDING
            high = min(high, 1.0 - inner_low + _ROUNDING if item.negated else inner_high)
    return max(low, 0.0), high


def sum_of_weights(dnf: Formula, probs: Sequence[float], budget: Budget) -> float:
    return sum(math.prod(map(probs.__getitem__, clause)) for clause in budget.paced(dnf))
