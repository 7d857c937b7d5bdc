"""Exact two-terminal reliability for networks of independent arcs and small pathwidth.

Series-parallel reduction comes first. Then a frontier-based dynamic program sweeps over the nodes, and tracks only how
those on its frontier are connected.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Collection
from itertools import permutations
from operator import or_
from time import monotonic

from happi_pg.inference.budget import Budget
from happi_pg.inference.estimate import any_of

# For each node and each neighbour in either direction: the probability of an arc to it.
Links = dict[int, dict[int, float]]

MOST_WIDTH = 11
_MOST_STATES = 400_000


def add(links: Links, tail: int, head: int, prob: float) -> None:
    """Adds an arc. Parallel arcs are merged into one."""
    ours, theirs = links.setdefault(tail, {}), links.setdefault(head, {})
    ours[head] = any_of((ours.get(head, 0.0), prob))
    theirs.setdefault(tail, 0.0)


def reduce(links: Links, kept: Collection[int]) -> None:
    """Series reduction: removes the nodes that have at most two neighbours, and those that no path can pass, except for
    `kept`.
    """
    waiting = list(links)
    while waiting:
        node = waiting.pop()
        if node in kept or node not in links:
            continue
        own = links[node]
        if len(own) > 2 and any(own.values()) and any(links[other][node] for other in own):
            continue
        arriving = {other: links[other].pop(node) for other in links.pop(node)}
        if len(own) == 2:
            for tail, head in permutations(own):
                if prob := arriving[tail] * own[head]:
                    add(links, tail, head, prob)
        waiting += own


def narrow_order(links: Links, start: int) -> list[int] | None:
    """Greedily orders the nodes so that the frontier, the placed nodes with a neighbour still to come, stays small.

    Returns None if it grows beyond MOST_WIDTH.
    """
    order, to_come = [start], {node: len(own) for node, own in links.items()}
    placed, front = {start}, {start}
    while True:
        for other in links[order[-1]]:
            to_come[other] -= 1
        front = {node for node in front if to_come[node]}
        if len(front) > MOST_WIDTH:
            return None
        if not front:
            return order
        candidates = {
            other: None
            for node in sorted(front, key=to_come.__getitem__)
            for other in links[node]
            if other not in placed
        }

        def growth(node: int, front: set[int] = front) -> tuple[int, int]:
            closed = sum(to_come[other] == 1 for other in front if other in links[node])
            opened = 1 if to_come[node] else 0
            return opened - closed, to_come[node]

        order.append(min(candidates, key=growth))
        placed.add(order[-1])
        front.add(order[-1])


def swept(links: Links, order: list[int], end: int, deadline: float, budget: Budget) -> float | None:
    """Returns the probability of a path from the first node to `end`, or None if that takes too long.

    A state is a reachability matrix of the frontier, held as the bits of one integer: each node's row has the nodes
    that it reaches. The start always has row 0, and the end row 1.
    """
    side = MOST_WIDTH + 3
    row, column = (1 << side) - 1, sum(1 << side * n for n in range(side))
    diagonal = sum(1 << (side + 1) * n for n in range(side))
    blanks: dict[int, int] = {}

    def with_arc(state: int, tail: int, head: int) -> int:
        state |= (state >> tail & column) * (state >> side * head & row)
        reached = state & row
        if reached not in blanks:
            # Once the start reaches a node, its other connections do not matter. Clearing them merges states.
            lines = [row << side * n | column << n for n in range(2, side) if reached >> n & 1]
            blanks[reached] = ~functools.reduce(or_, lines, column) | diagonal | row
        return state & blanks[reached]

    slots, free = {order[0]: 0, end: 1}, list(range(side - 1, 1, -1))
    to_come, placed = {node: len(own) for node, own in links.items()}, set[int]()
    states, found = {diagonal: 1.0}, 0.0
    for node in order:
        slots[node] = slots[node] if node in slots else free.pop()
        for other in [other for other in links[node] if other in placed]:
            there, back, a, b = links[other][node], links[node][other], slots[other], slots[node]
            # From one start, two equal arcs in opposite directions act as one edge.
            steps = [(there, a, b, True)] if there == back else [(there, a, b, False), (back, b, a, False)]
            for prob, tail, head, is_edge in (step for step in steps if step[0]):
                budget.allow_interrupt()
                if monotonic() > deadline or len(states) > _MOST_STATES:
                    return None
                following: dict[int, float] = defaultdict(float)
                for state, weight in states.items():
                    changed = with_arc(state, tail, head)
                    changed = with_arc(changed, head, tail) if is_edge else changed
                    following[state] += weight * (1.0 - prob)
                    following[changed] += weight * prob
                found += sum(weight for state, weight in following.items() if state & 2)
                states = {state: weight for state, weight in following.items() if weight and not state & 2}
            for each in (node, other):
                to_come[each] -= 1
                if not to_come[each] and slots[each] > 1:
                    free.append(slots[each])
                    states = _without(states, ~(row << side * slots[each] | column << slots[each]) | diagonal)
            if not to_come[order[0]]:
                states = {state: weight for state, weight in states.items() if state & row > 1}
        placed.add(node)
    return found


def _without(states: dict[int, float], kept: int) -> dict[int, float]:
    found: dict[int, float] = defaultdict(float)
    for state, weight in states.items():
        found[state & kept] += weight
    return found
