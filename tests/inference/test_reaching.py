"""Routes through networks, against the possible worlds and against closed forms."""

import math
import random
from fractions import Fraction
from itertools import combinations, permutations

import pytest

from happi_pg.inference.budget import Budget, Settings
from happi_pg.inference.provenance import portable
from happi_pg.inference.provenance.value import Condition, Provenance, Route
from happi_pg.inference.solvers import factorisation, methods
from happi_pg.inference.solvers.networks import biconnected_components, frontier_sweep
from tests.support import oracle
from tests.support.sql_worlds import FIRST_SEED

UNLISTED = frozenset({"path_lists", "ganak"})


def route(arcs, start, end):
    """Each arc is a tail, a head and its facts."""
    return Condition(False, tuple(arc[2:] for arc in arcs), route=Route(start, end, tuple(arc[:2] for arc in arcs)))


def solve(provenance, method="auto", **settings):
    return methods.solve(provenance, method, Budget(lambda: Settings(**{"shortcuts_off": UNLISTED, **settings})))


def undirected(edges, prob, start, end):
    arcs = [(*ends, fact) for fact, (a, b) in enumerate(edges) for ends in ((a, b), (b, a))]
    return Provenance([(route(arcs, start, end),)], dict.fromkeys(range(len(edges)), prob), True)


def random_answer(rng):
    nodes, kind = range(rng.randint(3, 6)), rng.choice(["plain", "symmetric", "tails", "heads", "any", "shared"])
    arcs = [(*rng.choices(nodes, k=2), fact) for fact in range(1, 10)]
    probs = {fact: rng.choice([0, 1, 1e-20, *[rng.random()] * 9]) for fact in range(1, 11)}
    blocks = {}
    if kind == "symmetric":
        arcs += [(head, tail, fact) for tail, head, fact in arcs]
    elif kind == "shared":
        arcs = [(*arc, *rng.sample(range(1, 11), rng.random() < 0.3)) for arc in arcs]
    elif kind != "plain":
        blocks = {arc[2]: {"tails": arc[0], "heads": arc[1], "any": arc[2] % 3}[kind] for arc in arcs}
        probs |= {fact: rng.randint(1, 8) / 8 / [*blocks.values()].count(blocks[fact]) * 0.99 for fact in blocks}

    def some_route(start=None):
        return route(arcs, rng.choice(nodes) if start is None else start, rng.choice(nodes))

    def fact():
        return rng.randint(1, 10)

    derivations = rng.choice(
        [
            *[[(some_route(),)]] * 4,
            [(fact(), some_route())],
            [(fact(), Condition(True, ((some_route(),),)))],
            [(fact(), some_route(0)), (some_route(0),), (fact(), fact())],
            [(fact(), route(arcs, start, 1)) for start in nodes],
            [(some_route(), Condition(True, ((some_route(),),)))],
            [(route([(0, 1, some_route()), (1, 2, fact()), (0, 2, Condition(True, ((fact(),),)))], 0, 2),)],
        ]
    )
    return Provenance(derivations, probs, True, blocks=blocks)


@pytest.mark.parametrize("is_small_allowed", [True, False])
def test_random_networks(monkeypatch, is_small_allowed):
    if not is_small_allowed:
        monkeypatch.setattr(biconnected_components, "_MOST_NODES", 0)
    rng, uncertain = random.Random(f"{FIRST_SEED} {is_small_allowed}"), 0
    for _ in range(100):
        answer = portable.decode(portable.encode(random_answer(rng)))
        truth = oracle.truth(answer)
        uncertain += 0.001 < truth < 0.999
        for estimate in (solve(answer), solve(answer, timeout=1e-9), methods.cheap_bounds(answer, Budget())):
            assert estimate.low - 1e-12 <= truth <= estimate.high + 1e-12, answer
            assert estimate.low <= estimate.prob <= estimate.high
        assert solve(answer, shortcuts_off=frozenset()) == pytest.approx([truth] * 3, abs=1e-9), answer
        assert solve(answer, "sample").prob == pytest.approx(truth, abs=0.025), answer
    assert uncertain > 40


def test_bounds_alone_come_close_and_hold(monkeypatch):
    exactly = solve(grid := undirected(grid_edges(5), 0.8, 0, 24))
    monkeypatch.setattr(biconnected_components, "_MOST_NODES", 0)
    monkeypatch.setattr(frontier_sweep, "MOST_WIDTH", 0)
    rough, close = solve(grid, timeout=1e-9), solve(grid, epsilon=0.01)
    assert rough.low < close.low < exactly.prob < close.high < rough.high and close.high - close.low <= 0.02
    assert rough.prob == pytest.approx(exactly.prob, abs=0.015)


@pytest.mark.skipif(not factorisation.IS_COMPILED, reason="dense pieces need the kernel")
@pytest.mark.parametrize("prob", [0.1, 1e-12])
def test_a_chain_of_cliques_is_exact(prob):
    edges = [pair for first in range(0, 55, 11) for pair in combinations(range(first, first + 12), 2)]
    wanted = float(oracle.across_a_clique(12, Fraction(prob)) ** 5)
    assert solve(undirected(edges, prob, 0, 55)) == pytest.approx([wanted] * 3, rel=1e-9, abs=0)


@pytest.mark.skipif(not factorisation.IS_COMPILED, reason="dense pieces need the kernel")
@pytest.mark.parametrize("side", [0, 1])
def test_a_clique_of_alternatives_is_exact(side):
    arcs = [(*ends, fact) for fact, ends in enumerate(permutations(range(12), 2))]
    answer = Provenance(
        [(route(arcs, 0, 1),)], dict.fromkeys(range(132), 0.09), True, blocks={a[2]: a[side] for a in arcs}
    )
    wanted = sum(math.perm(10, between) * 0.09 ** (between + 1) for between in range(11))
    assert solve(answer) == pytest.approx([wanted] * 3, rel=1e-9)


def grid_edges(side):
    return [(n, n + 1) for n in range(side**2) if (n + 1) % side] + [(n, n + side) for n in range(side**2 - side)]


def test_a_grid_is_exact():
    small = undirected(grid_edges(3), 0.5, 0, 8)
    assert solve(small).prob == pytest.approx(oracle.truth(small))
    exactly, sampled = solve(large := undirected(grid_edges(6), 0.6, 0, 35)), solve(large, "sample", samples=200_000)
    assert exactly.is_exact and sampled.low < exactly.prob < sampled.high


def test_a_ladder_is_exact():
    edges = [(n, n + 1) for n in range(0, 2000, 2)] + [(n, n + 2) for n in range(1998)]
    prob = 0.95
    # The chances that the last rung has both its ends reached, or just one.
    both, one = prob, 1 - prob
    for _ in range(999):
        alone = both * 2 * prob * (1 - prob) + one * prob
        both, one = both * prob**2 + alone * prob, alone * (1 - prob)
    assert solve(undirected(edges, prob, 0, 1999)) == pytest.approx([both + one / 2] * 3, rel=1e-9)
