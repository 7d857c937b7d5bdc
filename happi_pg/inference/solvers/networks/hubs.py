"""Gives nodes that have the same outgoing arcs one shared copy of them, which leaves from a new node: a *hub*.

Where the rows of a recursive query are edges, every edge into a node has arcs to all the edges out of it. Without the
hub, each fact would be on many arcs, and those would not be independent.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence

from happi_pg.inference.provenance import source_rows
from happi_pg.packing import END, mark

_Arcs = Sequence[tuple[int, int]]


def _alike(tails: Iterable[int], key: Callable[[int], Hashable]) -> list[list[int]]:
    found = defaultdict(list)
    for tail in tails:
        found[key(tail)].append(tail)
    return [each for each in found.values() if len(each) > 1]


def inserted(arcs: _Arcs, labels: bytes, first_free: int) -> tuple[_Arcs, bytes]:
    """Returns the arcs and their packed labels with hubs inserted. Hubs are numbered from `first_free`."""
    leaving = defaultdict(list)
    for number, (tail, _) in enumerate(arcs):
        leaving[tail].append(number)
    candidates = _alike(leaving, lambda tail: frozenset(arcs[n][1] for n in leaving[tail]))
    if not candidates:
        return arcs, labels
    each = source_rows.split_derivations(labels)
    tails = (tail for group in candidates for tail in group)
    groups = _alike(tails, lambda tail: frozenset((arcs[n][1], each[n]) for n in leaving[tail]))
    replaced = {tail for group in groups for tail in group}
    found = [(arc, label) for arc, label in zip(arcs, each, strict=True) if arc[0] not in replaced]
    for hub, group in enumerate(groups, first_free):
        found += (((tail, hub), mark(END)) for tail in group)
        found += (((hub, arcs[n][1]), each[n]) for n in leaving[group[0]])
    return [arc for arc, _ in found], b"".join(label for _, label in found)
