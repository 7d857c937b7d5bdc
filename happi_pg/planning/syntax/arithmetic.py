"""SQL for the probabilities of independent events, keeping the digits of tiny ones."""

from collections.abc import Sequence

from happi_pg.planning.syntax import nodes
from happi_pg.planning.syntax.nodes import Node
from happi_pg.planning.syntax.tree import Operator

_SMALLEST_SAFE_EXPONENT = -300


def _float(value: float) -> Node:
    return nodes.cast(nodes.number(value), "float8")


def all_hold(probs: Sequence[Node]) -> Node:
    if len(probs) <= 1:
        return probs[0] if probs else _float(1)
    # PostgreSQL raises an error where a product underflows.
    floor = _float(10.0 ** (_SMALLEST_SAFE_EXPONENT // len(probs) + 1))
    is_safe = nodes.binary(Operator.GTE, nodes.call("least", *probs), floor)
    tiny = nodes.call("happi._tiny_product", nodes.array(probs, "float8"))
    return nodes.case((is_safe, nodes.fold(Operator.MUL, probs)), otherwise=tiny)


def any_holds(prob: Node) -> Node:
    """An aggregate: 1 − Π(1 − p), by way of ln(1 − p) = −2 atanh(p / (2 − p)), since SQL has no log1p."""
    # Halving the very smallest float would underflow.
    ratio = nodes.binary(
        Operator.DIV, nodes.call("greatest", prob, _float(1e-323)), nodes.binary(Operator.SUB, _float(2), prob)
    )
    tanh = nodes.call("tanh", nodes.call("sum", nodes.call("atanh", ratio)))
    several = nodes.binary(
        Operator.DIV, nodes.binary(Operator.MUL, _float(2), tanh), nodes.binary(Operator.ADD, _float(1), tanh)
    )
    return nodes.case((nodes.equal(nodes.count_rows(), nodes.number(1)), nodes.call("min", prob)), otherwise=several)
