"""The probability of an answer with routes (two-terminal reliability): exact where the networks allow, and otherwise
bounded.

These are tried in turn:

1. Listing the simple paths, if they are few.
2. If the routes share no facts, solving each biconnected component on their way.
3. If they share a few, Shannon expansion on those.
4. Bounds from likely paths and cuts.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain, count
from time import monotonic

from happi_pg.errors import LimitExceeded
from happi_pg.inference.budget import Budget, OutOfTime
from happi_pg.inference.estimate import Estimate, between, within
from happi_pg.inference.provenance import dependence
from happi_pg.inference.provenance.value import NEVER, Condition, Derivation, Provenance, Route, joined, replaced
from happi_pg.inference.solvers import worlds
from happi_pg.inference.solvers.networks import route_forms, sampled_search, store
from happi_pg.inference.solvers.networks.biconnected_components import Component
from happi_pg.inference.solvers.networks.network import own_units, routes_in, unit_of, variable_of
from happi_pg.inference.solvers.networks.paths_and_cuts import PathAndCutBounds
from happi_pg.inference.solvers.networks.subnetwork import Subnetwork

# For a provenance without routes.
Solve = Callable[[Provenance, Budget], Estimate]
_Bounds = tuple[float, float]

_FEW_STEPS = 3_000
_MOST_CASES, _MOST_ARCS_IN_CASES = 256, 100_000
_ARCS_PER_SECOND = 50_000
_FIRST_ADDITIONS = 24


def sampled(provenance: Provenance, budget: Budget) -> Estimate:
    provenance = store.with_networks(provenance, budget)
    return worlds.sampled(provenance.derivations, sampled_search.of_provenance(provenance, budget), budget)


def estimate(provenance: Provenance, solve: Solve, budget: Budget, *, is_quick: bool = False) -> Estimate:
    """Solves an answer with routes.

    With `is_quick`, it does only what takes about a millisecond once the network is cached.
    """
    provenance = store.with_networks(provenance, budget)
    networks = Counter(route.network for route in routes_in(provenance.derivations))
    share = min(network.share_of(budget, routes) for network, routes in networks.items())
    if not is_quick:
        for network, routes in networks.items():
            network.solved += routes
    low, high = _Search(solve, budget, 0.0 if is_quick else min(share, budget.seconds_left)).bounds(provenance)
    found = between(low, high)
    # Only the midpoint is sure to be within epsilon.
    if found.is_exact or within(low, high, budget.settings.epsilon):
        return found
    return found._replace(prob=min(max(sampled(provenance, budget).prob, found.low), found.high))


def likeliest_paths(provenance: Provenance, most: int, budget: Budget) -> Provenance:
    """Approximates the answer without routes, by replacing each route with some of its likeliest paths."""
    shared = store.with_networks(provenance, budget)

    def paths_of(route: Route) -> Mapping[int, Sequence[Sequence[int]]]:
        subnetwork = Subnetwork.of(route)
        if route.end not in subnetwork.onward:
            return {}
        if (paths := subnetwork.paths(_FEW_STEPS, budget)) is None:
            bounds_search = PathAndCutBounds(subnetwork.search_graph(), route.end, budget)
            while len(bounds_search.paths) < most and len(bounds_search.cuts) < 10 * most and bounds_search.add_one():
                pass
            return {route.end: bounds_search.paths}
        return paths

    return route_forms.with_paths(shared, paths_of) or shared


def _with_stand_ins(
    derivations: Sequence[Derivation], stand_in: Callable[[Route, bool], object], is_upper: bool
) -> tuple[Derivation, ...]:
    """Replaces each route by a bound on it, which gives an upper bound on the whole if `is_upper`, and a lower one if
    not.

    `stand_in` takes a route, and whether its upper bound is wanted. Under a negation the opposite bound is.
    """

    def changed(condition: Condition) -> object:
        if condition.route:
            return stand_in(condition.route, is_upper)
        return condition._replace(
            derivations=_with_stand_ins(condition.derivations, stand_in, is_upper != condition.negated)
        )

    return replaced(derivations, changed)


def _has_route_in_tally(derivations: Sequence[Derivation]) -> bool:
    conditions = (item for item in chain.from_iterable(derivations) if isinstance(item, Condition))
    return any(routes_in(c.derivations) if c.tally else _has_route_in_tally(c.derivations) for c in conditions)


class _Search:
    def __init__(self, solve: Solve, budget: Budget, seconds: float) -> None:
        self.solve, self.budget, self.seconds = solve, budget, max(seconds, 0.0)
        self.deadline = monotonic() + self.seconds
        self.is_quick = seconds <= 0

    def _solved(self, provenance: Provenance, deadline: float, share_of_epsilon: float = 1.0) -> _Bounds:
        with suppress(OutOfTime, LimitExceeded):
            return self.solve(provenance, self.budget.until(deadline, share_of_epsilon))[1:]
        return 0.0, 1.0

    def _side(self, provenance: Provenance, deadline: float, is_upper: bool) -> float:
        """Returns one bound on a provenance that is itself a bound.

        The errors of both sides add to the gap, so each gets only a part of epsilon.
        """
        low, high = self._solved(provenance, deadline, 0.25)
        return high if is_upper else low

    @property
    def _final_deadline(self) -> float:
        """The deadline for work that may make the answer exact.

        Such work gets all the answer's time, and not just the network's share.
        """
        return monotonic() + (0.0 if self.is_quick else self.budget.seconds_left)

    def bounds(self, provenance: Provenance, cases: int = 1) -> _Bounds:
        provenance = route_forms.as_one_route(provenance, max(1_000, self.seconds * _ARCS_PER_SECOND))
        provenance = replace(provenance, derivations=replaced(provenance.derivations, _never_if_unreachable))
        routes = list(dict.fromkeys(routes_in(provenance.derivations)))
        if not routes:
            return self._solved(joined(provenance.derivations, provenance), self._final_deadline)
        found = self._by_listing(provenance, _FEW_STEPS, (0.0, 1.0), self.deadline)
        if self.budget.is_met_by(*found):
            return found
        regions = [Subnetwork.of(route).region(route.end, self.budget) for route in routes]
        outside = own_units(provenance.derivations, provenance)
        are_independent = all(region.is_plain for region in regions) and _are_disjoint(
            [outside, *(r.units for r in regions)]
        )
        if are_independent:
            found = _tighter(found, self._by_components(provenance, routes, narrows=False))
        elif not self.is_quick and sum(Subnetwork.of(route).size for route in routes) * cases < _MOST_ARCS_IN_CASES:
            uses = Counter(chain(outside, *(region.units for region in regions)))
            shared_units = {unit for unit, parts in uses.items() if parts > 1}.union(
                *(r.dependent_units for r in regions)
            )
            if shared_units and cases << len(shared_units) <= _MOST_CASES and monotonic() < self._final_deadline:
                return _tighter(found, self._by_shannon_expansion(provenance, min(shared_units, key=repr), cases))
        if not (self.budget.is_met_by(*found) or self.is_quick):
            found = self._by_listing(provenance, route_forms.MOST_STEPS, found, self._final_deadline)
        if self.budget.is_met_by(*found):
            return found
        if are_independent:
            narrowed = self._by_components(provenance, routes, narrows=True)
            if narrowed != (0.0, 1.0):
                return _tighter(found, narrowed)
        if _has_route_in_tally(provenance.derivations):
            return found
        searches = {
            route: PathAndCutBounds(Subnetwork.of(route).search_graph(), route.end, self.budget) for route in routes
        }
        return self._narrowed(provenance, searches, found, self.deadline)

    def _by_listing(self, provenance: Provenance, most_steps: int, known: _Bounds, deadline: float) -> _Bounds:
        if "path_lists" in self.budget.settings.shortcuts_off:
            return known
        listed = route_forms.with_paths(provenance, lambda route: Subnetwork.of(route).paths(most_steps, self.budget))
        return _tighter(known, self._solved(listed, deadline)) if listed else known

    def _by_shannon_expansion(self, provenance: Provenance, unit: Hashable, cases: int) -> _Bounds:
        whole = route_forms.self_contained(provenance, self.budget)
        exclusive_facts = defaultdict(list)
        for fact in (fact for fact in whole.probs if unit_of(fact, whole) == unit):
            exclusive_facts[variable_of(fact, whole)].append(fact)
        low = high = 0.0
        for weight, case in dependence.shannon_cases(whole, list(exclusive_facts.values())):
            least, most = self.bounds(store.with_networks(case, self.budget), cases * (len(exclusive_facts) + 1))
            low, high = low + weight * least, high + weight * most
        return min(low, 1.0), min(high, 1.0)

    def _by_components(self, provenance: Provenance, routes: Sequence[Route], *, narrows: bool) -> _Bounds:
        """Solves routes that share no fact with each other or the rest, so that each can be replaced by
        a single fact.
        """
        each = {route: self._of_route(route, self.seconds / len(routes) if narrows else None) for route in routes}
        if list(map(len, provenance.derivations)) == [1] and provenance.derivations[0][0].route:
            return each[routes[0]]
        fresh = (number for number in count(1) if number not in provenance.probs)
        facts = {route: (next(fresh), next(fresh)) for route in routes}
        probs = {fact: prob for route in routes for fact, prob in zip(facts[route], each[route], strict=True)}
        source, is_exact = Provenance((), probs), all(low == high for low, high in each.values())
        if is_exact:
            derivations = _with_stand_ins(provenance.derivations, lambda route, _: facts[route][0], False)
            return self._solved(joined(derivations, provenance, source), self._final_deadline)
        if _has_route_in_tally(provenance.derivations) or not narrows:
            return 0.0, 1.0

        def side(is_upper: bool) -> float:
            used: set[tuple[Route, bool]] = set()

            def stand_in(route: Route, wants_upper: bool) -> int:
                used.add((route, wants_upper))
                lower_fact, upper_fact = facts[route]
                return upper_fact if wants_upper else lower_fact

            derivations = _with_stand_ins(provenance.derivations, stand_in, is_upper)
            # Two stand-ins for one route would pass for independent.
            if len(used) > len(routes):
                return 1.0 if is_upper else 0.0
            return self._side(joined(derivations, provenance, source), self.deadline, is_upper)

        return side(False), side(True)

    def _of_route(self, route: Route, seconds: float | None) -> _Bounds:
        """Multiplies the reliabilities of the components on a route's way.

        Given `seconds`, it bounds those that cannot be exact.
        """
        subnetwork = Subnetwork.of(route)
        region = subnetwork.region(route.end, self.budget)
        way = list(region.way_to(route.end))[::-1]
        low = high = region.exact[way[0][0].entry if way else route.end]
        # Half of the time is left for the bounds.
        sweep_until = (monotonic() + self._final_deadline) / 2
        values = [component.exactly(end, sweep_until, self.budget) for component, end in way]
        for (component, end), value in zip(way, values, strict=True):
            if value is None and seconds is not None:
                self._narrow_leg(subnetwork, component, end, seconds / values.count(None))
            least, most = subnetwork.legs.get((component, end), (0.0, 1.0)) if value is None else (value, value)
            low, high = low * least, high * most
            if low == high:
                region.exact[end] = low
        return min(low, 1.0), min(high, 1.0)

    def _narrow_leg(self, subnetwork: Subnetwork, component: Component, end: int, seconds: float) -> None:
        """Narrows the bounds on crossing one component.

        All nodes beyond it share those, so they are recomputed only with much more time.
        """
        if seconds <= 3 * subnetwork.seconds_spent.get((component, end), -1):
            return
        deadline = monotonic() + seconds
        route = Route(0, end, network=subnetwork.network)
        alone = Provenance([(Condition(False, (), route=route),)], {}, True)
        bounds_search = PathAndCutBounds(subnetwork.search_graph(component), end, self.budget)
        known = subnetwork.legs.get((component, end), (0.0, 1.0))
        subnetwork.legs[component, end] = self._narrowed(alone, {route: bounds_search}, known, deadline)
        if monotonic() > deadline - seconds / 2:
            subnetwork.seconds_spent[component, end] = seconds

    def _narrowed(
        self,
        provenance: Provenance,
        searches: Mapping[Route, PathAndCutBounds],
        known: _Bounds,
        deadline: float,
    ) -> _Bounds:
        """Adds paths and cuts in rounds of doubling size, until the bounds are close enough or time is up."""

        def side(is_upper: bool) -> float:
            def stand_in(route: Route, wants_upper: bool) -> Condition:
                if route not in searches:
                    if route.end not in Subnetwork.of(route).onward:
                        return NEVER
                    inner[route] = inner.get(route) or PathAndCutBounds(
                        Subnetwork.of(route).search_graph(), route.end, self.budget
                    )
                bounds_search = searches.get(route) or inner[route]
                found = bounds_search.upper if wants_upper else bounds_search.lower
                if not route.network.labels.has_conditions:
                    return found
                return found._replace(derivations=_with_stand_ins(found.derivations, stand_in, wants_upper))

            derivations = _with_stand_ins(provenance.derivations, stand_in, is_upper)
            whole = route_forms.multiplied_out(route_forms.with_facts(derivations, provenance), provenance)
            return self._side(whole, deadline, is_upper)

        inner: dict[Route, PathAndCutBounds] = {}
        if any(
            _has_route_in_tally(n.labels.derivations)
            for r in searches
            for n in r.network.networks
            if n.labels.has_conditions
        ):
            return known
        # Each round leaves time to solve what it has added.
        most, cost, size = _FIRST_ADDITIONS, 0.0, 0
        while True:
            every, adding_until = (
                [*searches.values(), *inner.values()],
                monotonic() + (deadline - monotonic() - cost) * 0.7,
            )
            for _ in range(most):
                if monotonic() >= adding_until or not sum(each.add_one() for each in every):
                    break
            size, earlier = sum(len(each.paths) + len(each.cuts) for each in every), size
            if size == earlier:
                return known
            started = monotonic()
            known = _tighter(known, (side(False), side(True)))
            most, cost = 2 * most, 2 * (monotonic() - started)
            if self.budget.is_met_by(*known):
                return known


def _never_if_unreachable(condition: Condition) -> Condition | None:
    return NEVER if condition.route and condition.route.end not in Subnetwork.of(condition.route).onward else None


def _are_disjoint(sets: Sequence[Collection[Hashable]]) -> bool:
    *smaller, largest = sorted(sets, key=len)
    seen = set().union(*smaller)
    return len(seen) == sum(map(len, smaller)) and not any(unit in largest for unit in seen)


def _tighter(first: _Bounds, second: _Bounds) -> _Bounds:
    low, high = max(first[0], second[0]), min(first[1], second[1])
    return min(low, high), high
