"""Aggregates over uncertain rows, as whole numbers that are added up or of which an extreme is taken."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from operator import add
from typing import Any

from happi_pg.errors import Malformed

# A number for each aggregate, or None where no row has given it one.
Values = tuple[int | None, ...]
# None if there is no row at all.
Outcome = Values | None
# Only outcomes that can happen are keys.
Distribution = dict[Outcome, float]

_OPERATIONS: dict[str, Callable[[int, int], int]] = {"add": add, "min": min, "max": max}
# Sums that take their rows in ascending order, and round to so many significant bits at each step.
ROUNDED_SUMS = {"add real": 24, "add double": 53}


@dataclass(frozen=True)
class Tally:
    operations: tuple[str, ...]
    # For a sum that is only compared with a number: the nearest totals on either side, which stand for all beyond.
    ranges: tuple[tuple[int, int] | None, ...]
    rows: tuple[Values, ...]
    outcome: Outcome = None

    @classmethod
    def of_one(cls, operation: str, values: list[int | None]) -> Tally:
        return cls((operation,), (None,), tuple((value,) for value in values))

    @property
    def has_rounded_sums(self) -> bool:
        """If so, `caps` and `combine` do not serve; see inference/solvers/aggregates/float_sums.py."""
        return any(name in ROUNDED_SUMS for name in self.operations)

    @cached_property
    def caps(self) -> Values:
        """A sum that cannot fall need not be followed past its range."""
        return tuple(
            ends[1] if ends and all((row[place] or 0) >= 0 for row in self.rows) else None
            for place, ends in enumerate(self.ranges)
        )

    @cached_property
    def combine(self) -> Callable[[Outcome, Outcome], Outcome]:
        def capped(cap: int) -> Callable[[int, int], int]:
            return lambda a, b: min(a + b, cap)

        pairs = zip(self.operations, self.caps, strict=True)
        steps = [_OPERATIONS[name] if cap is None else capped(cap) for name, cap in pairs]

        def combine(first: Outcome, second: Outcome) -> Outcome:
            if first is None or second is None:
                return second if first is None else first
            triples = zip(steps, first, second, strict=True)
            return tuple([b if a is None else a if b is None else step(a, b) for step, a, b in triples])

        return combine

    def in_range(self, outcome: Outcome) -> Outcome:
        pairs = zip(outcome or (), self.ranges, strict=False)
        return outcome and tuple(min(max(v, ends[0]), ends[1]) if ends and v is not None else v for v, ends in pairs)

    def merged(self, distribution: Distribution) -> Distribution:
        if not any(self.ranges):
            return distribution
        found: Distribution = defaultdict(float)
        for outcome, prob in distribution.items():
            found[self.in_range(outcome)] += prob
        return found

    def as_json(self) -> list[Any]:
        return [self.operations, self.ranges, self.rows, self.outcome]

    @property
    def shown_outcome(self) -> str:
        def relation(value: int | None, ends: tuple[int, int] | None) -> str:
            return "=" if not ends or value not in ends else "≤" if value == ends[0] else "≥"

        pairs = zip(self.outcome or (), self.ranges, strict=False)
        return ", ".join(f"{relation(value, ends)} {shown((value,))}" for value, ends in pairs) or "= ∅"


def of_json(value: Any, row_count: int) -> Tally:
    try:
        operations, ranges, rows, outcome = value
        numbers = [*rows, *[outcome] * (outcome is not None)]
        is_fitting = all(len(each) == len(operations) and {*map(type, each)} <= {int, type(None)} for each in numbers)
        sums = {"add", *ROUNDED_SUMS}
        has_ranges = all(
            ends is None or (name in sums and [*map(type, ends)] == [int, int] and ends[0] < ends[1] > 0)
            for name, ends in zip(operations, ranges, strict=True)
        )
        if is_fitting and has_ranges and len(rows) == row_count and sums | _OPERATIONS.keys() >= set(operations):
            wanted = None if outcome is None else tuple(outcome)
            return Tally(tuple(operations), tuple(e and tuple(e) for e in ranges), tuple(map(tuple, rows)), wanted)
    except (TypeError, ValueError):
        pass
    raise Malformed("malformed provenance value: a tally does not fit its rows")


def shown(values: Values) -> str:
    return "/".join("NULL" if value is None else str(value) for value in values)
