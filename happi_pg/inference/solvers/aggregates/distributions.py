"""The distribution of aggregates over rows that may share facts.

Rows are split into independent parts, whose distributions are convolved. A part that does not split gets a Shannon
expansion on its most used fact, after which it may.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from itertools import chain

from happi_pg.errors import TooComplex
from happi_pg.inference.budget import Budget, OutOfTime
from happi_pg.inference.estimate import any_of
from happi_pg.inference.provenance import dependence
from happi_pg.inference.provenance.tally import Distribution, Tally, Values
from happi_pg.inference.provenance.value import Condition, Derivation, Provenance, facts_in
from happi_pg.inference.solvers import anytime_search, factorisation
from happi_pg.inference.solvers import formula as formulas
from happi_pg.inference.solvers.aggregates import convolution, float_sums
from happi_pg.inference.solvers.formula import Formula, Gate

_SECONDS_FOR_KERNEL = 0.01

# A row's lineage, and its position among the tally's rows.
_Row = tuple[Formula, int]


def distribution(
    provenance: Provenance,
    tally: Tally,
    budget: Budget,
    *,
    support_only: bool = False,
    factors: Sequence[complex] = (),
) -> Distribution:
    """Returns the distribution of the tally's outcomes. Each derivation is one row, and there must be no groups or
    tallies.

    With `support_only`, the keys include every outcome that any probabilities of the facts could give, and the values
    mean nothing. `factors` has a number for each row, which multiplies the weight of each world that has the row.
    """
    if tally.has_rounded_sums:
        return float_sums.distribution(
            tally, lambda counted: distribution(provenance, counted, budget, support_only=support_only)
        )
    probs = provenance.probs
    decomposer = _Decomposer(provenance, tally, budget, support_only, factors)
    used = list(facts_in(provenance.derivations))
    if not (support_only or provenance.blocks) and len(set(used)) == len(used):
        parts = [decomposer.of_row(_read_once([row], probs), n) for n, row in enumerate(provenance.derivations)]
        return tally.merged(convolution.of_parts(parts, tally, budget))
    settled = {} if support_only else {fact: prob > 0 for fact, prob in probs.items() if prob in (0, 1)}
    variable_of = {fact: fact if fact in provenance.blocks else settled.get(fact, fact) for fact in probs}
    rows = [formulas.of_derivations([row], variable_of, budget) for row in budget.paced(provenance.derivations)]
    try:
        return tally.merged(decomposer.of([*zip(rows, range(len(rows)), strict=True)]))
    except RecursionError:
        raise TooComplex("the rows of an aggregate share facts in too long a chain") from None


def _read_once(derivations: Sequence[Derivation], probs: Mapping[int, float]) -> float:
    """Returns the probability of a read-once formula, in which no fact occurs twice."""

    def of_item(item: int | Condition) -> float:
        if not isinstance(item, Condition):
            return probs[item]
        prob = _read_once(item.derivations, probs)
        return 1.0 - prob if item.negated else prob

    return any_of(math.prod(map(of_item, derivation)) for derivation in derivations)


class _Decomposer:
    def __init__(
        self, provenance: Provenance, tally: Tally, budget: Budget, support_only: bool, factors: Sequence[complex]
    ) -> None:
        self.probs, self.blocks = provenance.probs, provenance.blocks
        self.tally, self.budget, self.support_only, self.factors = tally, budget, support_only, factors
        self._cache: dict[frozenset[_Row], Distribution] = {}

    def _units(self, formula: Formula) -> frozenset[int]:
        variables = formulas.variables_of(chain.from_iterable(formula))
        return frozenset(map(self.blocks.get, variables, variables)) if self.blocks else variables

    def of(self, rows: Sequence[_Row]) -> Distribution:
        self.budget.spend(sum(20 + 5 * len(formula) for formula, _ in rows))
        units = {row: self._units(row[0]) for row in rows if row[0]}
        groups = formulas.independent_groups(units, units, self.budget)
        parts = [
            self._of_one(*group[0]) if len(group) == 1 else self._by_shannon_expansion(group, units) for group in groups
        ]
        return convolution.of_parts(parts, self.tally, self.budget, support_only=self.support_only)

    def _of_one(self, formula: Formula, place: int) -> Distribution:
        prob = 0.5 if self.support_only and formula != formulas.TRUE else self._probability(formula)
        return self.of_row(prob, place)

    def of_row(self, prob: float, place: int) -> Distribution:
        values: Values = self.tally.rows[place]
        found = {None: 1.0 - prob, values: prob * self.factors[place] if self.factors else prob}
        return {outcome: weight for outcome, weight in found.items() if weight}  # type: ignore[misc]

    def _probability(self, formula: Formula) -> float:
        clause, *others = formula
        if not others and formulas.is_dnf(formula):
            return (
                0.0
                if dependence.has_exclusive_facts(clause, self.blocks)
                else float(math.prod(map(self.probs.__getitem__, clause)))
            )
        prob = factorisation.of_formula(formula, self.probs, self.blocks, _SECONDS_FOR_KERNEL)
        if prob is None:
            whole = Provenance((), self.probs, not formulas.is_dnf(formula), blocks=self.blocks)
            row = dependence.simplified(dependence.restricted(whole, _derivations(formula)))
            estimate = anytime_search.compile_and_count(row, self.budget)
            if not estimate.is_exact:
                raise OutOfTime
            prob = estimate.prob
        # Otherwise the rounding error of a certain row would become an outcome without that row.
        return 1.0 if prob > 1 - 1e-15 else prob

    def _by_shannon_expansion(self, rows: Sequence[_Row], units: dict[_Row, frozenset[int]]) -> Distribution:
        key = frozenset(rows)
        if key not in self._cache:
            uses = Counter(chain.from_iterable(map(units.__getitem__, rows)))
            unit = max(uses, key=lambda each: (uses[each], each))
            touched = [row for row in rows if unit in units[row]]
            others = [row for row in rows if unit not in units[row]]
            variables = formulas.variables_of(item for formula, _ in touched for clause in formula for item in clause)
            exclusive_facts = frozenset(fact for fact in variables if self.blocks.get(fact, fact) == unit)
            probs = [self.probs[fact] for fact in exclusive_facts]
            mixed: Distribution = defaultdict(float)
            for chosen, weight in zip([*exclusive_facts, None], [*probs, dependence.prob_of_none(probs)], strict=True):
                if weight or self.support_only:
                    left = [(formulas.assume(formula, exclusive_facts, chosen), place) for formula, place in touched]
                    for outcome, prob in self.of(left + others).items():
                        mixed[outcome] += 1.0 if self.support_only else weight * prob
            convolution.check_size(len(mixed))
            self._cache[key] = dict(mixed)
        return self._cache[key]


def _derivations(formula: Formula) -> tuple[Derivation, ...]:
    return tuple(
        tuple(
            Condition(item.negated, _derivations(item.formula)) if isinstance(item, Gate) else item for item in clause
        )
        for clause in formula
    )
