"""Everything that SQL can call. Any role may call any of it, so each checks the rights that it needs."""

from __future__ import annotations

import gc
import json
from collections.abc import Callable
from typing import Any, TypeVar

from happi_pg.engine import estimation, explanations, group_outcomes, network_calls, ranking
from happi_pg.engine.catalog import dependence_checks, graphs, snapshots
from happi_pg.engine.declarations import correlations, distribution, graph_tables, tracked_tables
from happi_pg.engine.queries import compilers, sparql_statements, sql_statements
from happi_pg.engine.views import actions, creation, updates
from happi_pg.engine.views.maintenance import solver_options
from happi_pg.errors import Malformed
from happi_pg.inference.solvers import easy_answers, ganak
from happi_pg.server import backend, database, failures, health, owners_privileges, semiring

T = TypeVar("T")

backend.at_exit(ganak.close_all)

_ENTRIES: dict[str, Callable[..., Any]] = {
    "take_failure": failures.take,
    "health": health.report,
    "create_graph": graph_tables.create_graph,
    "attach": graph_tables.attach,
    "detach": graph_tables.detach,
    "distribute": distribution.distribute,
    "layout": graphs.layout,
    "sparql_shape": compilers.shape,
    "sparql_answers": snapshots.afresh_if_outdated(sparql_statements.answers_sql),
    "sparql_probability": snapshots.afresh_if_outdated(sparql_statements.probability_sql),
    "sparql_compiled": sparql_statements.readable_sql,
    "warn_of_straddling": estimation.warn_of_straddling,
    "track": tracked_tables.track,
    "untrack": tracked_tables.untrack,
    "correlate": correlations.correlate,
    "check_dependences": dependence_checks.check_all,
    "sql_shape": sql_statements.shape,
    "sql_answers": snapshots.afresh_if_outdated(sql_statements.answers_sql),
    "sparql_expected": snapshots.afresh_if_outdated(sparql_statements.expected_sql),
    "sql_expected": snapshots.afresh_if_outdated(sql_statements.expected_sql),
    "sql_compiled": sql_statements.compiled_sql,
    "sql_traces": snapshots.afresh_if_outdated(sql_statements.traces_sql),
    "lent_columns": owners_privileges.probability_columns,
    "trace_rows": explanations.of_named,
    "facts": explanations.facts,
    "finish_prob": semiring.finish_prob,
    "finish_poly": semiring.finish_poly,
    "plus": semiring.plus,
    "times": semiring.times,
    "polynomial_value": snapshots.afresh_if_outdated(semiring.value_sql),
    "sparql_traces": snapshots.afresh_if_outdated(sparql_statements.trace_sql),
    "trace": explanations.of_packed,
    "finish_provenance": explanations.finish_provenance,
    "prob": explanations.prob,
    "bounds": explanations.bounds,
    "formula": explanations.formula,
    "how": explanations.how,
    "poly": explanations.poly,
    "why": explanations.why,
    "count": explanations.count,
    "best": explanations.best,
    "influence": explanations.influence,
    "shapley": explanations.shapley,
    "what_if": explanations.what_if,
    "given": explanations.given,
    "dot": explanations.dot,
    "in_one_snapshot": database.run_waiting_task,
    "create_view": creation.create_view,
    "create_sql_view": creation.create_sql_view,
    "apply_changes": updates.apply_changes,
    "apply_log": updates.apply_log,
    "view_action": actions.perform,
}
_STARTING_WORK = {
    "sparql_answers",
    "sql_answers",
    "create_view",
    "create_sql_view",
    "apply_changes",
    "apply_log",
    "view_action",
}


def _without_collector(function: Callable[..., T]) -> Callable[..., T]:
    """Inference makes millions of sets and no cycles, and the cycle collector would double its time."""

    def paused(*arguments: Any) -> T:
        if not gc.isenabled():
            return function(*arguments)
        gc.disable()
        try:
            return function(*arguments)
        finally:
            gc.enable()

    return paused


@failures.as_null
@_without_collector
def call(entry: str, arguments: str, payload: bytes | None) -> str:
    """Text comes back as it is, and anything else as JSON."""
    leading = [] if payload is None else [payload]
    try:
        given = json.loads(arguments)
    except (RecursionError, ValueError):
        raise Malformed("a JSON argument nests too deeply, or has a number that is too long") from None
    if entry in _STARTING_WORK:
        estimation.begin_call()
    result = _ENTRIES[entry](*leading, *given)
    return result if isinstance(result, str) else json.dumps(result, ensure_ascii=False)


# These run once an answer or a write, so they skip the JSON.
solve = failures.as_null(_without_collector(estimation.solve_packed))
outcomes = failures.as_null(_without_collector(group_outcomes.outcomes))
keep_network = failures.as_null(_without_collector(network_calls.keep))
reached = failures.as_null(_without_collector(network_calls.reached))
listed_paths = failures.as_null(network_calls.listed)
likeliest = failures.as_null(_without_collector(ranking.likeliest))
lent_batches = failures.as_null(_without_collector(owners_privileges.derivations))
bound = failures.as_null(_without_collector(estimation.bound_packed))
solve_small, solve_rows = easy_answers.bits, easy_answers.bits_of_rows
work_out = failures.as_null(_without_collector(solver_options.work_out))
check_written = failures.as_null(dependence_checks.check_written)
