"""Arithmetic circuits whose operands are independent, so that probabilities simply combine."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from operator import mul

from happi_pg.inference.estimate import any_of
from happi_pg.inference.provenance.dependence import rest_of

# LEAF is a fact, or a formula not yet compiled. CHOICE has as operands some variables of which
# at most one is true, then what holds if each is, and last what holds if none is.
LEAF, AND, OR, NOT, CHOICE = range(5)


def combine(kind: int, values: Sequence[float]) -> float:
    if kind == AND:
        return math.prod(values)
    if kind == OR:
        return any_of(values)
    if kind == NOT:
        return 1.0 - values[0]
    if len(values) == 3:
        prob, if_true, if_false = values
        # Equal branches must give exactly their value, or "never" would come out as a rounding error.
        return if_true if if_true == if_false else prob * if_true + (1.0 - prob) * if_false
    probs, branches = values[: len(values) // 2], values[len(values) // 2 :]
    if branches.count(branches[0]) == len(branches):
        return branches[0]
    return min(1.0, sum(map(mul, [*probs, rest_of(probs)], branches)))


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
                count, if_none, rest = len(operands) // 2, operands[-1], 1.0
                for variable, if_true in zip(operands[:count], operands[count:], strict=False):
                    slopes[variable] += slope * (values[if_true] - values[if_none])
                    slopes[if_true] += slope * values[variable]
                    rest -= values[variable]
                slopes[if_none] += slope * max(rest, 0.0)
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
