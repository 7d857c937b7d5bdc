"""An answer's derivations in other provenance semirings: as a Boolean formula, how-provenance and why-provenance."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import chain, product

from happi_pg.errors import Unsupported
from happi_pg.inference.budget import Budget, OutOfTime
from happi_pg.inference.estimate import tidy
from happi_pg.inference.polynomials import flat_text
from happi_pg.inference.provenance import dependence
from happi_pg.inference.provenance.tally import shown
from happi_pg.inference.provenance.value import Condition, Derivation, Provenance, check_has_no_tallies, check_size
from happi_pg.inference.solvers import formula, methods


def _order(item: int | Condition) -> tuple[int, int | str]:
    return (1, repr(item)) if isinstance(item, Condition) else (0, item)


def expression(derivations: Sequence[Derivation], budget: Budget) -> str:
    """Writes the derivations as a formula, such as (e1 ⊗ e3) ⊕ (e2 ⊗ e3)."""
    products = []
    ordered = [sorted(derivation, key=_order) for derivation in budget.paced(derivations)]
    for items in budget.paced(sorted(ordered, key=lambda items: list(map(_order, items)))):
        factors = [_of_condition(item, budget) if isinstance(item, Condition) else f"e{item}" for item in items]
        text = " ⊗ ".join(factors) or "1"
        products.append(f"({text})" if len(factors) > 1 and len(derivations) > 1 else text)
    return " ⊕ ".join(products) or "0"


def _of_condition(condition: Condition, budget: Budget) -> str:
    if not condition.tally:
        inner = expression(condition.derivations, budget)
        return f"¬({inner})" if condition.negated else f"({inner})"
    rows = zip(condition.derivations, condition.tally.rows, strict=True)
    listed = ", ".join(sorted(f"{expression([row], budget)}: {shown(values)}" for row, values in rows))
    return f"[{'/'.join(condition.tally.operations)}({listed}) {condition.tally.shown_outcome}]"


def _multiplied_out(derivations: Iterable[Derivation], what: str, budget: Budget) -> list[Derivation]:
    """Converts derivations with conditions to disjunctive normal form. `what` names the caller's result in an error."""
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
    return [each for each in products if not (simple.blocks and dependence.has_exclusive_facts(each, simple.blocks))]


def how(provenance: Provenance, budget: Budget) -> str:
    """Returns the how-provenance: a polynomial whose coefficients count derivations, and whose powers count uses of a
    fact.
    """
    derivations = _possible_products(provenance, "how-provenance", budget)
    return flat_text.write_monomials(Counter(tuple(sorted(derivation)) for derivation in derivations).items())


def why(provenance: Provenance, budget: Budget) -> list[list[int]]:
    """Returns the minimal why-provenance: each smallest set of facts that gives the answer."""
    witnesses = formula.of_clauses(map(frozenset, _possible_products(provenance, "why-provenance", budget)))
    return sorted(map(sorted, formula.without_absorbed(witnesses, budget)), key=lambda facts: (len(facts), facts))


def likeliest(provenance: Provenance, count: int, budget: Budget) -> list[tuple[Derivation, float]]:
    """Returns the `count` likeliest derivations, each with the probability that it holds, conditions included."""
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
    """Returns the derivation's distinct facts, without those inside its conditions."""
    return list(dict.fromkeys(item for item in derivation if not isinstance(item, Condition)))
