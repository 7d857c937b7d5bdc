import random

from happi_pg.inference.budget import Budget
from happi_pg.inference.methods import solve
from happi_pg.inference.provenance import Provenance
from happi_pg.inference.upkeep import Upkeep
from tests.support import oracle


def test_rounding_does_not_build_up_over_a_million_offsets():
    rng = random.Random(1)
    keeper = Upkeep(0.0, "auto", True, lambda provenance, budget: solve(provenance, "auto", budget), Budget)
    answer = keeper.start(Provenance([(1, 3), (2, 3)], {1: 0.8, 2: 0.7, 3: 0.6}))
    for step in range(1, 1_000_001):
        prob = 1e-20 if step % 100_000 == 0 else rng.random()
        keeper.update(answer, frozenset(), {step % 3 + 1: prob}, None)
        if step % 10_000 == 0:
            expected = oracle.probability(answer.provenance.derivations, answer.provenance.probs)
            assert abs(answer.estimate.prob - expected) <= 2e-12 * expected
    assert keeper.counters["offset"] == 1_000_000
