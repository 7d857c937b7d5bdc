"""SPARQL queries to SQL text, which the SQL wrappers then run with the caller's rights."""

from __future__ import annotations

from collections.abc import Hashable, Iterable

from happi_pg.errors import InvalidValue
from happi_pg.inference.methods import check_method
from happi_pg.server import compiling, database, graphs, settings
from happi_pg.sparql.terms import Bare


def _prepare(kind: str, sparql: str, graph: graphs.Graph, *options: Hashable) -> str:
    statement = compiling.statement(kind, sparql, graph.schema, *options)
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
    return _prepare_to_run("answers", sparql, graph_oid, method)


def probability_sql(sparql: str, graph_oid: int, method: str) -> str:
    return _prepare_to_run("probability", sparql, graph_oid, method)


def _prepare_to_run(kind: str, sparql: str, graph_oid: int, method: str) -> str:
    check_method(method)
    settings.current()
    graph = graphs.describe(graph_oid)
    # The SQL function that runs the statement has a SET clause, which undoes this when it returns.
    database.set_local(graphs.planner_settings(graph))
    return _prepare(kind, sparql, graph, method)


def readable_sql(sparql: str, graph_oid: int) -> str:
    namespace = database.value(
        "SELECT nspname FROM pg_extension JOIN pg_namespace n ON n.oid = extnamespace WHERE extname = 'happi'"
    )
    return _prepare("readable", sparql, graphs.describe(graph_oid), namespace)
