"""What a query is translated into: a union of projections."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from happi_pg.planning.branches import Branch
from happi_pg.planning.syntax import references
from happi_pg.relational.scopes import Field


class Projection(NamedTuple):
    """One branch of a query, and the values of the query's columns in it."""

    branch: Branch
    fields: Sequence[Field]


def with_guarded_values(projection: Projection, *, only_computed: bool = False) -> Projection:
    """Makes each value NULL in the rows that the branch's predicates reject, as an optimisation fence would hide them.

    Subqueries are merged into one join, where PostgreSQL may work out a value before the predicates that protect it.
    So `SELECT 1 / a FROM r WHERE a <> 0` gets the value `CASE WHEN a <> 0 THEN 1 / a END`.
    """
    fields = [
        field if only_computed and references.plain_column(field.value) else field.guarded(projection.branch.where)
        for field in projection.fields
    ]
    return Projection(projection.branch, fields)
