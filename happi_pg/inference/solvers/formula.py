"""Boolean formulas, as sets of clauses of which at least one must hold.

A clause here is a conjunction: a set of variables, which must all be true, and of *gates*, which are subformulas that
must be true or, if negated, false. A formula without gates is in disjunctive normal form (DNF).
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from itertools import chain
from typing import Any

from happi_pg.inference.budget import Budget
from happi_pg.inference.provenance.value import Condition, Derivation

Clause = frozenset[Any]
Formula = frozenset[Clause]

FALSE: Formula = frozenset()
TRUE: Formula = frozenset({frozenset()})


class Gate:
    __slots__ = ("formula", "negated", "variables")

    def __init__(self, negated: bool, formula: Formula) -> None:
        self.negated = negated
        self.formula = formula
        self.variables = variables_of(chain.from_iterable(formula))

    @property
    def derivations(self) -> Formula:
        """The formula under the name that a Condition has for it, so that one function packs both."""
        return self.formula

    def __hash__(self) -> int:
        return hash((self.negated, self.formula))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Gate) and (self.negated, self.formula) == (other.negated, other.formula)


def variables_of(items: Iterable[Any]) -> frozenset[int]:
    found: set[int] = set()
    for item in items:
        if isinstance(item, Gate):
            found |= item.variables
        else:
            found.add(item)
    return frozenset(found)


def is_dnf(formula: Formula) -> bool:
    return Gate not in map(type, chain.from_iterable(formula))


def of_clauses(clauses: Iterable[Clause]) -> Formula:
    formula = frozenset(clauses)
    return TRUE if frozenset() in formula else formula


def of_derivations(
    derivations: Collection[Derivation], variable_of: Mapping[int, int | bool], budget: Budget
) -> Formula:
    """Converts derivations to a formula.

    `variable_of` gives each fact's variable, or True or False if its value is fixed.
    """
    clauses = []
    for derivation in budget.paced(derivations):
        items: list[Any] = []
        for item in derivation:
            if isinstance(item, Condition):
                assert not (item.tally or item.route)
                inner = of_derivations(item.derivations, variable_of, budget)
                items += _gate(item.negated, inner)
            else:
                items.append(variable_of[item])
        if not any(item is False for item in items):
            clauses.append(frozenset(item for item in items if item is not True))
    return of_clauses(clauses)


def _gate(negated: bool, formula: Formula) -> list[Any]:
    """Returns the items that express a gate within a clause. A constant formula gives True or False."""
    if formula in (TRUE, FALSE):
        return [(formula == TRUE) != negated]
    if len(formula) == 1 and not negated:
        return list(next(iter(formula)))
    return [Gate(negated, formula)]


def assume(formula: Formula, known: frozenset[int], chosen: int | None) -> Formula:
    """Conditions a formula: of the `known` variables only the `chosen` one is true.

    This gives one branch of a Shannon expansion.
    """
    clauses = []
    for clause in formula:
        items: list[Any] = []
        for item in clause:
            if not isinstance(item, Gate):
                items.append(item == chosen if item in known else item)
            elif known.isdisjoint(item.variables):
                items.append(item)
            else:
                items += _gate(item.negated, assume(item.formula, known, chosen))
        if not any(item is False for item in items):
            clauses.append(frozenset(item for item in items if item is not True))
    return of_clauses(clauses)


def occurrences(clauses: Iterable[Clause]) -> dict[Any, list[Clause]]:
    found = defaultdict(list)
    for clause in clauses:
        for item in clause:
            found[item].append(clause)
    return found


def without_absorbed(formula: Formula, budget: Budget) -> Formula:
    """Applies the absorption law, a + ab = a: drops each clause that contains another."""
    longest = max(map(len, formula), default=0)
    shorter = [clause for clause in formula if len(clause) < longest]
    if not shorter:
        return formula
    containing = occurrences(budget.paced(formula))
    absorbed: set[Clause] = set()
    for clause in shorter:
        candidates = min(map(containing.__getitem__, clause), key=len)
        budget.spend(1 + len(candidates) // 4)
        absorbed.update(filter(clause.__lt__, candidates))
    return formula - absorbed if absorbed else formula


def independent_groups(
    members: Collection[Any], variables: Mapping[Any, Iterable[int]], budget: Budget
) -> list[list[Any]]:
    """Independent decomposition: splits `members` into connected components, so that no two groups share a variable."""
    containing = defaultdict(list)
    for member in budget.paced(members):
        for variable in variables[member]:
            containing[variable].append(member)
    waiting = set(members)
    groups = []
    while waiting:
        group = [waiting.pop()]
        for member in group:
            for variable in variables[member]:
                linked = waiting.intersection(containing.pop(variable, ()))
                waiting -= linked
                group += linked
        groups.append(group)
    return groups
