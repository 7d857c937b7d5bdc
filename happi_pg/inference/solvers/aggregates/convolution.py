"""Convolution: the distribution of aggregates over independent parts, from the distribution of each part."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate

from happi_pg.errors import LimitExceeded
from happi_pg.inference.budget import Budget
from happi_pg.inference.provenance.tally import Distribution, Outcome, Tally
from happi_pg.inference.solvers.aggregates import dense_convolution

MAX_OUTCOMES = 100_000
_FEW_PARTS = 4


def check_size(outcome_count: int) -> None:
    if outcome_count > MAX_OUTCOMES:
        raise too_large(f"an aggregate has more than {MAX_OUTCOMES} possible values, which is the limit")


def too_large(message: str) -> LimitExceeded:
    return LimitExceeded(
        message,
        hint="Ask for its expected value with happi_sql_expected or happi_expected, compare it with a number"
        " in HAVING, or round what is summed, as in round(x::numeric, 1).",
    )


def of_parts(
    parts: Sequence[Distribution], tally: Tally, budget: Budget, *, support_only: bool = False
) -> Distribution:
    """Convolves the parts' distributions.

    With `support_only`, it finds just the possible outcomes, and the probabilities mean nothing.
    """
    if len(parts) > 2 and tally.operations in (("min",), ("max",)):
        half = len(parts) // 2
        halves = (of_parts(each, tally, budget, support_only=support_only) for each in (parts[:half], parts[half:]))
        return _normalised(_extreme(*halves, is_max=tally.operations == ("max",)), support_only)
    if len(parts) > _FEW_PARTS and not support_only and (added := dense_convolution.of_parts(parts, tally)):
        check_size(0 if all(tally.ranges) else len(added))
        return added
    # Certain rows go first, while there are few outcomes to add them to.
    combine, parts = tally.combine, sorted(parts, key=len)
    found: Distribution = parts[0] if parts else {None: 1.0}
    for part in parts[1:]:
        combined: Distribution = defaultdict(float)
        for outcome, prob in part.items():
            budget.spend(4 * len(found))
            for earlier, earlier_prob in found.items():
                combined[combine(earlier, outcome)] += earlier_prob * prob
            check_size(len(combined))
        found = _normalised(combined, support_only)
    return found


def _normalised(distribution: Distribution, support_only: bool) -> Distribution:
    """Drops impossible outcomes.

    With `support_only`, resets the other weights to 1, so that their products cannot underflow.
    """
    return {outcome: 1.0 if support_only else prob for outcome, prob in distribution.items() if prob}


def _extreme(first: Distribution, second: Distribution, *, is_max: bool) -> Distribution:
    """Returns the distribution of the minimum or maximum of two independent parts, in one pass over their sorted
    outcomes.

    An outcome is the extreme if one part has it, and the other part has nothing more extreme.
    """

    def place(outcome: Outcome) -> tuple[int, int]:
        value = None if outcome is None else outcome[0]
        if value is None:
            return (0, 0) if outcome is None else (1, 0)
        return 2, value if is_max else -value

    outcomes = sorted(first.keys() | second.keys(), key=place)
    check_size(len(outcomes))
    ours, theirs = ([side.get(outcome, 0.0) for outcome in outcomes] for side in (first, second))
    columns = zip(outcomes, ours, theirs, accumulate(ours, initial=0.0), accumulate(theirs), strict=False)
    return {outcome: a * b_so_far + b * a_before for outcome, a, b, a_before, b_so_far in columns}


def of_totals(probs: Sequence[float]) -> Distribution:
    found: Distribution = {(total,) if total else None: prob for total, prob in enumerate(probs) if prob}
    check_size(len(found))
    return found
