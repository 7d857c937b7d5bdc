"""Tallies: aggregates over uncertain rows, encoded as integers that are added up or of which an extreme is taken."""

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
# The values of a group's aggregates in one world, or None if the group has no row there.
Outcome = Values | None
# Only outcomes that can happen are keys.
Distribution = dict[Outcome, float]

_OPERATIONS: dict[str, Callable[[int, int], int]] = {"add": add, "min": min, "max": max}
# Sums that take their rows in ascending order, and round to so many significant bits at each step.
ROUNDED_SUMS = {"add real": 24, "add double": 53}


@dataclass(frozen=True)
class Tally:
    """The aggregates of one group: the operation of each, and what each row contributes to it.

    As part of a condition it also has the `outcome` that the condition asks for.
    """

    operations: tuple[str, ...]
    # For a sum that is only compared with a constant: the nearest totals below and above that. Totals further out are
    # clamped to them. For `HAVING count(*) > 5` they are (4, 6).
    ranges: tuple[tuple[int, int] | None, ...]
    rows: tuple[Values, ...]
    outcome: Outcome = None

    @classmethod
    def of_one(cls, operation: str, values: list[int | None]) -> Tally:
        return cls((operation,), (None,), tuple((value,) for value in values))

    @property
    def has_rounded_sums(self) -> bool:
        """Whether it has a floating-point sum, to which `caps` and `combine` do not apply.

        See inference/solvers/aggregates/float_sums.py.
        """
        return any(name in ROUNDED_SUMS for name in self.operations)

    @cached_property
    def caps(self) -> Values:
        """For each sum without negative addends, the top of its range. Once there, the sum can stay there."""
        return tuple(
            ends[1] if ends and all((row[place] or 0) >= 0 for row in self.rows) else None
            for place, ends in enumerate(self.ranges)
        )

    @cached_property
    def combine(self) -> Callable[[Outcome, Outcome], Outcome]:
        """The function that gives the outcome of two disjoint sets of rows from the outcomes of each."""

        def capped(cap: int) -> Callable[[int, int], int]:
            return lambda a, b: min(a + b, cap)

        pairs = zip(self.operations, self.caps, strict=True)
        steps = [_OPERATIONS[name] if cap is None else capped(cap) for name, cap in pairs]

        def combine(first: Outcome, second: Outcome) -> Outcome:
            if first is None or second is None:
                return second if first is None else first
            triples = zip(steps, first, second, strict=True)
            # As in SQL, an aggregate ignores NULL: if one side has no value, the result is the other's.
            return tuple([b if a is None else a if b is None else step(a, b) for step, a, b in triples])

        return combine

    def in_range(self, outcome: Outcome) -> Outcome:
        """Clamps each total to its range."""
        pairs = zip(outcome or (), self.ranges, strict=False)
        return outcome and tuple(min(max(v, ends[0]), ends[1]) if ends and v is not None else v for v, ends in pairs)

    def merged(self, distribution: Distribution) -> Distribution:
        """Clamps the outcomes of a distribution, and adds up the probabilities of those that become equal."""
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
            if not ends or value not in ends:
                return "="
            return "≤" if value == ends[0] else "≥"

        pairs = zip(self.outcome or (), self.ranges, strict=False)
        return ", ".join(f"{relation(value, ends)} {shown((value,))}" for value, ends in pairs) or "= ∅"


def of_json(value: Any, row_count: int) -> Tally:
    try:
        operations, ranges, rows, outcome = value
        numbers = [*rows] if outcome is None else [*rows, outcome]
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
