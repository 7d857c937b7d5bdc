"""The index from facts to answers. A row holds a fact and, end to end, the keys of answers that use it.

Maintenance only appends rows, and deletes those of facts that go, so the index may also name answers
that no longer use a fact. That costs a look but never a wrong result. Once as much has changed as
the index first held, it is built afresh.
"""

from __future__ import annotations

import struct
from collections import defaultdict
from collections.abc import Collection, Iterable

from happi_pg.engine.views.view import View

_FACT = struct.Struct(">q")
_KEY = struct.Struct("16s")
_LEAST_WORTH_REBUILDING = 10_000


def build(view: View) -> dict[str, int]:
    """Fills the empty index. Returns its number of facts, and its *slack*: how much may change before it is rebuilt."""
    # See happi_pg.packing. A mark's probability starts with the byte 0xBF or 0xC0.
    # The `||` fetches a long value once, instead of once for each cell.
    (totals,) = view.host.run_once(f"""
        WITH built AS (
            INSERT INTO {view.table("uses")} (fact, answers)
            SELECT substr(cells, start, 8), string_agg(key, '')
            FROM (SELECT key, cells, generate_series(1, length(cells) - 16, 16) AS start
                  FROM (SELECT key, derivations || '' AS cells FROM {view.table("answers")} OFFSET 0) a) c
            WHERE get_byte(cells, start + 7) < 191 GROUP BY 1
            RETURNING length(answers) / {_KEY.size} AS entries)
        SELECT count(*) AS facts, coalesce(sum(entries), 0)::int8 AS index_slack FROM built""")
    return {"facts": totals["facts"], "index_slack": totals["index_slack"] + _LEAST_WORTH_REBUILDING}


def answers_using(view: View, facts: Collection[int]) -> set[bytes]:
    rows = view.look_up(
        f"SELECT answers FROM {view.table('uses')} WHERE fact = ANY ($1)", ("bytea[]", list(map(_FACT.pack, facts)))
    )
    return {key for row in rows for (key,) in _KEY.iter_unpack(row["answers"])}


class Changes:
    """Collects one change's additions to the index, to write them at once."""

    def __init__(self, replaced: Collection[int]) -> None:
        self._replaced = replaced
        self._joined: dict[int, list[bytes]] = defaultdict(list)
        self.cells_changed = 0

    def add(self, key: bytes, facts: Iterable[int]) -> None:
        for fact in facts:
            self._joined[fact].append(key)

    def write(self, view: View) -> dict[str, int]:
        """Must follow the writing of the answers. Returns the totals to record."""
        uses, slack = view.table("uses"), view.control["index_slack"] - self.cells_changed
        if slack < 0:
            view.host.run_once(f"DELETE FROM {uses}")
            return build(view)
        if self._replaced:
            view.look_up(
                f"DELETE FROM {uses} WHERE fact = ANY ($1)", ("bytea[]", list(map(_FACT.pack, self._replaced)))
            )
        if self._joined:
            view.host.run(
                f"INSERT INTO {uses} SELECT fact, $3, answers FROM unnest($1, $2) u (fact, answers)",
                ("bytea[]", list(map(_FACT.pack, self._joined))),
                ("bytea[]", list(map(b"".join, self._joined.values()))),
                # The slack only ever falls, so it tells one change's rows from all others'.
                ("int8", view.control["index_slack"]),
            )
        return {"index_slack": slack}
