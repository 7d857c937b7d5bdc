"""The variables that a query uses where nothing binds them. SPARQL allows that, but it is nearly always a slip."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from happi_pg.sparql import algebra
from happi_pg.sparql.algebra import Expression, Pattern
from happi_pg.sparql.terms import Term, Variable


def unbound_variables(pattern: Pattern, uses: Iterable[Expression]) -> tuple[Variable, ...]:
    """`uses` are what the query selects and orders by."""
    found = _in_pattern(algebra.Filter(pattern, tuple(uses)), set())
    return tuple(variable for variable in dict.fromkeys(found) if not variable.is_hidden)


def _in_expressions(expressions: Iterable[Expression], bound: set[Term]) -> Iterator[Variable]:
    for expression in expressions:
        if isinstance(expression, algebra.Call):
            yield from _in_expressions(expression.arguments, bound)
        elif isinstance(expression, algebra.Exists):
            yield from _in_pattern(expression.pattern, bound)
        elif isinstance(expression, Variable) and expression not in bound:
            yield expression


def _in_pattern(pattern: Pattern, outer: set[Term]) -> Iterator[Variable]:
    """`outer` is what an enclosing EXISTS makes visible."""
    parts: tuple[Pattern, ...] = ()
    uses: tuple[Expression, ...] = ()
    match pattern:
        case algebra.Join(patterns) | algebra.Union(patterns):
            parts = patterns
        case algebra.Minus(left, right):
            parts = (left, right)
        case algebra.LeftJoin(left, right, filters):
            parts, uses = (left, right), filters
        case algebra.Filter(inner, filters):
            parts, uses = (inner,), filters
        case algebra.Extend(inner, _, expression):
            parts, uses = (inner,), (expression,)
        case algebra.Project(inner, variables):
            parts, uses, outer = (inner,), variables, outer.intersection(variables)
        case algebra.Group(inner, keys, aggregations):
            arguments = (aggregation.argument for _, aggregation in aggregations)
            parts, uses = (inner,), (*(keys or ()), *filter(None, arguments))
    for part in parts:
        yield from _in_pattern(part, outer)
    if uses:
        yield from _in_expressions(uses, outer.union(*map(algebra.in_scope, parts)))
