"""Translates a query into a union of branches, by *view merging*: subqueries and views join the outer FROM.

    SELECT a FROM (SELECT a, b FROM r UNION SELECT a, c FROM s) u WHERE b > 1 EXCEPT SELECT a FROM t

becomes two branches, in which EXCEPT is an anti-join (and INTERSECT would be a semi-join):

    SELECT r.a FROM r WHERE r.b > 1 AND NOT EXISTS (SELECT FROM t WHERE t.a IS NOT DISTINCT FROM r.a)
    SELECT s.a FROM s WHERE s.c > 1 AND NOT EXISTS (SELECT FROM t WHERE t.a IS NOT DISTINCT FROM s.a)

Answers are sets, so DISTINCT, GROUP BY and ALL change nothing except under an aggregate, which needs bag semantics.
A query that would have too many branches gets subplans instead: see unions.py and subplan_joins.py.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from happi_pg.errors import Unsupported
from happi_pg.planning.branches import Branch
from happi_pg.planning.subplans.subplanner import size_of
from happi_pg.planning.syntax import nodes
from happi_pg.relational import aggregation, resolution, table_references, verbatim
from happi_pg.relational.catalog import Catalog, refusal
from happi_pg.relational.fact_ids import ForQueries
from happi_pg.relational.from_clauses import FromTranslator
from happi_pg.relational.full_join_inputs import FullJoinInputs
from happi_pg.relational.joins import FromClause, common_column
from happi_pg.relational.parsing import aggregate_calls
from happi_pg.relational.parsing.structure import (
    Body,
    Query,
    Select,
    SetOperation,
)
from happi_pg.relational.parsing.tokens import Token, Tokens, at, split, unwrapped
from happi_pg.relational.predicates import Predicates, anti_join, same_row, semi_join
from happi_pg.relational.projections import Projection, with_guarded_values
from happi_pg.relational.recursion import Recursion
from happi_pg.relational.scopes import Definition, Scope
from happi_pg.relational.select_lists import SelectList
from happi_pg.relational.tables import Tables
from happi_pg.relational.unions import UnionOfBranches

_AFTERWARDS = "Apply it to the answers, outside the call."
# Up to this size (see size_of), each use of a view or WITH query is a copy, into which predicates can be pushed.
_LARGEST_COPIED = 24


class Translator:
    def __init__(self, catalog: Catalog, identities: ForQueries, budget: int, *, has_standard_strings: bool) -> None:
        """`budget` is for expansion. See planning/subplans/subplanner.py."""
        self.catalog, self.identities = catalog, identities
        self.writer = verbatim.Writer(catalog, budget, keeps_sure_facts=identities.names_rows)
        self.subplanner = self.writer.subplanner
        self.predicates = Predicates(
            self.writer, self._for_predicate, self._for_value, identities.follows_certain_tables
        )
        self.tables = Tables(
            self.writer,
            identities,
            self.subquery,
            self.set_of_rows,
            self.as_written,
            has_standard_strings=has_standard_strings,
        )
        # For each outermost star that leaves out a probability, the columns that it stands for.
        self.spelled_stars: dict[Token, tuple[str, int]] = {}
        self._recursions: dict[Token, Recursion] = {}
        # Whether the outermost aggregates stand for their expected values.
        self.wants_expected = False
        # Whether each row of a branch must be one row of SQL's bag.
        self._keeps_bags = False
        self.full_joins = FullJoinInputs(self.writer)
        # Large subqueries that have been used, by whether they keep bags. From their second use on they are shared.
        self._used_before: dict[tuple[Query, bool], UnionOfBranches | None] = {}

    @contextmanager
    def _with_bags(self, keeps_bags: bool) -> Iterator[None]:
        before, self._keeps_bags = self._keeps_bags, keeps_bags
        try:
            yield
        finally:
            self._keeps_bags = before

    def _without_repeats(self, make: Callable[[], list[Projection]], scope: Scope) -> list[Projection]:
        with self._with_bags(False):
            projections = make()
        return aggregation.distinct(projections, self.predicates, scope) if self._keeps_bags else projections

    def subquery(self, query: Query, scope: Scope) -> list[Projection]:
        """What is certain is left to PostgreSQL, unless a live view could follow it row by row."""
        is_uncertain = table_references.is_uncertain(query, scope, self.catalog)
        if is_uncertain or self.identities.follows_certain_tables:
            try:
                return (
                    self.projections(query, scope) if self.subplanner.expands else [self._as_one_branch(query, scope)]
                )
            except Unsupported:
                if is_uncertain:
                    raise
        return [self.as_written(query, scope)]

    def _as_one_branch(self, query: Query, scope: Scope) -> Projection:
        """Copying a view that is used twice, by one that is used twice, and so on, would take exponential space."""
        key = query, self._keeps_bags
        may_share = not (scope.levels or self._recursions)
        if may_share and key in self._used_before:
            shared = self._used_before[key] or UnionOfBranches(
                self.projections(query, scope), keeps_bags=self._keeps_bags
            )
            self._used_before[key] = shared
            return shared.scan(self.writer)
        projections = self.projections(query, scope)
        is_large = len(projections) > 1 or size_of([projections[0].branch], _LARGEST_COPIED) > _LARGEST_COPIED
        if may_share and is_large:
            self._used_before[key] = None
        return self._united(projections)

    def _united(self, projections: Sequence[Projection]) -> Projection:
        return (
            UnionOfBranches(projections, keeps_bags=self._keeps_bags).scan(self.writer)
            if len(projections) > 1
            else projections[0]
        )

    def set_of_rows(self, query: Query, scope: Scope) -> list[Projection]:
        """The same where a row's repeats do not matter, even under an aggregate."""
        with self._with_bags(False):
            return self.subquery(query, scope)

    def as_written(self, query: Query, scope: Scope) -> Projection:
        alias = self.writer.aliases("_t")
        fields = verbatim.fields_of(self.writer.columns(query, scope), alias)
        node, is_correlated = self.writer.query(query, scope)
        source = (nodes.lateral if is_correlated else nodes.subquery)(node, alias, verbatim.numbered_names(len(fields)))
        return Projection(Branch((source,)), fields)

    def _for_predicate(self, query: Query, scope: Scope, is_exists: bool) -> list[Projection]:
        limit = [token.key or token.text for token in query.limit_clause]
        if is_exists and len(limit) == 2 and limit[0] == "limit" and limit[1].isdigit() and int(limit[1]):
            query = replace(query, limit_clause=())
        with self._with_bags(False):
            projections = self.projections(query, scope, is_exists=is_exists)
        if self.subplanner.expands or is_exists or all(projection.branch.is_plain for projection in projections):
            return projections
        # NOT IN reads its subquery up to three times, so nested ones are shared where they can be.
        shared = UnionOfBranches(projections, keeps_bags=False)
        return projections if shared.union.is_correlated else [shared.scan(self.writer)]

    def _for_value(self, query: Query, scope: Scope, limit: str | None) -> list[Projection]:
        """Only aggregates over all rows are sure to give one row in every world."""
        while isinstance(query.body, Query) and not (query.with_queries or query.limit_clause):
            query = query.body
        select, scope = query.body, scope.defining(query.with_queries, is_recursive=query.is_recursive)
        is_total = isinstance(select, Select) and select.clauses.keys() <= {"where"} and not query.limit_clause
        if not (is_total and isinstance(select, Select) and self._is_aggregated(select, scope)):
            raise refusal(
                "a subquery that gives a value, other than an aggregate without GROUP BY or HAVING,",
                "Join its tables, or use EXISTS, IN, ANY or ALL.",
            )
        if any(self.writer.calls(target, "set") for target in select.targets):
            raise refusal("a function that returns a set as a subquery's value", "Move it to FROM.")
        return self._aggregated(select, scope, (), limit=limit)

    def _is_aggregated(self, select: Select, scope: Scope, keys: Sequence[Tokens] = ()) -> bool:
        having = select.clauses.get("having", ())
        if having and "group" not in select.clauses:
            return True
        calls = [call for items in (*select.targets, having, *keys) for call in aggregate_calls.calls_in(items)]
        if calls and all(resolution.may_be_ordinary(call, self.catalog) for call in calls):
            inner = scope.inside(self._filtered(select, scope, keys)[0].names)
            return any(resolution.is_aggregate(call, inner, self.writer) for call in calls)
        return bool(calls)

    def _is_grouped(self, body: Body, scope: Scope) -> bool:
        return isinstance(body, Select) and ("group" in body.clauses or self._is_aggregated(body, scope))

    def projections(
        self,
        body: Body,
        scope: Scope,
        *,
        is_outermost: bool = False,
        is_exists: bool = False,
        keys: Sequence[Tokens] = (),
    ) -> list[Projection]:
        """`keys` are more expressions to work out, after the select list."""
        match body:
            case Query():
                if "".join(token.key or token.text for token in body.limit_clause) not in ("", "offset0", "limitall"):
                    raise refusal("LIMIT, OFFSET or FETCH in a subquery", "Move it to the outermost query.")
                scope = scope.defining(body.with_queries, is_recursive=body.is_recursive)
                # An aggregate there would make one group of all rows.
                checked = body.order if isinstance(body.body, Select) else ()
                if any(self.writer.calls(key, "aggregate") for key in checked) and not self._is_grouped(
                    body.body, scope
                ):
                    raise refusal("an aggregate or a window function in ORDER BY", _AFTERWARDS)
                projections = self.projections(
                    body.body, scope, is_outermost=is_outermost, is_exists=is_exists, keys=keys
                )
                return list(map(with_guarded_values, projections)) if body.limit_clause else projections
            case Select():
                make = functools.partial(self._select, body, scope, is_outermost, is_exists, keys)
                return self._without_repeats(make, scope) if at(body.tokens, 1).key == "distinct" else make()
            case SetOperation():
                make = functools.partial(self._set_operation, body, scope, is_outermost)
                if self._keeps_bags and body.keeps_duplicates and body.kind == "INTERSECT":
                    raise refusal("INTERSECT ALL under an aggregate", "Use INTERSECT, or a join.")
                return make() if body.keeps_duplicates else self._without_repeats(make, scope)
        return [self.certain(verbatim.as_query(body.tokens), scope, "a subquery in VALUES")]

    def certain(self, query: Query, scope: Scope, feature: str) -> Projection:
        if table_references.is_uncertain(query, scope, self.catalog):
            raise refusal(feature, "Join the uncertain tables in FROM instead.")
        return self.as_written(query, scope)

    def _operand(self, body: Body, scope: Scope, is_outermost: bool) -> list[Projection]:
        try:
            return self.projections(body, scope, is_outermost=is_outermost)
        except Unsupported:
            if isinstance(body, SetOperation) or table_references.is_uncertain(body, scope, self.catalog):
                raise
        return [self.as_written(body if isinstance(body, Query) else verbatim.as_query(body.tokens), scope)]

    def _set_operation(self, operation: SetOperation, scope: Scope, is_outermost: bool) -> list[Projection]:
        if operation.kind == "EXCEPT" and operation.keeps_duplicates:
            raise refusal("EXCEPT ALL", "Use EXCEPT, or NOT EXISTS.")
        lefts, rights = (self._operand(side, scope, is_outermost) for side in (operation.left, operation.right))
        if len(lefts[0].fields) != len(rights[0].fields):
            raise Unsupported(
                f"a * on one side of {operation.kind} is not supported where it leaves out a probability",
                hint="Name the columns.",
            )
        columns = [common_column(pair, self.catalog) for pair in zip(lefts[0].fields, rights[0].fields, strict=True)]

        def conformed(projection: Projection) -> Projection:
            fields = [
                replace(field.cast(column).named(column.name), is_prob=left.is_prob and right.is_prob)
                for field, column, left, right in zip(
                    projection.fields, columns, lefts[0].fields, rights[0].fields, strict=True
                )
            ]
            return Projection(projection.branch, fields)

        def filtered_by_right(left: Projection) -> Projection:
            ours = with_guarded_values(left, only_computed=True).fields
            matches = [
                right.branch.also(*same_row(ours, with_guarded_values(right, only_computed=True).fields))
                for right in map(conformed, rights)
            ]
            return Projection(
                left.branch.then(anti_join(matches) if operation.kind == "EXCEPT" else semi_join(matches)), left.fields
            )

        projections = list(map(conformed, lefts))
        if operation.kind == "UNION":
            projections += map(conformed, rights)
        else:
            projections = list(
                map(filtered_by_right, projections if self.subplanner.expands else [self._united(projections)])
            )
        self.subplanner.check_size([projection.branch for projection in projections])
        return projections

    def _select(
        self, select: Select, scope: Scope, is_outermost: bool, is_exists: bool, keys: Sequence[Tokens]
    ) -> list[Projection]:
        _check_clauses(select)
        if self._is_aggregated(select, scope, keys) or (self._keeps_bags and "group" in select.clauses):
            return self._aggregated(select, scope, keys, is_outermost=is_outermost)
        projections = []
        for branch, names in self._filtered(select, scope, keys):
            inner = scope.inside(names)
            branch = branch.then(self.predicates.holds(select.clauses.get("having", ()), inner))
            targets = SelectList(self.predicates, inner, is_outermost=is_outermost)
            if is_exists and not targets.may_drop_rows(select.targets):
                projections.append(Projection(branch, []))
            else:
                projections += [
                    Projection(branch.then(projection.branch), projection.fields)
                    for projection in targets.projections(select.targets, keys)
                ]
            self.spelled_stars |= targets.spelled_stars
            self.subplanner.check_size([projection.branch for projection in projections])
        return projections

    def _aggregated(
        self,
        select: Select,
        scope: Scope,
        keys: Sequence[Tokens],
        *,
        is_outermost: bool = False,
        limit: str | None = None,
    ) -> list[Projection]:
        is_expected, has_aggregates = is_outermost and self.wants_expected, self._is_aggregated(select, scope, keys)
        is_needed = is_expected or (self._keeps_bags and not has_aggregates)
        if not (is_needed or table_references.is_uncertain(select, scope, self.catalog)):
            raise refusal("this aggregate of certain rows beside a query", "Move it into a subquery of its own.")
        with self._with_bags(has_aggregates):
            rows = self._filtered(select, scope, keys)
        aggregator = aggregation.Aggregator(select, rows, scope, self.predicates, is_expected=is_expected)
        projections, targets = aggregator.projections(keys, is_outermost=is_outermost, limit=limit)
        self.spelled_stars |= targets.spelled_stars
        return projections

    def _filtered(self, select: Select, scope: Scope, keys: Sequence[Tokens]) -> list[FromClause]:
        """The rows of FROM that pass WHERE."""
        rows = FromTranslator(self, select, scope, keys, keeps_bags=self._keeps_bags).rows()
        where = select.clauses.get("where", ())
        return [
            FromClause(branch.then(self.predicates.holds(where, scope.inside(names))), names) for branch, names in rows
        ]

    def recursive(self, definition: Definition) -> list[Projection]:
        if under_way := self._recursions.get(definition.query.body):
            if self._keeps_bags:
                raise refusal("an aggregate of earlier rows in a recursive step", "Aggregate outside WITH RECURSIVE.")
            return [under_way.earlier_row]
        query = verbatim.defined(definition)
        if not table_references.is_uncertain(query, definition.scope, self.catalog):
            return [self.as_written(query, definition.scope)]
        recursion = self._recursions[definition.query.body] = Recursion(definition, self.writer)
        operand = functools.partial(self._operand, is_outermost=False)
        make = functools.partial(recursion.projection, operand, keeps_bags=self._keeps_bags)
        projections = self._without_repeats(lambda: [make()], definition.scope)
        del self._recursions[definition.query.body]
        return projections


def _check_clauses(select: Select) -> None:
    clauses = select.clauses
    if "distinct" in clauses:
        raise refusal("DISTINCT ON", "Write it with NOT EXISTS: keep the rows that no other row comes before.")
    grouping = clauses.get("group", ())
    for key in split(grouping[1:] if grouping and grouping[0].key in ("all", "distinct") else grouping):
        first, *rest = unwrapped(key)
        is_empty = first.is_parenthesised and not first.items
        if is_empty or (first.key in ("rollup", "cube", "grouping") and rest and rest[-1].is_parenthesised):
            raise refusal("a grouping set, ROLLUP or CUBE", "Write a UNION of one query for each grouping.")
