"""Everything that SQL can call in Python.

Most calls come through happi._read or happi._write, with the name of an entry and its arguments as JSON. The entries
are those of happi_pg.engine.entries, and the ones here that only SQL needs.
"""

from __future__ import annotations

import gc
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from happi_pg.engine import entries, estimation, group_outcomes, network_calls, polynomials, ranking
from happi_pg.engine.catalog import snapshots
from happi_pg.engine.queries import compilers, sparql_statements, sql_statements
from happi_pg.engine.views import updates
from happi_pg.engine.views.maintenance import solver_options
from happi_pg.inference.solvers import easy_answers, ganak
from happi_pg.server import (
    aggregate_functions,
    backend,
    commit_timeout,
    failures,
    health,
    owners_code,
    owners_privileges,
    staged_route,
    write_checks,
)
from happi_pg.server.plpython_host import PlPythonHost

T = TypeVar("T")

_HOST = PlPythonHost()
backend.at_exit(ganak.close_all)


def _query(compile_query: Callable[..., Any], columns: str, *, is_for_top_k: bool = False) -> Callable[..., str | None]:
    return snapshots.afresh_if_outdated(staged_route.by_setting(compile_query, columns, is_for_top_k=is_for_top_k))


_ENTRIES: entries.Entries = {
    **entries.ENTRIES,
    "take_failure": lambda _: failures.take(),
    "health": health.report,
    "sparql_answers": _query(sparql_statements.answers_sql, staged_route.ANSWERS),
    "sparql_candidates": _query(sparql_statements.answers_sql, staged_route.ANSWERS, is_for_top_k=True),
    "sql_candidates": _query(sql_statements.answers_sql, staged_route.ANSWERS, is_for_top_k=True),
    "sparql_probability": _query(sparql_statements.probability_sql, staged_route.PROBABILITY),
    "sparql_compiled": sparql_statements.readable_sql,
    "warn_of_straddling": estimation.warn_of_straddling,
    "check_dependences": write_checks.check_all,
    "sql_answers": _query(sql_statements.answers_sql, staged_route.ANSWERS),
    "sparql_expected": _query(sparql_statements.expected_sql, staged_route.EXPECTED),
    "sql_expected": _query(sql_statements.expected_sql, staged_route.EXPECTED),
    "sql_compiled": sql_statements.compiled_sql,
    "sql_traces": _query(sql_statements.traces_sql, staged_route.TRACES),
    "owners_columns": owners_privileges.probability_columns,
    "finish_prob": aggregate_functions.finish_prob,
    "finish_poly": aggregate_functions.finish_poly,
    "polynomial_value": snapshots.afresh_if_outdated(polynomials.value_sql),
    "sparql_traces": _query(sparql_statements.trace_sql, staged_route.TRACES),
    "finish_provenance": aggregate_functions.finish_provenance,
    "in_one_snapshot": PlPythonHost.run_waiting_task,
    "apply_changes": updates.apply_changes,
    "apply_log": commit_timeout.apply_log,
    "view_action": owners_code.perform,
    # The command line of 0.1.0 and 0.2.0 calls these two, and may run on another machine than the server.
    "shape": lambda *arguments: _columns_and_order(compilers.shape(*arguments)),
    "sql_shape": lambda *arguments: _columns_and_order(sql_statements.shape(*arguments)),
}
# These start a new call by the user, which gets its own warnings about estimates.
_STARTING_WORK = {
    "sparql_answers",
    "sql_answers",
    "sparql_candidates",
    "sql_candidates",
    "create_view",
    "create_sql_view",
    "apply_changes",
    "apply_log",
    "view_action",
}


def _columns_and_order(shape: dict[str, object]) -> list[object]:
    return [shape["columns"], shape["is_ordered"]]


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
    if entry in _STARTING_WORK:
        estimation.begin_call(_HOST)
    return entries.call(_HOST, _ENTRIES[entry], arguments, payload)


def _direct(function: Callable[..., T]) -> Callable[..., T | None]:
    return failures.as_null(_without_collector(partial(function, _HOST)))


# These run once an answer or a write, so they skip the JSON.
solve = _direct(estimation.solve_packed)
outcomes = _direct(group_outcomes.outcomes)
keep_network = _direct(network_calls.keep)
reached = _direct(network_calls.reached)
listed_paths = _direct(network_calls.listed)
run_stages = _direct(staged_route.run)
likeliest = _direct(ranking.likeliest)
owners_batches = _direct(owners_privileges.derivations)
bound = _direct(estimation.bound_packed)
solve_small, solve_rows = easy_answers.bits, easy_answers.bits_of_rows
work_out = _direct(solver_options.work_out)
check_written = _direct(write_checks.check_written)
