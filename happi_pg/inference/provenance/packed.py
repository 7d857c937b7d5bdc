"""Provenance from and to its packed form (see happi_pg.packing)."""

from __future__ import annotations

import json
import math
import struct
import sys
from array import array
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from happi_pg.errors import LimitExceeded, Malformed
from happi_pg.inference.budget import Budget
from happi_pg.inference.provenance import tally
from happi_pg.inference.provenance.tally import Tally
from happi_pg.inference.provenance.value import Condition, Derivation, Provenance, Route
from happi_pg.packing import (
    ANY_OF,
    CELL,
    CLOSE,
    DATA,
    END,
    ENDS,
    NAME,
    NETWORK,
    NONE_OF,
    ONE_OF,
    OPENINGS,
    SAME_AS,
    SAMPLED,
    TALLY,
    mark,
)

MAX_BYTES = 80 << 20


def words(packed: bytes) -> array[int]:
    if len(packed) % CELL.size:
        raise Malformed("the packed derivations are cut short")
    found = array("q", packed)
    if sys.byteorder == "little":
        found.byteswap()
    return found


def cells(packed: bytes) -> tuple[list[int], list[float]]:
    both = words(packed)
    return both[::2].tolist(), array("d", both[1::2].tobytes()).tolist()


def common_width(probs: list[float]) -> int | None:
    """Returns the number of facts in each derivation, if all have equally many and no conditions or labels.

    Such derivations unpack faster.
    """
    if END not in probs:
        return None
    width = probs.index(END)
    count = probs.count(END)
    is_even = width and count * (width + 1) == len(probs) and probs[width :: width + 1].count(END) == count
    return width if is_even and min(probs) == END and max(probs) <= 1 and not math.isnan(sum(probs)) else None


def check_length(packed: bytes) -> None:
    """happi._within_limit does the same in SQL. The names in a trace do not count, so it is checked without them."""
    if len(packed) > MAX_BYTES and mark(NAME) not in packed:
        raise LimitExceeded(
            f"an answer's derivations take {len(packed) >> 20} MB, and the limit is {MAX_BYTES >> 20} MB",
            hint="Select more variables, or narrow the query.",
        )


def unpack(packed: bytes, budget: Budget, *, has_limit: bool = True) -> Provenance:
    if has_limit:
        check_length(packed)
    ids, probs = cells(packed)
    budget.allow_interrupt()
    width = common_width(probs)
    if width is None:
        return _unpack_cell_by_cell(ids, probs, budget)
    del ids[width :: width + 1], probs[width :: width + 1]
    derivations = list(zip(*[iter(ids)] * width, strict=True))
    budget.allow_interrupt()
    return Provenance(derivations, dict(zip(ids, probs, strict=True)))


def _unpack_cell_by_cell(ids: list[int], probs: list[float], budget: Budget) -> Provenance:
    derivations: list[Derivation] = []
    provenance = Provenance(derivations, {})
    items: list[int | Condition] = []
    enclosing: list[tuple[list[Derivation], list[int | Condition], float, list[int]]] = []
    labels: list[tuple[dict[int, int], int]] = []
    network = 0
    for fact, prob in zip(budget.paced(ids), probs, strict=True):
        if 0 <= prob <= 1:
            items.append(fact)
            provenance.probs[fact] = prob
            while labels:
                by_fact, label = labels.pop()
                by_fact[fact] = label
        elif prob in (ONE_OF, SAME_AS):
            labels.append((provenance.blocks if prob == ONE_OF else provenance.groups, fact))
        elif prob == END:
            derivations.append(tuple(items))
            items = []
        elif prob in OPENINGS:
            enclosing.append((derivations, items, prob, []))
            derivations, items = [], []
        elif prob == NETWORK:
            network = fact
        elif prob == ENDS:
            items.append(Condition(False, (), route=Route(*ends_of(fact), network=network)))
            provenance.has_conditions = True
        elif prob == DATA and enclosing:
            enclosing[-1][-1].append(fact)
        elif prob == CLOSE and enclosing and not items:
            inner = tuple(derivations)
            derivations, items, kind, data = enclosing.pop()
            # Where nothing could contradict a derivation, it is a plain one.
            if inner or kind != NONE_OF:
                items.append(Condition(kind == NONE_OF, inner, _tally(data, len(inner)) if kind == TALLY else None))
                provenance.has_conditions = True
        else:
            raise Malformed(f"fact {fact} has probability {prob}, which is not between 0 and 1")
    if items or enclosing or labels:
        raise Malformed("the packed derivations are cut short")
    return provenance


def _tally(data: Sequence[int], row_count: int) -> Tally:
    try:
        return tally.of_json(json.loads(struct.pack(f">{len(data)}q", *data)), row_count)
    except ValueError:
        raise Malformed("a packed tally is no JSON") from None


def as_data(text: str) -> bytes:
    padded = text.encode() + b" " * 7
    return mark(DATA)[8:].join([*(padded[at : at + 8] for at in range(0, len(text), 8)), b""])


def ends_cell(first: int, second: int) -> bytes:
    return CELL.pack(first << 32 | second, ENDS)


def ends_of(both: int) -> tuple[int, int]:
    return divmod(both, 1 << 32)


def sampled_hits(packed: bytes) -> int | None:
    is_sampled = len(packed) == CELL.size and packed.endswith(mark(SAMPLED)[8:])
    return int(CELL.unpack(packed)[0]) if is_sampled else None


class _Cells(dict[Any, bytes]):
    """Maps each fact to its packed bytes, and packs a condition when asked for one."""

    def __missing__(self, condition: Any) -> bytes:
        return mark(NONE_OF if condition.negated else ANY_OF) + self.of(condition.derivations) + mark(CLOSE)

    def of(self, derivations: Iterable[Iterable[Any]]) -> bytes:
        return mark(END).join([*(b"".join(map(self.__getitem__, each)) for each in derivations), b""])


def pack(derivations: Iterable[Iterable[Any]], probs: Mapping[int, float], blocks: Mapping[int, int]) -> bytes:
    """Packs derivations that have no groups, tallies or routes."""
    by_item = _Cells(zip(probs, map(CELL.pack, probs, probs.values()), strict=True))
    if blocks:
        for fact in filter(blocks.__contains__, probs):
            by_item[fact] = CELL.pack(blocks[fact], ONE_OF) + by_item[fact]
    return by_item.of(derivations)
