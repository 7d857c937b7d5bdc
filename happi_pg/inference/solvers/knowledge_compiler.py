"""Knowledge compilation: turns a formula into a circuit, a step at a time.

A step pulls out common factors, splits independent parts or merges interchangeable variables. A
formula that allows none of these is *tangled*, and needs a branch on one variable, or on a block of
alternatives. Equal formulas share a node. Variables are themselves nodes, so a merged variable is just
an inner node.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, filterfalse
from typing import Any

from happi_pg.inference.budget import Budget
from happi_pg.inference.provenance.dependence import has_rivals
from happi_pg.inference.provenance.value import Provenance
from happi_pg.inference.solvers import factorisation
from happi_pg.inference.solvers import formula as formulas
from happi_pg.inference.solvers.circuit import AND, CHOICE, LEAF, NOT, OR, Circuit
from happi_pg.inference.solvers.formula import Clause, Formula, Gate

# Keeps one answer's formulas to about 250 MB.
MAX_CLAUSES_HELD = 3_000_000

_FEW_CLAUSES = 64
_SECONDS_FOR_FEW = 0.002

Step = tuple[int, Sequence[int]]


class Compiler:
    """A `reusable` circuit holds for any probabilities of the facts, not just for their present ones.

    The provenance must have no groups.
    """

    def __init__(self, provenance: Provenance, budget: Budget, *, reusable: bool = False) -> None:
        self._may_settle = not reusable and "small_answers" not in budget.settings.shortcuts_off
        self.circuit = Circuit()
        self.budget = budget
        self.fresh: dict[int, Formula] = {}
        self.tangled: dict[int, tuple[Formula, int]] = {}
        self._general = provenance.has_conditions
        self._nodes: dict[Formula, int] = {formulas.FALSE: 0, formulas.TRUE: 1}
        self._merged: dict[tuple[int, Clause], int] = {}
        self._clauses_held = 0
        self.variable_of: dict[int, int | bool] = {
            fact: self.circuit.add(LEAF, (), prob, prob)
            if reusable or 0 < prob < 1 or fact in provenance.blocks
            else prob > 0
            for fact, prob in budget.paced(provenance.probs.items())
        }
        # Each block goes by the variable of its first fact.
        self.blocks: dict[int, int] = {
            self.variable_of[fact]: self.variable_of[first] for fact, first in provenance.blocks.items()
        }
        if self._general:
            self.formula = formulas.of_derivations(provenance.derivations, self.variable_of, budget)
        else:
            self.formula = self._dnf_of(provenance)
        self.root = self._node(self.formula)

    def _dnf_of(self, provenance: Provenance) -> Formula:
        """The same as formulas.of_derivations, and much quicker. False and True equal the constant nodes."""
        variable_of = self.variable_of.__getitem__
        clauses = (frozenset(map(variable_of, derivation)) for derivation in self.budget.paced(provenance.derivations))
        true = {True}
        return formulas.of_clauses([c - true if True in c else c for c in clauses if False not in c])

    @property
    def is_full(self) -> bool:
        return self._clauses_held > MAX_CLAUSES_HELD

    def decompose(self) -> None:
        """Takes steps until only tangled formulas are left."""
        while self.fresh:
            # A node leaves `fresh` only after its step, which may run out of time.
            node = next(reversed(self.fresh))
            formula = self.fresh[node]
            self.budget.spend(sum(map(len, formula)))
            if len(formula) <= _FEW_CLAUSES and self.settle(node, formula, _SECONDS_FOR_FEW):
                continue
            if node == self.root:
                formula = formulas.without_absorbed(formula, self.budget)
            general = (self._general and not formulas.is_dnf(formula)) or self._has_rivals(chain(*formula))
            step = self._general_step(formula) if general else self._dnf_step(formula)
            if isinstance(step, int):
                self.tangled[node] = formula, step
            else:
                self._define(node, step)
            del self.fresh[node]

    def settle(self, node: int, formula: Formula, seconds: float) -> bool:
        """Tries to find an open node's probability outright, leaving it a leaf."""
        prob = factorisation.of_formula(formula, self.circuit.low, self.blocks, seconds) if self._may_settle else None
        if prob is not None:
            self.circuit.low[node] = self.circuit.high[node] = prob
            self.fresh.pop(node, None)
            self.tangled.pop(node, None)
        return prob is not None

    def branch(self, node: int) -> None:
        formula, unit = self.tangled[node]
        variables = [unit]
        if unit in self.blocks:
            variables = [v for v in formulas.variables_of(chain(*formula)) if self.blocks.get(v) == unit]
        if self._general or self.blocks:
            known, branches = frozenset(variables), []
            for chosen in (*variables, None):
                self.budget.spend(len(formula) * (len(variables) > 1))
                branches.append(formulas.assume(formula, known, chosen))
        else:
            single = {unit}
            holding = [clause for clause in self.budget.paced(formula) if unit in clause]
            if_false = formula.difference(holding)
            branches = [formulas.of_clauses(chain(if_false, [clause - single for clause in holding])), if_false]
        branches[:-1] = [formulas.without_absorbed(each, self.budget) for each in branches[:-1]]
        self._define(node, (CHOICE, (*variables, *map(self._node, branches))))
        del self.tangled[node]

    def _has_rivals(self, items: Iterable[Any]) -> bool:
        return bool(self.blocks) and has_rivals(items, self.blocks)

    def _units(self, items: Iterable[Any]) -> frozenset[int]:
        variables = formulas.variables_of(items)
        return frozenset(map(self.blocks.get, variables, variables)) if self.blocks else variables

    def _define(self, node: int, step: Step) -> None:
        self.circuit.kinds[node], self.circuit.operands[node] = step

    def _node(self, formula: Formula) -> int:
        if self.blocks:
            formula = frozenset(filterfalse(self._has_rivals, self.budget.paced(formula)))
        node = self._nodes.get(formula)
        if node is None:
            if len(formula) == 1 and not (self._general and not formulas.is_dnf(formula)):
                return self._merge(AND, next(iter(formula)))
            node = self._nodes[formula] = self.circuit.add(LEAF, (), 0.0, 1.0)
            self.fresh[node] = formula
            self._clauses_held += len(formula) + 8
        return node

    def _merge(self, kind: int, variables: Clause) -> int:
        if len(variables) == 1:
            (only,) = variables
            return int(only)
        node = self._merged.get((kind, variables))
        if node is None:
            node = self._merged[kind, variables] = self.circuit.add_known(kind, tuple(variables))
        return node

    def _dnf_step(self, formula: Formula) -> Step | int:
        """A step, or else the unit to branch on."""
        paced = self.budget.paced
        common = frozenset.intersection(*formula)
        if common:
            return AND, (*common, self._node(formulas.of_clauses([c - common for c in paced(formula)])))
        holding = formulas.occurrences(paced(formula))
        parts = _connected_parts(formula, holding, self.budget)
        if len(parts) > 1:
            return OR, [self._node(part) for part in paced(parts)]
        merged = self._merge_alternatives(formula, holding) or self._merge_companions(formula, holding)
        if merged:
            return AND, (self._node(merged),)
        commonest = int(max(holding, key=lambda variable: len(holding[variable])))
        return self.blocks.get(commonest, commonest)

    def _merge_alternatives(self, formula: Formula, holding: Mapping[int, list[Clause]]) -> Formula | None:
        """Variables that stand in for each other everywhere become one: their OR."""
        # A checksum of each variable's context rules most of them out cheaply.
        sum_of = {clause: sum(clause) for clause in self.budget.paced(formula)}.__getitem__
        by_checksum = defaultdict(list)
        for variable, clauses in self.budget.paced(holding.items()):
            by_checksum[len(clauses), sum(map(sum_of, clauses)) - len(clauses) * variable].append(variable)
        by_context = defaultdict(list)
        for variable in chain.from_iterable(group for group in by_checksum.values() if len(group) > 1):
            self.budget.allow_interrupt()
            single = {variable}
            by_context[frozenset([clause - single for clause in holding[variable]])].append(variable)
        groups = [group for group in by_context.values() if len(group) > 1]
        if not groups:
            return None
        redundant = chain.from_iterable(holding[variable] for group in groups for variable in group[1:])
        renamed = {group[0]: self._merge(OR, frozenset(group)) for group in groups}
        return self._rename(formula.difference(redundant), renamed)

    def _merge_companions(self, formula: Formula, holding: Mapping[int, list[Clause]]) -> Formula | None:
        """Variables that only ever appear together become one: their AND."""
        by_clauses = defaultdict(list)
        for variable, clauses in self.budget.paced(holding.items()):
            by_clauses[tuple(clauses)].append(variable)
        if len(by_clauses) == len(holding):
            return None
        renamed = {}
        for group in self.budget.paced(by_clauses.values()):
            if len(group) > 1:
                renamed.update(dict.fromkeys(group, self._merge(AND, frozenset(group))))
        return self._rename(formula, renamed)

    def _rename(self, formula: Formula, renamed: Mapping[int, int]) -> Formula:
        return frozenset([frozenset(map(renamed.get, c, c)) for c in self.budget.paced(formula)])

    def _general_step(self, formula: Formula) -> Step | int:
        """The same for a formula with gates or with alternatives."""
        if len(formula) == 1:
            (clause,) = formula
            if len(clause) == 1:
                (gate,) = clause
                return NOT if gate.negated else AND, (self._node(gate.formula),)
            variables = {item: self._units([item]) for item in clause}
            groups = formulas.independent_groups(clause, variables, self.budget)
            if len(groups) > 1:
                return AND, [self._node(frozenset({frozenset(group)})) for group in groups]
        else:
            variables = {clause: self._units(clause) for clause in self.budget.paced(formula)}
            self.budget.spend(sum(map(len, variables.values())))
            groups = formulas.independent_groups(formula, variables, self.budget)
            if len(groups) > 1:
                return OR, [self._node(frozenset(group)) for group in groups]
            common = frozenset.intersection(*formula)
            rest = formulas.of_clauses(clause - common for clause in formula)
            if common and self._units(common).isdisjoint(self._units(chain(*rest))):
                return AND, (self._node(frozenset({common})), self._node(rest))
        return _most_shared(variables.values(), formula, self.blocks)


def _most_shared(variable_sets: Iterable[frozenset[int]], formula: Formula, blocks: Mapping[int, int]) -> int:
    counts = Counter(chain.from_iterable(variable_sets))
    # Settling a variable that stands outside every gate removes whole clauses.
    counts.update(blocks.get(item, item) for item in chain.from_iterable(formula) if not isinstance(item, Gate))
    return max(counts, key=counts.__getitem__)


def _connected_parts(formula: Formula, holding: Mapping[int, list[Clause]], budget: Budget) -> list[Formula]:
    parts = []
    unseen = set(holding)
    while unseen:
        frontier = {unseen.pop()}
        part: set[Clause] = set()
        while frontier:
            reached = set(chain.from_iterable(map(holding.__getitem__, frontier))) - part
            part |= reached
            if len(part) == len(formula):
                return [formula]
            frontier = unseen.intersection(chain.from_iterable(reached))
            unseen -= frontier
        parts.append(frozenset(part))
        budget.allow_interrupt()
    return parts
