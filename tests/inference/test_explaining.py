"""Each explanation against its definition, by brute force."""

import itertools
import json
import math
import re
from collections import Counter
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from happi_pg.errors import HappiError, Unsupported
from happi_pg.inference.budget import Budget
from happi_pg.inference.explanation import attribution, scenarios, semirings
from happi_pg.inference.provenance import portable
from happi_pg.inference.provenance.value import Condition, Provenance
from happi_pg.inference.solvers import factorisation
from happi_pg.inference.solvers.methods import solve
from tests.support import oracle
from tests.support.strategies import any_provenances, nested_derivations, provenances

independent_provenances = st.one_of(provenances(), provenances(nested_derivations))


def subsets(items):
    return [set(chosen) for size in range(len(items) + 1) for chosen in itertools.combinations(items, size)]


@pytest.mark.parametrize("compiled", {False, factorisation.IS_COMPILED})
@given(provenance=independent_provenances)
def test_influence(compiled, provenance):
    derivations, probs = provenance.derivations, provenance.probs
    expected = {
        fact: oracle.probability(derivations, probs | {fact: 1}) - oracle.probability(derivations, probs | {fact: 0})
        for fact in probs
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(factorisation, "IS_COMPILED", compiled)
        assert attribution.influence(provenance, Budget()) == pytest.approx(expected, abs=1e-12)


@given(any_provenances.filter(lambda provenance: provenance.blocks or provenance.groups))
def test_influence_compares_the_worlds_with_and_without_a_fact(provenance):
    worlds = list(oracle.possible_worlds(provenance.probs, provenance.blocks, provenance.groups))

    def given_that(fact, holds):
        weights = [(w, oracle.holds(provenance.derivations, world)) for world, w in worlds if (fact in world) == holds]
        return sum(weight for weight, has_answer in weights if has_answer) / sum(weight for weight, _ in weights)

    found = attribution.influence(provenance, Budget())
    for fact in (fact for fact, prob in provenance.probs.items() if 0 < prob < 1):
        assert found[fact] == pytest.approx(float(given_that(fact, True) - given_that(fact, False)), abs=1e-12)


def test_the_kernel_and_the_compiler_agree_on_a_tangled_answer(monkeypatch):
    provenance = Provenance(*oracle.tangled(25, 40, 0.3))
    first = attribution.influence(provenance, Budget())
    monkeypatch.setattr(factorisation, "IS_COMPILED", False)
    assert attribution.influence(provenance, Budget()) == pytest.approx(first, abs=1e-12)


@given(independent_provenances.filter(lambda provenance: len(provenance.probs) <= 6))
def test_shapley_values_are_the_expectation_of_each_worlds(provenance):
    expected = dict.fromkeys(provenance.probs, 0.0)
    for world, weight in oracle.possible_worlds(provenance.probs):
        for fact in world:
            for others in subsets(world - {fact}):
                gain = oracle.holds(provenance.derivations, others | {fact}) - oracle.holds(
                    provenance.derivations, others
                )
                expected[fact] += float(weight) * gain / (len(world) * math.comb(len(world) - 1, len(others)))
    assert attribution.shapley(provenance, Budget()) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("derivations", [[(n,) for n in range(600)], [tuple(range(600))]], ids=["any", "all"])
def test_shapley_values_with_fewer_points_than_the_degree(derivations):
    provenance = Provenance(derivations, dict.fromkeys(range(600), 1.0))
    assert list(attribution.shapley(provenance, Budget()).values()) == pytest.approx([1 / 600] * 600, abs=1e-12)


@given(independent_provenances.filter(lambda provenance: not provenance.has_negation))
def test_why_lists_the_minimal_witnesses(provenance):
    witnesses = [facts for facts in subsets(provenance.probs) if oracle.holds(provenance.derivations, facts)]
    minimal = [sorted(facts) for facts in witnesses if not any(other < facts for other in witnesses)]
    assert sorted(semirings.why(provenance, Budget())) == sorted(minimal)


@given(provenances())
def test_how_keeps_powers_and_coefficients(provenance):
    found = Counter()
    for monomial in re.findall(r"\S*e\S+", semirings.how(provenance, Budget())):
        facts = [int(fact) for fact, power in re.findall(r"e(\d+)\^?(\d*)", monomial) for _ in range(int(power or 1))]
        found[tuple(facts)] = int(re.match(r"\d*", monomial)[0] or 1)
    assert found == Counter(tuple(sorted(derivation)) for derivation in provenance.derivations)


@given(any_provenances)
def test_the_formula_holds_in_the_same_worlds(provenance):
    text = semirings.expression(provenance.derivations, Budget())
    python = text.replace("⊗", "and").replace("⊕", "or").replace("¬", "not ")
    for world in subsets(provenance.probs):
        truth = eval(python, {f"e{fact}": fact in world for fact in provenance.probs})
        assert bool(truth) == oracle.holds(provenance.derivations, world)


@given(any_provenances.filter(lambda provenance: provenance.derivations))
def test_the_likeliest_derivation(provenance):
    ((derivation, prob),) = semirings.likeliest(provenance, 1, Budget())
    probs = {each: oracle.truth(replace(provenance, derivations=[each])) for each in provenance.derivations}
    assert prob == pytest.approx(max(probs.values())) and prob == pytest.approx(probs[derivation])


@pytest.mark.parametrize("limit", [0, 1000])
@given(provenance=any_provenances, cut=st.integers(0, 5))
def test_both(limit, provenance, cut):
    parts = provenance.derivations[:cut], provenance.derivations[cut:]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scenarios, "_MOST_TO_MULTIPLY_OUT", limit)
        joint = scenarios.both(*(replace(provenance, derivations=part) for part in parts))
    worlds = oracle.possible_worlds(provenance.probs, provenance.blocks, provenance.groups)
    expected = float(sum(weight for world, weight in worlds if all(oracle.holds(part, world) for part in parts)))
    assert abs(solve(joint, "auto", Budget()).prob - expected) <= 1e-9 * (1 if joint.has_negation else expected)


@pytest.mark.parametrize("function", [semirings.why, semirings.how])
def test_what_negation_leaves_undefined_is_refused(function):
    with pytest.raises(Unsupported, match="absent"):
        function(Provenance([(1, Condition(True, ((2,),)))], {1: 0.5, 2: 0.5}, True), Budget())


@given(any_provenances)
def test_values_read_back(provenance):
    value = json.loads(json.dumps(portable.encode(provenance)))
    again = portable.decode(value)
    assert again.probs == provenance.probs and portable.encode(again) == value
    assert oracle.truth(again) == oracle.truth(provenance)


json_values = st.recursive(
    st.one_of(st.none(), st.booleans(), st.integers(-2, 2**64), st.floats(-1, 2), st.text(max_size=2)),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["none", "any", "ids"]), inner),
    max_leaves=5,
)


@given(any_provenances, json_values, st.randoms(use_true_random=False))
def test_a_damaged_value_is_refused_or_still_means_something(provenance, junk, rng):
    value = holder = portable.encode(provenance)
    key = rng.choice(list(holder))
    while isinstance(holder[key], list | dict) and holder[key] and rng.random() < 0.8:
        holder = holder[key]
        key = rng.choice(list(holder) if isinstance(holder, dict) else range(len(holder)))
    holder[key] = junk
    try:
        damaged = portable.decode(value)
        prob = solve(damaged, "auto", Budget()).prob
    except HappiError as error:
        assert error.sqlstate in ("22P02", "0A000", *["23514"] * bool(provenance.blocks or provenance.groups))
    else:
        assert prob == pytest.approx(oracle.truth(damaged), abs=1e-9)
