"""SQL that lists derivations in their packed form (see happi_pg.packing), and groups them by answer."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

from sqlglot import exp

from happi_pg import packing
from happi_pg.sparql import nodes
from happi_pg.sparql.branches import Branch
from happi_pg.sparql.nodes import Node
from happi_pg.sparql.terms import Variable

DERIVATION, WEIGHT = "_derivation", "_weight"
# PostgreSQL raises an error where a product underflows.
_SMALLEST_SAFE_EXPONENT = -300


def term_names(variables: Sequence[Variable]) -> list[str]:
    """Inner queries number their columns, so that no variable's name can clash with another column."""
    return [f"v{position}" for position in range(1, len(variables) + 1)]


def term_columns(variables: Sequence[Variable], table: str | None = None) -> list[Node]:
    return [nodes.column(table, name) for name in term_names(variables)]


def _bytes(value: bytes) -> Node:
    return nodes.call("decode", nodes.text(value.hex()), nodes.text("hex"))


def packed(branch: Branch) -> Node:
    parts = []
    for fact in branch.facts:
        parts += [nodes.call("int8send", fact.id), nodes.call("float8send", fact.prob)]
    return nodes.fold(exp.DPipe, [*parts, _bytes(packing.mark(packing.END))])


def weight(branch: Branch) -> Node:
    """The derivation's own probability, or NULL where that takes more than a plain product."""
    facts = branch.facts
    if len(facts) <= 1:
        return facts[0].prob if facts else nodes.cast(nodes.number(1), "float8")
    probs = [fact.prob for fact in facts]
    floor = nodes.cast(nodes.number(10.0 ** (_SMALLEST_SAFE_EXPONENT // len(facts) + 1)), "float8")
    tests = [nodes.binary(exp.GTE, nodes.call("least", *probs), floor)]
    tests += [nodes.binary(exp.NEQ, a.id, b.id) for a, b in combinations(facts, 2) if a.may_be(b)]
    return nodes.case((nodes.all_of(tests), nodes.fold(exp.Mul, probs)))


def terms(branch: Branch, variables: Sequence[Variable]) -> list[Node]:
    return [nodes.named(branch.value(v), name) for v, name in zip(variables, term_names(variables), strict=True)]


def listed(branch: Branch, variables: Sequence[Variable], also: Sequence[Node] = ()) -> Node:
    """A row for each derivation: the answer's terms, the derivation and its weight."""
    outputs = [nodes.named(packed(branch), DERIVATION), nodes.named(weight(branch), WEIGHT)]
    return branch.select([*terms(branch, variables), *outputs], also)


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
    return nodes.select(
        [*keys, *aggregates],
        [nodes.subquery(rows, "d")],
        group_by=keys,
        having=None if keys else nodes.binary(exp.GT, nodes.count_rows(), nodes.number(0)),
        fenced=True,
    )
