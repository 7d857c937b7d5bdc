"""Unnests semi-joins: EXISTS and IN become joins, which under set semantics have the same answers and lineage.

    SELECT a FROM r WHERE EXISTS (SELECT FROM s WHERE s.a = r.a)

becomes

    SELECT r.a FROM r, s WHERE s.a = r.a

Its derivations are then plain products of facts, so a safe plan may apply. An anti-join stays a condition.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import replace

from happi_pg.planning.branches import Branch
from happi_pg.planning.columns import Column
from happi_pg.planning.plans import Plan
from happi_pg.planning.syntax import nodes, references, tree

_MOST_BRANCHES_FOR_OR = 8


def unnest_all(branch: Branch) -> Branch:
    """Several EXISTS as one join multiply their rows, so this is only for a safe plan, which sums each out first."""
    if any(condition.negated or len(condition.branches) != 1 for condition in branch.conditions):
        return branch
    inner = (unnest_all(condition.branches[0]) for condition in branch.conditions)
    return _with_allowed_values(functools.reduce(_joined, inner, replace(branch, conditions=())))


def unnest_lone_conditions(plan: Plan) -> Plan:
    """Unnests each semi-join that is its branch's only condition, and so multiplies no rows."""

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
        if column.table in allowed and _has_one_spelling(nodes.description(column), literal):
            allowed[column.table][column.name] = frozenset({literal.text})
    return replace(branch, facts=tuple(replace(fact, allowed=allowed[fact.alias]) for fact in branch.facts))


def _has_one_spelling(column: Column, literal: tree.Literal) -> bool:
    return (column.family or "").startswith("text") if literal.is_string else column.is_integer
