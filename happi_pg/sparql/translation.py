"""Translates SPARQL's algebra into a union of branches, by expanding it into *union normal form*.

    SELECT * { ?s :p ?a OPTIONAL { ?s :q ?b } }

becomes the inner join, and an anti-join that leaves ?b unbound:

    SELECT p.subject, p.object, q.object FROM p, q WHERE q.subject = p.subject
    SELECT p.subject, p.object, NULL FROM p WHERE NOT EXISTS (SELECT FROM q WHERE q.subject = p.subject)

MINUS and NOT EXISTS are anti-joins too, and EXISTS in an expression gives a branch for each outcome. A query that
would have too many branches gets subplans instead: see subplan_matches.py.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from happi_pg.planning.branches import Condition
from happi_pg.planning.syntax import nodes
from happi_pg.planning.syntax.tree import Node
from happi_pg.sparql import aggregation, algebra, expressions, subplan_matches
from happi_pg.sparql.algebra import Expression, Pattern
from happi_pg.sparql.matches import Bindings, Made, Match, join, made_of, may_be_unbound, spellings_array
from happi_pg.sparql.paths import PathPlanner
from happi_pg.sparql.terms import Constant, Variable
from happi_pg.sparql.triple_patterns import Matcher


class Translator:
    def __init__(self, matcher: Matcher, *, has_native_filters: bool = True) -> None:
        self.matcher, self._subplanner, self._has_native_filters = matcher, matcher.subplanner, has_native_filters
        self.paths = PathPlanner(matcher)
        # The group whose aggregates stand for their expected values, if any.
        self.expected: algebra.Group | None = None

    def branches(self, pattern: Pattern) -> list[Match]:
        return self._plan(pattern, {}) or [Match(where=(nodes.false(),))]

    def _each(self, branches: Sequence[Match], expand: Callable[[Match], Iterator[Match] | list[Match]]) -> list[Match]:
        expanded: list[Match] = []
        for branch in branches:
            for result in expand(branch):
                expanded.append(result)
                if len(expanded) % 64 == 0:
                    self._subplanner.check_size(expanded)
        self._subplanner.check_size(expanded)
        return expanded

    def _united(self, matches: Sequence[Match], scope: Bindings) -> list[Match]:
        return subplan_matches.united(matches, scope, self.matcher, keeps_bags=self.paths.keeps_bags)

    def _plan(self, pattern: Pattern, scope: Bindings) -> list[Match]:
        """One match at most, unless the query is expanded.

        `scope` holds the bindings that an enclosing EXISTS makes visible throughout.
        """
        match pattern:
            case algebra.Bgp(triples):
                return [join([self.matcher.triple(triple) for triple in triples]).linked_to(scope)]
            case algebra.PathPattern(subject, path, object_):
                return self.paths.joinable(subject, path, object_, scope)
            case algebra.Values():
                return [branch.linked_to(scope) for branch in self._united(list(self._values(pattern)), {})]
            case algebra.Union(patterns):
                found = self._each([Match()], lambda _: (b for part in patterns for b in self._plan(part, scope)))
                return self._united(found, scope)
            case algebra.Join(patterns):
                branches = [Match(bindings=scope)]
                for part in patterns:
                    branches = self._join(branches, part, scope)
                return branches
            case algebra.LeftJoin(left, _, _) if not self._subplanner.expands:
                return [self._outer_join(branch, pattern, scope) for branch in self._plan(left, scope)]
            case algebra.LeftJoin(left, right, filters):
                matches = self._matches(right, scope)
                return self._each(
                    self._plan(left, scope), lambda branch: self._optional(branch, matches(branch), filters)
                )
            case algebra.Minus(left, right):
                rights = self._plan(right, scope)
                return self._each(self._plan(left, scope), lambda branch: [self._minus(branch, rights, scope)])
            case algebra.Filter(inner, filters):
                return self._filter(self._plan(inner, scope), filters)
            case algebra.Extend(inner, variable, expression):
                return self._each(self._plan(inner, scope), lambda branch: self._extend(branch, variable, expression))
            case algebra.Project(inner, variables, is_distinct):
                found = self._plan(inner, _only(scope, variables))
                if is_distinct and self.paths.keeps_bags:
                    found = aggregation.distinct(found, variables, _only(scope, variables), self.matcher)
                return [replace(each, bindings=_only(each.bindings, variables)).linked_to(scope) for each in found]
            case algebra.Group(inner, keys, _):
                visible = _only(scope, keys or ())
                before, self.paths.keeps_bags = self.paths.keeps_bags, True
                found, self.paths.keeps_bags = self._plan(inner, visible), before
                aggregator = aggregation.Aggregator(pattern, found, self.matcher, is_expected=pattern is self.expected)
                return [aggregator.match(is_lateral=bool(visible)).linked_to(scope)]

    def _matches(self, pattern: Pattern, scope: Bindings) -> Callable[[Match], list[Match]]:
        """Gives the pattern's branches as they continue another branch."""
        if isinstance(pattern, algebra.PathPattern):
            # A path is walked from an end that is already bound, if it has one.
            return lambda branch: self._plan(pattern, branch.bindings)
        planned = self._plan(pattern, scope)
        return lambda branch: [self._linked(match, branch.bindings) for match in planned]

    def _linked(self, match: Match, outer: Bindings) -> Match:
        if self._subplanner.expands:
            return match.linked_to(outer)
        return subplan_matches.linked_by_hash(match, outer, self.matcher)

    def _join(self, branches: list[Match], pattern: Pattern, scope: Bindings) -> list[Match]:
        matches = self._matches(pattern, scope)
        return self._each(branches, lambda branch: map(branch.then, matches(branch)))

    def _optional(self, left: Match, matches: list[Match], filters: Sequence[Expression]) -> Iterator[Match]:
        named = (variable for match in matches for variable in match.bindings if not variable.is_hidden)
        if not self.paths.keeps_bags and not any(may_be_unbound(left.bindings.get(variable)) for variable in named):
            # With or without a match, the solution is the same.
            yield left
            return
        matches = self._filter(matches, filters)
        # A term keeps its spelling with and without a match, or one answer would become two.
        spelled_by_left = {
            v: binding for v, binding in left.bindings.items() if isinstance(binding, Made) and not binding.may_be_null
        }
        for match in matches:
            yield left.then(replace(match, bindings={**match.bindings, **spelled_by_left}))
        yield left.provided(Condition(True, tuple(matches))) if matches else left

    def _outer_join(self, left: Match, pattern: algebra.LeftJoin, scope: Bindings) -> Match:
        is_path = isinstance(pattern.right, algebra.PathPattern)
        for right in self._plan(pattern.right, left.bindings if is_path else scope):
            linked = right if is_path else self._linked(right, left.bindings)
            for match in self._filter([linked], pattern.filters):
                keeps_bags = self.paths.keeps_bags
                return subplan_matches.optional(left, match, right.bindings, self.matcher, keeps_bags=keeps_bags)
        return left

    def _minus(self, left: Match, rights: Sequence[Match], scope: Bindings) -> Match:
        matches = []
        for right in rights:
            # What an enclosing EXISTS binds is a constant, and no shared variable.
            shared = [v for v in right.bindings if v in left.bindings and may_be_unbound(scope.get(v))]
            if shared:
                is_shared = nodes.any_of(_is_shared(v, left, right, scope) for v in shared)
                matches.append(right.linked_to(left.bindings).also(is_shared))
        return left.provided(Condition(True, tuple(matches))) if matches else left

    def _filter(self, branches: list[Match], filters: Sequence[Expression]) -> list[Match]:
        def passing(constraint: Expression, branch: Match) -> Iterator[Match]:
            for case, decided in self._cases(branch, constraint, must_hold=True):
                sql = expressions.effective_boolean(
                    decided, case.bindings, is_native=self._has_native_filters, must_hold=True
                )
                yield case if decided == expressions.TRUE else case.also(sql)

        # Apart, each conjunct may concern just one OPTIONAL, which is then a semi-join.
        for constraint in filters if self._subplanner.expands else expressions.conjuncts(filters):
            branches = self._each(branches, functools.partial(passing, constraint))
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
        if not self._subplanner.expands and not (must_hold and expression in (exists, algebra.Call("!", (exists,)))):
            yield self._marked(branch, expression, must_hold=must_hold)
            return
        matches = tuple(self._plan(exists.pattern, branch.bindings))
        for holds in (True, False) if matches else (False,):
            case = branch.provided(Condition(not holds, matches)) if matches else branch
            yield from self._cases(case, expressions.assume(expression, exists, holds), must_hold=must_hold)

    def _marked(self, branch: Match, expression: Expression, *, must_hold: bool) -> tuple[Match, Expression]:
        """Adds a mark join for each EXISTS, and puts a variable with its outcome in its place."""
        # A filter's OR is distributed over the joins, which must then not depend on each other.
        has_guards = not (must_hold and isinstance(expression, algebra.Call) and expression.name == "||")
        while exists := expressions.first_exists(expression):
            matches = [match.giving([]) for match in self._plan(exists.pattern, branch.bindings)]
            guards = expressions.guards_of_first_exists(expression, branch.bindings) if has_guards else []
            join, is_found = self._subplanner.exists(matches, guards)
            true, false = made_of(expressions.TRUE), made_of(expressions.FALSE)
            outcome, variable = nodes.case((is_found, true.text), otherwise=false.text), self.matcher.fresh_variable()
            bindings = {**branch.bindings, variable: Made(outcome, truth=is_found)}
            identity = (outcome,) if self.paths.keeps_bags else ()
            branch = branch.then(Match(join.sources, lineage=join.lineage, bindings=bindings, identity=identity))
            expression = expressions.with_first_exists_as(expression, variable)
        return branch, expression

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


def _is_shared(variable: Variable, left: Match, right: Match, scope: Bindings) -> Node:
    """Whether both sides of a MINUS bind it, and no enclosing EXISTS does."""
    sides = left.bindings[variable], right.bindings[variable]
    are_bound = [nodes.is_not_null(binding.text) for binding in sides if may_be_unbound(binding)]
    return nodes.all_of([*are_bound, nodes.is_null(scope[variable].text)] if variable in scope else are_bound)


def _only(bindings: Bindings, variables: Sequence[Variable]) -> Bindings:
    return {variable: binding for variable, binding in bindings.items() if variable in variables}
