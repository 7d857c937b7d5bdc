"""Chooses how SQL gets each answer's probability: by a safe plan, by adding up outcomes, or by listing its lineage."""

from __future__ import annotations

from dataclasses import replace

from happi_pg.packing import SAMPLED, mark
from happi_pg.planning import derivations, group_by, join_minimisation, order_by, safe_plans, semi_joins
from happi_pg.planning.branches import Branch
from happi_pg.planning.compiled import Options, Shortcut, Wanted
from happi_pg.planning.plans import Plan
from happi_pg.planning.syntax import arithmetic, nodes
from happi_pg.planning.syntax.tree import Node, Operator, Select

# The probability where it is exact at once, and otherwise the packed derivations.
EXACT, PACKED = "_exact", "_packed"


def by_safe_plan(plan: Plan, branch: Branch) -> Select:
    prob = nodes.named(arithmetic.all_hold([fact.prob for fact in branch.facts]), "prob")
    rows = nodes.fence(branch.select([*derivations.terms(branch), prob]))
    outputs = [
        nodes.named(nodes.call("happi._tidy", nodes.column(None, "prob")), EXACT),
        nodes.named(nodes.cast(nodes.null(), "bytea"), PACKED),
    ]
    source = nodes.subquery(order_by.sorted_before_limit(plan, rows), "s")
    return nodes.select([*derivations.term_columns(len(branch.outputs)), *outputs], [source])


def _by_listing(plan: Plan, options: Options) -> Select:
    def exact(lone: Node, packed: Node) -> Node:
        attempts = [lone] if options.uses(Shortcut.LONE_DERIVATIONS) else []
        if options.uses(Shortcut.SMALL_ANSWERS) and not options.is_staged:
            attempts.append(derivations.solved_if_easy(packed))
        return nodes.named(nodes.call("coalesce", nodes.cast(nodes.null(), "float8"), *attempts), EXACT)

    lone, packed = derivations.lone_weight(), derivations.collected()
    if not order_by.is_limited_lazily(plan):
        return order_by.grouped(plan, [exact(lone, packed), nodes.named(packed, PACKED)])
    rows = order_by.grouped(plan, [nodes.named(lone, "_lone"), nodes.named(packed, PACKED)])
    outputs = [nodes.star(), exact(nodes.column(None, "_lone"), nodes.column(None, PACKED))]
    return nodes.fence(nodes.select(outputs, [nodes.subquery(order_by.sorted_before_limit(plan, rows), "o")]))


def _by_adding_outcomes(plan: Plan, options: Options) -> Select | None:
    """Where each answer is about one group, whose outcomes exclude each other."""
    found = group_by.alone_in(plan)
    if not found or plan.is_ranked or group_by.key_places(plan, found) is None:
        return None
    if not (options.is_sampled or options.uses(Shortcut.SAFE_PLANS)):
        return None
    wanted = Wanted.QUICK_PROBABILITIES if options.uses(Shortcut.SMALL_ANSWERS) else Wanted.PROBABILITIES
    if options.is_sampled:
        wanted = Wanted.SAMPLED_COUNTS
    branch, total = group_by.in_place_of(plan, found.branch(wanted)), nodes.call("sum", nodes.column(None, "prob"))
    exact, packed = (
        nodes.call("happi._tidy", nodes.call("least", total, nodes.number(1))),
        nodes.cast(nodes.null(), "bytea"),
    )
    if options.is_sampled:
        hits = nodes.call("int8send", nodes.cast(total, "int8"))
        exact, packed = (
            nodes.cast(nodes.null(), "float8"),
            nodes.concatenate([hits, nodes.constant_bytes(mark(SAMPLED)[8:])]),
        )
    rows = branch.select([*derivations.terms(branch), nodes.column(found.alias, "prob")])
    outputs = [nodes.named(exact, EXACT), nodes.named(packed, PACKED)]
    return order_by.sorted_before_limit(plan, derivations.by_answer(rows, len(plan.outputs), outputs))


def _joins_at_most_one(plan: Plan) -> bool:
    return all(len(branch.conditions) <= 1 for branch in plan.branches[0].with_nested())


def _minimised(branch: Branch, options: Options) -> Branch:
    return join_minimisation.minimise(branch) if options.uses(Shortcut.MINIMISING) else branch


def lifted_join(plan: Plan, options: Options) -> tuple[Branch | None, bool]:
    if not options.uses(Shortcut.SAFE_PLANS) or len(plan.branches) > 1 or plan.is_ranked:
        return None, False
    return safe_plans.lift(_minimised(semi_joins.unnest_all(plan.branches[0]), options), plan)


def easy(plan: Plan, options: Options) -> tuple[Select, bool]:
    """A row for each answer, with its terms, EXACT and PACKED, and whether all are exact."""
    rows, are_exact = _by_best_plan(plan, options)
    if options.is_sampled:
        rows = replace(rows, sources=tuple(map(group_by.with_sampled_outcomes, rows.sources)))
    return rows, are_exact


def _by_best_plan(plan: Plan, options: Options) -> tuple[Select, bool]:
    if added := _by_adding_outcomes(plan, options):
        return added, False
    lifted, is_safe = lifted_join(plan, options)
    if lifted and is_safe:
        return by_safe_plan(plan, lifted), True
    return _by_listing(replace(plan, branches=branches_to_list(plan, options, lifted)), options), False


def branches_to_list(plan: Plan, options: Options, lifted: Branch | None) -> list[Branch]:
    """`lifted` is the plan's one branch with its safe parts computed in SQL, if there is such a branch."""
    if lifted and lifted.is_plain and _joins_at_most_one(plan):
        return [lifted]
    return [_minimised(branch, options) for branch in semi_joins.unnest_lone_conditions(plan).branches]


def is_positive(value: Node) -> Node:
    return nodes.binary(Operator.GT, value, nodes.number(0))


def answer_columns(plan: Plan) -> list[Node]:
    return [output.typed(derivations.term(position)) for position, output in enumerate(plan.outputs)]
