"""The last statement of a staged query: a row for each answer, with its exact probability or its packed derivations.

Solving, the threshold and LIMIT are left to happi_pg.engine.queries.stages.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from happi_pg.planning import derivations, estimates, order_by
from happi_pg.planning.compiled import Finish, Form, LastColumn, Options, Shortcut, StagedQuery
from happi_pg.planning.estimates import EXACT, PACKED
from happi_pg.planning.plans import Plan
from happi_pg.planning.staging import lifting
from happi_pg.planning.syntax import nodes
from happi_pg.planning.syntax.tree import Node, Operator, Select


def of_estimates(plan: Plan, options: Options, rows: Select, finish: Finish, *, has_rank: bool = True) -> StagedQuery:
    """`rows` are as those of `estimates.easy`. $1 is the threshold."""
    exact = nodes.column("a", EXACT)
    reaches = nodes.binary(Operator.GTE, exact, nodes.parameter(1, "float8"))
    may_pass = nodes.call("coalesce", nodes.all_of([estimates.is_positive(exact), reaches]), nodes.true())
    unsolved = nodes.case((nodes.is_null(exact), nodes.column("a", PACKED)))
    outputs = {LastColumn.EXACT: exact, LastColumn.PACKED: unsolved}
    return _staged(plan, options, finish, nodes.fence(rows), outputs, [may_pass], has_rank=has_rank)


def of_traces(plan: Plan, options: Options, finish: Finish, context: Node, matches: Sequence[Node]) -> StagedQuery:
    rows = order_by.grouped(plan, [nodes.named(derivations.collected(), PACKED)])
    outputs = {
        LastColumn.PACKED: nodes.column("a", PACKED),
        LastColumn.TRACE_CONTEXT: nodes.cast(context, "text"),
        LastColumn.IS_MATCH: nodes.all_of(matches),
    }
    return _staged(plan, options, finish, rows, outputs, [], has_rank=True)


def _staged(
    plan: Plan,
    options: Options,
    finish: Finish,
    rows: Node,
    outputs: Mapping[LastColumn, Node],
    predicates: Sequence[Node],
    *,
    has_rank: bool,
) -> StagedQuery:
    names, values = [output.name for output in plan.outputs], estimates.answer_columns(plan)
    types = [output.type for output in plan.outputs]
    if options.form is Form.STAGES_WITH_JSON:
        names, values, types = ["answer"], [plan.answer(values)], ["jsonb"]
    shown = [nodes.named(value, f"c{n}") for n, value in enumerate(values)]
    shown += [nodes.named(value, column.value) for column, value in outputs.items()]
    keys = order_by.sort_keys(plan, "a", has_rank)
    order = nodes.order(keys) if keys else None
    if plan.keeps_ties:
        shown.append(nodes.named(nodes.window(nodes.call("rank"), order=order), LastColumn.RANK.value))
    last = replace(nodes.select(shown, [nodes.subquery(rows, "a")], predicates), order=order)
    stages, statements = lifting.lift(plan, [last, *_limit_query(plan)])
    return StagedQuery(
        stages,
        statements[0],
        limit=statements[1] if plan.limit_clause else None,
        keeps_ties=plan.keeps_ties,
        columns=tuple(names),
        finish=finish,
        method=options.method,
        tries_small_answers=options.uses(Shortcut.SMALL_ANSWERS),
        types=types,
    )


def _limit_query(plan: Plan) -> list[Node]:
    """Gives the values of LIMIT and OFFSET, if there are any. Its third column only has PostgreSQL check them."""
    clause = plan.limit_clause
    if not clause:
        return []
    one_row = replace(nodes.select([nodes.number(1)]), order=nodes.order([(nodes.number(1), "")]))
    outputs = {
        "count": nodes.cast(clause.count or nodes.null(), "int8"),
        "offset": nodes.cast(clause.offset or nodes.null(), "int8"),
        "checked": nodes.subquery(nodes.followed_by(one_row, clause)),
    }
    return [nodes.select([nodes.named(value, name) for name, value in outputs.items()])]
