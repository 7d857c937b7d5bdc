import math
import os
import resource
import sys
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from happi_pg.errors import InvalidFact, LimitExceeded
from happi_pg.inference.budget import Budget, OutOfTime, Settings
from happi_pg.inference.provenance import dependence, packed
from happi_pg.inference.provenance.value import Provenance
from happi_pg.inference.solvers import anytime_search, easy_answers, factorisation, ganak, knowledge_compiler
from happi_pg.inference.solvers.methods import solve, suits_flat_by_paper
from tests.support import oracle
from tests.support.database import EXACT_METHODS, children_of, needs_ganak
from tests.support.oracle import truth
from tests.support.strategies import any_provenances

WITHOUT_GANAK = frozenset({"ganak"})
ONLY_THE_COMPILER = frozenset({"ganak", "small_answers"})


def budget(**options):
    return Budget(lambda: Settings(**options))


@settings(max_examples=400)
@given(any_provenances, st.sampled_from([frozenset(), frozenset({"small_answers"})]))
def test_exact_methods_agree_with_possible_worlds(provenance, shortcuts_off):
    expected = truth(provenance)
    for method in EXACT_METHODS:
        estimate = solve(provenance, method, budget(shortcuts_off=shortcuts_off))
        assert estimate.low == estimate.prob == estimate.high
        assert abs(estimate.prob - expected) <= 1e-9 * (1 if provenance.has_negation else expected)
        assert expected > 0 or estimate.prob == 0


class RunsOutAfter(Budget):
    def __init__(self, steps):
        super().__init__(lambda: Settings(shortcuts_off=ONLY_THE_COMPILER))
        self.steps = steps

    def spend(self, work):
        self.steps -= 1
        if self.steps < 0:
            raise OutOfTime


@settings(max_examples=400)
@given(any_provenances, st.integers(0, 25), st.sampled_from([False, factorisation.IS_COMPILED]))
def test_bounds_hold_wherever_time_runs_out(provenance, steps, compiled):
    expected = truth(provenance)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(factorisation, "IS_COMPILED", compiled)
        estimates = solve(provenance, "compile", RunsOutAfter(steps)), anytime_search.quick_bounds(provenance, Budget())
    for estimate in estimates:
        assert estimate.low <= estimate.prob <= estimate.high
        assert estimate.low - 1e-9 * expected - 1e-15 <= expected <= estimate.high * (1 + 1e-9) + 1e-15


@given(any_provenances)
def test_packing_keeps_the_meaning(provenance):
    again = packed.unpack(
        oracle.pack(provenance.derivations, provenance.probs, provenance.blocks, provenance.groups), Budget()
    )
    assert len(again.derivations) == len(provenance.derivations)
    assert truth(again) == truth(provenance)


def count_with_ganak(provenance, low):
    compiled = knowledge_compiler.Compiler(dependence.simplified(provenance), Budget(), reusable=True)
    count = ganak.start(compiled.formula, compiled.circuit.low, compiled.blocks, low)
    try:
        return count.result(wait=60)
    finally:
        count.close()


@settings(max_examples=40)
@given(any_provenances)
@needs_ganak
def test_ganak_agrees_with_possible_worlds(provenance):
    expected = truth(provenance)
    assert count_with_ganak(provenance, expected) == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize("prob", [0.3, 1e-7])
@needs_ganak
def test_branching_agrees_with_ganak_on_a_tangled_answer(prob):
    provenance = Provenance(*oracle.tangled(26, 60, prob))
    estimate = solve(provenance, "compile", budget(shortcuts_off=ONLY_THE_COMPILER))
    assert estimate.is_exact
    assert count_with_ganak(provenance, estimate.prob) == pytest.approx(estimate.prob, rel=1e-9, abs=0)


@needs_ganak
def test_ganak_is_heard_past_descriptor_1023():
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= limits[1] < 1100:
        pytest.skip("no process here can have such a descriptor")
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(limits[0], 1100), limits[1]))
    held = [os.open(os.devnull, os.O_RDONLY) for _ in range(1024)]
    try:
        assert count_with_ganak(Provenance([(1,), (2,)], {1: 0.5, 2: 0.5}), 0.5) == 0.75
    finally:
        for descriptor in held:
            os.close(descriptor)
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


@needs_ganak
def test_ganak_finishes_what_the_compiler_has_no_room_for(monkeypatch):
    provenance = Provenance(*oracle.tangled(30, 80, 0.3))
    expected = solve(provenance, "auto", budget(shortcuts_off=WITHOUT_GANAK))
    monkeypatch.setattr(knowledge_compiler, "MAX_CLAUSES_HELD", 0)
    monkeypatch.setattr(anytime_search, "_SECONDS_BEFORE_GANAK", 0)
    alone = solve(provenance, "auto", budget(shortcuts_off=ONLY_THE_COMPILER))
    assert alone.low < expected.prob < alone.high
    assert solve(provenance, "auto", budget(shortcuts_off={"small_answers"})) == pytest.approx(expected, rel=1e-9)


def test_timeout_gives_bounds_and_leaves_no_child():
    before = children_of(os.getpid())
    estimate = solve(Provenance(*oracle.tangled(200, 900)), "auto", budget(timeout=0.2))
    assert 0 < estimate.low < estimate.prob < estimate.high < 1
    assert children_of(os.getpid()) == before


def test_epsilon_ends_the_work():
    provenance = Provenance(*oracle.tangled(200, 900, 0.05))
    estimate = solve(provenance, "auto", budget(epsilon=0.01))
    assert 0 < estimate.high - estimate.low <= 0.02


@pytest.mark.parametrize("shortcuts_off", [WITHOUT_GANAK, ONLY_THE_COMPILER])
def test_a_long_chain_needs_no_recursion(shortcuts_off):
    length, prob = 400, 0.03
    ends_false, ends_true = 1 - prob, prob
    for _ in range(length):
        ends_false, ends_true = (ends_false + ends_true) * (1 - prob), ends_false * prob
    provenance = Provenance([(n, n + 1) for n in range(length)], dict.fromkeys(range(length + 1), prob))
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(150)
    try:
        estimate = solve(provenance, "auto", budget(shortcuts_off=shortcuts_off))
    finally:
        sys.setrecursionlimit(limit)
    assert estimate == pytest.approx((1 - ends_false - ends_true,) * 3, rel=1e-9)


def test_sampling_is_seeded_and_never_looks_exact():
    provenance = Provenance([(1, 3), (2, 3)], {1: 0.8, 2: 0.7, 3: 0.6})
    estimates = [solve(provenance, "sample", budget(seed=seed)) for seed in range(20)]
    assert all(e.low < 0.564 < e.high < e.low + 0.04 for e in estimates)
    assert len(set(estimates)) > 10
    assert solve(provenance, "sample", budget(seed=3)) == estimates[3]
    assert not solve(Provenance([(1,)], {1: 1.0}), "sample", Budget()).is_exact


def test_worlds_has_a_limit():
    with pytest.raises(LimitExceeded, match="20 facts"):
        solve(Provenance([tuple(range(21))], dict.fromkeys(range(21), 0.5)), "worlds", Budget())


@pytest.mark.parametrize(
    ("d", "n", "s", "flat"), [(9, 30, 3, True), (10, 7, 3, True), (10, 9, 7, True), (10, 8, 5, False)]
)
def test_the_papers_rule(d, n, s, flat):
    assert suits_flat_by_paper(Provenance([(0,) * s] * d, dict.fromkeys(range(n), 0.5))) == flat


def test_many_tiny_derivations_keep_their_digits():
    provenance = Provenance([(n, n + 1000) for n in range(500)], dict.fromkeys(range(1500), 1e-20))
    assert math.isclose(solve(provenance, "auto", Budget()).prob, 500e-40, rel_tol=1e-12)


def tangled_with_alternatives(seed):
    derivations, probs = oracle.tangled(21, 30, 0.2, seed)
    return Provenance(derivations, probs, blocks={fact: fact % 5 for fact in probs if fact % 5 < 4 and fact < 16})


@pytest.mark.parametrize("seed", range(3))
def test_every_solver_agrees_on_tangled_alternatives(seed):
    provenance = tangled_with_alternatives(seed)
    expected = solve(provenance, "compile", budget(shortcuts_off=ONLY_THE_COMPILER)).prob
    assert expected != pytest.approx(solve(replace(provenance, blocks={}), "auto", Budget()).prob, rel=1e-3)
    assert solve(provenance, "auto", Budget()) == pytest.approx((expected,) * 3, rel=1e-9)
    sampled, bounded = (
        solve(provenance, "sample", budget(samples=200_000)),
        anytime_search.quick_bounds(provenance, Budget()),
    )
    assert sampled.low < expected < sampled.high < sampled.low + 0.01 and bounded.low < expected < bounded.high


@pytest.mark.parametrize("method", [*EXACT_METHODS, "sample"])
def test_impossible_dependences_are_refused(method):
    for labels in ({"blocks": {1: 7, 2: 7}}, {"groups": {1: 7, 2: 7}}):
        with pytest.raises(InvalidFact):
            solve(Provenance([(1,), (2,)], {1: 0.6, 2: 0.5}, **labels), method, Budget())
        assert easy_answers.probability(oracle.pack([(1,), (2,)], {1: 0.6, 2: 0.5}, **labels)) is None
