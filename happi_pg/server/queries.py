"""SPARQL queries to SQL text, which the SQL wrappers then run with the caller's rights."""

from __future__ import annotations

import functools
from collections.abc import Hashable, Iterable

from happi_pg.errors import InvalidValue
from happi_pg.inference.methods import check_method
from happi_pg.server import database, graphs, settings
from happi_pg.server.libraries import private_libraries
from happi_pg.sparql.compiled import Statement
from happi_pg.sparql.schema import GraphSchema
from happi_pg.sparql.terms import Bare


@functools.lru_cache(maxsize=256)
def _compile(kind: str, sparql: str, schema: GraphSchema, *options: Hashable) -> Statement:
    with private_libraries():
        # Importing these takes a third of a second, which aggregates and triggers should not pay.
        from happi_pg.sparql import grammar, statements, translate

        with grammar.room_to_recurse():
            query = translate.translate(sparql)
            return Statement(getattr(statements, kind)(query, schema, *options), query.undeclared)


def variables(sparql: str) -> list[str]:
    with private_libraries():
        from happi_pg.sparql import grammar, translate

        with grammar.room_to_recurse():
            return [variable.name for variable in translate.translate(sparql).variables]


def _prepare(kind: str, sparql: str, graph_oid: int, *options: Hashable) -> str:
    if sparql is None:
        raise InvalidValue("the query must not be NULL")
    graph = graphs.describe(graph_oid)
    statement = _compile(kind, sparql, graph.schema, *options)
    graphs.check_facts(graph)
    warn_of_missing_prefixes(graph, statement.undeclared)
    return statement.sql


def warn_of_missing_prefixes(graph: graphs.Graph, names: Iterable[Bare]) -> None:
    is_held = "SELECT " + " OR ".join(
        f"EXISTS (SELECT FROM {graph.name} WHERE {column}::text = $1)" for column in graph.terms
    )
    for name in names:
        if not database.value(is_held, ("text", name.value)):
            database.warning(
                f'no row of "{graph.schema.table}" holds the bare value {name.value}',
                f"If it is meant as an IRI, the query lacks PREFIX {name.prefix}: <…>.",
            )


def check_threshold(threshold: float | str | None) -> None:
    # JSON carries NaN and the infinities as strings.
    if not isinstance(threshold, int | float) or not 0 <= threshold <= 1:
        raise InvalidValue(f"the threshold is {'NULL' if threshold is None else threshold}, not between 0 and 1")


def answers_sql(sparql: str, graph_oid: int, threshold: float, method: str) -> str:
    check_threshold(threshold)
    check_method(method)
    settings.current()
    return _prepare("answers", sparql, graph_oid, method)


def probability_sql(sparql: str, graph_oid: int, method: str) -> str:
    check_method(method)
    settings.current()
    return _prepare("probability", sparql, graph_oid, method)


def readable_sql(sparql: str, graph_oid: int) -> str:
    namespace = database.value(
        "SELECT nspname FROM pg_extension JOIN pg_namespace n ON n.oid = extnamespace WHERE extname = 'happi'"
    )
    return _prepare("readable", sparql, graph_oid, namespace)
