"""*Outer-join expansion*: an outer join is the union of the inner join and a NULL-padded anti-join.

    SELECT r.a, s.b FROM r LEFT JOIN s ON s.a = r.a

becomes two branches:

    SELECT r.a, s.b FROM r, s WHERE s.a = r.a
    SELECT r.a, NULL FROM r WHERE NOT EXISTS (SELECT FROM s WHERE s.a = r.a)

A row with matches is in both, since the second holds in the worlds that have none of them. An outer join to a certain
table is left to PostgreSQL, and one whose right side nothing uses is dropped (*join elimination*).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from happi_pg.planning import shards
from happi_pg.planning.branches import Branch
from happi_pg.planning.columns import Column
from happi_pg.planning.syntax import nodes, references, tree
from happi_pg.planning.syntax.nodes import Node
from happi_pg.relational import resolution
from happi_pg.relational.catalog import Catalog, refusal
from happi_pg.relational.parsing.structure import Join
from happi_pg.relational.predicates import Predicates, anti_join
from happi_pg.relational.scopes import Field, Names, Range, Scope, null_of


class FromClause(NamedTuple):
    """A branch of some items of FROM, and the values of their names in it."""

    branch: Branch
    names: Names


def common_column(fields: Sequence[Field], catalog: Catalog) -> Column:
    """The type that UNION and USING give to these."""
    typed = [field.column for field in fields if not field.is_untyped]
    if len(typed) == len(fields) and len({(column.type, column.domain, column.collation) for column in typed}) == 1:
        return replace(typed[0], name=fields[0].name)
    if len({column.collation for column in typed} - {None}) > 1:
        raise refusal("a column that has two collations", "Give both sides the same COLLATE.")
    nulls = [nodes.null() if field.is_untyped else null_of(field.column) for field in fields]
    (found,) = catalog.columns(nodes.to_sql(nodes.union_all([nodes.select([null]) for null in nulls])))
    return replace(found, name=fields[0].name)


class Joiner:
    def __init__(self, join: Join, scope: Scope, predicates: Predicates) -> None:
        self.join, self.scope, self.predicates = join, scope, predicates

    def rows(
        self,
        lefts: Sequence[FromClause],
        rights_of: Callable[[FromClause], Sequence[FromClause]],
        *,
        is_right_used: bool,
    ) -> list[FromClause]:
        rows: list[FromClause] = []
        for left in lefts:
            rights = rights_of(left)
            if self._is_eliminated(is_right_used):
                rows.append(FromClause(left.branch, self._names(left.names, rights[0].names.nulled)))
            else:
                rows += self._with_left(left, rights)
            self.predicates.writer.subplanner.check_size([row.branch for row in rows])
        for right in rights_of(lefts[0]) if self.join.side in ("RIGHT", "FULL") else ():
            matches = [left.branch.then(self._matching(left, right)) for left in lefts]
            names = self._names(lefts[0].names.nulled, right.names, uses_right=True)
            rows.append(FromClause(right.branch.then(anti_join(matches)), names))
        return rows

    def _is_eliminated(self, is_right_used: bool) -> bool:
        """With or without a match, the left row is there."""
        return self.join.side == "LEFT" and not is_right_used and not self.join.using_alias

    def _with_left(self, left: FromClause, rights: Sequence[FromClause]) -> Iterator[FromClause]:
        matches = [FromClause(right.branch.then(self._matching(left, right)), right.names) for right in rights]
        is_outer = self.join.side in ("LEFT", "FULL")
        if is_outer and len(matches) == 1 and matches[0].branch.is_certain:
            joined, names = self._certain_outer_join(matches[0])
            yield FromClause(left.branch.then(joined), self._names(left.names, names))
            return
        for match in matches:
            names = self._names(left.names, match.names, uses_right=self.join.side == "RIGHT")
            yield FromClause(left.branch.then(match.branch), names)
        if is_outer:
            unmatched = anti_join([match.branch for match in matches])
            yield FromClause(left.branch.then(unmatched), self._names(left.names, rights[0].names.nulled))

    def _certain_outer_join(self, match: FromClause) -> FromClause:
        """The same in every world, so PostgreSQL's own outer join does it. Returns what to add to the left side."""
        sources, outputs = match.branch.sources, list[Node]()
        is_table = len(sources) == 1 and isinstance(sources[0], tree.Table) and not shards.of(sources[0])
        is_table = is_table and all(references.plain_column(f.value) for f in match.names.fields)
        is_table = is_table and all(r.whole and references.plain_column(r.whole.value) for r in match.names.ranges)
        alias = self.predicates.writer.aliases("_j")

        def moved(field: Field) -> Field:
            column = replace(field.column, may_be_null=True)
            if is_table and (plain := references.plain_column(field.value)):
                table, name = references.key_of(plain)
            else:
                table, name = alias, f"c{len(outputs)}"
                outputs.append(nodes.named(field.value, name))
            return replace(field, column=column, value=nodes.described(table, replace(column, name=name)))

        ranges = [each if is_table else replace(each, whole=each.row, system_fields=()) for each in match.names.ranges]
        names = Names(tuple(ranges), match.names.fields).mapped(moved)
        if is_table:
            joined = nodes.left_join(sources[0], nodes.all_of(match.branch.where))
        else:
            joined = nodes.left_join(nodes.lateral(match.branch.select(outputs), alias), nodes.true())
        return FromClause(Branch((joined,)), names)

    def _pairs(self, left: Names, right: Names) -> list[tuple[Field, Field]]:
        by_name = [{field.name: field for field in names.fields} for names in (left, right)]
        using = [name for name in by_name[0] if name in by_name[1]] if self.join.using is None else self.join.using
        return [(by_name[0][name], by_name[1][name]) for name in using]

    def _matching(self, left: FromClause, right: FromClause) -> Branch:
        catalog = self.predicates.writer.catalog
        equalities = (resolution.equality(a, b, catalog) for a, b in self._pairs(left.names, right.names))
        return self.predicates.holds(self.join.on, self.scope.inside(left.names + right.names)).also(*equalities)

    def _names(self, left: Names, right: Names, *, uses_right: bool = False) -> Names:
        """The columns of USING come first and once, with the values of one side."""
        pairs = self._pairs(left, right)
        merged = tuple(
            (pair[1] if uses_right else pair[0]).cast(common_column(pair, self.predicates.writer.catalog))
            for pair in pairs
        )
        return self._with_merged(merged, left, right)

    def _with_merged(self, merged: tuple[Field, ...], left: Names, right: Names) -> Names:
        taken = {field.name for field in merged}
        rest = tuple(field for field in left.fields + right.fields if field.name not in taken)
        alias = (Range(self.join.using_alias, merged),) if self.join.using_alias else ()
        return Names(left.ranges + right.ranges + alias, merged + rest)
