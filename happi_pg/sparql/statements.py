"""The statements behind happi_query, happi_prob and happi_compile."""

from __future__ import annotations

from collections.abc import Sequence

from sqlglot import exp

from happi_pg.sparql import derivations, nodes
from happi_pg.sparql.algebra import Query
from happi_pg.sparql.branches import Planner
from happi_pg.sparql.nodes import Node
from happi_pg.sparql.schema import GraphSchema
from happi_pg.sparql.terms import Variable


def _answer_object(variables: Sequence[Variable]) -> Node:
    names = nodes.array([nodes.text(variable.name) for variable in variables], "text")
    values = nodes.array(derivations.term_columns(variables), "text")
    return nodes.call("jsonb_strip_nulls", nodes.call("jsonb_object", names, values))


def _estimates(query: Query, graph: GraphSchema, variables: Sequence[Variable], method: str, single: bool) -> Node:
    branches = Planner(graph, possible_only=True).branches(query.pattern)
    solved = nodes.call("happi._solve", derivations.collected(), nodes.text(method), exp.Boolean(this=single))
    checked = nodes.call("coalesce", solved, nodes.cast(nodes.call("happi._fail"), "float8[]"))
    grouped = derivations.by_answer(derivations.all_listed(branches, variables), variables, [nodes.named(checked, "e")])
    return nodes.subquery(grouped, "a")


def answers(query: Query, graph: GraphSchema, method: str) -> str:
    """Rows (answer, prob, prob_low, prob_high). $1 is the threshold."""
    prob, low, high = (nodes.element(nodes.column(None, "e"), position) for position in (1, 2, 3))
    low, high = (nodes.call("coalesce", bound, prob) for bound in (low, high))
    keep = [
        nodes.binary(exp.GT, high, nodes.number(0)),
        nodes.binary(exp.GTE, prob, nodes.parameter(1, "float8")),
    ]
    source = _estimates(query, graph, query.variables, method, single=False)
    return nodes.to_sql(nodes.select([_answer_object(query.variables), prob, low, high], [source], keep))


def probability(query: Query, graph: GraphSchema, method: str) -> str:
    """The probability of any answer at all, in one row, or no row if it is 0."""
    source = _estimates(query, graph, (), method, single=True)
    return nodes.to_sql(nodes.select([nodes.element(nodes.column(None, "e"), 1)], [source]))


def readable(query: Query, graph: GraphSchema, extension_schema: str) -> str:
    """The general plan: the self-join feeding the aggregate."""
    (branch,) = Planner(graph, possible_only=True).branches(query.pattern)
    prob = nodes.call(
        "happi_prob",
        nodes.array([fact.id for fact in branch.facts], "int8"),
        nodes.array([fact.prob for fact in branch.facts], "float8"),
        namespace=extension_schema,
    )
    outputs = [nodes.named(branch.value(variable), variable.name) for variable in query.variables]
    statement = branch.select([*outputs, nodes.named(prob, "prob")])
    if outputs:
        statement.set("group", exp.Group(expressions=[nodes.number(n + 1) for n in range(len(outputs))]))
    else:
        statement.set("having", exp.Having(this=nodes.binary(exp.GT, nodes.count_rows(), nodes.number(0))))
    return nodes.to_sql(statement, pretty=True)
