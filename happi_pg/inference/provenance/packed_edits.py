"""Edits derivations in their packed form, which is many times quicker than unpacking them."""

from __future__ import annotations

import struct
from collections.abc import Container, Iterator, Mapping
from itertools import compress, count

from happi_pg.inference.provenance import packed
from happi_pg.packing import CELL, END, NONE_OF

_PROB = struct.Struct(">d")
_PROB_OFFSET = CELL.size - _PROB.size
# A probability's first byte tells facts from END and from the other marks.
_END, _MARK = _PROB.pack(END)[0], _PROB.pack(NONE_OF)[0]


class Derivations:
    """Packed derivations, with the operations that a live view's maintenance needs."""

    __slots__ = ("_kinds", "_known_ids", "count", "data")

    def __init__(self, data: bytes) -> None:
        self.data = data
        self._kinds = data[_PROB_OFFSET :: CELL.size]
        self._known_ids: list[int] | None = None
        self.count = self._kinds.count(_END)

    @property
    def _ids(self) -> list[int]:
        if self._known_ids is None:
            self._known_ids = packed.words(self.data)[::2].tolist()
        return self._known_ids

    @property
    def size(self) -> int:
        """The total number of facts in the derivations, provided that they are plain."""
        return len(self._kinds) - self.count

    @property
    def is_plain(self) -> bool:
        """Whether the derivations have only independent facts, and no conditions."""
        return _MARK not in self._kinds

    def facts(self) -> set[int]:
        return set(compress(self._ids, map(_END.__gt__, self._kinds)))

    def _places(self, facts: Container[int]) -> Iterator[int]:
        places = compress(count(), map(facts.__contains__, self._ids))
        return (place for place in places if self._kinds[place] < _END)

    def without(self, facts: Container[int]) -> bytes:
        """Returns the packed derivations that use none of the facts. There must be no conditions."""
        parts = []
        copy_from = 0
        for place in self._places(facts):
            if place >= copy_from:
                parts.append(self.data[copy_from * CELL.size : (self._kinds.rfind(_END, 0, place) + 1) * CELL.size])
                copy_from = self._kinds.index(_END, place) + 1
        return b"".join(parts) + self.data[copy_from * CELL.size :]

    def reweigh(self, probs: Mapping[int, float]) -> dict[int, list[float]]:
        """Gives facts new probabilities, in place.

        Returns, for each fact that changed, the old probability in each of its cells.
        """
        data = bytearray(self.data)
        before: dict[int, list[float]] = {}
        for place in self._places(probs):
            fact, offset = self._ids[place], place * CELL.size + _PROB_OFFSET
            before.setdefault(fact, []).extend(_PROB.unpack_from(data, offset))
            _PROB.pack_into(data, offset, probs[fact])
        self.data = bytes(data)
        return {fact: old for fact, old in before.items() if old.count(probs[fact]) < len(old)}
