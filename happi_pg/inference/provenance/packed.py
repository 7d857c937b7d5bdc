"""Provenance from and to its packed form (see happi_pg.packing)."""

from __future__ import annotations

import math
import sys
from array import array
from collections.abc import Iterable, Mapping

from happi_pg.errors import LimitExceeded, Malformed
from happi_pg.inference.budget import Budget
from happi_pg.inference.provenance.value import Condition, Derivation, Provenance
from happi_pg.packing import ANY_OF, CELL, CLOSE, END, NONE_OF, mark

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
    """How many facts each derivation has, if all have equally many and nothing else."""
    if END not in probs:
        return None
    width = probs.index(END)
    count = probs.count(END)
    is_even = width and count * (width + 1) == len(probs) and probs[width :: width + 1].count(END) == count
    return width if is_even and min(probs) == END and max(probs) <= 1 and not math.isnan(sum(probs)) else None


def unpack(packed: bytes, budget: Budget) -> Provenance:
    if len(packed) > MAX_BYTES:
        raise LimitExceeded(
            f"an answer's derivations take {len(packed) >> 20} MB, and the limit is {MAX_BYTES >> 20} MB",
            hint="Select more variables, or narrow the query.",
        )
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
    enclosing = []
    for fact, prob in zip(budget.paced(ids), probs, strict=True):
        if 0 <= prob <= 1:
            items.append(fact)
            provenance.probs[fact] = prob
        elif prob == END:
            derivations.append(tuple(items))
            items = []
        elif prob in (NONE_OF, ANY_OF):
            enclosing.append((derivations, items, prob == NONE_OF))
            derivations, items = [], []
        elif prob == CLOSE and enclosing and not items:
            inner = tuple(derivations)
            derivations, items, negated = enclosing.pop()
            # Where nothing could contradict a derivation, it is a plain one.
            if inner or not negated:
                items.append(Condition(negated, inner))
                provenance.has_conditions = True
        else:
            raise Malformed(f"fact {fact} has probability {prob}, which is not between 0 and 1")
    if items or enclosing:
        raise Malformed("the packed derivations are cut short")
    return provenance


def pack_plain(derivations: Iterable[Iterable[int]], probs: Mapping[int, float]) -> bytes:
    """For derivations without conditions. Only SQL packs those with."""
    cell_of = dict(zip(probs, map(CELL.pack, probs, probs.values()), strict=True)).__getitem__
    return mark(END).join([*(b"".join(map(cell_of, derivation)) for derivation in derivations), b""])
