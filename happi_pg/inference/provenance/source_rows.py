"""The rows that facts stand for, in a provenance over several tables. A row is identified by its table and its key."""

from __future__ import annotations

import hashlib
import json
import struct
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from happi_pg.errors import DuplicateId, Malformed
from happi_pg.inference.budget import Budget
from happi_pg.inference.provenance.value import Provenance, SourceRow, renumbered
from happi_pg.packing import CELL, CLOSE, END, NAME, OPENINGS, SLOT_SHIFT, mark

_LENGTH = struct.Struct(">I")
_NAME = mark(NAME)


def without_names(packed: bytes, budget: Budget) -> tuple[bytes, dict[int, str]]:
    """Separates a trace into the ordinary packed form and the name of each fact's row."""
    if _NAME not in packed:
        return packed, {}
    cells, names = bytearray(), {}
    place = 0
    while place < len(packed):
        budget.allow_interrupt()
        name = None
        if packed.startswith(_NAME, place):
            start = place + CELL.size + _LENGTH.size
            place = start + int.from_bytes(packed[start - _LENGTH.size : start], "big")
            name = packed[start:place].decode(errors="replace")
        cell = packed[place : place + CELL.size]
        cells += cell
        place += CELL.size
        if len(cell) < CELL.size:
            raise Malformed("the packed derivations are cut short")
        if name:
            names[CELL.unpack(cell)[0]] = name
    return bytes(cells), names


def split_derivations(packed: bytes) -> list[bytes]:
    """Splits packed derivations into one byte string for each, which keeps the names of its facts."""
    found, start, place, depth = [], 0, 0, 0
    while place < len(packed):
        kind = CELL.unpack_from(packed, place)[1]
        place += CELL.size
        if kind == NAME:
            place += _LENGTH.size + _LENGTH.unpack_from(packed, place)[0]
        elif kind == END and not depth:
            found.append(packed[start:place])
            start = place
        elif kind < 0:
            if kind in OPENINGS:
                depth += 1
            elif kind == CLOSE:
                depth -= 1
    return found


def _natural_order(row: SourceRow) -> tuple[str, list[tuple[float, str]]]:
    values = json.loads(row.key)
    return row.table, [(value, "") if type(value) in (int, float) else (0, str(value)) for value in values]


def with_rows(provenance: Provenance, names: Mapping[int, str], sources: Sequence[Mapping[str, Any]]) -> Provenance:
    """Records which row each fact is, and renumbers the facts for users.

    A name is a JSON array: a position in `sources`, and then the row's key. If there is one uncertain table and it has
    an integer key, facts are numbered by that key. Otherwise they are numbered from 1.
    """
    rows = {}
    for fact, prob in provenance.probs.items():
        if fact in names:
            slot, _, key = names[fact][1:].partition(", ")
            rows[fact] = SourceRow(sources[int(slot)]["table"], tuple(sources[int(slot)]["columns"]), f"[{key}")
        elif prob < 1:
            # A deferred view can still hold a row that its table has lost.
            rows[fact] = SourceRow("", ("id",), f"[{fact}]")
    if len(set(rows.values())) < len(rows):
        seen = list(rows.values())
        twice = next(row for row in seen if seen.count(row) > 1)
        raise DuplicateId(f"two rows of {twice.table} have the key {twice.key}")
    uncertain = [source for source in sources if not source["is_certain"]]
    keys = {fact: row.key[1:-1] for fact, row in rows.items()}
    is_by_key = len(uncertain) == 1 and all(key.removeprefix("-").isdigit() and len(key) < 19 for key in keys.values())
    ordered = sorted(rows, key=lambda fact: _natural_order(rows[fact]))
    numbers = {fact: int(keys[fact]) if is_by_key else number for number, fact in enumerate(ordered, 1)}
    slots = {fact: int(name[1:].partition(", ")[0]) for fact, name in names.items()}
    named = renumbered(with_stable_labels(provenance, lambda fact: (rows[fact].table, slots.get(fact, 0))), numbers)
    if is_by_key and uncertain[0]["is_graph"]:
        named.graph = uncertain[0]["table"]
    else:
        named.rows = {number: rows[fact] for fact, number in numbers.items()}
    return named


def with_stable_labels(provenance: Provenance, source_of: Callable[[int], tuple[str, int]]) -> Provenance:
    """Relabels blocks and groups so that the values of different queries agree.

    Within a statement a label depends on the table's position in the query. The new label depends on the table's name.
    """

    def stable(fact: int, label: int) -> int:
        table, slot = source_of(fact)
        digest = hashlib.sha256(f"{label ^ slot << SLOT_SHIFT} {table}".encode(errors="surrogateescape")).digest()
        return int.from_bytes(digest[:8], "big", signed=True)

    blocks, groups = (
        {f: stable(f, label) for f, label in each.items()} for each in (provenance.blocks, provenance.groups)
    )
    return replace(provenance, blocks=blocks, groups=groups)


def rows_of(provenance: Provenance) -> Mapping[int, SourceRow]:
    if provenance.rows is not None:
        return provenance.rows
    return {fact: SourceRow(provenance.graph or "", ("id",), f"[{fact}]") for fact in provenance.probs}


def key_values(row: SourceRow) -> list[str]:
    """Returns the JSON text of each value in the row's key, exactly as it was written."""
    values, rest = [], row.key.strip()[1:]
    for _ in row.columns:
        rest = rest.lstrip()
        end = json.JSONDecoder().raw_decode(rest)[1]
        values.append(rest[:end])
        rest = rest[end:].lstrip()[1:]
    return values


def renumbered_to_match(first: Provenance, second: Provenance) -> Provenance:
    """Renumbers the second provenance, so that each row that the first has too gets its number there."""
    known = {(row.table, row.key): fact for fact, row in rows_of(first).items()}
    fresh = max(first.probs, default=0) + 1
    numbers = {
        fact: known.get((row.table, row.key), fresh + n) for n, (fact, row) in enumerate(rows_of(second).items())
    }
    return renumbered(second, numbers)
