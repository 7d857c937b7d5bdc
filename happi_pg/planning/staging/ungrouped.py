"""A statement that leaves the grouping to the client, which can then work while PostgreSQL is still joining.

In place of

    SELECT r.a, string_agg(int8send(r.id) || float8send(r.prob) || int8send(s.id) || float8send(s.prob) || end)
    FROM r JOIN s USING (b) GROUP BY r.a

it is

    SELECT r.a, r.id, r.prob, s.id, s.prob FROM r JOIN s USING (b)

COPY's binary form of a value is what its send function gives. So the fields after the outputs, put end to end, are
the packed derivation without its END.
"""

from __future__ import annotations

from happi_pg.planning import derivations, estimates, order_by
from happi_pg.planning.branches import Branch
from happi_pg.planning.compiled import Form, Options, Shortcut
from happi_pg.planning.plans import Plan
from happi_pg.planning.syntax import nodes
from happi_pg.planning.syntax.tree import Call, Node

_TYPE_SENT_BY = {"int8send": "int8", "float8send": "float8"}


def statement(plan: Plan, options: Options) -> str | None:
    """None unless the query is one plain statement, whose answers need no order and are equal only if identical."""
    if options.form is not Form.STAGES or not options.uses(Shortcut.SMALL_ANSWERS):
        return None
    if plan.order or plan.limit_clause or plan.calls_python:
        return None
    if not plan.outputs or not all(output.has_identical_equals for output in plan.outputs):
        return None
    lifted, _ = estimates.lifted_join(plan, options)
    branches = order_by.decorrelated(plan, estimates.branches_to_list(plan, options, lifted))
    if len(branches) == 1:
        return plan.to_sql(_rows(branches[0], list(map(_as_field, derivations.parts(branches[0])))))
    return plan.to_sql(nodes.union_all([_rows(branch, [derivations.packed_facts(branch)]) for branch in branches]))


def _rows(branch: Branch, fields: list[Node]) -> Node:
    return branch.select([*derivations.terms(branch), *fields])


def _as_field(part: Node) -> Node:
    if isinstance(part, Call) and part.function in _TYPE_SENT_BY:
        return nodes.cast(part.arguments[0], _TYPE_SENT_BY[part.function])
    return part
