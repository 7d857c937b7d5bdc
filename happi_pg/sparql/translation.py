"""Algebra to branches.

Negation becomes conditions on a derivation. OPTIONAL gives two branches: the join, and the left side
provided that no match holds. EXISTS gives a branch for each outcome that can pass the filter.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from happi_pg.planning.branches import Condition, check_size
from happi_pg.planning.syntax import nodes
from happi_pg.sparql import aggregation, algebra, expressions
from happi_pg.sparql.algebra import Expression, Pattern
from happi_pg.sparql.matches import Bindings, Made, Match, join, made_of, spellings_array
from happi_pg.sparql.paths import PathPlanner
from happi_pg.sparql.terms import Constant, Variable
from happi_pg.sparql.triple_patterns import Matcher


def each(branches: Sequence[Match], expand: Callable[[Match], Iterator[Match] | list[Match]]) -> list[Match]:
    expanded: list[Match] = []
    for branch in branches:
        for result in expand(branch):
            expanded.append(result)
            if len(expanded) % 64 == 0:
                check_size(expanded)
    check_size(expanded)
    return expanded


class Translator:
    def __init__(self, matcher: Matcher, *, has_native_tests: bool = True) -> None:
        self.matcher, self._has_native_tests = matcher, has_native_tests
        self.paths = PathPlanner(matcher)
        # The group whose aggregates stand for their expected values, if any.
        self.expected: algebra.Group | None = None

    def branches(self, pattern: Pattern) -> list[Match]:
        return self._plan(pattern, {}) or [Match(where=(nodes.false(),))]

    def _plan(self, pattern: Pattern, scope: Bindings) -> list[Match]:
        """`scope` holds the bindings that an enclosing EXISTS makes visible throughout."""
        match pattern:
            case algebra.Bgp(triples):
                return [join([self.matcher.triple(triple) for triple in triples]).linked_to(scope)]
            case algebra.PathPattern(subject, path, object_):
                return self.paths.between(subject, path, object_, scope)
            case algebra.Values():
                return [branch.linked_to(scope) for branch in self._values(pattern)]
            case algebra.Union(patterns):
                return each([Match()], lambda _: (b for part in patterns for b in self._plan(part, scope)))
            case algebra.Join(patterns):
                branches = [Match(bindings=scope)]
                for part in patterns:
                    branches = self._join(branches, part, scope)
                return branches
            case algebra.LeftJoin(left, right, filters):
                matches = self._matches(right, scope)
                return each(self._plan(left, scope), lambda branch: self._optional(branch, matches(branch), filters))
            case algebra.Minus(left, right):
                rights = self._plan(right, scope)
                return each(self._plan(left, scope), lambda branch: [self._minus(branch, rights, scope)])
            case algebra.Filter(inner, filters):
                return self._filter(self._plan(inner, scope), filters)
            case algebra.Extend(inner, variable, expression):
                return each(self._plan(inner, scope), lambda branch: self._extend(branch, variable, expression))
            case algebra.Project(inner, variables, is_distinct):
                found = self._plan(inner, _only(scope, variables))
                if is_distinct and self.paths.keeps_bags:
                    found = aggregation.distinct(found, variables, _only(scope, variables), self.matcher.alias)
                return [replace(each, bindings=_only(each.bindings, variables)).linked_to(scope) for each in found]
            case algebra.Group(inner, keys, _):
                visible = _only(scope, keys or ())
                before, self.paths.keeps_bags = self.paths.keeps_bags, True
                found, self.paths.keeps_bags = self._plan(inner, visible), before
                aggregator = aggregation.Aggregator(
                    pattern, found, self.matcher.alias, is_expected=pattern is self.expected
                )
                return [aggregator.match(is_lateral=bool(visible)).linked_to(scope)]

    def _matches(self, pattern: Pattern, scope: Bindings) -> Callable[[Match], list[Match]]:
        """Gives the pattern's branches as they continue another branch."""
        if isinstance(pattern, algebra.PathPattern):
            # A path is walked from an end that is already bound, if it has one.
            return lambda branch: self._plan(pattern, branch.bindings)
        planned = self._plan(pattern, scope)
        return lambda branch: [match.linked_to(branch.bindings) for match in planned]

    def _join(self, branches: list[Match], pattern: Pattern, scope: Bindings) -> list[Match]:
        matches = self._matches(pattern, scope)
        return each(branches, lambda branch: map(branch.then, matches(branch)))

    def _optional(self, left: Match, matches: list[Match], filters: Sequence[Expression]) -> Iterator[Match]:
        matches = self._filter(matches, filters)
        # A term keeps its spelling with and without a match, or one answer would become two.
        kept = {
            v: binding for v, binding in left.bindings.items() if isinstance(binding, Made) and not binding.may_be_null
        }
        for match in matches:
            yield left.then(replace(match, bindings={**match.bindings, **kept}))
        yield left.provided(Condition(True, tuple(matches))) if matches else left

    def _minus(self, left: Match, rights: Sequence[Match], scope: Bindings) -> Match:
        matches = []
        for right in rights:
            pairs = [(left.bindings[v], b) for v, b in right.bindings.items() if v in left.bindings and v not in scope]
            both_bound = [
                nodes.all_of(nodes.is_not_null(b.text) for b in pair if isinstance(b, Made) and b.may_be_null)
                for pair in pairs
            ]
            if pairs:
                matches.append(right.linked_to(left.bindings).also(nodes.any_of(both_bound)))
        return left.provided(Condition(True, tuple(matches))) if matches else left

    def _filter(self, branches: list[Match], filters: Sequence[Expression]) -> list[Match]:
        def passing(branch: Match, test: Expression) -> Iterator[Match]:
            for case, decided in self._cases(branch, test, must_hold=True):
                sql = expressions.test(decided, case.bindings, is_native=self._has_native_tests, must_hold=True)
                yield case if decided == expressions.TRUE else case.also(sql)

        for test in filters:
            branches = each(branches, lambda branch, test=test: passing(branch, test))  # type: ignore[misc]
        return branches

    def _extend(self, branch: Match, variable: Variable, expression: Expression) -> Iterator[Match]:
        for case, decided in self._cases(branch, expression, must_hold=False):
            if isinstance(decided, Variable):
                yield case.bind(variable, case.bindings[decided]) if decided in case.bindings else case
            elif isinstance(decided, Constant):
                yield case.bind(variable, made_of(decided))
            else:
                alias = self.matcher.alias("b")
                computed = nodes.fence(nodes.select([nodes.named(expressions.cell(decided, case.bindings), "v1")]))
                source = replace(nodes.lateral(computed, alias), has_one_row=True)
                case = replace(case, sources=(*case.sources, source))
                yield case.bind(variable, Made(nodes.column(alias, "v1"), may_be_null=True))

    def _cases(self, branch: Match, expression: Expression, *, must_hold: bool) -> Iterator[tuple[Match, Expression]]:
        """Splits a branch by the outcome of each EXISTS, and gives what is left of the expression."""
        exists = expressions.first_exists(expression)
        if exists is None:
            if not (must_hold and expression == expressions.FALSE):
                yield branch, expression
            return
        matches = tuple(self._plan(exists.pattern, branch.bindings))
        for holds in (True, False) if matches else (False,):
            case = branch.provided(Condition(not holds, matches)) if matches else branch
            yield from self._cases(case, expressions.assume(expression, exists, holds), must_hold=must_hold)

    def _values(self, values: algebra.Values) -> Iterator[Match]:
        """A branch for each set of variables that rows leave undefined."""
        by_variables = defaultdict(list)
        for row in values.rows:
            defined = {variable: term for variable, term in zip(values.variables, row, strict=True) if term}
            by_variables[tuple(defined)].append(defined.values())
        for variables, rows in by_variables.items():
            alias = self.matcher.alias("v")
            names = [f"{kind}{number}" for number in range(len(variables)) for kind in "vs"]
            cells = [[node for term in row for node in (made_of(term).text, spellings_array(term))] for row in rows]
            bindings = {
                variable: Made(nodes.column(alias, f"v{number}"), known_spellings=nodes.column(alias, f"s{number}"))
                for number, variable in enumerate(variables)
            }
            source = nodes.values([[*row, nodes.text(str(n))] for n, row in enumerate(cells)], alias, [*names, "n"])
            yield Match((source,), bindings=bindings, identity=(nodes.column(alias, "n"),))


def _only(bindings: Bindings, variables: Sequence[Variable]) -> Bindings:
    return {variable: binding for variable, binding in bindings.items() if variable in variables}
