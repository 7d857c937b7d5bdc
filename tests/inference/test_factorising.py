import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from happi_pg.inference.budget import Budget
from happi_pg.inference.provenance.value import Condition, Provenance
from happi_pg.inference.solving import factorising, methods, small
from tests.support import oracle
from tests.support.strategies import fact_ids, provenances

needs_kernel = pytest.mark.skipif(not factorising.IS_COMPILED, reason="the kernel is not built")
factorise = factorising.factorise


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
    monkeypatch.setattr(factorising, "IS_COMPILED", False)
    assert methods.solve(Provenance(derivations, probs), "auto", Budget()) == pytest.approx((found,) * 3)


def test_gives_up_rather_than_guess():
    assert factorise(oracle.pack(*oracle.tangled(30, 60)), 100) is None
    assert factorise(oracle.pack([(1, Condition(True, ((2,),)))], {1: 0.5, 2: 0.5}), 100) is None


@pytest.mark.parametrize("compiled", {False, factorising.IS_COMPILED})
@given(provenance=provenances(st.lists(st.tuples(fact_ids, fact_ids, fact_ids), min_size=1, max_size=6)))
def test_small_answers(compiled, provenance):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(factorising, "IS_COMPILED", compiled)
        found = small.probability(oracle.pack(provenance.derivations, provenance.probs), 3)
        if found is None and not compiled and len(provenance.derivations) > 4:
            found = methods.solve(provenance, "auto", Budget()).prob
    assert found == pytest.approx(oracle.probability(provenance.derivations, provenance.probs), rel=1e-12, abs=0)


def test_a_huge_answer_is_taken_as_certain_only_if_it_is():
    derivations = [(n, n + 1) for n in range(20_000)]
    assert small.probability(oracle.pack(derivations, dict.fromkeys(range(20_001), 0.5)), 2) == 1
    assert small.probability(oracle.pack([(0, n) for n in range(20_000)], dict.fromkeys(range(20_000), 0.9)), 2) is None
