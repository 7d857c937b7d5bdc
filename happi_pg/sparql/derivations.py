"""SQL that lists derivations in their packed form (see happi_pg.packing), and groups them by answer."""

from __future__ import annotations

from collections.abc import Sequence

from sqlglot import exp

from happi_pg import packing
from happi_pg.sparql import nodes
from happi_pg.sparql.branches import Branch
from happi_pg.sparql.nodes import Node
from happi_pg.sparql.terms import Variable

DERIVATION = "_derivation"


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


def terms(branch: Branch, variables: Sequence[Variable]) -> list[Node]:
    return [nodes.named(branch.value(v), name) for v, name in zip(variables, term_names(variables), strict=True)]


def listed(branches: Sequence[Branch], variables: Sequence[Variable]) -> Node:
    """A row for each derivation: the answer's terms, then the derivation."""
    return nodes.union_all(
        [branch.select([*terms(branch, variables), nodes.named(packed(branch), DERIVATION)]) for branch in branches]
    )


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
