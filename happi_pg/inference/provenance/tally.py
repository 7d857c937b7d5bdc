"""Aggregates over uncertain rows, as whole numbers that are added up or of which an extreme is taken."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from operator import add
from typing import Any, NamedTuple

from happi_pg.errors import Malformed

# A number for each aggregate, or None where no row has given it one.
Values = tuple[int | None, ...]
# None if there is no row at all.
Outcome = Values | None
Combine = Callable[[Outcome, Outcome], Outcome]

_OPERATIONS: dict[str, Callable[[int, int], int]] = {"add": add, "min": min, "max": max}


class Tally(NamedTuple):
    operations: tuple[str, ...]
    # For a sum that cannot fall: the number from which on the query treats all alike.
    caps: Values
    rows: tuple[Values, ...]
    outcome: Outcome = None

    @property
    def combine(self) -> Combine:
        return _combiner(self.operations, self.caps)


@functools.lru_cache(maxsize=64)
def _combiner(operations: Sequence[str], caps: Values) -> Combine:
    def capped(cap: int) -> Callable[[int, int], int]:
        return lambda a, b: min(a + b, cap)

    steps = [_OPERATIONS[name] if cap is None else capped(cap) for name, cap in zip(operations, caps, strict=True)]

    def combine(first: Outcome, second: Outcome) -> Outcome:
        if first is None or second is None:
            return second if first is None else first
        triples = zip(steps, first, second, strict=True)
        return tuple([b if a is None else a if b is None else step(a, b) for step, a, b in triples])

    return combine


def of_json(value: Any, row_count: int) -> Tally:
    """From the list that json makes of one."""
    try:
        operations, caps, rows, outcome = value
        numbers = [caps, *rows, *[outcome] * (outcome is not None)]
        is_fitting = all(len(each) == len(operations) and {*map(type, each)} <= {int, type(None)} for each in numbers)
        if is_fitting and len(rows) == row_count and _OPERATIONS.keys() >= set(operations):
            wanted = None if outcome is None else tuple(outcome)
            return Tally(tuple(operations), tuple(caps), tuple(map(tuple, rows)), wanted)
    except (TypeError, ValueError):
        pass
    raise Malformed("malformed provenance value: a tally does not fit its rows")


def shown(outcome: Outcome) -> str:
    return "∅" if outcome is None else "/".join("NULL" if value is None else str(value) for value in outcome)
