"""The one way in to the SPARQL compiler.

Importing it takes a third of a second, which aggregates and triggers should not pay, so that
happens on first use.
"""

from __future__ import annotations

import functools
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from happi_pg.errors import InvalidValue
from happi_pg.server.libraries import private_libraries
from happi_pg.sparql.compiled import Statement, ViewPlan
from happi_pg.sparql.schema import GraphSchema
from happi_pg.sparql.terms import Bare

if TYPE_CHECKING:
    from happi_pg.sparql.algebra import Query


@contextmanager
def _translated(sparql: str | None) -> Iterator[Query]:
    if sparql is None:
        raise InvalidValue("the query must not be NULL")
    with private_libraries():
        from happi_pg.sparql import grammar, translate

        with grammar.room_to_recurse():
            yield translate.translate(sparql)


@functools.lru_cache(maxsize=256)
def statement(kind: str, sparql: str, schema: GraphSchema, *options: Hashable) -> Statement:
    """`kind` names a function of happi_pg.sparql.statements."""
    with _translated(sparql) as query:
        from happi_pg.sparql import statements

        return Statement(getattr(statements, kind)(query, schema, *options), query.undeclared)


def view_plan(sparql: str, schema: GraphSchema) -> tuple[ViewPlan, tuple[Bare, ...]]:
    with _translated(sparql) as query:
        from happi_pg.sparql import view_plans

        return view_plans.plan(query, schema), query.undeclared


def variables(sparql: str) -> list[str]:
    with _translated(sparql) as query:
        return [variable.name for variable in query.variables]
