"""The statements behind happi_query, happi_prob and happi_compile."""

from __future__ import annotations

from collections.abc import Sequence

from sqlglot import exp

from happi_pg.sparql import arithmetic, derivations, nodes, safe_plans
from happi_pg.sparql.algebra import Query
from happi_pg.sparql.branches import Branch, Planner
from happi_pg.sparql.compiled import Options
from happi_pg.sparql.minimising import minimise
from happi_pg.sparql.nodes import Node
from happi_pg.sparql.schema import GraphSchema
from happi_pg.sparql.terms import Variable

# The probability where it is exact at once, and otherwise what happi._solve makes of the answer.
_EXACT, _SOLVED = "_exact", "_solved"


def _answer_object(variables: Sequence[Variable], may_be_unbound: bool) -> Node:
    names = nodes.array([nodes.text(variable.name) for variable in variables], "text")
    answer = nodes.call("jsonb_object", names, nodes.array(derivations.term_columns(variables), "text"))
    return nodes.call("jsonb_strip_nulls", answer) if may_be_unbound else answer


def _plan(query: Query, variables: Sequence[Variable], planner: Planner, options: Options) -> tuple[list[Branch], bool]:
    """The branches, and whether they are one safe plan."""
    pattern = query.pattern
    if options.uses("minimising"):
        pattern = type(pattern)(tuple(minimise(pattern.triples, variables)))
    if options.uses("safe_plans") and pattern.triples:
        branch, is_safe = safe_plans.lift(pattern.triples, variables, planner)
        return [branch], is_safe
    return planner.branches(pattern), False


def _safe_estimates(branch: Branch, variables: Sequence[Variable]) -> Node:
    prob = nodes.named(arithmetic.all_hold([fact.prob for fact in branch.facts]), "prob")
    rows = nodes.fence(branch.select([*derivations.terms(branch, variables), prob]))
    outputs = [
        nodes.named(nodes.call("happi._tidy", nodes.column(None, "prob")), _EXACT),
        nodes.named(nodes.cast(exp.Null(), "float8[]"), _SOLVED),
    ]
    return nodes.select([*derivations.term_columns(variables), *outputs], [nodes.subquery(rows, "s")])


def _listed_estimates(branches: list[Branch], variables: Sequence[Variable], options: Options, single: bool) -> Node:
    attempts = [nodes.cast(exp.Null(), "float8")]
    if options.uses("lone_derivations"):
        attempts.append(derivations.lone_weight())
    if options.uses("small_answers") and (width := derivations.common_width(branches)):
        attempts.append(nodes.call("happi._solve_small", derivations.collected(), nodes.number(width)))
    grouped = derivations.by_answer(
        derivations.all_listed(branches, variables),
        variables,
        [nodes.named(nodes.call("coalesce", *attempts), _EXACT), nodes.named(derivations.collected(), "_all")],
    )
    solved = nodes.call(
        "happi._solve", nodes.column(None, "_all"), nodes.text(options.method), exp.Boolean(this=single)
    )
    checked = nodes.call("coalesce", solved, nodes.cast(nodes.call("happi._fail"), "float8[]"))
    exact = nodes.column(None, _EXACT)
    outputs = [exact, nodes.named(nodes.case((nodes.is_null(exact), checked)), _SOLVED)]
    return nodes.select([*derivations.term_columns(variables), *outputs], [nodes.subquery(grouped, "g")])


def _estimates(query: Query, graph: GraphSchema, options: Options, *, single: bool) -> tuple[Node, bool]:
    """A row for each answer, and whether a variable may be unbound in it."""
    variables = () if single else query.variables
    branches, is_safe = _plan(query, variables, Planner(graph, options.contents, possible_only=True), options)
    rows = (
        _safe_estimates(branches[0], variables) if is_safe else _listed_estimates(branches, variables, options, single)
    )
    return nodes.subquery(nodes.fence(rows), "a"), derivations.may_be_unbound(branches, variables)


def _result(position: int) -> Node:
    """1 is the probability, and 2 and 3 are its bounds, which happi._solve leaves out if it is exact."""
    solved = nodes.column(None, _SOLVED)
    elements = [nodes.element(solved, at) for at in dict.fromkeys([position, 1])]
    return nodes.call("coalesce", nodes.column(None, _EXACT), *elements)


def answers(query: Query, graph: GraphSchema, options: Options) -> str:
    """Rows (answer, prob, prob_low, prob_high). $1 is the threshold."""
    source, may_be_unbound = _estimates(query, graph, options, single=False)
    prob, low, high = map(_result, (1, 2, 3))
    keep = [nodes.binary(exp.GT, high, nodes.number(0)), nodes.binary(exp.GTE, prob, nodes.parameter(1, "float8"))]
    return nodes.to_sql(
        nodes.select([_answer_object(query.variables, may_be_unbound), prob, low, high], [source], keep)
    )


def probability(query: Query, graph: GraphSchema, options: Options) -> str:
    """The probability of any answer at all, in one row, or no row if it is 0."""
    source, _ = _estimates(query, graph, options, single=True)
    return nodes.to_sql(nodes.select([_result(1)], [source]))


def traces(query: Query, graph: GraphSchema, options: Options, matching: Sequence[tuple[str, str]]) -> str:
    """Rows (answer, provenance). Facts of probability 0 stay in, since one may ask what if they held."""
    variables = query.variables
    branches = Planner(graph, options.contents, possible_only=False).branches(query.pattern)
    branches = [
        branch.also(*(nodes.equal(branch.value(Variable(name)), nodes.text(term)) for name, term in matching))
        for branch in branches
    ]
    name = nodes.call("format", nodes.text("%I.%I"), nodes.text(graph.namespace), nodes.text(graph.table))
    traced = nodes.named(nodes.call("happi._traced", derivations.collected(), name), "provenance")
    source = nodes.subquery(
        derivations.by_answer(derivations.all_listed(branches, variables), variables, [traced]), "a"
    )
    provenance = nodes.column(None, "provenance")
    return nodes.to_sql(
        nodes.select([_answer_object(variables, True), provenance], [source], [nodes.is_not_null(provenance)])
    )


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
    positions = [nodes.number(position + 1) for position in range(len(outputs))]
    return nodes.to_sql(branch.select([*outputs, nodes.named(prob, "prob")], group_by=positions), pretty=True)
