"""Gauss-Legendre quadrature on the interval from 0 to 1, for the integral behind Shapley values."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

_QUADRATURE_ERROR = 1e-13
# Exact up to degree 63, so that tiny values keep their digits too.
_FEWEST_POINTS = 32


def points_needed(probs: Sequence[float]) -> int:
    """Returns how many points integrate an influence to within _QUADRATURE_ERROR.

    The influence of one of n facts is a polynomial of degree under n, so n / 2 points are exact. Far fewer are provably
    enough. On the ellipse |t| + |1 − t| = cosh s it is at most M = exp(Σp · (cosh s − 1)), so m + 1 points err by at
    most 64/15 · M · exp(−2ms) / (exp(2s) − 1).
    """
    total = sum(probs)
    enough = min(
        (total * (math.cosh(s) - 1) + math.log(64 / 15 / math.expm1(2 * s) / _QUADRATURE_ERROR)) / (2 * s)
        for s in (1.25**-step for step in range(30))
    )
    return min(len(probs) // 2 + 1, max(_FEWEST_POINTS, math.ceil(enough) + 1))


@functools.lru_cache(maxsize=64)
def gauss_legendre(count: int) -> list[tuple[float, float]]:
    """Returns the points and their weights.

    The points are the roots of a Legendre polynomial, found by Newton's method.
    """
    rule = []
    for index in range(count):
        x = math.cos(math.pi * (index + 0.75) / (count + 0.5))
        for _ in range(6):
            lower, value = 1.0, x
            for degree in range(2, count + 1):
                lower, value = value, ((2 * degree - 1) * x * value - (degree - 1) * lower) / degree
            derivative = count * (x * value - lower) / (x * x - 1)
            x -= value / derivative
        rule.append(((1 + x) / 2, 1 / ((1 - x * x) * derivative * derivative)))
    return rule
