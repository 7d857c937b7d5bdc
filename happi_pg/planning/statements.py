"""The statements that give a plan's answers with their probabilities or their provenance."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from happi_pg import naming
from happi_pg.errors import Unsupported
from happi_pg.packing import SAMPLED, mark
from happi_pg.planning import derivations, group_by, join_minimisation, order_by, safe_plans, semi_joins, star_joins
from happi_pg.planning.branches import Branch
from happi_pg.planning.compiled import ON_WORKERS, Options
from happi_pg.planning.plans import Plan
from happi_pg.planning.syntax import arithmetic, nodes
from happi_pg.planning.syntax.nodes import Node
from happi_pg.planning.syntax.tree import Operator, Select

# The probability where it is exact at once, and otherwise the packed derivations and what happi._solve makes of them.
_EXACT, _PACKED, _SOLVED = "_exact", "_packed", "_solved"
_KEPT = "_kept"


class _Estimates(NamedTuple):
    # Has the alias "a", and a row for each answer.
    source: Node
    are_exact: bool


def _safe_estimates(plan: Plan, branch: Branch) -> Select:
    prob = nodes.named(arithmetic.all_hold([fact.prob for fact in branch.facts]), "prob")
    rows = nodes.fence(branch.select([*derivations.terms(branch), prob]))
    outputs = [
        nodes.named(nodes.call("happi._tidy", nodes.column(None, "prob")), _EXACT),
        nodes.named(nodes.cast(nodes.null(), "bytea"), _PACKED),
    ]
    source = nodes.subquery(order_by.sorted_before_limit(plan, rows), "s")
    return nodes.select([*derivations.term_columns(len(branch.outputs)), *outputs], [source])


def _listed_estimates(plan: Plan, options: Options) -> Select:
    def exact(lone: Node, packed: Node) -> Node:
        small = derivations.solved_if_easy(packed)
        attempts = [lone] * options.uses("lone_derivations") + [small] * options.uses("small_answers")
        return nodes.named(nodes.call("coalesce", nodes.cast(nodes.null(), "float8"), *attempts), _EXACT)

    lone, packed = derivations.lone_weight(), derivations.collected()
    if not order_by.is_limited_lazily(plan):
        return order_by.grouped(plan, [exact(lone, packed), nodes.named(packed, _PACKED)])
    rows = order_by.grouped(plan, [nodes.named(lone, "_lone"), nodes.named(packed, _PACKED)])
    outputs = [nodes.star(), exact(nodes.column(None, "_lone"), nodes.column(None, _PACKED))]
    return nodes.fence(nodes.select(outputs, [nodes.subquery(order_by.sorted_before_limit(plan, rows), "o")]))


def _added_outcomes(plan: Plan, options: Options) -> Select | None:
    """Where each answer is about one group, whose outcomes exclude each other."""
    found = group_by.alone_in(plan)
    is_sampled = options.method == "sample"
    if not found or plan.is_ranked or group_by.key_places(plan, found) is None:
        return None
    if not (is_sampled or options.uses("safe_plans")):
        return None
    wanted = "sampled" if is_sampled else "quickly" if options.uses("small_answers") else "exactly"
    branch, total = group_by.in_place_of(plan, found.branch(wanted)), nodes.call("sum", nodes.column(None, "prob"))
    exact, packed = (
        nodes.call("happi._tidy", nodes.call("least", total, nodes.number(1))),
        nodes.cast(nodes.null(), "bytea"),
    )
    if is_sampled:
        hits = nodes.call("int8send", nodes.cast(total, "int8"))
        exact, packed = (
            nodes.cast(nodes.null(), "float8"),
            nodes.concatenate([hits, nodes.constant_bytes(mark(SAMPLED)[8:])]),
        )
    rows = branch.select([*derivations.terms(branch), nodes.column(found.alias, "prob")])
    outputs = [nodes.named(exact, _EXACT), nodes.named(packed, _PACKED)]
    return order_by.sorted_before_limit(plan, derivations.by_answer(rows, len(plan.outputs), outputs))


def _joins_at_most_one(plan: Plan) -> bool:
    return all(len(branch.conditions) <= 1 for branch in plan.branches[0].with_nested())


def _minimised(branch: Branch, options: Options) -> Branch:
    return join_minimisation.minimise(branch) if options.uses("minimising") else branch


def _lifted(plan: Plan, options: Options) -> tuple[Branch | None, bool]:
    if not options.uses("safe_plans") or len(plan.branches) > 1 or plan.is_ranked:
        return None, False
    return safe_plans.lift(_minimised(semi_joins.all_joined(plan.branches[0]), options), plan)


def _easy_estimates(plan: Plan, options: Options) -> tuple[Select, bool]:
    """A row for each answer, and whether all are exact."""
    rows, are_exact = _estimates_by_best_plan(plan, options)
    if options.method == "sample":
        rows = replace(rows, sources=tuple(map(group_by.with_sampled_outcomes, rows.sources)))
    return rows, are_exact


def _estimates_by_best_plan(plan: Plan, options: Options) -> tuple[Select, bool]:
    if added := _added_outcomes(plan, options):
        return added, False
    lifted, is_safe = _lifted(plan, options)
    if lifted and is_safe:
        return _safe_estimates(plan, lifted), True
    if lifted and lifted.is_plain and _joins_at_most_one(plan):
        return _listed_estimates(replace(plan, branches=[lifted]), options), False
    branches = [_minimised(branch, options) for branch in semi_joins.lone_ones_joined(plan).branches]
    return _listed_estimates(replace(plan, branches=branches), options), False


def _estimates_by_workers(plan: Plan, options: Options, threshold: Node) -> _Estimates:
    plan = star_joins.left_in_place(plan)
    lifted, is_safe = _lifted(plan, options)
    packed, unknown = derivations.collected(), nodes.cast(nodes.null(), "float8")
    if lifted and is_safe:
        answers, other = _safe_estimates(plan, lifted), nodes.named(nodes.cast(nodes.null(), "float8[]"), _SOLVED)
    else:
        attempts = [derivations.lone_weight(), derivations.solved_if_easy(packed)] * options.uses("small_answers")
        easy = nodes.call("coalesce", unknown, *attempts)
        easy = nodes.call("nullif", nodes.array([easy], ""), nodes.array([unknown], ""))
        hard = nodes.call("happi._bounded", packed, nodes.text(options.for_workers or ""), threshold)
        rows = nodes.union_all(list(map(derivations.listed, plan.branches)))
        answers = derivations.by_answer(
            rows, len(plan.outputs), [nodes.named(nodes.call("coalesce", easy, hard), _SOLVED)]
        )
        other = nodes.named(unknown, _EXACT)
    rows = nodes.select([nodes.star(), other], [nodes.subquery(answers, ON_WORKERS)])
    return _Estimates(nodes.subquery(rows, "a"), is_safe)


def _estimates(plan: Plan, options: Options, threshold: Node, *, single: bool = False) -> _Estimates:
    if not single and star_joins.is_for_workers(plan, options):
        return _estimates_by_workers(plan, options, threshold)
    easy, is_safe = _easy_estimates(plan, options)
    arguments = nodes.column(None, _PACKED), nodes.text(options.method), nodes.boolean(single), threshold
    solved = nodes.call(
        "coalesce", nodes.call("happi._solve", *arguments), nodes.cast(nodes.call("happi._fail"), "float8[]")
    )
    solved = nodes.case((nodes.is_null(nodes.column(None, _EXACT)), solved))
    solved = nodes.cast(nodes.null(), "float8[]") if is_safe else solved
    rows = nodes.fence(nodes.select([nodes.star(), nodes.named(solved, _SOLVED)], [nodes.subquery(easy, "g")]))
    return _Estimates(nodes.subquery(rows, "a"), is_safe)


def _result(position: int) -> Node:
    """1 is the probability, and 2 and 3 are its bounds, which happi._solve leaves out if it is exact."""
    solved = nodes.column(None, _SOLVED)
    elements = [nodes.element(solved, at) for at in dict.fromkeys([position, 1])]
    return nodes.call("coalesce", nodes.column(None, _EXACT), *elements)


def is_positive(value: Node) -> Node:
    return nodes.binary(Operator.GT, value, nodes.number(0))


def _columns(plan: Plan) -> list[Node]:
    return [output.typed(derivations.term(position)) for position, output in enumerate(plan.outputs)]


def _reaches(position: int, threshold: Node) -> Node:
    return nodes.binary(Operator.GTE, _result(position), threshold)


def _with_probabilities(shown: Sequence[Node]) -> list[Node]:
    names = "prob", "prob_low", "prob_high"
    return [*shown, *(nodes.named(_result(position), name) for position, name in enumerate(names, 1))]


def _solved_answers(plan: Plan, outputs: Sequence[Node], estimates: Node, *tests: Node) -> Node:
    statement = nodes.select(outputs, [estimates], [is_positive(_result(3)), *tests])
    return order_by.arranged(plan, statement, "a", is_sorted=order_by.is_limited_lazily(plan))


def _with_straddlers_counted(
    plan: Plan, options: Options, outputs: Sequence[Node], threshold: Node, *tests: Node
) -> tuple[Plan, Node]:
    """Keeps the answers that reach the threshold, and warns of those left out whose bounds straddle it.

    WITH _kept AS (SELECT … WHERE CASE WHEN prob >= t THEN true WHEN prob_high >= t THEN happi._count_straddling() END)
    SELECT * FROM _kept WHERE (SELECT happi._report_straddling(count(*), t) FROM _kept)
    """
    is_by_workers = star_joins.is_for_workers(plan, options)
    estimates, are_exact = _estimates(plan, options, threshold)
    if are_exact:
        # Nothing can straddle, and counting would rule out a parallel plan.
        return plan, _solved_answers(plan, outputs, estimates, _reaches(1, threshold), *tests)
    if is_by_workers:
        # Citus would send the counting to its workers, but for this fence.
        estimates = nodes.subquery(
            nodes.fence(nodes.select([nodes.star()], [estimates], [_reaches(3, threshold)])), "a"
        )
    is_kept = nodes.case(
        (_reaches(1, threshold), nodes.true()), (_reaches(3, threshold), nodes.call("happi._count_straddling"))
    )
    kept, source = _solved_answers(plan, outputs, estimates, is_kept, *tests), nodes.table(None, _KEPT, "k")
    report = nodes.select([nodes.call("happi._report_straddling", nodes.count_rows(), threshold)], [source])
    statement = nodes.select([nodes.star()], [source], [nodes.subquery(report)])
    return replace(plan, shared=[*plan.shared, (_KEPT, kept)]), statement


def answers(plan: Plan, options: Options) -> str:
    """Rows of the type happi._answer. $1 is the threshold.

    Without LIMIT or OFFSET, those whose bounds straddle it are among them, for the caller to count and leave out.
    """
    answer, threshold = plan.answer(_columns(plan)), nodes.parameter(1, "float8")
    solved = [*_with_probabilities([answer]), nodes.cast(nodes.null(), "bytea")]
    if plan.limit_clause:
        plan, statement = _with_straddlers_counted(plan, options, solved, threshold)
        return plan.to_sql(statement)
    if not options.leaves_hard_answers or star_joins.is_for_workers(plan, options):
        return plan.to_sql(
            _solved_answers(plan, solved, _estimates(plan, options, threshold).source, _reaches(3, threshold))
        )
    prob, unbounded = nodes.column(None, _EXACT), nodes.cast(nodes.null(), "float8")
    passes = nodes.all_of([is_positive(prob), nodes.binary(Operator.GTE, prob, threshold)])
    outputs = [answer, prob, unbounded, unbounded, nodes.case((nodes.is_null(prob), nodes.column(None, _PACKED)))]
    source = nodes.subquery(nodes.fence(_easy_estimates(plan, options)[0]), "a")
    statement = nodes.select(outputs, [source], [nodes.call("coalesce", passes, nodes.true())])
    return plan.to_sql(order_by.arranged(plan, statement, "a"))


def typed_answers(plan: Plan, options: Options, threshold: float, *tests: Node) -> str:
    """The same with a column for each output, for people to read and keep."""
    names = naming.beside_probabilities([output.name for output in plan.outputs])
    shown = [nodes.named(node, name) for node, name in zip(_columns(plan), names, strict=True)]
    least = nodes.cast(nodes.number(threshold), "float8")
    if threshold > 0:
        plan, statement = _with_straddlers_counted(plan, options, _with_probabilities(shown), least, *tests)
    else:
        statement = _solved_answers(plan, _with_probabilities(shown), _estimates(plan, options, least).source, *tests)
    return plan.to_sql(statement, pretty=True)


def probability(plan: Plan, options: Options) -> str:
    """For a plan without outputs: its probability in one row, or no row if that is 0."""
    statement = nodes.select([_result(1)], [_estimates(plan, options, nodes.number(0), single=True).source])
    return plan.to_sql(order_by.arranged(plan, statement, "a"))


def expected(plan: Plan, options: Options) -> str:
    """Rows (answer, prob), one for each group. A grouping must have been made for expected values."""
    found, answer = group_by.alone_in(plan), plan.answer(_columns(plan))
    if found and found.averages is not None:
        branch = group_by.in_place_of(plan, found.branch("expected"))
        rows = nodes.subquery(
            nodes.fence(branch.select([*derivations.terms(branch), nodes.column(found.alias, "prob")])), "a"
        )
        statement = nodes.select(
            [answer, nodes.column(None, "prob")], [rows], [is_positive(nodes.column(None, "prob"))]
        )
        return plan.to_sql(order_by.arranged(plan, statement, "a", has_rank=False))
    sources = (source for branch in plan.branches for inner in branch.with_nested() for source in inner.sources)
    if any(grouping and grouping.aggregates for grouping in map(group_by.grouping_of, sources)):
        raise Unsupported(
            "an expected value is not supported for an aggregate that is not the outermost query's own",
            hint="Aggregate in the outermost SELECT, or ask for the distribution.",
        )
    statement = nodes.select(
        [answer, _result(1)],
        [_estimates(plan, options, nodes.number(0), single=True).source],
        [is_positive(_result(1))],
    )
    return plan.to_sql(order_by.arranged(plan, statement, "a", is_sorted=order_by.is_limited_lazily(plan)))


def derivation_rows(plan: Plan) -> str:
    """The outputs of each derivation, then its packed form as a part of another."""
    selects = [b.select([*b.outputs, derivations.packed_facts(b)]) for b in order_by.ready(plan, plan.branches)]
    return plan.to_sql(nodes.union_all(selects))


def traces(plan: Plan, traced: Callable[[Node], Node], matches: Callable[[Sequence[Node]], Sequence[Node]]) -> str:
    """Rows (answer, provenance). `traced` makes a provenance value of packed derivations.

    `matches` gives the tests on an answer's columns that keep it.
    """
    if not plan.limit_clause:
        branches = [
            branch.also(
                *matches([output.typed(node) for output, node in zip(plan.outputs, branch.outputs, strict=False)])
            )
            for branch in plan.branches
        ]
        plan = replace(plan, branches=branches, groups_conditions=not matches(_columns(plan)))
    provenance = nodes.column(None, "provenance")
    every = nodes.select(
        [*derivations.term_columns(len(plan.outputs)), provenance],
        [nodes.subquery(order_by.grouped(plan, [nodes.named(traced(derivations.collected()), "provenance")]), "a")],
        [nodes.is_not_null(provenance)],
    )
    source = nodes.subquery(order_by.arranged(plan, every, "a"), "t")
    return plan.to_sql(nodes.select([plan.answer(_columns(plan)), provenance], [source], matches(_columns(plan))))
