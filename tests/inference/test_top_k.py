from hypothesis import given
from hypothesis import strategies as st

from happi_pg.inference.estimate import Estimate
from happi_pg.inference.top_k import TopK

hundredths = st.integers(0, 100).map(lambda n: n / 100)
estimates = st.lists(hundredths, min_size=3, max_size=3).map(sorted).map(lambda e: Estimate(e[1], e[0], e[2]))


@given(st.lists(st.tuples(estimates, st.booleans()), max_size=12), st.integers(0, 6), hundredths)
def test_exact_answers_rank_as_sorting_does_in_any_order(answers, k, threshold):
    top = TopK(k, threshold)
    for number, ((prob, _, high), is_solved) in enumerate(answers):
        if is_solved:
            top.add(number, Estimate(prob, prob, prob))
        else:
            top.offer(number, high, lambda _, prob=prob: Estimate(prob, prob, prob))
    passing = [each.prob for each, _ in answers if each.prob >= threshold and each.prob > 0]
    assert [estimate.prob for _, estimate in top.answers] == sorted(passing, reverse=True)[:k]
    assert top.is_proven and top.straddling == 0


@given(st.lists(estimates, max_size=8), st.integers(1, 4), hundredths)
def test_open_bounds_are_proven_or_counted(answers, k, threshold):
    top = TopK(k, threshold)
    for number, estimate in enumerate(answers):
        top.add(number, estimate)
    kept = dict(top.answers)
    others = [each for number, each in enumerate(answers) if number not in kept]
    if len(kept) < k:
        assert top.straddling == sum(each.prob < threshold <= each.high for each in others)
    else:
        lowest = min(each.low for each in kept.values())
        assert top.is_proven == all(each.high <= lowest or each.high < threshold for each in others)
