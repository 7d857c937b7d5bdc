"""Arithmetic circuits whose operands are independent, so that probabilities simply combine."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

from happi_pg.inference.estimate import any_of

# LEAF is a fact, or a formula not yet compiled. CHOICE has the operands (variable, if true, if false).
LEAF, AND, OR, NOT, CHOICE = range(5)


def combine(kind: int, values: Sequence[float]) -> float:
    if kind == AND:
        return math.prod(values)
    if kind == OR:
        return any_of(values)
    if kind == NOT:
        return 1.0 - values[0]
    prob, if_true, if_false = values
    # Equal branches must give exactly their value, or "never" would come out as a rounding error.
    return if_true if if_true == if_false else prob * if_true + (1.0 - prob) * if_false


class Circuit:
    """Nodes are positions in parallel lists. Nodes 0 and 1 are the constants."""

    def __init__(self) -> None:
        self.kinds = [OR, AND]
        self.operands: list[Sequence[int]] = [(), ()]
        self.low = [0.0, 1.0]
        self.high = [0.0, 1.0]

    def add(self, kind: int, operands: Sequence[int], low: float, high: float) -> int:
        self.kinds.append(kind)
        self.operands.append(operands)
        self.low.append(low)
        self.high.append(high)
        return len(self.kinds) - 1

    def add_known(self, kind: int, operands: Sequence[int]) -> int:
        """A node over operands whose probabilities are known exactly."""
        prob = combine(kind, [self.low[operand] for operand in operands])
        return self.add(kind, operands, prob, prob)

    def bottom_up(self, root: int, *, unsettled_only: bool = False) -> list[int]:
        """The inner nodes under `root`, each after its operands."""
        order = []
        seen = set()
        stack = [root]
        while stack:
            node = stack.pop()
            if node < 0:
                order.append(~node)
            elif node not in seen and self.kinds[node] != LEAF:
                seen.add(node)
                if not (unsettled_only and self.low[node] == self.high[node]):
                    stack.append(~node)
                    stack += self.operands[node]
        return order

    def tighten(self, order: Iterable[int]) -> None:
        """Narrows each node's bounds to what its operands' bounds allow."""
        low, high = self.low, self.high
        for node in order:
            kind, operands = self.kinds[node], self.operands[node]
            lows = [low[operand] for operand in operands]
            highs = [high[operand] for operand in operands]
            if lows == highs:
                low[node] = high[node] = combine(kind, lows)
            else:
                least, most = combine(kind, lows), combine(kind, highs)
                if kind == NOT:
                    least, most = most, least
                low[node], high[node] = max(low[node], least), min(high[node], most)

    def evaluate(self, order: Iterable[int], values: list[float]) -> None:
        """Fills in `values` for the inner nodes, given those of the leaves."""
        for node in order:
            values[node] = combine(self.kinds[node], [values[operand] for operand in self.operands[node]])

    def derivatives(self, root: int, order: Sequence[int], values: Sequence[float]) -> list[float]:
        """How fast the root's value changes with each node's, by one backward pass."""
        slopes = [0.0] * len(values)
        slopes[root] = 1.0
        for node in reversed(order):
            kind, operands, slope = self.kinds[node], self.operands[node], slopes[node]
            if kind == CHOICE:
                variable, if_true, if_false = operands
                slopes[variable] += slope * (values[if_true] - values[if_false])
                slopes[if_true] += slope * values[variable]
                slopes[if_false] += slope * (1.0 - values[variable])
            elif kind == NOT:
                slopes[operands[0]] -= slope
            else:
                factors = [values[o] if kind == AND else 1.0 - values[o] for o in operands]
                # Products of the factors before and after, since dividing one out fails at 0.
                before = []
                for factor in factors:
                    before.append(slope)
                    slope *= factor
                after = 1.0
                for position in range(len(operands) - 1, -1, -1):
                    slopes[operands[position]] += before[position] * after
                    after *= factors[position]
        return slopes
