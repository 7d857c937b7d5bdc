"""Incremental view maintenance by delta queries: the statements that build a live view and find what a change adds.

With $1 the ids of the changed facts, the new derivations of

    SELECT a FROM r JOIN s USING (a)

are those of

    SELECT a FROM r JOIN s USING (a) WHERE r.id = ANY ($1)
    UNION ALL
    SELECT a FROM r JOIN s USING (a) WHERE s.id = ANY ($1) AND NOT r.id = ANY ($1)

With a semi-join, an anti-join or an aggregate, the delta query finds the answers that a change touches, and their whole
lineage is listed again.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

from happi_pg.errors import Unsupported
from happi_pg.planning import derivations, group_by, order_by
from happi_pg.planning.branches import Branch
from happi_pg.planning.compiled import ViewPlan
from happi_pg.planning.facts import Fact
from happi_pg.planning.plans import Output, Plan
from happi_pg.planning.staging import lifting
from happi_pg.planning.syntax import nodes, references, tree
from happi_pg.planning.syntax.nodes import Node
from happi_pg.planning.syntax.tree import ColumnRef, Operator


def check_unordered(plan: Plan) -> None:
    if plan.order or plan.limit_clause:
        raise Unsupported("a live view cannot have ORDER BY, LIMIT or OFFSET", hint="Use them when you read the view.")


def view_plan(plan: Plan, coarse: str | None = None, *, is_staged: bool) -> ViewPlan:
    """The branches must keep facts of probability 0, so that a changed probability never needs a join.

    `coarse` names a column whose index finds many more rows than that of any other.
    """
    check_unordered(plan)
    nested = [inner for branch in plan.branches for inner in branch.with_nested()]
    branches = _for_look_ups(plan)
    conditions = [condition for branch in nested for condition in branch.conditions]
    through_facts = answers_through_facts = of_answers = None
    lineage = [walk for branch in nested for walk in branch.lineage]
    has_lasting_terms = all(output.canonical for output in plan.outputs)
    if has_lasting_terms and (by_group := _by_group(plan, coarse)):
        answers_through_facts, of_answers = by_group
    elif has_lasting_terms and not lineage:
        if conditions:
            answers_through_facts = _answers_through_facts(plan)
            wanted = [
                narrowed for branch in branches for narrowed in _with_terms(branch, _wanted(plan.outputs), coarse)
            ]
            rows = order_by.listed(replace(plan, groups_conditions=False), wanted, is_measured=True)
            of_answers = _by_answer(plan, rows)
        else:
            deltas = [derivations.listed(delta) for branch in branches for delta in _deltas(branch)]
            through_facts = _by_answer(plan, _limited(deltas))
    stages = {}

    def to_sql(query: Node) -> str:
        if not is_staged:
            return plan.to_sql(query)
        needed, (statement,) = lifting.lift(plan, [query], ViewPlan.RESULTS_PARAMETER)
        if needed:
            stages[statement.sql] = needed
        return statement.sql

    return ViewPlan(
        variables=[output.name for output in plan.outputs],
        may_be_unbound=any(
            output.may_be_null or output.is_text_form or not output.canonical for output in plan.outputs
        ),
        is_monotone=not any(c.negated for c in conditions)
        and all(isinstance(walk, ColumnRef) and walk.is_monotone for walk in lineage),
        everything=to_sql(_by_answer(plan, order_by.listed(plan, plan.branches, is_measured=True))),
        through_facts=to_sql(through_facts) if through_facts else None,
        answers_through_facts=to_sql(answers_through_facts) if answers_through_facts else None,
        of_answers=to_sql(of_answers) if of_answers else None,
        stages=stages,
    )


def _for_look_ups(plan: Plan) -> list[Branch]:
    return [branch.mapped(_with_constants_hidden) for branch in plan.branches]


def _with_constants_hidden(predicate: Node) -> Node:
    """A cached plan must start from the changed rows, not from a value that the statistics call rare or lack.

    A job may be filling the table with just that value. A plan that is made for one value of $1 still sees it.
    """
    if isinstance(predicate, tree.In):
        compared, values = predicate.value, predicate.options
    elif sides := references.sides_of_equality(predicate):
        compared, values = sides[0], sides[1:]
    else:
        return predicate
    column = references.plain_column(compared)
    if not column or any(references.columns_in(value) or isinstance(value, tree.Call) for value in values):
        return predicate
    described = nodes.description(column)
    is_text = described.unsized_type in ("text", "varchar", "character varying")
    # In an array, a bare string would be text, whatever the column.
    has_string = any(isinstance(value, tree.Literal) and value.is_string for value in values)
    if described.domain or not (is_text or (described.is_integer and not has_string)):
        return predicate
    return nodes.equal(compared, nodes.call("ANY", _hidden(nodes.array(values, ""))))


def _hidden(value: Node) -> Node:
    return nodes.case((nodes.is_not_null(tree.Parameter(1)), value))


def _found_otherwise(branch: Branch, aliases: Collection[str], coarse: str | None) -> Branch:
    """Keeps a cached plan from finding the rows of some tables by their coarse column."""
    avoided = [{(alias, coarse)} for alias in aliases]
    predicates = (
        _hidden(predicate) if references.columns_in(predicate).keys() in avoided else predicate
        for predicate in branch.where
    )
    return replace(branch, where=tuple(predicates))


def _terms_array(outputs: Sequence[Output]) -> Node:
    def term(position: int, output: Output) -> Node:
        node = derivations.term(position)
        return nodes.plain_text(nodes.cast(output.canonical(node) if output.canonical else node, "text"))

    return nodes.array([term(*pair) for pair in enumerate(outputs)], "text")


def _by_answer(plan: Plan, rows: Node) -> Node:
    outputs = {
        "terms": _terms_array(plan.outputs),
        "derivations": derivations.collected(),
        "lone_prob": derivations.lone_weight(),
        "count": nodes.count_rows(),
    }
    aggregates = [nodes.named(node, name) for name, node in outputs.items()]
    return derivations.by_answer(rows, len(plan.outputs), aggregates)


def _limited(queries: Sequence[Node]) -> Node:
    limited = nodes.select([nodes.star()], [nodes.subquery(nodes.union_all(queries), "deltas")])
    return replace(limited, limit=nodes.parameter(2, "int8"))


def is_changed(fact: Fact) -> Node:
    return nodes.equal(fact.indexed_id or fact.id, nodes.call("ANY", nodes.parameter(1, "int8[]")))


def present_facts(table: Branch, *, has_repeats: bool = False) -> Node:
    """Rows (id, prob) for those of the changed facts that one use of a table has."""
    (fact,) = table.facts
    outputs = [nodes.named(fact.id, "id"), nodes.named(fact.prob, "prob")]
    changed = [*table.predicates, is_changed(fact), *fact.look_ups]
    return nodes.select(outputs, table.sources, changed, group_by=[nodes.number(1)] if has_repeats else None)


def _deltas(branch: Branch) -> Iterator[Branch]:
    """A join for each pattern, as the first to match a changed fact, so that no derivation is found twice."""
    for position, fact in enumerate(branch.facts):
        earlier = (nodes.negate(is_changed(other)) for other in branch.facts[:position])
        yield branch.also(is_changed(fact), *fact.look_ups, *earlier)
    if not branch.facts:
        yield branch.also(nodes.false())


def _touching(enclosing: Branch, branch: Branch) -> Iterator[Branch]:
    """Joins that reach from a branch to a changed fact, however deep in its conditions."""
    enclosing = enclosing.then(Branch(branch.sources, where=branch.predicates))
    yield from map(enclosing.then, _deltas(Branch(facts=branch.facts)))
    for condition in branch.conditions:
        for inner in condition.branches:
            yield from _touching(enclosing, inner)


def _answers_through_facts(plan: Plan) -> Node:
    joins = [join.select(derivations.terms(b)) for b in _for_look_ups(plan) for join in _touching(Branch(), b)]
    outputs = [nodes.named(_terms_array(plan.outputs), "terms"), nodes.named(nodes.count_rows(), "count")]
    return derivations.by_answer(_limited(joins), len(plan.outputs), outputs)


def _by_group(plan: Plan, coarse: str | None) -> tuple[Node, Node] | None:
    """For a query whose answers are each about one group: the answers of the groups that changes touch, and of $1's.

    A group's outcomes are all that any probabilities could give, so a fact that goes brings no new answer.
    """
    found = group_by.alone_in(plan)
    places = group_by.key_places(plan, found) if found else None
    if not found or places is None or any(b.lineage for each in found.plan.branches for b in each.with_nested()):
        return None

    branches = _for_look_ups(found.plan)

    def of_groups(keys: Node) -> Node:
        once = nodes.select(
            derivations.term_columns(len(places)), [keys], group_by=derivations.term_columns(len(places))
        )
        inputs = [b for each in branches for b in _with_terms(each, nodes.subquery(once, "k"), coarse, len(places))]
        narrowed = replace(found, plan=replace(found.plan, branches=inputs, groups_conditions=False))
        source = (found if found.is_total else narrowed).branch()
        return _by_answer(plan, derivations.listed(group_by.in_place_of(plan, source)))

    touched = [join.select(derivations.terms(b)[: len(places)]) for b in branches for join in _touching(Branch(), b)]
    return of_groups(nodes.subquery(nodes.union_all(touched), "k")), of_groups(_wanted(plan.outputs, places))


def _wanted(outputs: Sequence[Output], places: Sequence[int] | None = None) -> Node:
    """A source with some terms of the answers $1, which are the text forms of their arrays of terms."""
    terms = nodes.cast(nodes.column(None, "k"), "text[]")
    columns = [
        nodes.named(
            nodes.cast(nodes.element(terms, place + 1), "text" if outputs[place].is_text_form else outputs[place].type),
            f"v{n}",
        )
        for n, place in enumerate(range(len(outputs)) if places is None else places, 1)
    ]
    listed = nodes.named(nodes.call("unnest", nodes.parameter(1, "text[]")), "k")
    return nodes.subquery(nodes.fence(nodes.select(columns, [listed])), "k")


def _with_terms(branch: Branch, keys: Node, coarse: str | None, width: int | None = None) -> Iterator[Branch]:
    """The branch, for just the rows whose first outputs are those of a row of `keys`."""

    def guarded(value: Node) -> Node:
        is_harmless = references.plain_column(value) or references.is_null_constant(value)
        return value if is_harmless else nodes.guarded(value, branch.where)

    pairs = [(guarded(value), derivations.term(n, "k")) for n, value in enumerate(branch.outputs[:width])]
    branch = replace(branch, sources=(keys, *branch.sources))
    branch = branch.also(*(nodes.is_absent(wanted) for value, wanted in pairs if references.is_null_constant(value)))
    pairs = [pair for pair in pairs if not references.is_null_constant(pair[0])]
    matched = [references.key_of(column) for value, _ in pairs if (column := references.plain_column(value))]
    found = _found_otherwise(branch, [alias for alias, name in matched if name != coarse], coarse)
    yield found.also(*(nodes.equal(*pair) for pair in pairs))
    # No index serves a comparison that allows for NULL, so that join runs only for the answers that have one.
    if nullable := [wanted for value, wanted in pairs if references.may_be_null(value)]:
        has_null = nodes.any_of(map(nodes.is_absent, nullable))
        same = (
            nodes.binary(Operator.NOT_DISTINCT if references.may_be_null(pair[0]) else Operator.EQ, *pair)
            for pair in pairs
        )
        yield branch.also(nodes.exists(nodes.select([], [keys], [has_null])), has_null, *same)
