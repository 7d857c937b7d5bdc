"""The statements that give a plan's answers with their probabilities or their provenance."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from enum import Enum
from typing import NamedTuple

from happi_pg import naming
from happi_pg.errors import Unsupported
from happi_pg.planning import (
    derivations,
    estimates,
    group_by,
    order_by,
    star_joins,
)
from happi_pg.planning.branches import Branch
from happi_pg.planning.compiled import ON_WORKERS, Compiled, Finish, Options, Shortcut, Wanted
from happi_pg.planning.estimates import EXACT, PACKED, is_positive
from happi_pg.planning.plans import Output, Plan
from happi_pg.planning.staging import last_stage, ungrouped
from happi_pg.planning.syntax import nodes
from happi_pg.planning.syntax.nodes import Node
from happi_pg.planning.syntax.tree import Operator

# What happi._solve makes of the packed derivations.
_SOLVED = "_solved"
_KEPT = "_kept"
# Gives the predicates on an answer's columns that keep it in a trace.
Matches = Callable[[Sequence[Node]], Sequence[Node]]


class _Part(Enum):
    """The places in the array that happi._solve gives."""

    PROB = 1
    PROB_LOW = 2
    PROB_HIGH = 3


class _Solved(NamedTuple):
    # Has the alias "a", and a row for each answer.
    source: Node
    are_exact: bool


def _solved_by_workers(plan: Plan, options: Options, threshold: Node) -> _Solved:
    plan = star_joins.left_in_place(plan)
    lifted, is_safe = estimates.lifted_join(plan, options)
    packed, unknown = derivations.collected(), nodes.cast(nodes.null(), "float8")
    if lifted and is_safe:
        answers, other = (
            estimates.by_safe_plan(plan, lifted),
            nodes.named(nodes.cast(nodes.null(), "float8[]"), _SOLVED),
        )
    else:
        attempts = (
            [derivations.lone_weight(), derivations.solved_if_easy(packed)]
            if options.uses(Shortcut.SMALL_ANSWERS)
            else []
        )
        easy = nodes.call("coalesce", unknown, *attempts)
        easy = nodes.call("nullif", nodes.array([easy], ""), nodes.array([unknown], ""))
        hard = nodes.call("happi._bounded", packed, nodes.text(options.for_workers or ""), threshold)
        rows = nodes.union_all(list(map(derivations.listed, plan.branches)))
        answers = derivations.by_answer(
            rows, len(plan.outputs), [nodes.named(nodes.call("coalesce", easy, hard), _SOLVED)]
        )
        other = nodes.named(unknown, EXACT)
    rows = nodes.select([nodes.star(), other], [nodes.subquery(answers, ON_WORKERS)])
    return _Solved(nodes.subquery(rows, "a"), is_safe)


def _solved(plan: Plan, options: Options, threshold: Node, *, single: bool = False) -> _Solved:
    if not single and star_joins.is_for_workers(plan, options):
        return _solved_by_workers(plan, options, threshold)
    easy, is_safe = estimates.easy(plan, options)
    arguments = nodes.column(None, PACKED), nodes.text(options.method), nodes.boolean(single), threshold
    solved = nodes.call(
        "coalesce", nodes.call("happi._solve", *arguments), nodes.cast(nodes.call("happi._fail"), "float8[]")
    )
    solved = nodes.case((nodes.is_null(nodes.column(None, EXACT)), solved))
    solved = nodes.cast(nodes.null(), "float8[]") if is_safe else solved
    rows = nodes.fence(nodes.select([nodes.star(), nodes.named(solved, _SOLVED)], [nodes.subquery(easy, "g")]))
    return _Solved(nodes.subquery(rows, "a"), is_safe)


def _result(part: _Part) -> Node:
    """happi._solve leaves out the bounds of an exact probability."""
    solved = nodes.column(None, _SOLVED)
    elements = [nodes.element(solved, each.value) for each in dict.fromkeys([part, _Part.PROB])]
    return nodes.call("coalesce", nodes.column(None, EXACT), *elements)


def _reaches(part: _Part, threshold: Node) -> Node:
    return nodes.binary(Operator.GTE, _result(part), threshold)


def _with_probabilities(shown: Sequence[Node]) -> list[Node]:
    return [*shown, *(nodes.named(_result(part), part.name.lower()) for part in _Part)]


def _solved_answers(plan: Plan, outputs: Sequence[Node], source: Node, *predicates: Node) -> Node:
    statement = nodes.select(outputs, [source], [is_positive(_result(_Part.PROB_HIGH)), *predicates])
    return order_by.sorted_and_limited(plan, statement, "a", is_sorted=order_by.is_limited_lazily(plan))


def _with_straddlers_counted(
    plan: Plan, options: Options, outputs: Sequence[Node], threshold: Node, *predicates: Node
) -> tuple[Plan, Node]:
    """Keeps the answers that reach the threshold, and warns of those left out whose bounds straddle it.

    WITH _kept AS (SELECT … WHERE CASE WHEN prob >= t THEN true WHEN prob_high >= t THEN happi._count_straddling() END)
    SELECT * FROM _kept WHERE (SELECT happi._report_straddling(count(*), t) FROM _kept)
    """
    is_by_workers = star_joins.is_for_workers(plan, options)
    source, are_exact = _solved(plan, options, threshold)
    if are_exact:
        # Nothing can straddle, and counting would rule out a parallel plan.
        return plan, _solved_answers(plan, outputs, source, _reaches(_Part.PROB, threshold), *predicates)
    if is_by_workers:
        # Citus would send the counting to its workers, but for this fence.
        source = nodes.subquery(
            nodes.fence(nodes.select([nodes.star()], [source], [_reaches(_Part.PROB_HIGH, threshold)])), "a"
        )
    is_kept = nodes.case(
        (_reaches(_Part.PROB, threshold), nodes.true()),
        (_reaches(_Part.PROB_HIGH, threshold), nodes.call("happi._count_straddling")),
    )
    kept, source = _solved_answers(plan, outputs, source, is_kept, *predicates), nodes.table(None, _KEPT, "k")
    report = nodes.select([nodes.call("happi._report_straddling", nodes.count_rows(), threshold)], [source])
    statement = nodes.select([nodes.star()], [source], [nodes.subquery(report)])
    return replace(plan, shared=[*plan.shared, (_KEPT, kept)]), statement


def answers(plan: Plan, options: Options) -> Compiled:
    """Rows of the type happi._answer. $1 is the threshold.

    Without LIMIT or OFFSET, those whose bounds straddle it are among them, for the caller to count and leave out.
    """
    if options.is_staged:
        staged = last_stage.of_estimates(plan, options, estimates.easy(plan, options)[0], Finish.BOUNDS)
        return staged._replace(ungrouped=ungrouped.statement(plan, options))
    answer, threshold = plan.answer(estimates.answer_columns(plan)), nodes.parameter(1, "float8")
    solved = [*_with_probabilities([answer]), nodes.cast(nodes.null(), "bytea")]
    if plan.limit_clause:
        plan, statement = _with_straddlers_counted(plan, options, solved, threshold)
        return plan.to_sql(statement)
    if not options.leaves_hard_answers or star_joins.is_for_workers(plan, options):
        return plan.to_sql(
            _solved_answers(
                plan, solved, _solved(plan, options, threshold).source, _reaches(_Part.PROB_HIGH, threshold)
            )
        )
    prob, unbounded = nodes.column(None, EXACT), nodes.cast(nodes.null(), "float8")
    passes = nodes.all_of([is_positive(prob), nodes.binary(Operator.GTE, prob, threshold)])
    outputs = [answer, prob, unbounded, unbounded, nodes.case((nodes.is_null(prob), nodes.column(None, PACKED)))]
    source = nodes.subquery(nodes.fence(estimates.easy(plan, options)[0]), "a")
    statement = nodes.select(outputs, [source], [nodes.call("coalesce", passes, nodes.true())])
    return plan.to_sql(order_by.sorted_and_limited(plan, statement, "a"))


def typed_answers(plan: Plan, options: Options, threshold: float, *predicates: Node) -> str:
    """The same with a column for each output, for people to read and keep."""
    names = naming.beside_probabilities([output.name for output in plan.outputs])
    shown = [nodes.named(node, name) for node, name in zip(estimates.answer_columns(plan), names, strict=True)]
    least = nodes.cast(nodes.number(threshold), "float8")
    if threshold > 0:
        plan, statement = _with_straddlers_counted(plan, options, _with_probabilities(shown), least, *predicates)
    else:
        statement = _solved_answers(plan, _with_probabilities(shown), _solved(plan, options, least).source, *predicates)
    return plan.to_sql(statement, pretty=True)


def probability(plan: Plan, options: Options) -> Compiled:
    """For a plan without outputs: its probability in one row, or no row if that is 0."""
    if options.is_staged:
        return last_stage.of_estimates(plan, options, estimates.easy(plan, options)[0], Finish.SINGLE_NUMBER)
    statement = nodes.select([_result(_Part.PROB)], [_solved(plan, options, nodes.number(0), single=True).source])
    return plan.to_sql(order_by.sorted_and_limited(plan, statement, "a"))


def expected(plan: Plan, options: Options) -> Compiled:
    """Rows (answer, prob), one for each group. A grouping must have been made for expected values."""
    found, answer = group_by.alone_in(plan), plan.answer(estimates.answer_columns(plan))
    if found and found.averages is not None:
        branch = group_by.in_place_of(plan, found.branch(Wanted.EXPECTED_VALUES, is_staged=options.is_staged))
        if options.is_staged:
            exact, packed = nodes.column(found.alias, "prob"), nodes.column(found.alias, "unsolved")
            groups = branch.select([*derivations.terms(branch), nodes.named(exact, EXACT), nodes.named(packed, PACKED)])
            return last_stage.of_estimates(plan, options, groups, Finish.SINGLE_NUMBER, has_rank=False)
        rows = nodes.subquery(
            nodes.fence(branch.select([*derivations.terms(branch), nodes.column(found.alias, "prob")])), "a"
        )
        statement = nodes.select(
            [answer, nodes.column(None, "prob")], [rows], [is_positive(nodes.column(None, "prob"))]
        )
        return plan.to_sql(order_by.sorted_and_limited(plan, statement, "a", has_rank=False))
    sources = (source for branch in plan.branches for inner in branch.with_nested() for source in inner.sources)
    if any(map(group_by.has_aggregates, [*sources, *(query for _, query in plan.shared)])):
        raise Unsupported(
            "an expected value is not supported for an aggregate that is not the outermost query's own",
            hint="Aggregate in the outermost SELECT, or ask for the distribution.",
        )
    if options.is_staged:
        return last_stage.of_estimates(plan, options, estimates.easy(plan, options)[0], Finish.SINGLE_NUMBER)
    statement = nodes.select(
        [answer, _result(_Part.PROB)],
        [_solved(plan, options, nodes.number(0), single=True).source],
        [is_positive(_result(_Part.PROB))],
    )
    return plan.to_sql(order_by.sorted_and_limited(plan, statement, "a", is_sorted=order_by.is_limited_lazily(plan)))


def derivation_rows(plan: Plan) -> str:
    """The outputs of each derivation, then its packed form as a part of another."""
    selects = [b.select([*b.outputs, derivations.packed_facts(b)]) for b in order_by.decorrelated(plan, plan.branches)]
    return plan.to_sql(nodes.union_all(selects))


def matching(branch: Branch, outputs: Sequence[Output], matches: Matches) -> Branch:
    return branch.also(*matches([output.typed(node) for output, node in zip(outputs, branch.outputs, strict=False)]))


def traces(plan: Plan, options: Options, finish: Finish, context: Node, matches: Matches) -> Compiled:
    """Rows (answer, provenance). `context` says what the facts are: the graph's name, or a jsonb of the tables."""
    if not plan.limit_clause:
        branches = [matching(branch, plan.outputs, matches) for branch in plan.branches]
        plan = replace(plan, branches=branches, groups_conditions=not matches(estimates.answer_columns(plan)))
    if options.is_staged:
        return last_stage.of_traces(plan, options, finish, context, matches(estimates.answer_columns(plan)))
    function = "happi._traced" if finish is Finish.TRACE_OF_GRAPH else "happi._traced_rows"
    traced, provenance = nodes.call(function, derivations.collected(), context), nodes.column(None, "provenance")
    every = nodes.select(
        [*derivations.term_columns(len(plan.outputs)), provenance],
        [nodes.subquery(order_by.grouped(plan, [nodes.named(traced, "provenance")]), "a")],
        [nodes.is_not_null(provenance)],
    )
    source = nodes.subquery(order_by.sorted_and_limited(plan, every, "a"), "t")
    return plan.to_sql(
        nodes.select(
            [plan.answer(estimates.answer_columns(plan)), provenance], [source], matches(estimates.answer_columns(plan))
        )
    )
