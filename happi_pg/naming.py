"""The names of a result's columns."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import count

PROBABILITY_COLUMNS = ("prob", "prob_low", "prob_high")
MAX_NAME_BYTES = 63


def distinct(names: Sequence[str]) -> list[str]:
    """Gives each repeat a suffix: `id, id` becomes `id, id_1`. A name that stands once is never changed."""
    taken, found = set(names), list[str]()
    for name in names:
        found.append(_unused(name, taken) if name in found else name)
        taken.add(found[-1])
    return found


def beside_probabilities(names: Sequence[str]) -> list[str]:
    """For a result that ends in the probability columns: a query's own `prob` becomes `row_prob`."""
    return [_unused(f"row_{name}", set(names)) if name in PROBABILITY_COLUMNS else name for name in names]


def _unused(name: str, taken: set[str]) -> str:
    numbers = count(1)
    candidate = name
    while candidate in taken:
        suffix = f"_{next(numbers)}"
        candidate = name.encode()[: MAX_NAME_BYTES - len(suffix)].decode(errors="ignore") + suffix
    return candidate
