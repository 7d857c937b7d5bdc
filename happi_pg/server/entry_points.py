"""Everything that SQL can call. Any role may call any of it, so each checks the rights that it needs."""

from __future__ import annotations

import gc
import json
from collections.abc import Callable
from typing import Any, TypeVar

from happi_pg.errors import Malformed
from happi_pg.inference.solving import ganak, small
from happi_pg.server import (
    backend,
    database,
    explanations,
    failures,
    grouping,
    health,
    ranking,
    reaching,
    semiring,
    solving,
)
from happi_pg.server.asking import compiling, owners_rights, sparql_queries, sql_queries
from happi_pg.server.tables import attaching, catalog, correlating, dependent_writes, distributing, graphs, tracking
from happi_pg.server.views import actions, creation, refreshing
from happi_pg.server.views.keeping import working_out

T = TypeVar("T")

backend.at_exit(ganak.close_all)

_ENTRIES: dict[str, Callable[..., Any]] = {
    "take_failure": failures.take,
    "health": health.report,
    "create_graph": attaching.create_graph,
    "attach": attaching.attach,
    "detach": attaching.detach,
    "distribute": distributing.distribute,
    "layout": graphs.layout,
    "shape": compiling.shape,
    "answers_sql": catalog.afresh_if_outdated(sparql_queries.answers_sql),
    "probability_sql": catalog.afresh_if_outdated(sparql_queries.probability_sql),
    "readable_sql": sparql_queries.readable_sql,
    "warn_of_straddling": solving.warn_of_straddling,
    "track": tracking.track,
    "untrack": tracking.untrack,
    "correlate": correlating.correlate,
    "check_dependences": dependent_writes.check_all,
    "sql_shape": sql_queries.shape,
    "sql_answers": catalog.afresh_if_outdated(sql_queries.answers_sql),
    "expected_sql": catalog.afresh_if_outdated(sparql_queries.expected_sql),
    "sql_expected": catalog.afresh_if_outdated(sql_queries.expected_sql),
    "sql_compiled": sql_queries.compiled_sql,
    "sql_traces": catalog.afresh_if_outdated(sql_queries.traces_sql),
    "lent_columns": owners_rights.probability_columns,
    "lent_rows": owners_rights.derivations,
    "trace_rows": explanations.of_named,
    "facts": explanations.facts,
    "finish_prob": semiring.finish_prob,
    "finish_poly": semiring.finish_poly,
    "plus": semiring.plus,
    "times": semiring.times,
    "value_sql": catalog.afresh_if_outdated(semiring.value_sql),
    "trace_sql": catalog.afresh_if_outdated(sparql_queries.trace_sql),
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
    "apply_changes": refreshing.apply_changes,
    "apply_log": refreshing.apply_log,
    "view_action": actions.perform,
}
_STARTING_WORK = {
    "answers_sql",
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
        solving.begin_call()
    result = _ENTRIES[entry](*leading, *given)
    return result if isinstance(result, str) else json.dumps(result, ensure_ascii=False)


# These run once an answer or a write, so they skip the JSON.
solve = failures.as_null(_without_collector(solving.solve_packed))
outcomes = failures.as_null(_without_collector(grouping.outcomes))
keep_network = failures.as_null(_without_collector(reaching.keep))
reached = failures.as_null(_without_collector(reaching.reached))
listed_paths = failures.as_null(reaching.listed)
likeliest = failures.as_null(_without_collector(ranking.likeliest))
bound = failures.as_null(_without_collector(solving.bound_packed))
solve_small, solve_rows = small.bits, small.bits_of_rows
work_out = failures.as_null(_without_collector(working_out.work_out))
check_written = failures.as_null(dependent_writes.check_written)
