"""The statements that build a live view and find what a change adds to it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from sqlglot import exp

from happi_pg.sparql import derivations, nodes
from happi_pg.sparql.algebra import Query
from happi_pg.sparql.branches import Branch, Planner
from happi_pg.sparql.compiled import ViewPlan
from happi_pg.sparql.facts import Fact, Group
from happi_pg.sparql.nodes import Node
from happi_pg.sparql.schema import GraphSchema
from happi_pg.sparql.terms import Variable


def plan(query: Query, graph: GraphSchema) -> ViewPlan:
    # Facts of probability 0 stay in, so that a changed probability never needs a join.
    branches = Planner(graph, possible_only=False).branches(query.pattern)
    variables = query.variables
    deltas = nodes.union_all([delta for branch in branches for delta in _deltas(branch, variables)])
    limited = nodes.select([exp.Star()], [nodes.subquery(deltas, "deltas")])
    limited.set("limit", exp.Limit(expression=nodes.parameter(2, "int8")))
    predicates = [fact.allowed[1] for branch in branches for fact in branch.facts if isinstance(fact, Fact)]
    return ViewPlan(
        variables=[variable.name for variable in variables],
        may_be_unbound=derivations.may_be_unbound(branches, variables),
        width=derivations.common_width(branches),
        is_monotone=True,
        predicates=None if None in predicates else sorted(set().union(*filter(None, predicates))),
        everything=_by_answer(derivations.all_listed(branches, variables), variables),
        through_facts=_by_answer(limited, variables),
    )


def _by_answer(rows: Node, variables: Sequence[Variable]) -> str:
    outputs = {
        "terms": nodes.array(derivations.term_columns(variables), "text"),
        "derivations": derivations.collected(),
        "lone_prob": derivations.lone_weight(),
        "count": nodes.count_rows(),
    }
    return nodes.to_sql(
        derivations.by_answer(rows, variables, [nodes.named(node, name) for name, node in outputs.items()])
    )


def _is_changed(fact: Fact | Group) -> Node:
    return nodes.equal(fact.raw_id, nodes.call("ANY", nodes.parameter(1, "int8[]")))


def _deltas(branch: Branch, variables: Sequence[Variable]) -> Iterator[Node]:
    """A join for each pattern, as the first to match a changed fact, so that no derivation is found twice."""
    for position, fact in enumerate(branch.facts):
        unchanged = [nodes.negate(_is_changed(earlier)) for earlier in branch.facts[:position]]
        yield derivations.listed(branch.also(_is_changed(fact), *unchanged), variables)
    if not branch.facts:
        yield derivations.listed(branch.also(exp.false()), variables)
