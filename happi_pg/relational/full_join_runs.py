"""A run of FULL JOINs with the same USING, in a query with subplans. It becomes a star of left joins.

    r FULL JOIN s USING (a) FULL JOIN t USING (a)

has the same rows, in every world, as

    (SELECT a FROM r UNION SELECT a FROM s UNION SELECT a FROM t) k
    LEFT JOIN r USING (a) LEFT JOIN s USING (a) LEFT JOIN t USING (a)

So a side that nothing uses is eliminated, a COALESCE skips joins, and a filter on `a` applies first. A key with a NULL
matches no other side's. It gets a row of `k` for each side that has it, and only that side is joined to that row.
"""

from __future__ import annotations

from collections.abc import Sequence

from happi_pg.planning.branches import Branch
from happi_pg.planning.columns import Column
from happi_pg.planning.subplans.operators import Run
from happi_pg.planning.syntax import nodes, overloads
from happi_pg.planning.syntax.tree import Node
from happi_pg.relational import subplan_joins, verbatim
from happi_pg.relational.joins import FromClause, common_column
from happi_pg.relational.parsing.structure import Join, Source
from happi_pg.relational.predicates import same_row
from happi_pg.relational.projections import Projection
from happi_pg.relational.scopes import Field, Names
from happi_pg.relational.unions import UnionOfBranches

# Of the keys that any side may match.
_NO_OWNER = nodes.number(0)


def sides_of(join: Join) -> list[Source] | None:
    """None unless it ends a run of two or more."""
    source: Source = join
    rights: list[Source] = []
    while isinstance(source, Join) and source.side == "FULL" and source.using == join.using and not source.using_alias:
        rights.insert(0, source.right)
        source = source.left
    return [source, *rights] if join.using and len(rights) > 1 else None


def as_star(
    sides: Sequence[FromClause], using: Sequence[str], writer: verbatim.Writer, *, keeps_bags: bool
) -> FromClause | None:
    """None if equal keys may differ, as 1.0 and 1.00 do, since the join shows that of the first side which has one."""
    keys = [[next(field for field in side.names.fields if field.name == name) for name in using] for side in sides]
    families = [{field.column.family for field in fields} for fields in zip(*keys, strict=True)]
    if overloads.is_overloaded("=") or any(len(each) > 1 or None in each for each in families):
        return None
    columns = [common_column(fields, writer.catalog) for fields in zip(*keys, strict=True)]
    if not all(column.family for column in columns):
        return None
    rows = [
        Projection(side.branch, [*map(Field.cast, own, columns), _owner(own, number)])
        for number, (side, own) in enumerate(zip(sides, keys, strict=True), 1)
    ]
    union = UnionOfBranches(rows, keeps_bags=False, is_distinct=True)
    branch, (*merged, owner) = union.scan(writer)
    run, names = Run(writer.aliases("_r"), len(sides)), Names()
    for number, (side, own) in enumerate(zip(sides, keys, strict=True), 1):
        match = side.branch.then(Branch(where=_matching(own, merged, owner, number)))
        padded = writer.subplanner.outer_join(match, keeps_bags=keeps_bags, run=run)
        branch, names = branch.then(padded.branch), names + subplan_joins.padded_names(side.names, padded)
    others = tuple(field for field in names.fields if field.name not in using)
    return FromClause(branch, Names(names.ranges, (*merged, *others)))


def _owner(key: Sequence[Field], number: int) -> Field:
    has_null = [nodes.is_absent(field.value) for field in key if field.may_be_null]
    value = nodes.case((nodes.any_of(has_null), nodes.number(number)), otherwise=_NO_OWNER) if has_null else _NO_OWNER
    return Field(Column("owner", "integer", "integer"), value)


def _matching(key: Sequence[Field], merged: Sequence[Field], owner: Field, number: int) -> tuple[Node, ...]:
    if not any(field.may_be_null for field in key):
        return tuple(nodes.equal(ours.value, theirs.value) for ours, theirs in zip(key, merged, strict=True))
    typed = [ours.cast(theirs.column) for ours, theirs in zip(key, merged, strict=True)]
    return *same_row(typed, merged), nodes.one_of(owner.value, [_NO_OWNER, nodes.number(number)])
