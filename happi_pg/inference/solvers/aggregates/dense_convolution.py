"""Convolves sums of small integers in the kernel, which holds the probability of each total in an array.

Several sums are convolved at once, as the digits of one mixed-radix number.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from happi_pg.inference.provenance.tally import Distribution, Tally, Values
from happi_pg.inference.solvers import factorisation

_MOST_TOTALS = 1_000_000
# Nothing interrupts the kernel.
_MOST_STEPS = 1_000_000_000


def of_parts(parts: Sequence[Distribution], tally: Tally) -> Distribution | None:
    """Returns None if there is no kernel, or the outcomes do not fit its array."""
    valued = [{o: p for o, p in part.items() if o and o.count(None) < len(o)} for part in parts]
    seen = set().union(*valued)
    added = [place for place, operation in enumerate(tally.operations) if operation == "add"]
    is_real = all(type(prob) is float for part in parts for prob in part.values())
    if not (factorisation.IS_COMPILED and seen and is_real) or any(None in outcome for outcome in seen):
        return None
    columns = [{outcome[place] or 0 for outcome in seen} for place in range(len(tally.operations))]
    if any(len(column) > 1 for place, column in enumerate(columns) if place not in added):
        return None
    units = {place: math.gcd(*columns[place], tally.caps[place] or 0) or 1 for place in added}
    lows, sizes, strides = dict[int, int](), dict[int, int](), dict[int, int]()
    for place in added:
        values = [[0, *((outcome[place] or 0) // units[place] for outcome in part)] for part in valued]
        lows[place], strides[place] = sum(map(min, values)), math.prod(sizes.values())
        sizes[place] = sum(map(max, values)) - lows[place] + 1
        if (cap := tally.caps[place]) is not None:
            if len(added) > 1:
                return None
            sizes[place] = min(sizes[place], cap // units[place] + 1)
    size = math.prod(sizes.values())
    if size > _MOST_TOTALS or size * sum(map(len, parts)) > _MOST_STEPS:
        return None
    steps = {each: sum((each[place] or 0) // units[place] * strides[place] for place in added) for each in seen}
    nothing, sample = (None,) * len(columns), next(iter(seen))
    lacking = [(part.get(None, 0.0), part.get(nothing, 0.0)) for part in parts]
    listed = [(sum(pair), [(steps[o], p) for o, p in part.items()]) for pair, part in zip(lacking, valued, strict=True)]
    least, probs = factorisation.kernel.add_up(listed, size - 1)

    def decoded(total: int) -> Values:
        digits = total - sum(lows[place] * strides[place] for place in added)
        return tuple(
            (digits // strides[place] % sizes[place] + lows[place]) * units[place] if place in added else value
            for place, value in enumerate(sample)
        )

    no_row, no_value = 1.0, 0.0
    for absent, empty in lacking:
        no_row, no_value = no_row * absent, no_value * (absent + empty) + no_row * empty
    found: Distribution = {None: no_row, nothing: no_value}
    found.update((decoded(total), prob) for total, prob in enumerate(probs, least) if prob)
    return {outcome: prob for outcome, prob in found.items() if prob}
