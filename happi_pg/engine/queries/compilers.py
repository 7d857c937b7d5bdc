"""The one way in to the compilers.

Importing one takes over a tenth of a second, which aggregates and triggers should not pay, so that
happens on first use.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from happi_pg.engine import settings
from happi_pg.engine.host import Host
from happi_pg.engine.lru import LruCache
from happi_pg.errors import InvalidValue
from happi_pg.planning.compiled import Compiled, ViewPlan
from happi_pg.planning.syntax import interrupts
from happi_pg.sparql.algebra import Query
from happi_pg.sparql.schema import GraphSchema

if TYPE_CHECKING:
    from happi_pg.planning.branches import Aliases, Branch
    from happi_pg.planning.facts import Fact


@contextmanager
def compiler(host: Host) -> Iterator[None]:
    with host.compiling(), interrupts.checked_by(settings.budget(host).allow_interrupt):
        yield


class _ParsedQueries(LruCache[Query]):
    pass


class _SparqlStatements(LruCache[Compiled]):
    pass


def parse(host: Host, sparql: str | None) -> Query:
    if sparql is None:
        raise InvalidValue("the query must not be NULL")

    def translate() -> Query:
        with compiler(host):
            from happi_pg.sparql.parsing import query_translator

            return query_translator.translate(sparql)

    return host.state(_ParsedQueries).get(sparql, translate)


def statement(host: Host, kind: str, sparql: str, schema: GraphSchema, *options: Hashable) -> Compiled:
    """`kind` names a function of happi_pg.sparql.queries."""

    def write() -> Compiled:
        query = parse(host, sparql)
        with compiler(host):
            from happi_pg.sparql import queries

            compiled: Compiled = getattr(queries, kind)(query, schema, *options)
            return compiled

    return host.state(_SparqlStatements).get((kind, sparql, schema, *options), write)


def view_plan(host: Host, sparql: str, schema: GraphSchema) -> ViewPlan:
    query = parse(host, sparql)
    with compiler(host):
        from happi_pg.sparql import queries

        return queries.view_plan(query, schema, settings.may_expand(host), is_staged=not host.has_extension)


def sparql_branches(
    host: Host, sparql: str, schema: GraphSchema, aliases: Aliases, fact_of: Callable[[str], Fact]
) -> list[Branch]:
    query = parse(host, sparql)
    with compiler(host):
        from happi_pg.sparql import queries

        return queries.as_subquery(query, schema, aliases, fact_of, settings.may_expand(host))


def load_all(host: Host) -> None:
    with compiler(host):
        import happi_pg.relational.queries  # noqa: F401
        from happi_pg.sparql import queries  # noqa: F401
        from happi_pg.sparql.parsing import query_translator  # noqa: F401


def shape(host: Host, sparql: str) -> dict[str, object]:
    """Returns the fields of the query's ResultShape."""
    query = parse(host, sparql)
    with compiler(host):
        from happi_pg.sparql import query_shape
        from happi_pg.sparql.parsing import query_parser

        columns = [variable.name for variable in query.variables]
        return query_shape.describe(query_parser.parse(sparql), columns, is_ordered=bool(query.order))._asdict()
