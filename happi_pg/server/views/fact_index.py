"""The index from facts to answers: for each fact, the keys of the answers that use it, end to end."""

from __future__ import annotations

import struct
from collections import defaultdict
from collections.abc import Collection, Iterable

from happi_pg.server.views.view import View

_FACT = struct.Struct(">q")
_KEY = struct.Struct("16s")


def _keys(joined: bytes) -> set[bytes]:
    return {key for (key,) in _KEY.iter_unpack(joined)}


def _lists(view: View, facts: Iterable[int]) -> dict[int, bytes]:
    rows = view.look_up(
        f"SELECT fact, answers FROM {view.table('uses')} WHERE fact = ANY ($1)",
        ("bytea[]", list(map(_FACT.pack, facts))),
    )
    return {_FACT.unpack(row["fact"])[0]: row["answers"] for row in rows}


def answers_using(view: View, facts: Collection[int]) -> set[bytes]:
    return _keys(b"".join(_lists(view, facts).values())) if facts else set()


class Changes:
    def __init__(self) -> None:
        self._joined: dict[int, set[bytes]] = defaultdict(set)
        self._left: dict[int, set[bytes]] = defaultdict(set)

    def note(self, key: bytes, before: set[int], after: set[int]) -> None:
        for fact in after - before:
            self._joined[fact].add(key)
        for fact in before - after:
            self._left[fact].add(key)

    def write(self, view: View) -> int:
        """Returns the change in the number of facts in use."""
        facts = list(self._joined.keys() | self._left.keys())
        if not facts:
            return 0
        old = _lists(view, facts)
        new = []
        for fact in facts:
            keys = old.get(fact, b"")
            if fact in self._left:
                keys = b"".join(_keys(keys) - self._left[fact])
            new.append(keys + b"".join(self._joined.get(fact, ())))
        view.look_up(
            f"""MERGE INTO {view.table("uses")} u USING unnest($1, $2) AS s (fact, answers) ON u.fact = s.fact
                WHEN MATCHED AND s.answers = '' THEN DELETE
                WHEN MATCHED THEN UPDATE SET answers = s.answers
                WHEN NOT MATCHED AND s.answers <> '' THEN INSERT VALUES (s.fact, s.answers)""",
            ("bytea[]", list(map(_FACT.pack, facts))),
            ("bytea[]", new),
        )
        return sum(map(bool, new)) - len(old)
