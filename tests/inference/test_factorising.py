import itertools
import math
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from happi_pg.inference.budget import Budget
from happi_pg.inference.provenance.value import Condition, Provenance
from happi_pg.inference.solvers import easy_answers, factorisation, methods
from tests.support import oracle
from tests.support.strategies import any_provenances, fact_ids, provenances

needs_kernel = pytest.mark.skipif(not factorisation.IS_COMPILED, reason="the kernel is not built")
factorise = factorisation.factorise


@needs_kernel
@settings(max_examples=300)
@given(provenance=provenances(st.lists(st.lists(fact_ids, max_size=4).map(tuple), max_size=14)))
def test_agrees_with_possible_worlds(provenance):
    found = factorise(oracle.pack(provenance.derivations, provenance.probs), 10**6)
    assert found == pytest.approx(oracle.probability(provenance.derivations, provenance.probs), rel=1e-12, abs=0)


@needs_kernel
@pytest.mark.parametrize("seed", range(10))
def test_the_compiler_agrees_on_tangled_answers(seed, monkeypatch):
    derivations, probs = oracle.tangled(30, 45, 0.3, seed)
    found = factorise(oracle.pack(derivations, probs), 10**8)
    monkeypatch.setattr(factorisation, "IS_COMPILED", False)
    assert methods.solve(Provenance(derivations, probs), "auto", Budget()) == pytest.approx((found,) * 3)


def test_gives_up_rather_than_guess():
    assert factorise(oracle.pack(*oracle.tangled(30, 60)), 100) is None
    derivations, probs = oracle.tangled(30, 60)
    assert factorise(oracle.pack([(Condition(True, tuple(derivations)),)], probs), 100) is None


@needs_kernel
@settings(max_examples=400)
@given(provenance=any_provenances)
def test_conditions_and_dependences_agree_with_possible_worlds(provenance):
    packed = oracle.pack(provenance.derivations, provenance.probs, provenance.blocks, provenance.groups)
    expected = oracle.truth(provenance)
    assert factorise(packed, 10**6) == pytest.approx(expected, rel=1e-12, abs=0)
    if not provenance.has_conditions:
        low, high = factorisation.bounds(packed)
        assert low * (1 - 1e-12) <= expected <= high * (1 + 1e-12)


@needs_kernel
@pytest.mark.parametrize("seed", range(5))
def test_a_tangled_answer_and_its_negation_add_up(seed):
    derivations, probs = oracle.tangled(24, 36, 0.3, seed)
    negation = [(Condition(True, tuple(derivations)),)]
    assert sum(factorise(oracle.pack(each, probs), 10**8) for each in (derivations, negation)) == pytest.approx(1)


@pytest.mark.parametrize("compiled", {False, factorisation.IS_COMPILED})
@given(provenance=provenances(st.lists(st.tuples(fact_ids, fact_ids, fact_ids), min_size=1, max_size=6)))
def test_small_answers(compiled, provenance):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(factorisation, "IS_COMPILED", compiled)
        found = easy_answers.probability(oracle.pack(provenance.derivations, provenance.probs))
        if found is None and not compiled and len(provenance.derivations) > 4:
            found = methods.solve(provenance, "auto", Budget()).prob
    assert found == pytest.approx(oracle.probability(provenance.derivations, provenance.probs), rel=1e-12, abs=0)


@needs_kernel
def test_a_huge_answer_is_taken_as_certain_only_if_it_is():
    derivations = [(n, n + 1) for n in range(20_000)]
    assert easy_answers.probability(oracle.pack(derivations, dict.fromkeys(range(20_001), 0.5))) == 1
    assert (
        easy_answers.probability(oracle.pack([(0, n) for n in range(20_000)], dict.fromkeys(range(20_000), 0.9))) == 0.9
    )
    derivations, probs = oracle.tangled(300, 20_000, 0.9)
    assert easy_answers.probability(oracle.pack([(0, *each) for each in derivations], probs | {0: 0.9})) in (None, 0.9)


def two_hops_undirected(seed, scale, neighbours=12, links=3):
    """Fact b leads to a neighbour. Its edges go to the other neighbours, who share them."""
    rng = random.Random(seed)
    ends = [pair for pair in itertools.combinations(range(neighbours), 2) for _ in range(links)]
    probs = {b: scale * rng.uniform(0.1, 0.6) for b in range(neighbours)}
    edges = {100 + n: pair for n, pair in enumerate(ends)}
    probs |= {edge: rng.uniform(0.1, 0.7) for edge in edges}
    expected = 0.0
    for reached in itertools.product((False, True), repeat=neighbours):
        chance = math.prod(probs[b] if is_reached else 1 - probs[b] for b, is_reached in enumerate(reached))
        expected += chance * (1 - math.prod(1 - probs[e] for e, (b, c) in edges.items() if reached[b] or reached[c]))
    return oracle.pack([(b, edge) for edge, pair in edges.items() for b in pair], probs), expected


@needs_kernel
@pytest.mark.parametrize("scale", [1, 1e-3, 1e-30])
def test_a_whole_answer_leaves_out_what_rounding_would_swamp(scale):
    packed, expected = two_hops_undirected(1, scale)
    assert factorise(packed, 110_000) is None
    assert factorise(packed, 110_000, is_whole=True) == pytest.approx(expected, rel=1e-13, abs=0)


@needs_kernel
@pytest.mark.parametrize("seed", range(40))
def test_leaving_out_changes_no_probability(seed):
    """Extreme probabilities make much negligible. Some facts are alternatives, and some derivations come twice."""
    rng = random.Random(seed)
    blocks = {fact: fact // 3 for fact in range(9 * (seed % 2))}
    choices = [1e-9, 1e-4, 0.3] + [1 - 1e-9, 0.999] * (seed % 3)
    probs = {fact: rng.choice([1e-9, 0.3] if fact in blocks else choices) for fact in range(28)}
    derivations = [tuple(rng.sample(range(28), rng.randint(2, 3))) for _ in range(40)]
    packed = oracle.pack(derivations + derivations[:10], probs, blocks)
    assert factorise(packed, 10**8, is_whole=True) == pytest.approx(factorise(packed, 10**8), rel=1e-12, abs=0)


@needs_kernel
def test_leaving_out_does_not_lose_a_long_chain():
    packed = oracle.pack([(n, n + 1) for n in range(300)], dict.fromkeys(range(301), 0.3))
    ends_absent, ends_present = 0.7, 0.3
    for _ in range(300):
        ends_absent, ends_present = 0.7 * (ends_absent + ends_present), 0.3 * ends_absent
    assert factorise(packed, 10**6, is_whole=True) == pytest.approx(1 - ends_absent - ends_present, rel=1e-13)
