"""Turns EXISTS and IN into joins, which have the same answers and plain derivations."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import replace

from happi_pg.planning.branches import Branch
from happi_pg.planning.columns import Column
from happi_pg.planning.plans import Plan
from happi_pg.planning.syntax import nodes, references, tree

_MOST_BRANCHES_FOR_OR = 8


def all_joined(branch: Branch) -> Branch:
    """Several EXISTS as one join multiply their rows, so this is only for a safe plan, which sums each out first."""
    if any(condition.negated or len(condition.branches) != 1 for condition in branch.conditions):
        return branch
    inner = (all_joined(condition.branches[0]) for condition in branch.conditions)
    return _with_allowed_values(functools.reduce(_joined, inner, replace(branch, conditions=())))


def lone_ones_joined(plan: Plan) -> Plan:
    """Wherever one is a branch's only condition."""

    def joined(branch: Branch) -> Iterator[Branch]:
        condition, *others = branch.conditions or [None]
        if not condition or others or condition.negated or len(condition.branches) > _MOST_BRANCHES_FOR_OR:
            yield _with_allowed_values(branch)
        else:
            for inner in condition.branches:
                yield from joined(_joined(replace(branch, conditions=()), inner))

    return replace(plan, branches=[each for branch in plan.branches for each in joined(branch)] or plan.branches)


def _joined(branch: Branch, inner: Branch) -> Branch:
    def plain(each: Branch) -> Branch:
        return Branch(each.sources, each.facts, each.predicates, each.conditions, each.lineage, each.outputs)

    return plain(branch).then(plain(inner))


def _with_allowed_values(branch: Branch) -> Branch:
    """Two uses of a table that want different constants in a column share no row."""
    allowed = {fact.alias: dict(fact.allowed) for fact in branch.facts}
    for column, literal in filter(None, map(references.equated_literal, branch.where)):
        if column.table in allowed and _is_spelled_one_way(nodes.description(column), literal):
            allowed[column.table][column.name] = frozenset({literal.text})
    return replace(branch, facts=tuple(replace(fact, allowed=allowed[fact.alias]) for fact in branch.facts))


def _is_spelled_one_way(column: Column, literal: tree.Literal) -> bool:
    return (column.family or "").startswith("text") if literal.is_string else column.is_integer
