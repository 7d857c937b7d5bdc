"""happi_create_view."""

from __future__ import annotations

import json
import secrets

from happi_pg.errors import InvalidValue, Unsupported, excerpt
from happi_pg.inference.solving.methods import check_method
from happi_pg.server import compiling, database, queries, settings
from happi_pg.server.database import identifier
from happi_pg.server.tables import attaching, graphs
from happi_pg.server.views import relation, staleness
from happi_pg.server.views import view as views
from happi_pg.server.views.keeping import rebuilding, working_out

_PROB_COLUMNS = ("prob", "prob_low", "prob_high")
_SYSTEM_COLUMNS = ("tableoid", "xmin", "cmin", "xmax", "cmax", "ctid")


def create_view(
    name: str, sparql: str, graph_oid: int, threshold: float, mode: str, method: str, namespace: str, search_path: str
) -> int:
    queries.check_threshold(threshold)
    check_method(method)
    if mode not in ("immediate", "deferred"):
        raise InvalidValue(f"there is no mode {excerpt(mode)}", hint="Use 'immediate' or 'deferred'.")
    recorded = settings.current_texts()
    settings.parse(recorded)
    graph = graphs.describe(graph_oid)
    if obstacle := database.value(
        "SELECT happi._view_obstacle(ARRAY[$1], '{}', (SELECT oid FROM pg_roles WHERE rolname = current_user))",
        ("oid", graph_oid),
    ):
        raise Unsupported(
            f"a live view could not follow every write, because {obstacle}",
            hint="Query the table with happi_query instead.",
        )
    plan = compiling.view_plan(sparql, graph.schema)

    view_id = secrets.token_hex(6)
    table = attaching.new_relation_name(name, namespace)
    _create_relation(table, plan.variables)
    database.run(
        "SELECT happi._register_view($1, $2::regclass, $3, $4)",
        *(("text", view_id), ("text", table), ("oid", graph_oid), ("text", mode)),
    )
    definition = [sparql, mode, threshold, method, json.dumps(recorded), search_path]
    views.define(view_id, dict(zip(views.DEFINITION, definition, strict=True)))
    staleness.watch(views.load(view_id))
    staleness.check_snapshot_is_fresh()
    database.run_once(f"INSERT INTO {views.table_name(view_id)} DEFAULT VALUES")
    view = views.load(view_id)
    view.register("is_unchecked", "bool", False)
    # Waiting for the writers under way, the table may have changed.
    if view.graph.schema == graph.schema:
        view.keep_plan(plan)
    queries.warn_of_missing_prefixes(graph, sparql)

    rebuilding.compute(view, working_out.options(view, may_postpone=True, strict=True))
    return relation.fill(view)


def _create_relation(table: str, variables: list[str]) -> None:
    for variable in variables:
        if variable in _PROB_COLUMNS + _SYSTEM_COLUMNS or len(variable.encode()) > attaching.MAX_NAME_BYTES:
            raise InvalidValue(f"?{variable} cannot be the name of a view's column", hint="Rename the variable.")
    columns = [f"{identifier(name)} text" for name in variables] + [f"{name} float8" for name in _PROB_COLUMNS]
    # Room on each page lets a changed probability leave the indexes alone.
    database.run_once(
        f"CREATE TABLE {table} ({', '.join(columns)}, CONSTRAINT happi_new_view CHECK (true)) WITH (fillfactor = 85)"
    )
