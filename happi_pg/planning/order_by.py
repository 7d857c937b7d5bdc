"""ORDER BY, LIMIT and OFFSET, which act on the list of answers and not inside each world.

An answer of probability 0 must not count towards the LIMIT, so answers are solved before it. They are sorted first,
so that only those up to the LIMIT are solved. `SELECT a FROM r ORDER BY a LIMIT 3` becomes

    SELECT a, prob FROM (SELECT a, solve(lineage) AS prob
                         FROM (SELECT a, string_agg(derivation) AS lineage FROM r GROUP BY a ORDER BY a))
    WHERE prob > 0 LIMIT 3
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from happi_pg.planning import derivations
from happi_pg.planning.branches import Branch
from happi_pg.planning.decorrelation import join_conditions
from happi_pg.planning.plans import Plan
from happi_pg.planning.syntax import nodes
from happi_pg.planning.syntax.nodes import Node
from happi_pg.planning.syntax.tree import Select

_RANK = "_rank"


def decorrelated(plan: Plan, branches: Sequence[Branch]) -> Sequence[Branch]:
    return [join_conditions(branch, plan) for branch in branches]


def listed(plan: Plan, branches: Sequence[Branch], *, is_measured: bool = False) -> Node:
    return nodes.union_all(
        [derivations.listed(branch, is_measured=is_measured) for branch in decorrelated(plan, branches)]
    )


def grouped(plan: Plan, aggregates: Sequence[Node]) -> Select:
    """A row for each answer. A key need not be selected, so an answer ranks where its first derivation does."""
    # Measuring would run the subqueries of the answers after a LIMIT too.
    rows, width = listed(plan, plan.branches, is_measured=not is_limited_lazily(plan)), len(plan.outputs)
    if not plan.is_ranked:
        return derivations.by_answer(rows, width, aggregates)
    order = nodes.order([(derivations.term(key.position), key.direction) for key in plan.order])
    rank = nodes.named(nodes.window(nodes.call("dense_rank"), order=order), _RANK)
    first_rank = nodes.named(nodes.call("min", nodes.column(None, _RANK)), _RANK)
    ranked = nodes.select([nodes.star(), rank], [nodes.subquery(rows, "r")])
    return derivations.by_answer(ranked, width, [*aggregates, first_rank])


def is_limited_lazily(plan: Plan) -> bool:
    """Whether the answers are sorted before they are solved, so that LIMIT spares the rest."""
    return bool(plan.limit_clause) and not plan.keeps_ties


def sort_keys(plan: Plan, alias: str, has_rank: bool = True) -> list[tuple[Node, str]]:
    """Ties go by the terms, so that pages do not overlap."""
    keys: list[tuple[Node, str]] = [(derivations.term(key.position, alias), key.direction) for key in plan.order]
    keys = [(nodes.column(alias, _RANK), "")] if plan.is_ranked and has_rank else keys
    if (plan.order or plan.limit_clause) and not plan.keeps_ties:
        keys += [(derivations.term(position, alias), "") for position in range(len(plan.outputs))]
    return keys


def sorted_before_limit(plan: Plan, rows: Select) -> Select:
    """Sorts a fenced SELECT of the answers, if that spares solving some. The fences around it keep that order."""
    if is_limited_lazily(plan) and (keys := sort_keys(plan, "")):
        return replace(rows, order=nodes.order(keys))
    return rows


def sorted_and_limited(
    plan: Plan, statement: Select, alias: str, *, is_sorted: bool = False, has_rank: bool = True
) -> Node:
    """Adds ORDER BY and LIMIT to a SELECT from `grouped` or, without `has_rank`, from rows with all the terms."""
    if not is_sorted and (keys := sort_keys(plan, alias, has_rank)):
        statement = replace(statement, order=nodes.order(keys))
    return nodes.followed_by(statement, plan.limit_clause) if plan.limit_clause else statement
