"""The calls that the engine takes by name, with arguments that JSON can carry.

The extension's SQL functions make them inside the server, and the library makes them on whichever host it uses. Any
role may make any call, so each checks the privileges that it needs.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from typing import Any

from happi_pg.engine import binding, explanations, polynomials
from happi_pg.engine.catalog import graphs
from happi_pg.engine.declarations import correlations, distribution, graph_tables, tracked_tables
from happi_pg.engine.host import Host
from happi_pg.engine.queries import compilers, sql_statements
from happi_pg.engine.views import creation
from happi_pg.errors import Malformed

# Each takes the host, then any payload, then the arguments that came as JSON.
Entries = Mapping[str, Callable[..., Any]]

ENTRIES: Entries = {
    "create_graph": graph_tables.create_graph,
    "attach": graph_tables.attach,
    "detach": graph_tables.detach,
    "distribute": distribution.distribute,
    "layout": graphs.layout,
    "track": tracked_tables.track,
    "untrack": tracked_tables.untrack,
    "correlate": correlations.correlate,
    "create_view": creation.create_view,
    "create_sql_view": creation.create_sql_view,
    "bind": binding.bind,
    "sparql_result_shape": compilers.shape,
    "sql_result_shape": sql_statements.shape,
    "sql_column_types": sql_statements.column_types,
    "plus": polynomials.plus,
    "times": polynomials.times,
    "trace": explanations.of_packed,
    "trace_rows": explanations.of_named,
    "facts": explanations.facts,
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
}


def call(host: Host, function: Callable[..., Any], arguments: str, payload: bytes | None = None) -> str:
    """Text comes back as it is, and anything else as JSON."""
    leading = [] if payload is None else [payload]
    try:
        given = json.loads(arguments)
    except (RecursionError, ValueError):
        raise Malformed("a JSON argument nests too deeply, or has a number that is too long") from None
    result = function(host, *leading, *given)
    return result if isinstance(result, str) else json.dumps(result, ensure_ascii=False)
