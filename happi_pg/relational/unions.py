"""The branches of a subquery as one relation with a lineage column, so that joining it multiplies no branches.

    SELECT … FROM (SELECT a FROM r UNION SELECT a FROM s) u JOIN t USING (a)

is expanded to `(r JOIN t) UNION (s JOIN t)`. As a subplan it stays one join:

    SELECT … FROM (SELECT a, any_of(lineage) FROM (r UNION ALL s) GROUP BY a) u JOIN t USING (a)
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from happi_pg.planning import derivations
from happi_pg.planning.subplans.operators import Union
from happi_pg.planning.syntax.tree import ColumnRef
from happi_pg.relational import verbatim
from happi_pg.relational.projections import Projection
from happi_pg.relational.scopes import Field


class UnionOfBranches:
    def __init__(self, projections: Sequence[Projection], *, keeps_bags: bool, is_distinct: bool = False) -> None:
        self._columns = list(zip(*(projection.fields for projection in projections), strict=True))
        self.union = Union(
            tuple(
                replace(projection.branch, outputs=tuple(field.with_resolved_type.value for field in projection.fields))
                for projection in projections
            ),
            frozenset(n for n, fields in enumerate(self._columns) if all(field.column.family for field in fields)),
            keeps_bags,
            is_distinct=is_distinct,
        )

    def scan(self, writer: verbatim.Writer) -> Projection:
        """One use of it."""
        alias = writer.aliases("_u")
        fields = [union_field(alias, place, fields) for place, fields in enumerate(self._columns)]
        return Projection(writer.subplanner.scan(self.union, alias), fields)


def union_field(alias: str, place: int, fields: Sequence[Field]) -> Field:
    """A column of a union, given the field that each branch has there."""
    first = fields[0]
    column = replace(
        first.column,
        may_be_null=any(field.may_be_null for field in fields),
        family=first.column.family if all(field.column.family for field in fields) else None,
    )
    name = derivations.term(place).name
    is_aggregate = any(isinstance(node, ColumnRef) and node.is_aggregate for f in fields for node in f.value.walk())
    return Field(
        column,
        ColumnRef(alias, name, replace(column, name=name), is_aggregate=is_aggregate),
        is_prob=all(field.is_prob for field in fields),
        prob_name=first.prob_name if all(field.prob_name == first.prob_name for field in fields) else None,
    )
