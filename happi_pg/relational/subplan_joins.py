"""Joins of a query that is too large to expand: each side is one branch, and so is the result.

r LEFT JOIN s     is an outer-join subplan (see planning/subplans/lowering.py)
r RIGHT JOIN s    is s LEFT JOIN r
r FULL JOIN s     is a union subplan of r LEFT JOIN s, and the anti-join of s with r (but see full_join_runs.py)
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from happi_pg.planning.branches import Branch
from happi_pg.planning.subplans.operators import OuterJoin, free_aliases, nodes_of, visible_aliases
from happi_pg.planning.subplans.subplanner import Padded
from happi_pg.planning.syntax import references
from happi_pg.planning.syntax.references import ColumnKey
from happi_pg.planning.syntax.tree import ColumnRef, Node
from happi_pg.relational.full_join_inputs import FullJoinInputs, Input
from happi_pg.relational.joins import FromClause, Joiner, common_column
from happi_pg.relational.parsing.structure import Join
from happi_pg.relational.predicates import Predicates, anti_join
from happi_pg.relational.projections import Projection
from happi_pg.relational.scopes import Field, Names, Scope, null_of
from happi_pg.relational.unions import UnionOfBranches, union_field


class SubplanJoiner(Joiner):
    def __init__(
        self,
        join: Join,
        scope: Scope,
        predicates: Predicates,
        full_joins: FullJoinInputs,
        *,
        keeps_bags: bool,
    ) -> None:
        super().__init__(join, scope, predicates)
        self._writer, self._full_joins, self._keeps_bags = predicates.writer, full_joins, keeps_bags

    def rows(
        self,
        lefts: Sequence[FromClause],
        rights_of: Callable[[FromClause], Sequence[FromClause]],
        *,
        is_right_used: bool,
    ) -> list[FromClause]:
        if not self.join.side or self._is_eliminated(is_right_used):
            return super().rows(lefts, rights_of, is_right_used=is_right_used)
        (left,) = lefts
        (right,) = rights_of(left)
        on = self._matching(left, right)
        if self.join.side == "FULL":
            return [self._full_join(left, right, on)]
        if self.join.side == "RIGHT":
            branch, names = self._left_join(right.branch, FromClause(left.branch.then(on), left.names))
            return [FromClause(branch, self._names(names, right.names, uses_right=True))]
        branch, names = self._left_join(left.branch, FromClause(right.branch.then(on), right.names))
        return [FromClause(branch, self._names(left.names, names))]

    def _left_join(self, left: Branch, match: FromClause) -> FromClause:
        """The join, with the names of the match alone."""
        padded_aliases = visible_aliases(source for source in left.sources if isinstance(source, OuterJoin))
        # PostgreSQL's own join is quicker, but it could not be eliminated later, nor could the joins that it uses.
        if match.branch.is_certain and padded_aliases.isdisjoint(free_aliases(nodes_of(match.branch))):
            branch, names = self._certain_outer_join(match)
            return FromClause(left.then(branch), names)
        padded = self._writer.subplanner.outer_join(match.branch, keeps_bags=self._keeps_bags)
        return FromClause(left.then(padded.branch), padded_names(match.names, padded))

    def _full_join(self, left: FromClause, right: FromClause, on: Branch) -> FromClause:
        alias = self._writer.aliases("_u")
        padded = self._writer.subplanner.outer_join(right.branch.then(on), keeps_bags=self._keeps_bags)
        with_left: list[Field] = []
        without_left: list[Field] = []
        inputs = self._full_joins.inputs_of(left.branch)
        left_values: list[dict[ColumnKey, Node]] = [{} for _ in inputs] or [{}]
        right_values: dict[ColumnKey, Node] = {}

        def column(first: Field, second: Field) -> Field:
            with_left.append(first)
            without_left.append(second)
            return union_field(alias, len(with_left) - 1, [first, second])

        def note_left(result: Field, original: Field, value: Node) -> bool:
            """Returns whether the left inputs account for every value of the column."""
            if not inputs:
                left_values[0][_key(result)] = value
                return True
            has_it = [isinstance(original.value, ColumnRef) and _key(original) in each.values for each in inputs]
            for each, values, is_filled in zip(inputs, left_values, has_it, strict=True):
                if is_filled:
                    values[_key(result)] = references.substitute(value, each.values)
            return any(has_it)

        def of_left(field: Field) -> Field:
            result = column(field, field.nulled)
            note_left(result, field, field.value)
            return result

        def of_right(field: Field) -> Field:
            result = column(_padded(field, padded), field)
            right_values[_key(result)] = field.value
            return result

        def of_both(pair: tuple[Field, Field]) -> Field:
            first, second = (field.cast(common_column(pair, self._writer.catalog)) for field in pair)
            result = replace(column(first, second), is_prob=first.is_prob)
            # A match shows the left value, so the right one must be identical to it.
            is_identical = first.column.family and pair[0].column.family == pair[1].column.family
            if is_identical and note_left(result, pair[0], first.value):
                right_values[_key(result)] = second.value
            return result

        merged = tuple(map(of_both, self._pairs(left.names, right.names)))
        names = self._with_merged(merged, _mapped(left.names, of_left), _mapped(right.names, of_right))
        unmatched = anti_join([self._full_joins.match(left.branch, on)])
        projections = [
            Projection(left.branch.then(padded.branch), with_left),
            Projection(right.branch.then(unmatched), without_left),
        ]
        left_branches = [each.branch for each in inputs] or [left.branch]
        self._full_joins.note(alias, [*map(Input, left_branches, left_values), Input(right.branch, right_values)])
        union = UnionOfBranches(projections, keeps_bags=self._keeps_bags).union
        return FromClause(self._writer.subplanner.scan(union, alias), names)


def padded_names(names: Names, padded: Padded) -> Names:
    """Those of a match, after its outer join."""
    return _mapped(names, lambda field: _padded(field, padded))


def _key(field: Field) -> ColumnKey:
    assert isinstance(field.value, ColumnRef)
    return references.key_of(field.value)


def _padded(field: Field, padded: Padded) -> Field:
    null = null_of(field.column) if field.column.domain else None
    return replace(field, column=replace(field.column, may_be_null=True), value=padded.value(field.value, null))


def _mapped(names: Names, change: Callable[[Field], Field]) -> Names:
    """Changes each field once, however many names it has, and each whole row as a value of its own."""
    changed: dict[int, Field] = {}

    def once(field: Field) -> Field:
        if id(field) not in changed:
            changed[id(field)] = change(field)
        return changed[id(field)]

    with_rows = Names(tuple(replace(each, whole=each.row) for each in names.ranges), names.fields)
    return with_rows.mapped(once)
