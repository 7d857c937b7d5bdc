"""The statements behind happi_query, happi_prob, happi_trace and happi_compile."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from sqlglot import exp

from happi_pg.errors import Unsupported
from happi_pg.planning import arithmetic, nodes
from happi_pg.planning.nodes import Node
from happi_pg.sparql import derivations, ordering, safe_plans
from happi_pg.sparql.algebra import Bgp, Query
from happi_pg.sparql.branches import Branch
from happi_pg.sparql.compiled import Options
from happi_pg.sparql.matching import Matcher
from happi_pg.sparql.minimising import minimise
from happi_pg.sparql.planner import Planner
from happi_pg.sparql.schema import GraphSchema
from happi_pg.sparql.terms import Variable

# The probability where it is exact at once, and otherwise what happi._solve makes of the answer.
_EXACT, _SOLVED = "_exact", "_solved"


def _answer_object(variables: Sequence[Variable], branches: Sequence[Branch]) -> Node:
    names = nodes.array([nodes.text(variable.name) for variable in variables], "text")
    answer = nodes.call("jsonb_object", names, nodes.array(derivations.term_columns(variables), "text"))
    return nodes.call("jsonb_strip_nulls", answer) if derivations.may_be_unbound(branches, variables) else answer


def _plan(query: Query, matcher: Matcher, options: Options) -> tuple[list[Branch], bool]:
    """The branches, and whether they are one safe plan."""
    pattern = query.pattern
    if isinstance(pattern, Bgp) and not query.order:
        if options.uses("minimising"):
            pattern = Bgp(tuple(minimise(pattern.triples, query.variables)))
        if options.uses("safe_plans") and pattern.triples:
            branch, is_safe = safe_plans.lift(pattern.triples, query.variables, matcher)
            return [branch], is_safe
    return Planner(matcher).branches(pattern), False


def _safe_estimates(branch: Branch, variables: Sequence[Variable]) -> Node:
    prob = nodes.named(arithmetic.all_hold([fact.prob for fact in branch.facts]), "prob")
    rows = nodes.fence(branch.select([*derivations.terms(branch, variables), prob]))
    outputs = [
        nodes.named(nodes.call("happi._tidy", nodes.column(None, "prob")), _EXACT),
        nodes.named(nodes.cast(exp.Null(), "float8[]"), _SOLVED),
    ]
    return nodes.select([*derivations.term_columns(variables), *outputs], [nodes.subquery(rows, "s")])


def _listed_estimates(query: Query, branches: list[Branch], options: Options, single: bool) -> Node:
    attempts = [nodes.cast(exp.Null(), "float8")]
    if options.uses("lone_derivations"):
        attempts.append(derivations.lone_weight())
    if options.uses("small_answers") and (width := derivations.common_width(branches)):
        attempts.append(nodes.call("happi._solve_small", derivations.collected(), nodes.number(width)))
    aggregates = [nodes.named(nodes.call("coalesce", *attempts), _EXACT), nodes.named(derivations.collected(), "_all")]
    arguments = nodes.column(None, "_all"), nodes.text(options.method), exp.Boolean(this=single)
    solved = nodes.call(
        "coalesce", nodes.call("happi._solve", *arguments), nodes.cast(nodes.call("happi._fail"), "float8[]")
    )
    unless_exact = nodes.named(nodes.case((nodes.is_null(nodes.column(None, _EXACT)), solved)), _SOLVED)
    return nodes.select(
        [exp.Star(), unless_exact], [nodes.subquery(ordering.grouped(query, branches, aggregates), "g")]
    )


def _estimates(query: Query, graph: GraphSchema, options: Options, *, single: bool) -> tuple[Node, list[Branch]]:
    """A row for each answer."""
    branches, is_safe = _plan(query, Matcher(graph, options.contents, possible_only=True), options)
    rows = (
        _safe_estimates(branches[0], query.variables)
        if is_safe
        else _listed_estimates(query, branches, options, single)
    )
    return nodes.subquery(nodes.fence(rows), "a"), branches


def _result(position: int) -> Node:
    """1 is the probability, and 2 and 3 are its bounds, which happi._solve leaves out if it is exact."""
    solved = nodes.column(None, _SOLVED)
    elements = [nodes.element(solved, at) for at in dict.fromkeys([position, 1])]
    return nodes.call("coalesce", nodes.column(None, _EXACT), *elements)


def _is_positive(value: Node) -> Node:
    return nodes.binary(exp.GT, value, nodes.number(0))


def answers(query: Query, graph: GraphSchema, options: Options) -> str:
    """Rows (answer, prob, prob_low, prob_high). $1 is the threshold."""
    source, branches = _estimates(query, graph, options, single=False)
    prob, low, high = map(_result, (1, 2, 3))
    keep = [_is_positive(high), nodes.binary(exp.GTE, prob, nodes.parameter(1, "float8"))]
    statement = nodes.select([_answer_object(query.variables, branches), prob, low, high], [source], keep)
    return nodes.to_sql(ordering.arranged(query, statement, "a"))


def probability(query: Query, graph: GraphSchema, options: Options) -> str:
    """The probability of any answer at all, in one row, or no row if it is 0."""
    if query.offset:
        raise Unsupported("OFFSET is not supported in happi_prob, which asks for any answer at all")
    asked = replace(query, variables=(), order=())
    source, _ = _estimates(asked, graph, options, single=True)
    return nodes.to_sql(ordering.arranged(asked, nodes.select([_result(1)], [source]), "a"))


def traces(query: Query, graph: GraphSchema, options: Options, matching: Sequence[tuple[str, str]]) -> str:
    """Rows (answer, provenance). Facts of probability 0 stay in, since one may ask what if they held."""
    wanted = {Variable(name): nodes.text(term) for name, term in matching}
    branches = Planner(Matcher(graph, options.contents, possible_only=False)).branches(query.pattern)
    if not query.is_cut:
        branches = [
            branch.also(*(nodes.equal(branch.value(v), term) for v, term in wanted.items())) for branch in branches
        ]
    name = nodes.call("format", nodes.text("%I.%I"), nodes.text(graph.namespace), nodes.text(graph.table))
    traced = nodes.named(nodes.call("happi._traced", derivations.collected(), name), "provenance")
    provenance, answer = nodes.column(None, "provenance"), nodes.column(None, "answer")
    every = nodes.select(
        [nodes.named(_answer_object(query.variables, branches), "answer"), provenance],
        [nodes.subquery(ordering.grouped(query, branches, [traced]), "a")],
        [nodes.is_not_null(provenance)],
    )
    tests = [
        nodes.equal(nodes.call("jsonb_extract_path_text", answer, nodes.text(v.name)), term)
        for v, term in wanted.items()
    ]
    return nodes.to_sql(
        nodes.select([answer, provenance], [nodes.subquery(ordering.arranged(query, every, "a"), "t")], tests)
    )


def readable(query: Query, graph: GraphSchema, extension_schema: str) -> str:
    """The general plan: the self-join feeding the aggregate, where the query is one join."""
    branches = Planner(Matcher(graph, possible_only=True)).branches(query.pattern)
    if len(branches) == 1 and branches[0].is_plain and not (query.order or query.is_cut):
        return nodes.to_sql(_join_and_aggregate(branches[0], query.variables, extension_schema), pretty=True)
    prob = nodes.column("a", "prob")
    source = ordering.grouped(
        query, branches, [nodes.named(nodes.call("happi._prob", derivations.collected()), "prob")]
    )
    columns = zip(derivations.term_columns(query.variables), query.variables, strict=True)
    outputs = [nodes.named(column, variable.name) for column, variable in columns]
    statement = nodes.select([*outputs, prob], [nodes.subquery(source, "a")], [_is_positive(prob)])
    return nodes.to_sql(ordering.arranged(query, statement, "a"), pretty=True)


def _join_and_aggregate(branch: Branch, variables: Sequence[Variable], extension_schema: str) -> Node:
    prob = nodes.call(
        "happi_prob",
        nodes.array([fact.id for fact in branch.facts], "int8"),
        nodes.array([fact.prob for fact in branch.facts], "float8"),
        namespace=extension_schema,
    )
    outputs = [nodes.named(branch.value(variable), variable.name) for variable in variables]
    positions = [nodes.number(position + 1) for position in range(len(outputs))]
    return branch.select([*outputs, nodes.named(prob, "prob")], group_by=positions)
