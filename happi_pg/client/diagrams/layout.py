"""Assigns coordinates to a layered graph: the last phase of the Sugiyama method.

It needs only the sizes of nodes and labels.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from statistics import fmean
from typing import NamedTuple

from happi_pg.client.diagrams.layers import Layering, Slot, arrange

# Each curve ends in a straight piece at least this long.
ARROW_LENGTH = 10
_PAGE_WIDTH = 900
_BETWEEN_SLOTS = 14
_BETWEEN_PORTS = 13
_BETWEEN_LAYERS = 26
# Edges that move far sideways get more room to do it in.
_ROOM_PER_SHIFT = 0.3
_ROUNDS = 60
# Moving further than the pull asks straightens a long path in far fewer rounds.
_OVERSHOOT = 1.8


class Pair(NamedTuple):
    """A point or a size."""

    x: float
    y: float


class Box(NamedTuple):
    centre: Pair
    size: Pair


@dataclass(frozen=True)
class Layout:
    size: Pair
    nodes: list[Box]
    labels: list[Box]
    # For each edge, a cubic spline: its start, then two control points and an end for each piece.
    curves: list[list[Pair]]


def lay_out(nodes: Sequence[Pair], edges: Sequence[tuple[int, int]], labels: Sequence[Pair]) -> Layout:
    """Places nodes and edge labels of the given sizes.

    Layers run from left to right, or downwards if that fits better.
    """
    layering = arrange(len(nodes), edges)
    across = _Placement(layering, nodes, labels).layout()
    if across.size.x <= _PAGE_WIDTH:
        return across
    down = _Placement(layering, _flipped(nodes), _flipped(labels)).layout()
    if down.size.y >= across.size.x:
        return across
    return Layout(
        Pair(down.size.y, down.size.x),
        [Box(*_flipped(box)) for box in down.nodes],
        [Box(*_flipped(box)) for box in down.labels],
        list(map(_flipped, down.curves)),
    )


def _flipped(pairs: Sequence[Pair]) -> list[Pair]:
    return [Pair(y, x) for x, y in pairs]


def _label_slot(route: Sequence[Slot]) -> Slot:
    between_nodes = route[1::2]
    return between_nodes[len(between_nodes) // 2]


def _nearest_ascending(values: Sequence[float], weights: Sequence[int]) -> list[float]:
    """Isotonic regression by pooling adjacent violators: neighbours that are out of order get their weighted mean."""
    pools: list[tuple[float, int, int]] = []
    for mean, weight in zip(values, weights, strict=True):
        count = 1
        while pools and pools[-1][0] > mean:
            other_mean, other_weight, other_count = pools.pop()
            mean = (mean * weight + other_mean * other_weight) / (weight + other_weight)
            weight, count = weight + other_weight, count + other_count
        pools.append((mean, weight, count))
    return [mean for mean, _, count in pools for _ in range(count)]


class _Placement:
    """Layers stand side by side, from left to right."""

    def __init__(self, layering: Layering, nodes: Sequence[Pair], labels: Sequence[Pair]) -> None:
        self.layering = layering
        self.sizes = {slot: Pair(0, 0) for layer in layering.layers for slot in layer}
        self.sizes.update(zip(map(_label_slot, layering.routes), labels, strict=True))
        # The edges' ends on each side of each node, as (the next slot, whether the edge arrives).
        self.ends: dict[tuple[Slot, int], list[tuple[Slot, bool]]] = {}
        for route in layering.routes:
            for node, other, arrives in ((route[0], route[1], False), (route[-1], route[-2], True)):
                self.ends.setdefault((node, other.layer), []).append((other, arrives))
        for node, size in zip(layering.nodes, nodes, strict=True):
            ports = max(len(self.ends.get((node, node.layer + side), ())) for side in (-1, 1))
            self.sizes[node] = Pair(size.x, max(size.y, (ports + 0.5) * _BETWEEN_PORTS))
        self.y = self._heights()
        self.widths = [max((self.sizes[slot].x for slot in layer), default=0) for layer in layering.layers]
        self.x = self._columns()

    def _heights(self) -> dict[Slot, float]:
        """Moves each slot towards its neighbours, as far as the other slots in its layer leave room."""
        y = dict.fromkeys(self.sizes, 0.0)
        for layer in (self.layering.layers + self.layering.layers[::-1]) * _ROUNDS:
            steps = [(self.sizes[a].y + self.sizes[b].y) / 2 + _BETWEEN_SLOTS for a, b in pairwise(layer)]
            packed = dict(zip(layer, accumulate(steps, initial=0.0), strict=False))
            pulls = {slot: fmean([y[n] - y[slot] for n in slot.before + slot.after] or [0]) for slot in layer}
            wanted = [y[slot] + _OVERSHOOT * pulls[slot] - packed[slot] for slot in layer]
            links = [len(slot.before + slot.after) or 1 for slot in layer]
            for slot, shift in zip(layer, _nearest_ascending(wanted, links), strict=True):
                y[slot] = packed[slot] + shift
        top = min((y[slot] - size.y / 2 for slot, size in self.sizes.items()), default=0)
        return {slot: height - top for slot, height in y.items()}

    def _columns(self) -> list[float]:
        centres, left = [], 0.0
        for layer, width in zip(self.layering.layers, self.widths, strict=True):
            centres.append(left + width / 2)
            shift = max((abs(self.y[slot] - self.y[other]) for slot in layer for other in slot.after), default=0)
            left += width + _BETWEEN_LAYERS + shift * _ROOM_PER_SHIFT
        return centres

    def _port(self, node: Slot, other: Slot, arrives: bool) -> float:
        """Returns the height at which an edge meets its node."""
        ends = sorted(self.ends[node, other.layer], key=lambda end: (self.y[end[0]], end[1]))
        spacing = min(self.sizes[node].y / (len(ends) + 0.5), 2 * _BETWEEN_PORTS)
        return self.y[node] + (ends.index((other, arrives)) - (len(ends) - 1) / 2) * spacing

    def _end(self, node: Slot, other: Slot, arrives: bool) -> list[Pair]:
        """Returns the straight end of an edge, from the node's side to the border of its layer, and further if an
        arrowhead needs room.
        """
        side, y = other.layer - node.layer, self._port(node, other, arrives)
        arrowhead = ARROW_LENGTH if arrives else 0
        reaches = (self.sizes[node].x / 2, self.widths[node.layer] / 2 + arrowhead)
        return [Pair(self.x[node.layer] + side * reach, y) for reach in reaches]

    def _curve(self, route: Sequence[Slot]) -> list[Pair]:
        """Returns an edge's spline.

        It is level within each layer and bends only between layers, so it crosses no other box.
        """
        source, *inner, target = route
        start, end = self._end(source, inner[0], False), self._end(target, inner[-1], True)[::-1]
        if source is target:
            return self._loop(start, inner[0], end)
        direction = inner[0].layer - source.layer
        passed = [
            Pair(self.x[slot.layer] + side * self.widths[slot.layer] / 2, self.y[slot])
            for slot in inner
            for side in (-direction, direction)
        ]
        return _smooth([*start, *passed, *end])

    def _loop(self, start: list[Pair], slot: Slot, end: list[Pair]) -> list[Pair]:
        """Returns the spline of a self-loop, which turns back just before its label."""
        radius = _BETWEEN_PORTS / 2
        above, below = self.y[slot] - radius, self.y[slot] + radius
        side, tip = (self.x[slot.layer] - width / 2 - radius for width in (self.widths[slot.layer], self.sizes[slot].x))
        out = _smooth([*start, Pair(side, above), Pair(tip, above)])
        back = _smooth([Pair(tip, below), Pair(side, below), *end])
        return [*out, Pair(tip + radius, above), Pair(tip + radius, below), *back]

    def layout(self) -> Layout:
        boxes = {slot: Box(Pair(self.x[slot.layer], self.y[slot]), size) for slot, size in self.sizes.items()}
        return Layout(
            Pair(
                max((centre.x + size.x / 2 for centre, size in boxes.values()), default=0),
                max((centre.y + size.y / 2 for centre, size in boxes.values()), default=0),
            ),
            [boxes[node] for node in self.layering.nodes],
            [boxes[_label_slot(route)] for route in self.layering.routes],
            list(map(self._curve, self.layering.routes)),
        )


def _smooth(points: Sequence[Pair]) -> list[Pair]:
    """A spline that is level at each of the points."""
    spline = [points[0]]
    for start, end in pairwise(points):
        middle = (start.x + end.x) / 2
        spline += [Pair(middle, start.y), Pair(middle, end.y), end]
    return spline
