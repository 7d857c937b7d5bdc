"""Arithmetic circuits for probabilities: decision-DNNF, a form of d-DNNF, extended with independent OR and NOT.

The operands of AND and OR share no fact, and the branches of CHOICE exclude each other. So one pass from the leaves up
gives the probability.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from operator import mul

from happi_pg.inference.estimate import any_of
from happi_pg.inference.provenance.dependence import prob_of_none

# LEAF is a fact, or a formula that is not yet compiled. CHOICE is a Shannon expansion. Its operands are some mutually
# exclusive variables, then the branch for each of them, and last the branch for none.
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
    return min(1.0, sum(map(mul, [*probs, prob_of_none(probs)], branches)))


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
        """Adds a node whose operands' probabilities are known exactly."""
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
        """Returns the partial derivative of the root's value by each node's, in one backward pass (reverse-mode
        differentiation).
        """
        derivatives = [0.0] * len(values)
        derivatives[root] = 1.0
        for node in reversed(order):
            kind, operands, derivative = self.kinds[node], self.operands[node], derivatives[node]
            if kind == CHOICE:
                count, if_none, rest = len(operands) // 2, operands[-1], 1.0
                for variable, if_true in zip(operands[:count], operands[count:], strict=False):
                    derivatives[variable] += derivative * (values[if_true] - values[if_none])
                    derivatives[if_true] += derivative * values[variable]
                    rest -= values[variable]
                derivatives[if_none] += derivative * max(rest, 0.0)
            elif kind == NOT:
                derivatives[operands[0]] -= derivative
            else:
                factors = [values[o] if kind == AND else 1.0 - values[o] for o in operands]
                # Products of the factors before and after, since dividing one out fails at 0.
                before = []
                for factor in factors:
                    before.append(derivative)
                    derivative *= factor
                after = 1.0
                for position in range(len(operands) - 1, -1, -1):
                    derivatives[operands[position]] += before[position] * after
                    after *= factors[position]
        return derivatives
