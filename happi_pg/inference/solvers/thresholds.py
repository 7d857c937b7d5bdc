"""Ensures that a threshold keeps an answer if one of its derivations alone is that likely.

An estimate between open bounds, or a sampled one, can fall short of such a derivation. The derivation's own
probability is a proven lower bound, so the estimate is raised to it.

Within a derivation, EXISTS offers a choice of rows and a route a choice of paths. A depth-first search makes those
choices, and backtracks once the facts taken so far are together less likely than the threshold.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from itertools import chain
from time import monotonic
from typing import Any, NamedTuple

from happi_pg.errors import LimitExceeded
from happi_pg.inference.budget import Budget, OutOfTime
from happi_pg.inference.estimate import EXACT_GAP, Estimate, exact, tidy
from happi_pg.inference.provenance.value import Condition, Derivation, Provenance, Route, conditions_in
from happi_pg.inference.solvers import methods
from happi_pg.inference.solvers.networks import route_forms, store
from happi_pg.inference.solvers.networks.network import SOURCE, unit_of, variable_of
from happi_pg.inference.solvers.networks.paths_and_cuts import SearchGraph
from happi_pg.inference.solvers.networks.subnetwork import Subnetwork

# Choices can multiply, so only so many dead ends are tried, besides a few for each derivation.
_MOST_DEAD_ENDS, _DEAD_ENDS_PER_DERIVATION = 300, 4


def is_near_miss(estimate: Estimate, threshold: float) -> bool:
    """Whether it is under the threshold, though the true value may not be. Even an exact one has some rounding."""
    return estimate.prob < threshold <= estimate.high * (1 + EXACT_GAP)


def raised_to_a_derivation(
    estimate: Estimate, provenance: Provenance, threshold: float, seconds: float, budget: Budget
) -> Estimate:
    """Raises the estimate to the probability of a derivation that reaches the threshold, if one is found.

    `seconds` is the time for solving derivations with a negation or an aggregate. After that, each gets only a few
    passes.
    """
    provenance = store.with_networks(provenance, budget)
    deadline = monotonic() + seconds
    for derivation, product in _likely_derivations(provenance, threshold, budget):
        least = product
        if any(isinstance(item, Condition) for item in derivation):
            alone = route_forms.with_facts([derivation], provenance)
            least = _lower_bound(alone, threshold, budget.until((monotonic() + deadline) / 2, share_of_epsilon=0.0))
        if least >= threshold:
            return _at_least(estimate, least)
    return estimate


def _at_least(estimate: Estimate, least: float) -> Estimate:
    if estimate.is_exact:
        return exact(least)
    # A sample's interval can miss the true value, and then says nothing of it.
    return Estimate(least, least, estimate.high if estimate.high > least else 1.0)


def _lower_bound(derivation: Provenance, threshold: float, budget: Budget) -> float:
    budget.threshold = budget.sufficient = threshold
    with suppress(OutOfTime, LimitExceeded):
        return methods.solve(derivation, "auto", budget).low
    return 0.0


class _PathTo(NamedTuple):
    """What remains of a route, which is followed backwards: a path from its start to this node."""

    node: int
    search_graph: SearchGraph
    # Tells this route's nodes from those of any other in the derivation.
    route: object


class _Option(NamedTuple):
    items: Sequence[Any]
    # Has the probabilities of the items' facts.
    source: Provenance


class _Agenda(NamedTuple):
    """A linked list of the choices still to be made."""

    choice: Condition | _PathTo
    source: Provenance
    rest: _Agenda | None


class _Level(NamedTuple):
    options: Iterator[_Option]
    agenda: _Agenda | None
    product: float
    taken: int


def _options(choice: Condition | _PathTo, source: Provenance) -> Iterator[_Option]:
    if isinstance(choice, _PathTo):
        return _last_arcs(choice)
    if choice.route:
        return _whole_path(choice.route, source)
    return (_Option(derivation, source) for derivation in choice.derivations)


def _whole_path(route: Route, source: Provenance) -> Iterator[_Option]:
    subnetwork = Subnetwork.of(route)
    if route.end in subnetwork.onward:
        yield _Option([_PathTo(route.end, subnetwork.search_graph(), object())], source)


def _last_arcs(path: _PathTo) -> Iterator[_Option]:
    """Yields each arc that the path can end with.

    The likeliest path's comes first, so with independent arcs the first path tried is the best.
    """
    labels = path.search_graph.network.labels
    _, best_tail, best_arc = path.search_graph.best_tree.found[path.node]
    others = ((tail, arc) for _, tail, arc in path.search_graph.likeliest_first[path.node] if arc != best_arc)
    for tail, arc in chain([(best_tail, best_arc)], others):
        before = [] if tail == SOURCE else [path._replace(node=tail)]
        yield _Option([*labels.derivations[arc], *before], labels)


def _likely_derivations(provenance: Provenance, threshold: float, budget: Budget) -> Iterator[tuple[Derivation, float]]:
    """Yields derivations of only facts, negations and tallies whose facts together reach the threshold, each with that
    probability.
    """
    listed = len(provenance.derivations) + sum(len(c.derivations) for c in conditions_in(provenance.derivations))
    dead_ends_left = _MOST_DEAD_ENDS + _DEAD_ENDS_PER_DERIVATION * listed
    # In the order taken, so that backtracking pops them: facts by unit, conditions, and the nodes of paths.
    taken: dict[Hashable, tuple[Hashable, Any]] = {}
    stack = [_Level(_options(Condition(False, tuple(provenance.derivations)), provenance), None, 1.0, 0)]
    while stack and dead_ends_left:
        budget.allow_interrupt()
        level = stack[-1]
        option = next(level.options, None)
        if option is None:
            stack.pop()
            continue
        while len(taken) > level.taken:
            taken.popitem()
        factor, agenda = _take(option, taken, level.agenda)
        product = level.product * factor
        is_likely = tidy(product) >= threshold
        if is_likely and agenda:
            stack.append(_Level(_options(agenda.choice, agenda.source), agenda.rest, product, len(taken)))
            continue
        if is_likely:
            yield tuple(item for _, item in taken.values() if item is not None), tidy(product)
        dead_ends_left -= 1


def _take(
    option: _Option, taken: dict[Hashable, tuple[Hashable, Any]], agenda: _Agenda | None
) -> tuple[float, _Agenda | None]:
    """Adds an option's items. Returns the probability of its facts given those taken before, and the new agenda."""
    source, probs = option.source, []
    for item in option.items:
        if isinstance(item, _PathTo):
            if (item.route, item.node) in taken:
                return 0.0, None
            taken[item.route, item.node] = None, None
            agenda = _Agenda(item, source, agenda)
        elif not isinstance(item, Condition):
            unit, variable = unit_of(item, source), variable_of(item, source)
            if unit not in taken:
                taken[unit] = variable, item
                probs.append(source.probs[item])
            elif taken[unit][0] != variable:
                return 0.0, None
        elif item.negated or item.tally:
            taken[object()] = None, item
        else:
            agenda = _Agenda(item, source, agenda)
    return math.prod(probs), agenda
