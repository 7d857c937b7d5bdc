"""Translates the items of one FROM: tables, subqueries, WITH queries, functions and joins.

Each item gives a union of branches, and a join distributes over those. So

    FROM (SELECT a FROM r UNION SELECT a FROM s) u, t

becomes the two branches `FROM r, t` and `FROM s, t`, each with its own value for the name `u.a`.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

from happi_pg.planning.branches import Branch
from happi_pg.relational import full_join_runs, table_references, verbatim
from happi_pg.relational.catalog import Catalog
from happi_pg.relational.full_join_inputs import FullJoinInputs
from happi_pg.relational.joins import FromClause, Joiner
from happi_pg.relational.parsing.structure import AliasedJoin, Derived, Function, Join, Query, Relation, Select, Source
from happi_pg.relational.parsing.tokens import Tokens, walk
from happi_pg.relational.predicates import Predicates
from happi_pg.relational.projections import Projection, with_guarded_values
from happi_pg.relational.scopes import Definition, Field, Names, Range, Scope, renamed
from happi_pg.relational.subplan_joins import SubplanJoiner
from happi_pg.relational.tables import Tables


class QueryTranslator(Protocol):
    """What an item needs of translation.py, for the queries inside it."""

    catalog: Catalog
    predicates: Predicates
    tables: Tables
    full_joins: FullJoinInputs

    def subquery(self, query: Query, scope: Scope) -> list[Projection]: ...

    def certain(self, query: Query, scope: Scope, feature: str) -> Projection: ...

    def recursive(self, definition: Definition) -> list[Projection]: ...


class FromTranslator:
    def __init__(
        self, queries: QueryTranslator, select: Select, scope: Scope, keys: Sequence[Tokens], *, keeps_bags: bool
    ) -> None:
        """`keys` are the expressions of ORDER BY, which may use the items too."""
        self._queries, self._select, self._scope, self._keys = queries, select, scope, keys
        self._subplanner, self._keeps_bags = queries.predicates.writer.subplanner, keeps_bags

    def rows(self) -> list[FromClause]:
        tokens = [*self._select.tokens, *(token for key in self._keys for token in key)]
        words = Counter(token.name or token.key for token, _ in walk(tokens))
        rows = [FromClause(Branch(), Names())]
        for source in self._select.sources:
            rows = [
                FromClause(row.branch.then(more.branch), row.names + more.names)
                for row in rows
                for more in self._rows(source, row.names, words)
            ]
            self._subplanner.check_size([row.branch for row in rows])
        return rows

    def _rows(self, source: Source, earlier: Names, words: Counter[str]) -> list[FromClause]:
        """`earlier` is what LATERAL can see, and `words` are those of the whole SELECT."""
        match source:
            case Join():
                if star := self._as_star(source, earlier, words):
                    return [star]
                lefts = self._rows(source.left, earlier, words)

                def anew(left: FromClause) -> list[FromClause]:
                    # A right side that can stand alone sees no left row, not even in a word that it only seems to use.
                    visible = earlier if source.side in ("RIGHT", "FULL") else earlier + left.names
                    return self._rows(source.right, visible, words)

                def rights_of(left: FromClause) -> list[FromClause]:
                    return first if left is lefts[0] else anew(left)

                first = anew(lefts[0])
                is_used = self._keeps_bags or _may_be_used(source, first[0].names, words)
                return self._joiner(source).rows(lefts, rights_of, is_right_used=is_used)
            case AliasedJoin():
                rows = self._rows(source.join, earlier, words + Counter("*"))
                return [
                    _row(Projection(row.branch, renamed(row.names.fields, source.alias)), source.alias.name)
                    for row in rows
                ]
            case Function():
                projection = self._queries.certain(
                    verbatim.selected_from(source.tokens), self._scope.inside(earlier), "a function's argument"
                )
                return [_row(projection, source.name, projection.fields[0] if len(projection.fields) == 1 else None)]
            case Derived():
                projections = self._queries.subquery(
                    source.query, self._scope.inside(earlier) if source.is_lateral else self._scope
                )
                name = source.alias.name if source.alias else ""
                return [
                    _row(Projection(projection.branch, renamed(projection.fields, source.alias)), name)
                    for projection in projections
                ]
        return self._relation(source)

    def _as_star(self, join: Join, earlier: Names, words: Counter[str]) -> FromClause | None:
        if self._subplanner.expands or not (sources := full_join_runs.sides_of(join)):
            return None
        sides = [self._rows(source, earlier, words)[0] for source in sources]
        writer = self._queries.predicates.writer
        return full_join_runs.as_star(sides, join.using or (), writer, keeps_bags=self._keeps_bags)

    def _joiner(self, join: Join) -> Joiner:
        if self._subplanner.expands:
            return Joiner(join, self._scope, self._queries.predicates)
        return SubplanJoiner(
            join, self._scope, self._queries.predicates, self._queries.full_joins, keeps_bags=self._keeps_bags
        )

    def _relation(self, relation: Relation) -> list[FromClause]:
        name = relation.alias.name if relation.alias else relation.name[-1]
        if definition := table_references.definition_of(relation, self._scope):
            if table_references.is_recursive(definition):
                projections = self._queries.recursive(definition)
            else:
                projections = self._queries.subquery(verbatim.defined(definition), definition.scope)
            words = [token.key for token in definition.query.tokens]
            if "materialized" in words and "not" not in words:
                projections = list(map(with_guarded_values, projections))
            named = (
                Projection(
                    projection.branch, renamed(renamed(projection.fields, definition.query.alias), relation.alias)
                )
                for projection in projections
            )
            return [_row(projection, name) for projection in named]
        table = self._queries.catalog.table(relation.name)
        if relation.sampled:
            return [
                _row(self._queries.certain(verbatim.selected_from(relation.sampled), self._scope, "TABLESAMPLE"), name)
            ]
        return self._queries.tables.rows(table, relation, keeps_bags=self._keeps_bags)


def _row(projection: Projection, name: str, whole: Field | None = None) -> FromClause:
    fields = tuple(replace(field.with_resolved_type, is_prob=field.is_prob) for field in projection.fields)
    return FromClause(projection.branch, Names((Range(name, fields, whole=whole),), fields))


def _may_be_used(join: Join, right: Names, words: Counter[str]) -> bool:
    """Whether anything but the join's own condition could mean a column of its right side."""
    if not isinstance(join.right, Relation) or words["*"] or words["natural"]:
        return True
    alias = join.right.alias
    own = Counter(token.name for token, _ in walk([*join.on, *join.right.written]))
    own.update([alias.name, *alias.columns] if alias else [])
    names = {field.name for each in right.ranges for field in (*each.fields, *each.system_fields, each.row)}
    return any(words[name] > own[name] for name in names - set(join.using or ()))
