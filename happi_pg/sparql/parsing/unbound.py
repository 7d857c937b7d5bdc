"""The variables that a query uses where nothing binds them. SPARQL allows that, but it is nearly always a slip."""

from __future__ import annotations

from collections.abc import Iterable

from happi_pg.sparql import algebra
from happi_pg.sparql.algebra import Expression, Pattern
from happi_pg.sparql.terms import Term, Variable

# The terms in scope in each of the patterns around an EXISTS.
_Scopes = tuple[set[Term], ...]


def unbound_variables(pattern: Pattern, uses: Iterable[Expression]) -> tuple[Variable, ...]:
    """`uses` are what the query selects and orders by."""
    unbound: list[Variable] = []
    _check_pattern(algebra.Filter(pattern, tuple(uses)), (), unbound)
    return tuple(variable for variable in dict.fromkeys(unbound) if not variable.is_hidden)


def _is_bound(variable: Variable, scopes: _Scopes) -> bool:
    return any(variable in scope for scope in scopes)


def _check_expressions(expressions: Iterable[Expression], scopes: _Scopes, unbound: list[Variable]) -> None:
    for expression in expressions:
        if isinstance(expression, algebra.Call):
            _check_expressions(expression.arguments, scopes, unbound)
        elif isinstance(expression, algebra.Exists):
            _check_pattern(expression.pattern, scopes, unbound)
        elif isinstance(expression, Variable) and not _is_bound(expression, scopes):
            unbound.append(expression)


def _check_pattern(pattern: Pattern, outer: _Scopes, unbound: list[Variable]) -> set[Term]:
    """Returns the pattern's terms in scope, since asking `algebra.in_scope` at every level would be quadratic."""
    match pattern:
        case algebra.Join(parts) | algebra.Union(parts):
            scope: set[Term] = set()
            for part in parts:
                scope = _merged(scope, _check_pattern(part, outer, unbound))
        case algebra.Minus(left, right):
            scope = _check_pattern(left, outer, unbound)
            _check_pattern(right, outer, unbound)
        case algebra.LeftJoin(left, right, filters):
            scope = _merged(_check_pattern(left, outer, unbound), _check_pattern(right, outer, unbound))
            _check_expressions(filters, (*outer, scope), unbound)
        case algebra.Filter(inner, filters):
            scope = _check_pattern(inner, outer, unbound)
            _check_expressions(filters, (*outer, scope), unbound)
        case algebra.Extend(inner, variable, expression):
            scope = _check_pattern(inner, outer, unbound)
            _check_expressions([expression], (*outer, scope), unbound)
            scope.add(variable)
        case algebra.Project(inner, variables):
            visible: set[Term] = {variable for variable in variables if _is_bound(variable, outer)}
            _check_expressions(variables, (visible, _check_pattern(inner, (visible,), unbound)), unbound)
            scope = set(variables)
        case algebra.Group(inner, keys, aggregations):
            arguments = [aggregation.argument for _, aggregation in aggregations if aggregation.argument]
            _check_expressions([*(keys or ()), *arguments], (*outer, _check_pattern(inner, outer, unbound)), unbound)
            scope = set(keys or ())
        case _:
            scope = set(algebra.in_scope(pattern))
    return scope


def _merged(one: set[Term], other: set[Term]) -> set[Term]:
    """Their union, made by adding the smaller set to the larger."""
    smaller, larger = sorted((one, other), key=len)
    larger.update(smaller)
    return larger
