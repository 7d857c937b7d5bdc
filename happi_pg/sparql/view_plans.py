"""The statements that build a live view and find what a change adds to it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from sqlglot import exp

from happi_pg.errors import Unsupported
from happi_pg.planning import nodes
from happi_pg.planning.nodes import Node
from happi_pg.sparql import derivations
from happi_pg.sparql.algebra import Query
from happi_pg.sparql.branches import Branch, Made
from happi_pg.sparql.compiled import ViewPlan
from happi_pg.sparql.facts import Fact, Group
from happi_pg.sparql.matching import Matcher
from happi_pg.sparql.planner import Planner
from happi_pg.sparql.schema import GraphSchema
from happi_pg.sparql.terms import Variable


def plan(query: Query, graph: GraphSchema) -> ViewPlan:
    if query.order or query.is_cut:
        raise Unsupported("a live view cannot have ORDER BY, LIMIT or OFFSET", hint="Use them when you read the view.")
    # Facts of probability 0 stay in, so that a changed probability never needs a join.
    planner = Planner(Matcher(graph, possible_only=False))
    branches, variables = planner.branches(query.pattern), query.variables
    nested = [inner for branch in branches for inner in branch.with_nested()]
    conditions = [condition for branch in nested for condition in branch.conditions]
    predicates = [fact.allowed[1] for fact in planner.matcher.facts]
    spelling_tests = planner.paths.spelling_tests
    through_facts = answers_through_facts = of_answers = None
    if not any(branch.walks for branch in nested):
        if conditions:
            answers_through_facts = _answers_through_facts(branches, variables)
            of_answers = _by_answer(
                derivations.all_listed([_of_answers(b, variables) for b in branches], variables), variables
            )
        else:
            deltas = _limited(
                [derivations.listed(delta, variables) for branch in branches for delta in _deltas(branch)]
            )
            through_facts = _by_answer(deltas, variables)
    return ViewPlan(
        variables=[variable.name for variable in variables],
        may_be_unbound=derivations.may_be_unbound(branches, variables),
        width=derivations.common_width(branches),
        is_monotone=not any(condition.negated for condition in conditions),
        predicates=None if None in predicates else sorted(set().union(*filter(None, predicates))),
        everything=_by_answer(derivations.all_listed(branches, variables), variables),
        through_facts=through_facts,
        answers_through_facts=answers_through_facts,
        of_answers=of_answers,
        spellings=nodes.to_sql(nodes.select([nodes.array(spelling_tests, "bool")])) if spelling_tests else None,
    )


def _terms_array(variables: Sequence[Variable]) -> Node:
    return nodes.array(derivations.term_columns(variables), "text")


def _by_answer(rows: Node, variables: Sequence[Variable]) -> str:
    outputs = {
        "terms": _terms_array(variables),
        "derivations": derivations.collected(),
        "lone_prob": derivations.lone_weight(),
        "count": nodes.count_rows(),
    }
    aggregates = [nodes.named(node, name) for name, node in outputs.items()]
    return nodes.to_sql(derivations.by_answer(rows, variables, aggregates))


def _limited(queries: Sequence[Node]) -> Node:
    limited = nodes.select([exp.Star()], [nodes.subquery(nodes.union_all(queries), "deltas")])
    limited.set("limit", exp.Limit(expression=nodes.parameter(2, "int8")))
    return limited


def _is_changed(fact: Fact | Group) -> Node:
    return nodes.equal(fact.raw_id, nodes.call("ANY", nodes.parameter(1, "int8[]")))


def _deltas(branch: Branch) -> Iterator[Branch]:
    """A join for each pattern, as the first to match a changed fact, so that no derivation is found twice."""
    for position, fact in enumerate(branch.facts):
        yield branch.also(_is_changed(fact), *(nodes.negate(_is_changed(other)) for other in branch.facts[:position]))
    if not branch.facts:
        yield branch.also(exp.false())


def _touching(enclosing: Branch, branch: Branch) -> Iterator[Branch]:
    """Joins that reach from a branch to a changed fact, however deep in its conditions."""
    enclosing = enclosing.then(replace(branch, conditions=()))
    yield from map(enclosing.then, _deltas(Branch(facts=branch.facts)))
    for condition in branch.conditions:
        for inner in condition.branches:
            yield from _touching(enclosing, inner)


def _answers_through_facts(branches: Sequence[Branch], variables: Sequence[Variable]) -> str:
    joins = [join.select(derivations.terms(b, variables)) for b in branches for join in _touching(Branch(), b)]
    outputs = [nodes.named(_terms_array(variables), "terms"), nodes.named(nodes.count_rows(), "count")]
    return nodes.to_sql(derivations.by_answer(_limited(joins), variables, outputs))


def _of_answers(branch: Branch, variables: Sequence[Variable]) -> Branch:
    """The branch, for just the answers $1: the text forms of their arrays of terms."""
    terms = nodes.cast(nodes.column(None, "k"), "text[]")
    outputs = [
        nodes.named(nodes.element(terms, n), name) for n, name in enumerate(derivations.term_names(variables), 1)
    ]
    listed = exp.Alias(this=nodes.call("unnest", nodes.parameter(1, "text[]")), alias=nodes.name("k"))
    tests = []
    for variable, name in zip(variables, derivations.term_names(variables), strict=True):
        binding, wanted = branch.bindings.get(variable), nodes.column("k", name)
        may_be_null = binding is None or (isinstance(binding, Made) and binding.may_be_null)
        tests.append(nodes.binary(exp.NullSafeEQ if may_be_null else exp.EQ, branch.value(variable), wanted))
    keys = nodes.subquery(nodes.fence(nodes.select(outputs, [listed])), "k")
    return replace(branch, sources=(keys, *branch.sources)).also(*tests)
