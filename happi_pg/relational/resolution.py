"""Asks PostgreSQL which function or operator a name in the user's text means, where a shortcut depends on that.

PostgreSQL accepts `SELECT DISTINCT a ORDER BY b` only if it resolves `a` and `b` to the same expression. So
`max(x)` is the built-in aggregate if `SELECT DISTINCT max(x) ORDER BY pg_catalog.max(x)` is accepted.
"""

from __future__ import annotations

from happi_pg.planning.syntax import nodes, overloads
from happi_pg.planning.syntax.nodes import Node
from happi_pg.relational import verbatim
from happi_pg.relational.catalog import Catalog, refusal
from happi_pg.relational.parsing.aggregate_calls import AggregateCall
from happi_pg.relational.scopes import Field, Scope


def _sameness_query(first: Node, second: Node) -> str:
    return nodes.to_sql(nodes.verbatim("SELECT DISTINCT ", first, " ORDER BY ", second))


def is_built_in(operator: str, left: Node, right: Node, catalog: Catalog) -> bool:
    """Whether we may write the user's operator as our own. The operands are placeholders."""
    if not overloads.is_overloaded(operator):
        return True
    written, built_in = (
        nodes.verbatim("(", left, f") {each} (", right, ")")
        for each in (operator, overloads.built_in_operator(operator))
    )
    return catalog.is_accepted_when_run(_sameness_query(written, built_in))


def equality(left: Field, right: Field, catalog: Catalog) -> Node:
    """The user's `left = right`. The planner takes only the built-in operator for an equality."""
    if is_built_in("=", left.placeholder.value, right.placeholder.value, catalog):
        return nodes.equal(left.value, right.value)
    return nodes.verbatim("((", left.value, ") = (", right.value, "))")


def may_be_ordinary(call: AggregateCall, catalog: Catalog) -> bool:
    """Whether any function that is no aggregate has its name."""
    return "ordinary" in catalog.function_kinds([call.name])[call.name]


def _applied(function: str, argument: Node) -> Node:
    return nodes.verbatim(f"{function}(", argument, ")")


def _placeholder_argument(call: AggregateCall, scope: Scope, writer: verbatim.Writer) -> Node:
    return writer.expression(call.argument, scope, placeholders=True) if call.argument else nodes.star()


def is_aggregate(call: AggregateCall, scope: Scope, writer: verbatim.Writer) -> bool:
    """Only an aggregate takes FILTER."""
    if not may_be_ordinary(call, writer.catalog):
        return True
    written = _applied(verbatim.as_text(call.function), _placeholder_argument(call, scope, writer))
    return not writer.catalog.fault(nodes.to_sql(nodes.verbatim("SELECT ", written, " FILTER (WHERE true)")))


def check_is_standard(call: AggregateCall, scope: Scope, writer: verbatim.Writer) -> None:
    """It must be PostgreSQL's own aggregate, or a min or max that follows its type's order, as those of citext do."""
    catalog, function = writer.catalog, verbatim.as_text(call.function)
    if len(call.function) == 1 and "user-defined" not in catalog.function_kinds([call.name])[call.name]:
        return
    argument = _placeholder_argument(call, scope, writer)
    standard = [_applied(f"pg_catalog.{call.name}", argument)]
    standard += [
        _applied(f"{schema}.{call.name}", nodes.cast(argument, each)) for schema, each in catalog.extremes(call.name)
    ]
    if all(catalog.fault(_sameness_query(_applied(function, argument), each)) for each in standard):
        hint = f"Write pg_catalog.{call.name} for PostgreSQL's own."
        if call.name in ("min", "max"):
            operator = "<" if call.name == "min" else ">"
            hint += f" If yours follows the order of a type that has none, declare it with SORTOP = {operator}."
        raise refusal(f"the user-defined aggregate {function}()", hint)
