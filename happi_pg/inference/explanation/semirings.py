"""An answer's derivations, read in other semirings."""

from __future__ import annotations

import math
from array import array
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import chain, product

from happi_pg.errors import InvalidValue, Unsupported
from happi_pg.inference.budget import Budget, OutOfTime
from happi_pg.inference.estimate import tidy
from happi_pg.inference.polynomials import flat_text
from happi_pg.inference.provenance import dependence, source_rows
from happi_pg.inference.provenance.tally import shown
from happi_pg.inference.provenance.value import Condition, Derivation, Provenance, check_has_no_tallies, check_size
from happi_pg.inference.solvers import formula, methods

# Up to here, multiplying two answers out is quicker than keeping them apart.
_MOST_TO_MULTIPLY_OUT = 20_000


def _order(item: int | Condition) -> tuple[int, int | str]:
    return (1, repr(item)) if isinstance(item, Condition) else (0, item)


def expression(derivations: Sequence[Derivation], budget: Budget) -> str:
    """Such as (e1 ⊗ e3) ⊕ (e2 ⊗ e3)."""
    products = []
    ordered = [sorted(derivation, key=_order) for derivation in budget.paced(derivations)]
    for items in budget.paced(sorted(ordered, key=lambda items: list(map(_order, items)))):
        factors = [_of_condition(item, budget) if isinstance(item, Condition) else f"e{item}" for item in items]
        text = " ⊗ ".join(factors) or "1"
        products.append(f"({text})" if len(factors) > 1 and len(derivations) > 1 else text)
    return " ⊕ ".join(products) or "0"


def _of_condition(condition: Condition, budget: Budget) -> str:
    if not condition.tally:
        return f"{'¬' * condition.negated}({expression(condition.derivations, budget)})"
    rows = zip(condition.derivations, condition.tally.rows, strict=True)
    listed = ", ".join(sorted(f"{expression([row], budget)}: {shown(values)}" for row, values in rows))
    return f"[{'/'.join(condition.tally.operations)}({listed}) {condition.tally.shown_outcome}]"


def _multiplied_out(derivations: Iterable[Derivation], what: str, budget: Budget) -> list[Derivation]:
    plain: list[Derivation] = []
    for derivation in derivations:
        budget.allow_interrupt()
        choices = []
        for item in derivation:
            if isinstance(item, Condition) and item.negated:
                raise Unsupported(
                    f"{what} is not defined for an answer that depends on facts being absent",
                    hint="happi_formula, happi_poly and happi_influence are.",
                )
            choices.append(
                _multiplied_out(item.derivations, what, budget) if isinstance(item, Condition) else [(item,)]
            )
        check_size(len(plain) + math.prod(map(len, choices)))
        plain += (tuple(chain.from_iterable(choice)) for choice in product(*choices))
    return plain


def _possible_products(provenance: Provenance, what: str, budget: Budget) -> list[Derivation]:
    check_has_no_tallies(provenance, what)
    simple = dependence.simplified(provenance)
    products = _multiplied_out(simple.derivations, what, budget)
    return [each for each in products if not (simple.blocks and dependence.has_rivals(each, simple.blocks))]


def how(provenance: Provenance, budget: Budget) -> str:
    derivations = _possible_products(provenance, "how-provenance", budget)
    return flat_text.write_monomials(Counter(tuple(sorted(derivation)) for derivation in derivations).items())


def why(provenance: Provenance, budget: Budget) -> list[list[int]]:
    witnesses = formula.of_clauses(map(frozenset, _possible_products(provenance, "why-provenance", budget)))
    return sorted(map(sorted, formula.without_absorbed(witnesses, budget)), key=lambda facts: (len(facts), facts))


def likeliest(provenance: Provenance, count: int, budget: Budget) -> list[tuple[Derivation, float]]:
    """Derivations with the probability that each holds, conditions included."""
    scored = []
    for derivation in budget.paced(dict.fromkeys(provenance.derivations)):
        if Condition in map(type, derivation) or provenance.blocks or provenance.groups:
            estimate = methods.solve(dependence.restricted(provenance, [derivation]), "auto", budget)
            if not estimate.is_exact:
                raise OutOfTime
            scored.append((derivation, estimate.prob))
        else:
            scored.append((derivation, tidy(math.prod(map(provenance.probs.__getitem__, set(derivation))))))
    return sorted(scored, key=lambda pair: -pair[1])[:count]


def own_facts(derivation: Derivation) -> list[int]:
    return list(dict.fromkeys(item for item in derivation if not isinstance(item, Condition)))


def what_if(provenance: Provenance, changes: dict[int, float]) -> Provenance:
    """Changes to other facts have no effect. A change to one row of a group is one to all."""
    probs = {fact: changes.get(fact, prob) for fact, prob in provenance.probs.items()}
    for same in dependence.members(provenance.groups):
        new = {changes[row] for row in same if row in changes}
        if len(new) > 1:
            raise InvalidValue(f"{_listed(same)} are one fact, so they cannot have different probabilities")
        probs.update((row, prob) for prob in new for row in same)
    changed = replace(provenance, probs=probs)
    stand_in = dependence.stand_ins(changed)
    for rivals in dependence.members(provenance.blocks):
        if (total := sum(probs[fact] for fact in rivals if stand_in[fact] == fact)) > dependence.MOST_SUM:
            raise InvalidValue(
                f"{_listed(rivals)} are alternatives, and their probabilities would sum to {total:.10g}",
                hint="Lower the others in the same call.",
            )
    return changed


def _listed(facts: Sequence[int]) -> str:
    return f"facts {', '.join(map(str, facts[:10]))}{', ...' * (len(facts) > 10)}"


def _agree(first: float, second: float) -> bool:
    """Values from version 0.1.0 hold a real as cast to float8, not as the decimal that it shows."""
    return first == second or first == array("f", [second])[0] or second == array("f", [first])[0]


def both(first: Provenance, second: Provenance) -> Provenance:
    if first.rows is not None or second.rows is not None:
        if any(each.probs and each.rows is None and not each.graph for each in (first, second)):
            raise InvalidValue(
                "a value from the aggregate happi_provenance does not say which rows its facts are",
                hint="Trace both answers with happi_sql_trace.",
            )
        second = source_rows.in_numbers_of(first, second)
    elif first.graph and second.graph and first.graph != second.graph:
        raise InvalidValue(f"the two values come from different graphs, {first.graph} and {second.graph}")
    labels = (first.blocks, second.blocks), (first.groups, second.groups)
    for fact in first.probs.keys() & second.probs.keys():
        if not _agree(first.probs[fact], second.probs[fact]):
            raise InvalidValue(
                f"fact {fact} has two probabilities, {first.probs[fact]} and {second.probs[fact]}",
                hint="Trace both answers at the same time.",
            )
        if any(ours.get(fact) != theirs.get(fact) for ours, theirs in labels):
            raise InvalidValue(
                f"fact {fact} depends on other facts in one value as it does not in the other",
                hint="Trace both answers at the same time.",
            )
    blocks, groups = (ours | theirs for ours, theirs in labels)
    joint = Provenance((), first.probs | second.probs, True, blocks=blocks, groups=groups)
    if len(first.derivations) * len(second.derivations) > _MOST_TO_MULTIPLY_OUT:
        return replace(joint, derivations=[tuple(Condition(False, tuple(v.derivations)) for v in (first, second))])
    derivations = [a + b for a in first.derivations for b in second.derivations]
    return replace(joint, derivations=derivations, has_conditions=first.has_conditions or second.has_conditions)
