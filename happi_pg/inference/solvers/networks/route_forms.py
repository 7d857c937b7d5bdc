"""Rewrites answers with routes: merges several routes into one, copies a route's arcs into it, or lists its paths."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache

from happi_pg.errors import LimitExceeded
from happi_pg.inference.budget import Budget
from happi_pg.inference.provenance.value import (
    MAX_DERIVATIONS,
    NEVER,
    Condition,
    Derivation,
    Provenance,
    Route,
    check_size,
    conditions_in,
    joined,
    replaced,
)
from happi_pg.inference.solvers.networks import store
from happi_pg.inference.solvers.networks.network import (
    SOURCE,
    Neighbours,
    Network,
    closure,
    reversed_arcs,
    routes_in,
    simple_paths,
    within,
)

MOST_STEPS = 2_200_000


def with_facts(derivations: Sequence[Derivation], provenance: Provenance) -> Provenance:
    """Builds the provenance of derivations that may also use the facts of the provenance's networks."""
    networks = {each: None for route in routes_in(provenance.derivations) for each in route.network.networks}
    return replace(joined(derivations, *(each.labels for each in networks), provenance), graph=provenance.graph)


def as_one_route(provenance: Provenance, most_arcs: float) -> Provenance:
    """Merges the derivations into one route, if each has at most one route and those all share their start or their
    end.

    The rest of each derivation becomes an arc between the other end of its route and a new node. Any other provenance
    is returned as it is.
    """
    split = [([i.route for i in each if isinstance(i, Condition) and i.route], each) for each in provenance.derivations]
    routes = [route for own, _ in split for route in own]
    if len(split) < 2 or not routes or len({route.network for route in routes}) > 1:
        return provenance
    network, starts, ends = routes[0].network, {r.start for r in routes}, {r.end for r in routes}
    is_fitting = all(len(own) < 2 for own, _ in split) and len(routes) == len(routes_in(provenance.derivations))
    if not is_fitting or min(len(starts), len(ends)) > 1 or len(network.arcs) > most_arcs:
        return provenance
    first, last = (max(*starts, *ends, *map(max, network.arcs)) + n for n in (1, 2))
    # No path need pass the shared end, so the new node takes over its arcs.
    if len(starts) == 1:
        arcs = [(first if tail in starts else tail, head) for tail, head in network.arcs]
    else:
        arcs = [(tail, last if head in ends else head) for tail, head in network.arcs]
    labels = list(network.labels.derivations)
    for own, derivation in split:
        if not own:
            arcs.append((first, last))
        elif len(starts) == 1:
            arcs.append((own[0].end, last))
        else:
            arcs.append((first, own[0].start))
        labels.append(tuple(item for item in derivation if not (isinstance(item, Condition) and item.route)))
    kept = _undominated(arcs, labels, len(network.arcs), side=0 if len(starts) == 1 else 1)
    merged = Network([arcs[n] for n in kept], joined([labels[n] for n in kept], network.labels, provenance))
    return replace(provenance, derivations=[(Condition(False, (), route=Route(first, last, network=merged)),)])


def _undominated(arcs: Sequence[tuple[int, int]], labels: Sequence[Derivation], old: int, side: int) -> list[int]:
    """Returns the numbers of the arcs that are worth keeping.

    The arcs after the first `old` ones are short cuts to the new node. An old arc is useless if a short cut at the same
    node needs only a subset of its facts. `side` is 0 to compare arcs by their tails, and 1 by their heads.
    """
    short_cuts = defaultdict(list)
    for arc, label in zip(arcs[old:], labels[old:], strict=True):
        short_cuts[arc[side]].append(set(label))
    return [
        number
        for number, (arc, label) in enumerate(zip(arcs, labels, strict=True))
        if number >= old or not any(needed.issubset(label) for needed in short_cuts.get(arc[side], ()))
    ]


def _substituted(provenance: Provenance, of_route: Callable[[Route], Condition]) -> Provenance:
    """Replaces each route by the condition that `of_route` gives, whose derivations may have routes of their own."""

    @cache
    def changed(route: Route) -> Condition:
        condition = of_route(route)
        return condition._replace(derivations=replaced(condition.derivations, inner))

    def inner(condition: Condition) -> Condition | None:
        return changed(condition.route) if condition.route else None

    return with_facts(replaced(provenance.derivations, inner), provenance)


def _leading_to(route: Route) -> Neighbours:
    onward = route.network.onward_from(route.start, possible_only=False)
    return within(onward, closure(reversed_arcs(onward), route.end)) if route.end in onward else {SOURCE: []}


def self_contained(provenance: Provenance, budget: Budget) -> Provenance:
    """Copies into each route the arcs that can lead to its end, so that it needs no shared network.

    Its start becomes node 0.
    """
    if not provenance.has_routes:
        return provenance
    size = 0

    def with_arcs(route: Route) -> Condition:
        nonlocal size
        onward = _leading_to(route)
        numbers = {node: number for number, node in enumerate(dict.fromkeys([SOURCE, route.end, *onward]))}
        arcs = [(tail, head, arc) for tail, own in onward.items() if tail != route.end for head, arc in own]
        size += len(arcs)
        check_size(size)
        budget.allow_interrupt()
        labels = tuple(route.network.labels.derivations[arc] for _, _, arc in arcs)
        return Condition(False, labels, route=Route(0, 1, tuple((numbers[t], numbers[h]) for t, h, _ in arcs)))

    return _substituted(as_one_route(store.with_networks(provenance, budget), MAX_DERIVATIONS), with_arcs)


def with_paths(
    provenance: Provenance, paths_of: Callable[[Route], Mapping[int, Sequence[Sequence[int]]] | None]
) -> Provenance | None:
    """Replaces each route by its paths. Returns None if `paths_of` cannot list those of some route."""
    missing = []

    def listed(route: Route) -> Condition:
        paths, labels = paths_of(route), route.network.labels.derivations
        if paths is None:
            missing.append(route)
            return NEVER
        return Condition(
            False, tuple(tuple(i for arc in path for i in labels[arc]) for path in paths.get(route.end, ()))
        )

    found = _substituted(provenance, listed)
    return None if missing else multiplied_out(found, provenance)


def multiplied_out(found: Provenance, original: Provenance) -> Provenance:
    """Where a derivation of the original has one route at its top, each of its paths makes a derivation."""
    derivations: list[Derivation] = []
    for before, after in zip(original.derivations, found.derivations, strict=True):
        places = [n for n, item in enumerate(before) if isinstance(item, Condition) and item.route]
        if len(places) == 1:
            head, paths, tail = after[: places[0]], after[places[0]].derivations, after[places[0] + 1 :]
            derivations += (head + path + tail for path in paths)
        else:
            derivations.append(after)
    return replace(found, derivations=derivations, has_conditions=any(conditions_in(derivations)))


def listed(provenance: Provenance, what: str, budget: Budget, most_steps: int = MOST_STEPS) -> Provenance:
    """Replaces each route by all its simple paths, even those of probability 0.

    `what` names the caller's result in an error.
    """
    if not provenance.has_routes:
        return provenance

    def paths_of(route: Route) -> Mapping[int, Sequence[Sequence[int]]] | None:
        return simple_paths({**_leading_to(route), route.end: []}, most_steps, budget)

    found = with_paths(store.with_networks(provenance, budget), paths_of)
    if found is None:
        raise LimitExceeded(
            f"{what} needs every path without a repeated node, and those take more than {most_steps} steps, the limit",
            hint="Probabilities, the method 'sample' and happi explain need no list of paths.",
        )
    labels = {name: getattr(provenance, name) | getattr(found, name) for name in ("probs", "blocks", "groups")}
    return replace(found, rows=provenance.rows, **labels)
