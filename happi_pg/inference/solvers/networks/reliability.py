"""The probability of an answer with routes: exact where their networks allow, and otherwise between bounds."""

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
from happi_pg.inference.solvers.networks.biconnected_components import Piece
from happi_pg.inference.solvers.networks.network import own_units, routes_in, unit_of, variable_of
from happi_pg.inference.solvers.networks.paths_and_cuts import Narrowing
from happi_pg.inference.solvers.networks.subnetwork import Reach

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
    """`is_quick` allows only what takes about a millisecond, once the network has been looked at."""
    provenance = store.with_networks(provenance, budget)
    networks = Counter(route.network for route in routes_in(provenance.derivations))
    share = min(network.share_of(budget, routes) for network, routes in networks.items())
    for network, routes in () if is_quick else networks.items():
        network.solved += routes
    low, high = _Search(solve, budget, 0.0 if is_quick else min(share, budget.seconds_left)).bounds(provenance)
    found = between(low, high)
    # Only the midpoint is sure to be within epsilon.
    if found.is_exact or within(low, high, budget.settings.epsilon):
        return found
    return found._replace(prob=min(max(sampled(provenance, budget).prob, found.low), found.high))


def likeliest_paths(provenance: Provenance, most: int, budget: Budget) -> Provenance:
    """Nearly the same answer without routes: each has some of its likeliest paths in its place."""
    shared = store.with_networks(provenance, budget)

    def paths_of(route: Route) -> Mapping[int, Sequence[Sequence[int]]]:
        reach = Reach.of(route)
        if route.end not in reach.onward:
            return {}
        if (paths := reach.paths(_FEW_STEPS, budget)) is None:
            narrowing = Narrowing(reach.terrain(), route.end, budget)
            while len(narrowing.paths) < most and len(narrowing.cuts) < 10 * most and narrowing.add_one():
                pass
            return {route.end: narrowing.paths}
        return paths

    return route_forms.with_paths(shared, paths_of) or shared


def _signed(
    derivations: Sequence[Derivation], stand_in: Callable[[Route, bool], object], is_upper: bool
) -> tuple[Derivation, ...]:
    """Each route's stand-in is its upper bound where that raises the whole if `is_upper`, or lowers it if not."""

    def changed(condition: Condition) -> object:
        if condition.route:
            return stand_in(condition.route, is_upper)
        return condition._replace(derivations=_signed(condition.derivations, stand_in, is_upper != condition.negated))

    return replaced(derivations, changed)


def _is_counted(derivations: Sequence[Derivation]) -> bool:
    conditions = (item for item in chain.from_iterable(derivations) if isinstance(item, Condition))
    return any(routes_in(c.derivations) if c.tally else _is_counted(c.derivations) for c in conditions)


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
        """Of what is itself a bound. The slack of both sides adds to the gap between them."""
        return self._solved(provenance, deadline, 0.25)[is_upper]

    @property
    def _last_moment(self) -> float:
        """What may make an answer exact gets all of its time, and not just its share."""
        return monotonic() + (0.0 if self.is_quick else self.budget.seconds_left)

    def bounds(self, provenance: Provenance, cases: int = 1) -> _Bounds:
        provenance = route_forms.as_one_route(provenance, max(1_000, self.seconds * _ARCS_PER_SECOND))
        provenance = replace(provenance, derivations=replaced(provenance.derivations, _never_if_cut_off))
        routes = list(dict.fromkeys(routes_in(provenance.derivations)))
        if not routes:
            return self._solved(joined(provenance.derivations, provenance), self._last_moment)
        found = self._by_listing(provenance, _FEW_STEPS, (0.0, 1.0), self.deadline)
        if self.budget.is_met_by(*found):
            return found
        regions = [Reach.of(route).region(route.end, self.budget) for route in routes]
        outside = own_units(provenance.derivations, provenance)
        is_apart = all(region.is_plain for region in regions) and _are_disjoint([outside, *(r.units for r in regions)])
        if is_apart:
            found = _tighter(found, self._by_pieces(provenance, routes, narrows=False))
        elif not self.is_quick and sum(Reach.of(route).size for route in routes) * cases < _MOST_ARCS_IN_CASES:
            uses = Counter(chain(outside, *(region.units for region in regions)))
            tangled = {unit for unit, parts in uses.items() if parts > 1}.union(*(r.tangled for r in regions))
            if tangled and cases << len(tangled) <= _MOST_CASES and monotonic() < self._last_moment:
                return _tighter(found, self._by_cases(provenance, min(tangled, key=repr), cases))
        if not (self.budget.is_met_by(*found) or self.is_quick):
            found = self._by_listing(provenance, route_forms.MOST_STEPS, found, self._last_moment)
        if self.budget.is_met_by(*found):
            return found
        if is_apart:
            narrowed = self._by_pieces(provenance, routes, narrows=True)
            if narrowed != (0.0, 1.0):
                return _tighter(found, narrowed)
        if _is_counted(provenance.derivations):
            return found
        narrowings = {route: Narrowing(Reach.of(route).terrain(), route.end, self.budget) for route in routes}
        return self._narrowed(provenance, narrowings, found, self.deadline)

    def _by_listing(self, provenance: Provenance, most_steps: int, known: _Bounds, deadline: float) -> _Bounds:
        if "path_lists" in self.budget.settings.shortcuts_off:
            return known
        listed = route_forms.with_paths(provenance, lambda route: Reach.of(route).paths(most_steps, self.budget))
        return _tighter(known, self._solved(listed, deadline)) if listed else known

    def _by_cases(self, provenance: Provenance, unit: Hashable, cases: int) -> _Bounds:
        whole = route_forms.self_contained(provenance, self.budget)
        rivals = defaultdict(list)
        for fact in (fact for fact in whole.probs if unit_of(fact, whole) == unit):
            rivals[variable_of(fact, whole)].append(fact)
        low = high = 0.0
        for weight, case in dependence.settlings(whole, list(rivals.values())):
            least, most = self.bounds(store.with_networks(case, self.budget), cases * (len(rivals) + 1))
            low, high = low + weight * least, high + weight * most
        return min(low, 1.0), min(high, 1.0)

    def _by_pieces(self, provenance: Provenance, routes: Sequence[Route], *, narrows: bool) -> _Bounds:
        """Each route shares nothing, and so is as good as a fact."""
        each = {route: self._of_route(route, self.seconds / len(routes) if narrows else None) for route in routes}
        if list(map(len, provenance.derivations)) == [1] and provenance.derivations[0][0].route:
            return each[routes[0]]
        fresh = (number for number in count(1) if number not in provenance.probs)
        facts = {route: (next(fresh), next(fresh)) for route in routes}
        probs = {fact: prob for route in routes for fact, prob in zip(facts[route], each[route], strict=True)}
        source, is_exact = Provenance((), probs), all(low == high for low, high in each.values())
        if is_exact:
            derivations = _signed(provenance.derivations, lambda route, _: facts[route][0], False)
            return self._solved(joined(derivations, provenance, source), self._last_moment)
        if _is_counted(provenance.derivations) or not narrows:
            return 0.0, 1.0

        def side(is_upper: bool) -> float:
            used: set[tuple[Route, bool]] = set()

            def stand_in(route: Route, sign: bool) -> int:
                used.add((route, sign))
                return facts[route][sign]

            derivations = _signed(provenance.derivations, stand_in, is_upper)
            # Two stand-ins for one route would pass for independent.
            if len(used) > len(routes):
                return float(is_upper)
            return self._side(joined(derivations, provenance, source), self.deadline, is_upper)

        return side(False), side(True)

    def _of_route(self, route: Route, seconds: float | None) -> _Bounds:
        """With `seconds`, the pieces that cannot be exact get bounds."""
        reach = Reach.of(route)
        region = reach.region(route.end, self.budget)
        way = list(region.way_to(route.end))[::-1]
        low = high = region.exact[way[0][0].entry if way else route.end]
        # Half of the time is left for the bounds.
        sweep_until = (monotonic() + self._last_moment) / 2
        values = [piece.exactly(end, sweep_until, self.budget) for piece, end in way]
        for (piece, end), value in zip(way, values, strict=True):
            if value is None and seconds is not None:
                self._narrow_leg(reach, piece, end, seconds / values.count(None))
            least, most = reach.legs.get((piece, end), (0.0, 1.0)) if value is None else (value, value)
            low, high = low * least, high * most
            if low == high:
                region.exact[end] = low
        return min(low, 1.0), min(high, 1.0)

    def _narrow_leg(self, reach: Reach, piece: Piece, end: int, seconds: float) -> None:
        """Nodes beyond it share its bounds, which only much more time would better."""
        if seconds <= 3 * reach.seconds_spent.get((piece, end), -1):
            return
        deadline = monotonic() + seconds
        route = Route(0, end, network=reach.network)
        alone = Provenance([(Condition(False, (), route=route),)], {}, True)
        narrowing = Narrowing(reach.terrain(piece), end, self.budget)
        known = reach.legs.get((piece, end), (0.0, 1.0))
        reach.legs[piece, end] = self._narrowed(alone, {route: narrowing}, known, deadline)
        if monotonic() > deadline - seconds / 2:
            reach.seconds_spent[piece, end] = seconds

    def _narrowed(
        self,
        provenance: Provenance,
        narrowings: Mapping[Route, Narrowing],
        known: _Bounds,
        deadline: float,
    ) -> _Bounds:
        def side(is_upper: bool) -> float:
            def stand_in(route: Route, sign: bool) -> Condition:
                if route not in narrowings:
                    if route.end not in Reach.of(route).onward:
                        return NEVER
                    inner[route] = inner.get(route) or Narrowing(Reach.of(route).terrain(), route.end, self.budget)
                narrowing = narrowings.get(route) or inner[route]
                found = narrowing.upper if sign else narrowing.lower
                if not route.network.labels.has_conditions:
                    return found
                return found._replace(derivations=_signed(found.derivations, stand_in, sign))

            derivations = _signed(provenance.derivations, stand_in, is_upper)
            whole = route_forms.multiplied_out(route_forms.with_facts(derivations, provenance), provenance)
            return self._side(whole, deadline, is_upper)

        inner: dict[Route, Narrowing] = {}
        if any(
            _is_counted(n.labels.derivations) for r in narrowings for n in r.network.networks if n.labels.has_conditions
        ):
            return known
        # Each round leaves time to solve what it has added.
        most, cost, size = _FIRST_ADDITIONS, 0.0, 0
        while True:
            every, adding_until = (
                [*narrowings.values(), *inner.values()],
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


def _never_if_cut_off(condition: Condition) -> Condition | None:
    return NEVER if condition.route and condition.route.end not in Reach.of(condition.route).onward else None


def _are_disjoint(sets: Sequence[Collection[Hashable]]) -> bool:
    *smaller, largest = sorted(sets, key=len)
    seen = set().union(*smaller)
    return len(seen) == sum(map(len, smaller)) and not any(unit in largest for unit in seen)


def _tighter(first: _Bounds, second: _Bounds) -> _Bounds:
    low, high = max(first[0], second[0]), min(first[1], second[1])
    return min(low, high), high
