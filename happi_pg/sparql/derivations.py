"""SQL that lists derivations in their packed form (see happi_pg.packing), and groups them by answer."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

from sqlglot import exp

from happi_pg import packing
from happi_pg.planning import arithmetic, nodes
from happi_pg.planning.nodes import Node
from happi_pg.sparql.branches import Branch, Condition, Made
from happi_pg.sparql.terms import Variable

DERIVATION, WEIGHT = "_derivation", "_weight"
# Each pair of facts may need a test.
_MOST_FACTS_TO_COMPARE = 12


def term_names(variables: Sequence[Variable]) -> list[str]:
    """Inner queries number their columns, so that no variable's name can clash with another column."""
    return [f"v{position}" for position in range(1, len(variables) + 1)]


def term_columns(variables: Sequence[Variable]) -> list[Node]:
    return [nodes.column(None, name) for name in term_names(variables)]


def _bytes(value: bytes) -> Node:
    return nodes.call("decode", nodes.text(value.hex()), nodes.text("hex"))


def _packed_condition(condition: Condition) -> Node:
    rows = nodes.union_all([branch.select([nodes.named(packed(branch), DERIVATION)]) for branch in condition.branches])
    inner = nodes.subquery(nodes.select([collected()], [nodes.subquery(rows, "c")]))
    opening = _bytes(packing.mark(packing.NONE_OF if condition.negated else packing.ANY_OF))
    closing = _bytes(packing.mark(packing.CLOSE))
    if condition.negated:
        # With nothing to contradict it, a derivation needs no condition.
        return nodes.call("coalesce", nodes.concatenate([opening, inner, closing]), _bytes(b""))
    return nodes.concatenate([opening, nodes.call("coalesce", inner, _bytes(b"")), closing])


def _parts(branch: Branch) -> list[Node]:
    sent = [node for f in branch.facts for node in (nodes.call("int8send", f.id), nodes.call("float8send", f.prob))]
    return [*sent, *branch.walks, *map(_packed_condition, branch.conditions)]


def packed_facts(branch: Branch) -> Node:
    return nodes.concatenate(_parts(branch) or [_bytes(b"")])


def packed(branch: Branch) -> Node:
    return nodes.concatenate([*_parts(branch), _bytes(packing.mark(packing.END))])


def weight(branch: Branch) -> Node:
    """The derivation's own probability, or NULL where that may not be the product of its facts'."""
    if not branch.is_plain or len(branch.facts) > _MOST_FACTS_TO_COMPARE:
        return nodes.cast(exp.Null(), "float8")
    product = arithmetic.all_hold([fact.prob for fact in branch.facts])
    differ = [nodes.binary(exp.NEQ, a.id, b.id) for a, b in combinations(branch.facts, 2) if a.may_be(b)]
    return nodes.case((nodes.all_of(differ), product)) if differ else product


def common_width(branches: Sequence[Branch]) -> int:
    """How many facts every derivation has, or 0 if that varies."""
    widths = {len(branch.facts) if branch.is_plain else 0 for branch in branches}
    return widths.pop() if len(widths) == 1 else 0


def may_be_unbound(branches: Sequence[Branch], variables: Sequence[Variable]) -> bool:
    bindings = [branch.bindings.get(variable) for branch in branches for variable in variables]
    return any(binding is None or (isinstance(binding, Made) and binding.may_be_null) for binding in bindings)


def terms(branch: Branch, variables: Sequence[Variable]) -> list[Node]:
    return [nodes.named(branch.value(v), name) for v, name in zip(variables, term_names(variables), strict=True)]


def listed(branch: Branch, variables: Sequence[Variable], more: Sequence[Node] = ()) -> Node:
    """A row for each derivation: the answer's terms, the derivation and its weight."""
    outputs = [nodes.named(packed(branch), DERIVATION), nodes.named(weight(branch), WEIGHT)]
    return branch.select([*terms(branch, variables), *outputs, *more])


def all_listed(branches: Sequence[Branch], variables: Sequence[Variable]) -> Node:
    return nodes.union_all([listed(branch, variables) for branch in branches])


def lone_weight() -> Node:
    """The probability of an answer with one derivation, which need not go to Python; otherwise NULL."""
    is_lone = nodes.equal(nodes.count_rows(), nodes.number(1))
    return nodes.case((is_lone, nodes.call("happi._tidy", nodes.call("min", nodes.column(None, WEIGHT)))))


def collected() -> Node:
    return nodes.call("string_agg", nodes.column(None, DERIVATION), nodes.cast(nodes.text(""), "bytea"))


def by_answer(rows: Node, variables: Sequence[Variable], aggregates: Sequence[Node]) -> Node:
    """A row for each answer among `rows`: its terms, then the aggregates."""
    keys = term_columns(variables)
    return nodes.fence(nodes.select([*keys, *aggregates], [nodes.subquery(rows, "d")], group_by=keys))
