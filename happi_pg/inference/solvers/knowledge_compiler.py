"""Knowledge compilation: turns a formula into a circuit (see circuit.py), one step at a time.

A step is one of these:

- Factoring: ab + ac becomes a(b + c).
- Independent decomposition: ab + cd becomes the OR of two parts that share no variable.
- Merging variables that always occur together, or always in the same contexts.
- Shannon expansion on one variable, or one block of mutually exclusive ones. It alone can blow up, so it is applied
  only to a formula that allows no other step, and only when the caller asks.

Equal formulas share a node (component caching). Variables are nodes too, so a merged variable is just an inner node.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, filterfalse
from typing import Any

from happi_pg.inference.budget import Budget
from happi_pg.inference.provenance.dependence import has_exclusive_facts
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
    """Compiles one provenance, which must have no groups.

    A `reusable` circuit holds for any probabilities of the facts, and not just for their present ones.
    """

    def __init__(self, provenance: Provenance, budget: Budget, *, reusable: bool = False) -> None:
        self._may_use_kernel = not reusable and "small_answers" not in budget.settings.shortcuts_off
        self.circuit = Circuit()
        self.budget = budget
        # The leaves that are still formulas: those that await a step, and those that need Shannon expansion, each with
        # the unit to expand on.
        self.pending: dict[int, Formula] = {}
        self.undecomposable: dict[int, tuple[Formula, int]] = {}
        self._has_gates = provenance.has_conditions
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
        if self._has_gates:
            self.formula = formulas.of_derivations(provenance.derivations, self.variable_of, budget)
        else:
            self.formula = self._dnf_of(provenance)
        self.root = self._node(self.formula)

    def _dnf_of(self, provenance: Provenance) -> Formula:
        """A much faster formulas.of_derivations for derivations without conditions.

        It relies on False and True being equal to the constant nodes 0 and 1.
        """
        variable_of = self.variable_of.__getitem__
        clauses = (frozenset(map(variable_of, derivation)) for derivation in self.budget.paced(provenance.derivations))
        true = {True}
        return formulas.of_clauses([c - true if True in c else c for c in clauses if False not in c])

    @property
    def is_full(self) -> bool:
        return self._clauses_held > MAX_CLAUSES_HELD

    def decompose(self) -> None:
        """Takes steps until every formula that is left needs Shannon expansion."""
        while self.pending:
            # A node leaves `pending` only after its step, which may run out of time.
            node = next(reversed(self.pending))
            formula = self.pending[node]
            self.budget.spend(sum(map(len, formula)))
            if len(formula) <= _FEW_CLAUSES and self.solve_in_kernel(node, formula, _SECONDS_FOR_FEW):
                continue
            if node == self.root:
                formula = formulas.without_absorbed(formula, self.budget)
            general = (self._has_gates and not formulas.is_dnf(formula)) or self._has_exclusive_facts(chain(*formula))
            step = self._general_step(formula) if general else self._dnf_step(formula)
            if isinstance(step, int):
                self.undecomposable[node] = formula, step
            else:
                self._define(node, step)
            del self.pending[node]

    def solve_in_kernel(self, node: int, formula: Formula, seconds: float) -> bool:
        """Has the kernel try to find a leaf's probability outright, and returns whether it did.

        The node stays a leaf.
        """
        prob = (
            factorisation.of_formula(formula, self.circuit.low, self.blocks, seconds) if self._may_use_kernel else None
        )
        if prob is not None:
            self.circuit.low[node] = self.circuit.high[node] = prob
            self.pending.pop(node, None)
            self.undecomposable.pop(node, None)
        return prob is not None

    def shannon_expand(self, node: int) -> None:
        """Replaces an undecomposable leaf by a CHOICE on its unit."""
        formula, unit = self.undecomposable[node]
        variables = [unit]
        if unit in self.blocks:
            variables = [v for v in formulas.variables_of(chain(*formula)) if self.blocks.get(v) == unit]
        if self._has_gates or self.blocks:
            known, branches = frozenset(variables), []
            for chosen in (*variables, None):
                self.budget.spend(len(formula) if len(variables) > 1 else 0)
                branches.append(formulas.assume(formula, known, chosen))
        else:
            single = {unit}
            occurrences = [clause for clause in self.budget.paced(formula) if unit in clause]
            if_false = formula.difference(occurrences)
            branches = [formulas.of_clauses(chain(if_false, [clause - single for clause in occurrences])), if_false]
        branches[:-1] = [formulas.without_absorbed(each, self.budget) for each in branches[:-1]]
        self._define(node, (CHOICE, (*variables, *map(self._node, branches))))
        del self.undecomposable[node]

    def _has_exclusive_facts(self, items: Iterable[Any]) -> bool:
        return bool(self.blocks) and has_exclusive_facts(items, self.blocks)

    def _units(self, items: Iterable[Any]) -> frozenset[int]:
        variables = formulas.variables_of(items)
        return frozenset(map(self.blocks.get, variables, variables)) if self.blocks else variables

    def _define(self, node: int, step: Step) -> None:
        self.circuit.kinds[node], self.circuit.operands[node] = step

    def _node(self, formula: Formula) -> int:
        if self.blocks:
            formula = frozenset(filterfalse(self._has_exclusive_facts, self.budget.paced(formula)))
        node = self._nodes.get(formula)
        if node is None:
            if len(formula) == 1 and not (self._has_gates and not formulas.is_dnf(formula)):
                return self._merge(AND, next(iter(formula)))
            node = self._nodes[formula] = self.circuit.add(LEAF, (), 0.0, 1.0)
            self.pending[node] = formula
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
        """Returns a step for a DNF or, if there is none, the unit to expand on."""
        paced = self.budget.paced
        common = frozenset.intersection(*formula)
        if common:
            return AND, (*common, self._node(formulas.of_clauses([c - common for c in paced(formula)])))
        occurrences = formulas.occurrences(paced(formula))
        parts = _connected_parts(formula, occurrences, self.budget)
        if len(parts) > 1:
            return OR, [self._node(part) for part in paced(parts)]
        merged = self._merge_interchangeable(formula, occurrences) or self._merge_cooccurring(formula, occurrences)
        if merged:
            return AND, (self._node(merged),)
        commonest = int(max(occurrences, key=lambda variable: len(occurrences[variable])))
        return self.blocks.get(commonest, commonest)

    def _merge_interchangeable(self, formula: Formula, occurrences: Mapping[int, list[Clause]]) -> Formula | None:
        """Replaces variables that occur in the same contexts by their OR: ac + bc + ad + bd becomes xc + xd, where x =
        a + b.
        """
        # A checksum of each variable's context rules most of them out cheaply.
        sum_of = {clause: sum(clause) for clause in self.budget.paced(formula)}.__getitem__
        by_checksum = defaultdict(list)
        for variable, clauses in self.budget.paced(occurrences.items()):
            by_checksum[len(clauses), sum(map(sum_of, clauses)) - len(clauses) * variable].append(variable)
        by_context = defaultdict(list)
        for variable in chain.from_iterable(group for group in by_checksum.values() if len(group) > 1):
            self.budget.allow_interrupt()
            single = {variable}
            by_context[frozenset([clause - single for clause in occurrences[variable]])].append(variable)
        groups = [group for group in by_context.values() if len(group) > 1]
        if not groups:
            return None
        redundant = chain.from_iterable(occurrences[variable] for group in groups for variable in group[1:])
        renamed = {group[0]: self._merge(OR, frozenset(group)) for group in groups}
        return self._rename(formula.difference(redundant), renamed)

    def _merge_cooccurring(self, formula: Formula, occurrences: Mapping[int, list[Clause]]) -> Formula | None:
        """Replaces variables that only occur together by their AND: abc + abd + cd becomes xc + xd + cd,
        where x = ab.
        """
        by_clauses = defaultdict(list)
        for variable, clauses in self.budget.paced(occurrences.items()):
            by_clauses[tuple(clauses)].append(variable)
        if len(by_clauses) == len(occurrences):
            return None
        renamed = {}
        for group in self.budget.paced(by_clauses.values()):
            if len(group) > 1:
                renamed.update(dict.fromkeys(group, self._merge(AND, frozenset(group))))
        return self._rename(formula, renamed)

    def _rename(self, formula: Formula, renamed: Mapping[int, int]) -> Formula:
        return frozenset([frozenset(map(renamed.get, c, c)) for c in self.budget.paced(formula)])

    def _general_step(self, formula: Formula) -> Step | int:
        """Like `_dnf_step`, for a formula with gates or mutually exclusive facts."""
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
    # A variable outside every gate counts extra, since expanding on it removes whole clauses.
    counts.update(blocks.get(item, item) for item in chain.from_iterable(formula) if not isinstance(item, Gate))
    return max(counts, key=counts.__getitem__)


def _connected_parts(formula: Formula, occurrences: Mapping[int, list[Clause]], budget: Budget) -> list[Formula]:
    parts = []
    unseen = set(occurrences)
    while unseen:
        frontier = {unseen.pop()}
        part: set[Clause] = set()
        while frontier:
            reached = set(chain.from_iterable(map(occurrences.__getitem__, frontier))) - part
            part |= reached
            if len(part) == len(formula):
                return [formula]
            frontier = unseen.intersection(chain.from_iterable(reached))
            unseen -= frontier
        parts.append(frozenset(part))
        budget.allow_interrupt()
    return parts
