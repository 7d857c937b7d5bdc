"""An answer's probability, by each of the interface's methods."""

from collections.abc import Callable

from happi_pg.errors import InvalidValue, excerpt
from happi_pg.inference.budget import Budget, OutOfTime
from happi_pg.inference.estimate import Estimate, exact
from happi_pg.inference.method_names import METHOD_NAMES
from happi_pg.inference.polynomials import flat, stored_polynomial
from happi_pg.inference.provenance import dependence, packed
from happi_pg.inference.provenance.value import Provenance, check_size
from happi_pg.inference.solvers import easy_answers
from happi_pg.inference.solvers.aggregates import tallies
from happi_pg.inference.solvers.anytime_search import compile_and_count, quick_bounds
from happi_pg.inference.solvers.networks import reliability, route_forms
from happi_pg.inference.solvers.worlds import enumerate_worlds, sample_worlds


def _flat(provenance: Provenance, budget: Budget) -> Estimate:
    try:
        terms, facts = flat.of_provenance(provenance, budget)
    except OutOfTime:
        return quick_bounds(provenance, budget)
    return exact(flat.evaluate(terms, [provenance.probs[fact] for fact in facts], budget))


def _auto(provenance: Provenance, budget: Budget) -> Estimate:
    count = len(provenance.derivations)
    if count <= stored_polynomial.MOST_DERIVATIONS and not (provenance.has_conditions or provenance.blocks):
        return _flat(provenance, budget)
    if count <= easy_answers.MOST_TO_FACTORISE and "small_answers" not in budget.settings.shortcuts_off:
        prob = easy_answers.probability(packed.pack(provenance.derivations, provenance.probs, provenance.blocks))
        if prob is not None:
            return exact(prob)
    return compile_and_count(provenance, budget)


def suits_flat_by_paper(provenance: Provenance) -> bool:
    """Whether the paper's rule of thumb chooses the flat polynomial over knowledge compilation."""
    derivations, facts = len(provenance.derivations), len(provenance.probs)
    if provenance.has_conditions:
        # Of the paper's three bounds on the polynomial's size, only this one survives negation.
        return facts < 8
    patterns = max(map(len, provenance.derivations), default=0)
    return derivations < 10 or facts < 8 or facts - patterns < 3


def _paper(provenance: Provenance, budget: Budget) -> Estimate:
    if suits_flat_by_paper(provenance):
        return _flat(provenance, budget)
    return compile_and_count(provenance, budget)


def _worlds(provenance: Provenance, budget: Budget) -> Estimate:
    return exact(enumerate_worlds(provenance, budget))


METHODS: dict[str, Callable[[Provenance, Budget], Estimate]] = {
    "auto": _auto,
    "flat": _flat,
    "compile": compile_and_count,
    "paper": _paper,
    "worlds": _worlds,
    "sample": sample_worlds,
}


def check_method(method: str) -> None:
    if method not in METHOD_NAMES:
        raise InvalidValue(f"there is no method {excerpt(method)}", hint=f"Use one of: {', '.join(METHOD_NAMES)}.")


def solve(provenance: Provenance, method: str, budget: Budget) -> Estimate:
    check_method(method)
    check_size(len(provenance.derivations))
    if provenance.has_routes:
        return _with_routes(provenance, method, budget)
    simple = dependence.simplified(provenance)
    if method == "sample":
        # Not the simplified provenance: rows that are one fact must be sampled by their group's label, as in every
        # other answer.
        return sample_worlds(provenance, budget)
    provenance = simple
    budget.begin(sum(map(len, provenance.derivations)))
    if provenance.has_tallies and method != "worlds":
        return tallies.estimate(provenance, METHODS[method], budget)
    return METHODS[method](provenance, budget)


def _with_routes(provenance: Provenance, method: str, budget: Budget) -> Estimate:
    if method == "sample":
        return reliability.sampled(provenance, budget)
    if method in ("flat", "worlds"):
        return solve(route_forms.listed(provenance, f"the method '{method}'", budget), method, budget)
    return reliability.estimate(provenance, lambda part, allowed: solve(part, method, allowed), budget)


def cheap_bounds(provenance: Provenance, budget: Budget) -> Estimate:
    """Returns bounds that take about linear time. For an answer with a tally they are just 0 and 1."""
    if provenance.has_routes:
        return reliability.estimate(
            provenance, lambda part, allowed: solve(part, "auto", allowed), budget, is_quick=True
        )
    return Estimate(0.5, 0.0, 1.0) if provenance.has_tallies else quick_bounds(provenance, budget)
