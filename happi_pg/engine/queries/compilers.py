"""The one way in to the compilers.

Importing one takes over a tenth of a second, which aggregates and triggers should not pay, so that
happens on first use.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from happi_pg.engine import settings
from happi_pg.errors import InvalidValue
from happi_pg.planning.compiled import ViewPlan
from happi_pg.planning.syntax import interrupts
from happi_pg.server.libraries import private_libraries
from happi_pg.sparql.algebra import Query
from happi_pg.sparql.schema import GraphSchema

if TYPE_CHECKING:
    from happi_pg.planning.branches import Aliases, Branch
    from happi_pg.planning.facts import Fact


@contextmanager
def compiler() -> Iterator[None]:
    with private_libraries(), interrupts.checked_by(settings.budget().allow_interrupt), interrupts.room_to_recurse():
        yield


@functools.lru_cache(maxsize=128)
def parse(sparql: str | None) -> Query:
    if sparql is None:
        raise InvalidValue("the query must not be NULL")
    with compiler():
        from happi_pg.sparql.parsing import query_translator

        return query_translator.translate(sparql)


@functools.lru_cache(maxsize=128)
def statement(kind: str, sparql: str, schema: GraphSchema, *options: Hashable) -> str:
    """`kind` names a function of happi_pg.sparql.queries."""
    query = parse(sparql)
    with compiler():
        from happi_pg.sparql import queries

        return str(getattr(queries, kind)(query, schema, *options))


def view_plan(sparql: str, schema: GraphSchema) -> ViewPlan:
    query = parse(sparql)
    with compiler():
        from happi_pg.sparql import queries

        return queries.view_plan(query, schema)


def sparql_branches(sparql: str, schema: GraphSchema, aliases: Aliases, fact_of: Callable[[str], Fact]) -> list[Branch]:
    query = parse(sparql)
    with compiler():
        from happi_pg.sparql import queries

        return queries.as_subquery(query, schema, aliases, fact_of)


def load_all() -> None:
    with compiler():
        import happi_pg.relational.queries  # noqa: F401
        from happi_pg.sparql import queries  # noqa: F401
        from happi_pg.sparql.parsing import query_translator  # noqa: F401


def shape(sparql: str) -> dict[str, object]:
    """Returns the fields of the query's ResultShape."""
    query = parse(sparql)
    with compiler():
        from happi_pg.sparql import query_shape
        from happi_pg.sparql.parsing import query_parser

        columns = [variable.name for variable in query.variables]
        return query_shape.describe(query_parser.parse(sparql), columns, is_ordered=bool(query.order))._asdict()
