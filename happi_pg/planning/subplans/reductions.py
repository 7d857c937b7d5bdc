"""Turns a sum, GREATEST or LEAST of many outer joins' values into an aggregate.

    SELECT coalesce(s.x, 0) + coalesce(t.x, 0) FROM r LEFT JOIN s ON s.id = r.a LEFT JOIN t ON t.id = r.b

has a row for each combination of matches, though few sums may differ. If each join has at most one match, it is

    SELECT (SELECT sum(term) FROM (SELECT coalesce(s.x, 0) FROM (SELECT) LEFT JOIN s ON s.id = r.a
                                   UNION ALL SELECT coalesce(t.x, 0) FROM (SELECT) LEFT JOIN t ON t.id = r.b)) FROM r

and an aggregate has one row for each value. The joins themselves are then unused, and so are eliminated.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from happi_pg.planning import group_by
from happi_pg.planning.branches import Aliases, Branch
from happi_pg.planning.group_by import Aggregate, AggregateKind, Grouping
from happi_pg.planning.plans import Plan
from happi_pg.planning.subplans import lineage, short_circuits
from happi_pg.planning.subplans.operators import OuterJoin, free_aliases, nodes_of, visible_aliases
from happi_pg.planning.syntax import nodes, tree
from happi_pg.planning.syntax.tree import ColumnRef, Node, Operator

# Fewer terms give at most 256 rows, which need no Python, and whose provenance can be shown as a formula.
_LEAST_TERMS = 9
_KINDS = {"greatest": AggregateKind.MAX, "least": AggregateKind.MIN}

Reduction = tree.Sum | tree.Extreme


class _Term(NamedTuple):
    value: Node
    # The one join that it stands for.
    join: OuterJoin


def as_aggregates(branch: Branch, aliases: Aliases, lowered: Callable[[Branch], Branch]) -> Branch:
    for reduction in dict.fromkeys(each for part in (*branch.where, *branch.outputs) for each in _reductions(part)):
        terms = _separable_terms(reduction, branch)
        if len(terms) >= _LEAST_TERMS:
            inputs = [
                lowered(Branch((join,), lineage=(lineage.ALWAYS,), outputs=(nodes.cast(value, reduction.type),)))
                for value, join in terms
            ]
            rows = Plan.of_rows(inputs, aliases, has_indexes=False)
            grouping = Grouping(
                aliases("_g"), rows, 0, is_total=True, aggregates=_aggregates(reduction), is_lateral=True
            )
            branch = _replaced(branch, reduction, _value(reduction, terms, grouping.alias)).then(grouping.branch())
    return branch


def _reductions(node: Node) -> Iterator[Reduction]:
    if isinstance(node, Reduction):
        yield node
    if not isinstance(node, tree.Select):
        for child in node.children():
            yield from _reductions(child)


def _replaced(branch: Branch, old: Node, new: Node) -> Branch:
    def changed(node: Node) -> Node:
        return new if node == old else node.map_children(changed)

    return replace(branch, where=tuple(map(changed, branch.where)), outputs=tuple(map(changed, branch.outputs)))


def _separable_terms(reduction: Reduction, branch: Branch) -> list[_Term]:
    """Those that use one join which has at most one match, and which nothing else needs."""
    rest = _replaced(branch, reduction, nodes.null())
    needed = {alias for part in nodes_of(rest) for alias in free_aliases([part])}
    joins = [each for each in branch.sources if isinstance(each, OuterJoin) and each.has_one_match_at_most]
    joins = [join for join in joins if needed.isdisjoint(visible_aliases([join]))]
    terms = []
    for value in reduction.children():
        used = [join for join in joins if free_aliases([value]) & visible_aliases([join])]
        # A bare column's NULL decides a sum, so short_circuits.py does better.
        is_decisive = isinstance(reduction, tree.Sum) and isinstance(value, ColumnRef)
        if len(used) == 1 and short_circuits.cannot_fail(value) and not is_decisive:
            terms.append(_Term(value, used[0]))
    return terms


def _aggregates(reduction: Reduction) -> list[Aggregate]:
    if isinstance(reduction, tree.Extreme):
        return [Aggregate(_KINDS[reduction.function], 0)]
    addend_type = "numeric" if reduction.type == "numeric" else None
    return [Aggregate(AggregateKind.SUM, 0, addend_type=addend_type), Aggregate(AggregateKind.COUNT, 0)]


def _value(reduction: Reduction, terms: Sequence[_Term], alias: str) -> Node:
    aggregated = nodes.cast(group_by.aggregate(alias, 0), reduction.type)
    others = [value for value in reduction.children() if all(value != term.value for term in terms)]
    if isinstance(reduction, tree.Extreme):
        return nodes.call(reduction.function, aggregated, *others)
    # The aggregate skips a NULL, and + does not.
    has_no_null = nodes.equal(group_by.aggregate(alias, 1), nodes.number(len(terms)))
    return nodes.parenthesised(nodes.fold(Operator.ADD, [nodes.case((has_no_null, aggregated)), *others]))
