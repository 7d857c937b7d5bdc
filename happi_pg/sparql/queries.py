"""The statements behind happi_query, happi_prob, happi_trace, happi_compile and happi_create_view."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from happi_pg import naming
from happi_pg.errors import Unsupported
from happi_pg.planning import derivations, estimates, order_by, statements, view_plans
from happi_pg.planning.branches import Aliases, Branch
from happi_pg.planning.compiled import Compiled, Finish, Options, ViewPlan
from happi_pg.planning.facts import Fact
from happi_pg.planning.plans import LimitClause, Output, Plan, SortKey
from happi_pg.planning.subplans import subplanner
from happi_pg.planning.syntax import nodes, overloads
from happi_pg.planning.syntax.nodes import Node
from happi_pg.sparql import expressions
from happi_pg.sparql.algebra import Extend, Filter, Group, Query, Triple, variables_in
from happi_pg.sparql.contents import Contents
from happi_pg.sparql.matches import Match, may_be_unbound
from happi_pg.sparql.schema import GraphSchema
from happi_pg.sparql.terms import Variable
from happi_pg.sparql.translation import Translator
from happi_pg.sparql.triple_patterns import Matcher


def _may_be_unbound(matches: Sequence[Match], variable: Variable) -> bool:
    return any(may_be_unbound(match.bindings.get(variable)) for match in matches)


def _planned(
    query: Query,
    translator_with: Callable[[int], Translator],
    may_expand: bool,
    budget: int = subplanner.USUAL_BUDGET,
    *,
    is_subquery: bool = False,
    wanted: statements.Matches | None = None,
) -> tuple[Plan, Translator]:
    """`translator_with` makes a translator with a budget for expansion.

    `wanted` are a trace's predicates. Subplans need them early, to spare the rows of all other answers.
    """

    def attempt(within: int) -> tuple[Plan, Translator]:
        translator = translator_with(within)
        return _plan(query, translator, is_subquery=is_subquery, wanted=wanted), translator

    return subplanner.expanded_if_small(attempt, budget if may_expand else subplanner.NO_EXPANSION)


def _limit_clause(query: Query) -> LimitClause | None:
    count = None if query.limit is None else nodes.number(query.limit)
    offset = nodes.number(query.offset) if query.offset else None
    written = [f"{word} {nodes.to_sql(value)}" for word, value in (("LIMIT", count), ("OFFSET", offset)) if value]
    return LimitClause((" ".join(written),), count, offset) if written else None


def _plan(
    query: Query, translator: Translator, *, is_subquery: bool = False, wanted: statements.Matches | None = None
) -> Plan:
    planner = translator.matcher.subplanner
    matches = translator.branches(query.pattern)
    outputs = [Output(variable.name, may_be_null=_may_be_unbound(matches, variable)) for variable in query.variables]

    def branch(match: Match) -> Branch:
        keys = (nodes.call("happi._sort_key", expressions.term(key.expression, match.bindings)) for key in query.order)
        rows = match.giving([*map(match.value, query.variables), *keys])
        if wanted and not (planner.expands or query.has_limit_or_offset):
            return statements.matching(rows, outputs, wanted)
        return rows

    def answer(terms: Sequence[Node]) -> Node:
        names = nodes.array([nodes.text(output.name) for output in outputs], "text")
        whole = nodes.call("jsonb_object", names, nodes.array(terms, "text"))
        return nodes.call("jsonb_strip_nulls", whole) if any(output.may_be_null for output in outputs) else whole

    branches = list(map(branch, matches))
    return Plan(
        list(map(planner.lowered, branches)) if is_subquery else planner.lowered_query(branches, outputs),
        outputs,
        answer,
        translator.matcher.alias,
        order=[SortKey(len(outputs) + n, "DESC" if key.descending else "") for n, key in enumerate(query.order)],
        limit_clause=_limit_clause(query),
        has_indexes=not translator.matcher.graph.sharding,
        expected_rows=translator.matcher.expected_rows,
    )


def _plan_to_run(
    query: Query, graph: GraphSchema, options: Options, contents: Contents, expected: Group | None = None
) -> Plan:
    """The aggregates of `expected` stand for their expected values."""

    def translator_with(budget: int) -> Translator:
        matcher = Matcher(graph, contents, possible_only=True, budget=budget)
        translator = Translator(matcher, has_native_filters="native_filters" not in options.shortcuts_off)
        translator.expected = expected
        return translator

    budget = subplanner.CITUS_BUDGET if graph.sharding else subplanner.USUAL_BUDGET
    return _planned(query, translator_with, options.may_expand, budget)[0]


def answers(query: Query, graph: GraphSchema, options: Options, contents: Contents) -> Compiled:
    return statements.answers(_plan_to_run(query, graph, options, contents), options)


def expected(query: Query, graph: GraphSchema, options: Options, contents: Contents) -> Compiled:
    pattern, numbers = query.pattern, set()
    filtered: list[Variable] = []
    while isinstance(pattern, Extend | Filter):
        numbers |= {pattern.variable} if isinstance(pattern, Extend) else set()
        filtered += [v for each in getattr(pattern, "filters", ()) for v in variables_in(each)]
        pattern = pattern.pattern
    if not (isinstance(pattern, Group) and pattern.aggregations):
        return statements.expected(_plan_to_run(query, graph, options, contents), options)
    if dict(pattern.aggregations).keys() & set(filtered):
        raise Unsupported(
            "HAVING with an aggregate is not supported for expected values",
            hint="Filter the rows of the call instead, or ask happi_query how likely each group is to pass.",
        )

    def answer(terms: Sequence[Node]) -> Node:
        shown = (
            nodes.call("happi._as_json", t) if v in numbers else t for v, t in zip(query.variables, terms, strict=True)
        )
        pairs = (
            nodes.call("jsonb_build_object", nodes.text(v.name), t) for v, t in zip(query.variables, shown, strict=True)
        )
        return nodes.call("jsonb_strip_nulls", nodes.concatenate([nodes.cast(nodes.text("{}"), "jsonb"), *pairs]))

    return statements.expected(replace(_plan_to_run(query, graph, options, contents, pattern), answer=answer), options)


def probability(query: Query, graph: GraphSchema, options: Options, contents: Contents) -> Compiled:
    """The probability of any answer at all."""
    if query.offset:
        raise Unsupported(
            "OFFSET is not supported in happi_prob, which asks for any answer at all", hint="Use happi_query."
        )
    asked = replace(query, variables=(), order=())
    return statements.probability(_plan_to_run(asked, graph, options, contents), options)


def traces(
    query: Query, graph: GraphSchema, options: Options, contents: Contents, matching: Sequence[tuple[str, str]]
) -> Compiled:
    """Facts of probability 0 stay in, since one may ask what if they held."""

    def matches(terms: Sequence[Node]) -> list[Node]:
        by_name = {variable.name: term for variable, term in zip(query.variables, terms, strict=True)}
        return [nodes.one_of(nodes.text(term), [by_name[v]] if v in by_name else []) for v, term in matching]

    plan, _ = _planned(
        query,
        lambda budget: Translator(Matcher(graph, contents, possible_only=False, budget=budget)),
        options.may_expand,
        wanted=matches,
    )
    name = nodes.call("format", nodes.text("%I.%I"), nodes.text(graph.namespace), nodes.text(graph.table))
    return statements.traces(plan, options, Finish.TRACE_OF_GRAPH, name, matches)


def readable(
    query: Query, graph: GraphSchema, extension_schema: str, guard: str, found: overloads.Overloads, may_expand: bool
) -> str:
    """Text for users to keep, and to run under any search path."""
    with overloads.avoided(found):
        return _readable(query, graph, extension_schema, guard, may_expand)


def _readable(query: Query, graph: GraphSchema, extension_schema: str, guard: str, may_expand: bool) -> str:
    """The general plan: the self-join feeding the aggregate, where the query is one join of independent facts."""
    plan, _ = _planned(query, lambda budget: Translator(Matcher(graph, possible_only=True, budget=budget)), may_expand)
    first, *others = plan.branches
    if first.is_plain and not (
        others or graph.dependences or graph.sharding or query.order or query.has_limit_or_offset
    ):
        plan = replace(plan, branches=[first.also(nodes.verbatim(guard))])
        return plan.to_sql(_join_and_aggregate(plan, extension_schema), pretty=True)
    prob = nodes.column("a", "prob")
    source = order_by.grouped(plan, [nodes.named(nodes.call("happi._prob", derivations.collected()), "prob")])
    names = naming.beside_probabilities([output.name for output in plan.outputs])
    outputs = [nodes.named(derivations.term(n), name) for n, name in enumerate(names)]
    predicates = [estimates.is_positive(prob), nodes.verbatim(guard)]
    statement = nodes.select([*outputs, prob], [nodes.subquery(source, "a")], predicates)
    return plan.to_sql(order_by.sorted_and_limited(plan, statement, "a"), pretty=True)


def _join_and_aggregate(plan: Plan, extension_schema: str) -> Node:
    (branch,) = plan.branches
    prob = nodes.call(
        "happi_prob",
        nodes.array([fact.id for fact in branch.facts], "int8"),
        nodes.array([fact.prob for fact in branch.facts], "float8"),
        namespace=extension_schema,
    )
    names = naming.beside_probabilities([output.name for output in plan.outputs])
    outputs = [nodes.named(node, name) for node, name in zip(branch.outputs, names, strict=True)]
    positions = [nodes.number(position + 1) for position in range(len(outputs))]
    return branch.select([*outputs, nodes.named(prob, "prob")], group_by=positions)


def as_subquery(
    query: Query, graph: GraphSchema, aliases: Aliases, fact_of: Callable[[str], Fact], may_expand: bool
) -> list[Branch]:
    """For a query in SQL that reads a live view, and so tells the graph's rows apart in its own way."""

    def translator_with(budget: int) -> Translator:
        return Translator(Matcher(graph, possible_only=False, budget=budget, aliases=aliases, fact_of=fact_of))

    plan, _ = _planned(query, translator_with, may_expand, is_subquery=True)
    return [branch.mapped(lambda node: node) for branch in plan.branches]


def view_plan(query: Query, graph: GraphSchema, may_expand: bool, *, is_staged: bool) -> ViewPlan:
    def attempt(budget: int) -> tuple[ViewPlan, Translator]:
        """The delta queries are part of it, since they too can pass the limits."""
        translator = Translator(Matcher(graph, possible_only=False, budget=budget))
        rows = _plan(query, translator)
        return view_plans.view_plan(rows, coarse=graph.predicate.name, is_staged=is_staged), translator

    budget = subplanner.VIEW_BUDGET if may_expand else subplanner.NO_EXPANSION
    plan, translator = subplanner.expanded_if_small(attempt, budget)
    predicates, probes = translator.matcher.predicates, translator.paths.spelling_probes
    any_fact = Matcher(graph, possible_only=False, budget=subplanner.NO_EXPANSION).triple(Triple(*map(Variable, "spo")))
    return replace(
        plan,
        is_pruned=translator.matcher.subplanner.has_pruned,
        present=nodes.to_sql(view_plans.present_facts(any_fact)),
        predicates=None if None in predicates else sorted(set().union(*filter(None, predicates))),
        spellings=nodes.to_sql(nodes.select([nodes.array(probes, "bool")])) if probes else None,
    )
