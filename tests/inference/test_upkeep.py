import random

from hypothesis import given
from hypothesis import strategies as st

from happi_pg.inference.budget import Budget
from happi_pg.inference.polynomials.answer_updates import AnswerUpdater
from happi_pg.inference.provenance import packed
from happi_pg.inference.provenance.packed_edits import Derivations
from tests.support import oracle

ids = st.integers(-2, 3)


def test_rounding_does_not_build_up_over_a_million_offsets():
    rng = random.Random(1)
    updater = AnswerUpdater(0.0, "auto", solve=None, may_postpone=True)
    plain, probs = [(1, 3), (2, 3)], {1: 0.8, 2: 0.7, 3: 0.6}
    derivations = Derivations(oracle.pack(plain, probs))
    worked = updater.start(derivations)
    for step in range(1, 1_000_001):
        change = {step % 3 + 1: 1e-20 if step % 100_000 == 0 else rng.random()}
        probs |= change
        derivations, worked = updater.update(derivations, worked, frozenset(), change, b"")
        if step % 10_000 == 0:
            expected = oracle.probability(plain, probs)
            assert abs(worked.prob - expected) <= 2e-12 * expected
    assert updater.counters["offset"] == 1_000_000


@given(st.lists(st.lists(ids, max_size=3).map(tuple), max_size=6), st.sets(ids), st.sets(ids))
def test_editing_in_place_tells_fact_0_from_the_marks(plain, removed, reweighted):
    probs = {fact: 0.5 for derivation in plain for fact in derivation}
    derivations = Derivations(oracle.pack(plain, probs))
    assert derivations.facts() == set(probs)
    assert derivations.reweigh(dict.fromkeys(reweighted, 0.25)).keys() == reweighted & set(probs)
    rest = packed.unpack(derivations.without(removed), Budget())
    assert rest.derivations == [derivation for derivation in plain if removed.isdisjoint(derivation)]
    assert all(prob == (0.25 if fact in reweighted else 0.5) for fact, prob in rest.probs.items())
