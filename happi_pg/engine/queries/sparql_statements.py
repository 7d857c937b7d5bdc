"""SPARQL queries to SQL text, which the SQL wrappers then run with the caller's privileges."""

from __future__ import annotations

from collections.abc import Hashable

from happi_pg.engine import settings
from happi_pg.engine.catalog import citus, graph_statistics, graphs, name_conflicts, snapshots
from happi_pg.engine.host import Host
from happi_pg.engine.queries import assumptions, compilers, sparql_warnings
from happi_pg.errors import InvalidValue
from happi_pg.inference.solvers.methods import check_method
from happi_pg.planning.compiled import Compiled, Form, Options, one_statement
from happi_pg.sparql.algebra import Bgp
from happi_pg.sparql.contents import Contents


def answers_sql(
    host: Host, sparql: str, graph_oid: int, threshold: float, method: str, form: Form = Form.ONE_STATEMENT
) -> Compiled:
    settings.check_threshold(threshold)
    return _prepare_to_run(host, "answers", sparql, graph_oid, method, leaves_hard_answers=True, form=form)


def solved_answers_sql(host: Host, sparql: str, graph_oid: int, method: str, form: Form) -> Compiled:
    return _prepare_to_run(host, "answers", sparql, graph_oid, method, form=form)


def probability_sql(host: Host, sparql: str, graph_oid: int, method: str, form: Form = Form.ONE_STATEMENT) -> Compiled:
    return _prepare_to_run(host, "probability", sparql, graph_oid, method, form=form)


def expected_sql(host: Host, sparql: str, graph_oid: int, form: Form = Form.ONE_STATEMENT) -> Compiled:
    return _prepare_to_run(host, "expected", sparql, graph_oid, "auto", form=form)


def trace_sql(host: Host, sparql: str, graph_oid: int, matching: object, form: Form = Form.ONE_STATEMENT) -> Compiled:
    if not isinstance(matching, dict) or not all(isinstance(term, str) for term in matching.values()):
        raise InvalidValue("matching must be a JSON object of variables and their terms")
    return _prepare_to_run(host, "traces", sparql, graph_oid, "auto", tuple(matching.items()), form=form)


def checked_graph(host: Host, graph: graphs.Graph, sparql: str, *, shows_ids: bool = False) -> graphs.Graph:
    compilers.parse(host, sparql)
    graphs.check_ids(host, graph, are_shown=shows_ids)
    sparql_warnings.warn(host, graph, compilers.parse(host, sparql))
    return graph


def _prepare_to_run(
    host: Host,
    kind: str,
    sparql: str,
    graph_oid: int,
    method: str,
    *more: Hashable,
    leaves_hard_answers: bool = False,
    form: Form = Form.ONE_STATEMENT,
) -> Compiled:
    """The statement holds only under the caller's snapshot."""
    check_method(method)
    shortcuts_off = settings.current(host).shortcuts_off
    graph = checked_graph(host, graphs.cached(host, graph_oid), sparql, shows_ids=kind == "traces")
    query, found = compilers.parse(host, sparql), Contents()
    # One pattern has no join to plan.
    if not (isinstance(query.pattern, Bgp) and len(query.pattern.triples) == 1):
        found = graph_statistics.look(host, graph, () if "probing" in shortcuts_off else query.constant_cells)
        # The SQL function that runs the statement has a SET clause, which undoes this when it returns.
        host.set_local(graph_statistics.planner_settings(host, graph))
    options = Options(method, shortcuts_off, leaves_hard_answers, form=form)

    def write(chosen: Options) -> Compiled:
        return compilers.statement(host, kind, sparql, graph.schema, chosen, found, *more)

    statement = citus.statement(host, write, options) if graph.schema.sharding else write(options)
    snapshots.check_name(host, graph_oid, [graph.schema.namespace, graph.schema.table])
    return statement


def readable_sql(host: Host, sparql: str, graph_oid: int) -> str:
    namespace = host.value(
        "SELECT nspname FROM pg_extension JOIN pg_namespace n ON n.oid = extnamespace WHERE extname = 'happi'"
    )
    graph = checked_graph(host, graphs.cached(host, graph_oid), sparql)
    guard = assumptions.guard_of_graph(host, graph)
    options = namespace, guard, name_conflicts.find(host), settings.may_expand(host)
    return one_statement(compilers.statement(host, "readable", sparql, graph.schema, *options))
