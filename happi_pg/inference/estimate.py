"""Probabilities with proven bounds, and arithmetic on them that keeps their precision."""

from collections.abc import Iterable
from typing import NamedTuple

# Bounds this close, relatively, pin their midpoint well inside the promised 1e-9.
EXACT_GAP = 1e-9
# Bounds are computed in floating point, so they are moved outwards by more than rounding can take.
_ROUNDING_MARGIN = 1e-12
# A result within rounding of a short decimal becomes that decimal, so that 0.7 * 0.1 passes the
# threshold 0.07. happi._tidy does the same in SQL.
_DECIMAL_GRID = 1e10
_ROUNDING_NOISE = 2e-15


class Estimate(NamedTuple):
    prob: float
    low: float
    high: float

    @property
    def is_exact(self) -> bool:
        return self.low == self.high

    def straddles(self, threshold: float) -> bool:
        """Whether the estimate is under the threshold, though the true probability may reach it."""
        return self.prob < threshold <= self.high


def any_of(probs: Iterable[float]) -> float:
    """Returns the probability that at least one of some independent events happens.

    Unlike 1 − Π(1 − p), it keeps the digits of tiny probabilities.
    """
    total = 0.0
    for prob in probs:
        total += prob * (1.0 - total)
    return total


def tidy(prob: float) -> float:
    """Removes floating-point noise, so that 0.06999999999999999 becomes 0.07, and clamps the result to 0..1."""
    short = round(prob * _DECIMAL_GRID) / _DECIMAL_GRID
    return short if abs(short - prob) <= _ROUNDING_NOISE * prob else min(max(prob, 0.0), 1.0)


def exact(prob: float) -> Estimate:
    prob = tidy(prob)
    return Estimate(prob, prob, prob)


def bounds_meet(low: float, high: float) -> bool:
    return high - low <= EXACT_GAP * low


def between(low: float, high: float) -> Estimate:
    """Returns the midpoint of two bounds, which counts as exact if the bounds meet."""
    middle = (low + high) / 2
    if bounds_meet(low, high):
        return exact(middle)
    return Estimate(middle, low * (1 - _ROUNDING_MARGIN), min(1.0, high * (1 + _ROUNDING_MARGIN)))


def within(low: float, high: float, epsilon: float) -> bool:
    """Whether the estimate between these bounds is exact, or proven to be off by at most epsilon."""
    return bounds_meet(low, high) or high - low + 4 * _ROUNDING_MARGIN <= 2 * epsilon
