"""Whole-query pushdown on Citus: where each answer lies on one worker, that worker joins and solves it.

With r and s distributed by k,

    SELECT k FROM r JOIN s USING (k)

is not gathered as in shards.py, but goes to the workers as

    SELECT k, happi._bounded(string_agg(derivation)) FROM r JOIN s USING (k) GROUP BY k
"""

from __future__ import annotations

from dataclasses import replace

from happi_pg.planning import pushdown, shards
from happi_pg.planning.branches import Branch
from happi_pg.planning.compiled import Options
from happi_pg.planning.plans import Plan
from happi_pg.planning.syntax import nodes, tree
from happi_pg.planning.syntax.nodes import Node
from happi_pg.planning.syntax.references import key_of
from happi_pg.planning.syntax.tree import ColumnRef


def _is_star(branch: Branch, outer: Branch) -> bool:
    """A condition's predicates may tie its own tables to those outside it, but never those to each other."""
    sources, predicates = (*outer.sources, *branch.sources), (*outer.predicates, *branch.predicates)
    if branch.lineage or list(map(len, shards.co_located(sources, predicates))) != [len(sources)]:
        return False
    inner = (each for condition in branch.conditions for each in condition.branches)
    are_sent = all(pushdown.may_be_sent(node, sources) for node in (*branch.predicates, *branch.outputs))
    return are_sent and all(_is_star(each, Branch(sources, where=predicates)) for each in inner)


def is_for_workers(plan: Plan, options: Options) -> bool:
    """One column of the answers must name the worker, in every branch."""
    if not options.for_workers or plan.limit_clause or plan.is_ranked:
        return False
    places, groups = set(range(len(plan.outputs))), set()
    for branch in plan.branches:
        if not _is_star(branch, Branch()):
            return False
        found = [(nodes.alias_of(source), sharding) for source in branch.sources if (sharding := shards.of(source))]
        keys = {(alias, sharding.column) for alias, sharding in found}
        places &= {n for n, node in enumerate(branch.outputs) if isinstance(node, ColumnRef) and key_of(node) in keys}
        groups |= {sharding.group for _, sharding in found}
    return bool(places) and len(groups) == 1


def left_in_place(plan: Plan) -> Plan:
    """The plan without gathering its tables."""

    def ungathered(node: Node) -> Node:
        return replace(node, sharding=None) if isinstance(node, tree.Table) else node

    return replace(plan, branches=[branch.mapped(ungathered) for branch in plan.branches])
