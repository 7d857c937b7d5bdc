"""The k likeliest answers, by branch and bound: an answer is worked on only while it could be among them."""

from __future__ import annotations

import heapq
from collections.abc import Callable
from typing import Generic, TypeVar

from happi_pg.inference.estimate import Estimate

# Whatever the host knows an answer by.
A = TypeVar("A")

# Answers this close to each other tie.
TIE = 1e-9


class TopK(Generic[A]):
    """Holds at most k answers, however many it is given. Of two that are equally likely, the first stays.

    Any order gives the right answers. It saves most work to add the solved ones first, and then to offer the
    others from the highest bounds down.
    """

    def __init__(self, k: int, threshold: float = 0.0) -> None:
        self.k, self.threshold = k, threshold
        # Both are heaps with the least first: the k likeliest answers, and the k highest lower bounds.
        self._likeliest: list[tuple[float, int, Estimate, A]] = []
        self._lower_bounds: list[float] = []
        self._added = self._straddling = 0
        self._highest_left_out = 0.0

    def add(self, answer: A, estimate: Estimate) -> None:
        if estimate.prob < self.threshold or estimate.high == 0:
            if estimate.straddles(self.threshold):
                self._straddling += 1
                self._highest_left_out = max(self._highest_left_out, estimate.high)
            return
        self._added += 1
        entry = estimate.prob, -self._added, estimate, answer
        if len(self._likeliest) < self.k:
            heapq.heappush(self._likeliest, entry)
            heapq.heappush(self._lower_bounds, estimate.low)
            return
        _, _, left_out, _ = heapq.heappushpop(self._likeliest, entry)
        heapq.heappushpop(self._lower_bounds, estimate.low)
        self._highest_left_out = max(self._highest_left_out, left_out.high)

    def offer(self, answer: A, upper_bound: float, solve: Callable[[float], Estimate]) -> None:
        """Adds an unsolved answer, unless its upper bound rules it out.

        `solve` may stop once it has proven the answer less likely than its argument.
        """
        to_beat = self._lower_bounds[0] + TIE if self._is_full and self.k else 0.0
        if self.k and upper_bound > to_beat and upper_bound >= self.threshold:
            self.add(answer, solve(max(to_beat, self.threshold)))

    @property
    def _is_full(self) -> bool:
        return len(self._likeliest) == self.k

    @property
    def answers(self) -> list[tuple[A, Estimate]]:
        """Likeliest first."""
        return [(answer, estimate) for _, _, estimate, answer in sorted(self._likeliest, reverse=True)]

    @property
    def is_proven(self) -> bool:
        """Whether no answer that lost its place to these could be likelier than one of them."""
        lowest = min((estimate.low for _, _, estimate, _ in self._likeliest), default=1.0)
        return not self._is_full or self._highest_left_out <= lowest + TIE

    @property
    def straddling(self) -> int:
        """How many answers the threshold left out though their bounds straddle it.

        It is 0 if k answers were found anyway.
        """
        return 0 if self._is_full else self._straddling
