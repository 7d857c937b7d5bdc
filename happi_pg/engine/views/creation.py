"""happi_create_view and happi_create_sql_view.

Creation makes the table that users see, registers the view (which adds its own tables), refuses it if no trigger could
see every change, puts the triggers in place, and only then computes the answers. So no write can fall in between.
"""

from __future__ import annotations

import functools
import json
import secrets
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from happi_pg import naming
from happi_pg.engine import settings
from happi_pg.engine.catalog import citus, descriptions, graphs, snapshots, view_definitions
from happi_pg.engine.declarations import graph_tables
from happi_pg.engine.host import Host, Record
from happi_pg.engine.queries import compilers, sparql_warnings, sql_statements
from happi_pg.engine.queries.catalog_lookup import CatalogLookup
from happi_pg.engine.quoting import identifier
from happi_pg.engine.views import result_table, staleness, unseen_ddl
from happi_pg.engine.views import view as views
from happi_pg.engine.views.maintenance import recomputation, solver_options
from happi_pg.errors import InvalidValue, NeedsExtension, Unsupported, excerpt
from happi_pg.inference.solvers.methods import check_method
from happi_pg.relational.catalog import Table

if TYPE_CHECKING:
    from happi_pg.planning.plans import Output

_SYSTEM_COLUMNS = ("tableoid", "xmin", "cmin", "xmax", "cmax", "ctid")


class Definition(NamedTuple):
    """The arguments of either function."""

    name: str
    query: str
    threshold: float
    mode: str
    method: str
    # The caller's current schema and search path.
    namespace: str | None
    search_path: str


def create_view(host: Host, graph_oid: int, *arguments: Any) -> int:
    definition = Definition(*arguments)
    return _create(
        host, definition, graph_oid, lambda _, table: _prepare_for_sparql(host, definition, table, graph_oid)
    )


def create_sql_view(host: Host, *arguments: Any) -> int:
    definition = Definition(*arguments)
    return _create(host, definition, None, functools.partial(_prepare_for_sql, host, definition))


def _create(host: Host, definition: Definition, graph_oid: int | None, prepare: Callable[[str, str], None]) -> int:
    """`prepare` gets the view's id and name, and makes its table."""
    threshold, mode, method = definition.threshold, definition.mode, definition.method
    settings.check_threshold(threshold)
    check_method(method)
    if mode not in ("immediate", "commit", "deferred", "manual"):
        raise InvalidValue(
            f"there is no mode {excerpt(mode)}", hint="Use 'immediate', 'commit', 'deferred' or 'manual'."
        )
    if mode in ("immediate", "commit") and not host.has_extension:
        raise NeedsExtension(
            f"a live view in the mode {excerpt(mode)}",
            hint="Use the mode 'deferred', and keep \"happi refresh --watch 1\" running.",
        )
    recorded = settings.current_texts(host)
    settings.parse(recorded)
    view_id = secrets.token_hex(6)
    table = graph_tables.new_relation_name(host, definition.name, definition.namespace)
    with citus.on_this_node_alone(host):
        prepare(view_id, table)
        host.run(
            "SELECT happi._register_view($1, $2::regclass, $3, $4)",
            *(("text", view_id), ("text", table), ("oid", graph_oid), ("text", mode)),
        )
    _refuse(host.run("SELECT o.* FROM happi._views v, happi._obstacle_of(v) o WHERE id = $1", ("text", view_id))[0])
    views.define(host, view_id, {**definition._asdict(), "settings": json.dumps(recorded)})
    staleness.watch(views.load(host, view_id))
    staleness.check_snapshot_is_fresh(host)
    host.run_once(f"INSERT INTO {views.table_name(view_id)} DEFAULT VALUES")
    view = views.load(host, view_id)
    view.register("is_unchecked", "bool", False)
    with host.locally_set(view_definitions.MAINTENANCE_SETTINGS):
        recomputation.compute(view, solver_options.options(view, may_postpone=True, strict=True))
    host.run("SELECT happi._key_view($1)", ("text", view_id))
    rows = result_table.fill(view)
    if not host.has_extension:
        if unseen_ddl.has_other_partitions(view):
            view.register("is_stale", "bool", True)
        unseen_ddl.sweep(host)
    return rows


def _refuse(obstacle: Record) -> None:
    """`obstacle` is a happi._obstacle."""
    if obstacle["reason"]:
        raise Unsupported(
            f"a live view could not follow every change, because {obstacle['reason']}",
            hint=obstacle["hint"] or "Query the tables with happi_sql or happi_query instead.",
        )


def _check_tables(host: Host, oids: Sequence[int], mode: str) -> None:
    role = "(SELECT oid FROM pg_roles WHERE rolname = current_user)"
    sql = f"SELECT * FROM happi._table_obstacle($1, '{{}}', {role}, $2)"
    _refuse(host.run(sql, ("oid[]", oids), ("text", mode))[0])


def _prepare_for_sparql(host: Host, definition: Definition, table: str, graph_oid: int) -> None:
    graph, sparql = graphs.describe(host, graph_oid), definition.query
    _check_tables(host, [graph_oid], definition.mode)
    variables = compilers.view_plan(host, sparql, graph.schema).variables
    sparql_warnings.warn(host, graph, compilers.parse(host, sparql))
    _create_relation(host, table, [(variable, "text") for variable in variables], "?{}")


def _prepare_for_sql(host: Host, definition: Definition, view_id: str, table: str) -> None:
    snapshots.check_rules_are_readable(host)
    lookup, sql = CatalogLookup(host, definition.search_path), definition.query
    # Row-level security gets its own refusal below.
    with host.locally_set({"row_security": "on"}):
        text, outputs = sql_statements.compiled(sql, lookup, lambda compiler: compiler.for_storing())
    tables = list(lookup.tables.values())
    _check_tables(host, [each.oid for each in tables if not each.is_view], definition.mode)
    sql_statements.say_if_certain(host, tables)
    _check_has_no_bare_record(outputs)
    _warn_of_row_order(host, tables)
    for output in outputs:
        if not output.canonical:
            host.notice(
                f'equal values of the column "{output.name}" can look different, so every write rebuilds the view',
                "Cast it to text, or make the view deferred.",
            )
    types = [f"{output.type} COLLATE {output.collation}" if output.collation else output.type for output in outputs]
    _create_relation(
        host, table, [(output.name, type_name) for output, type_name in zip(outputs, types, strict=True)], '"{}"'
    )
    (namespace, _) = host.value("SELECT happi._latest_name($1::regclass)", ("text", table))
    if not namespace.startswith("pg_temp"):
        # The query's own names may repeat.
        names = f"({', '.join(identifier(output.name) for output in outputs)})" if outputs else ""
        with lookup.as_caller():
            host.run_once(f"CREATE VIEW {identifier(namespace, f'_view_{view_id}_query')} {names} AS {text}")


def _check_has_no_bare_record(outputs: Sequence[Output]) -> None:
    for column in outputs:
        if column.is_anonymous_record:
            raise Unsupported(
                f'the column "{column.name}" is a record without a type, which no view can have',
                hint="Select its fields, cast it to a composite type, or wrap it in to_jsonb.",
            )


def _warn_of_row_order(host: Host, tables: Sequence[Table]) -> None:
    for table in tables:
        if not (table.live_view and table.is_uncertain):
            continue
        if view_definitions.depends_on_row_order(host, descriptions.qualified_name(table)):
            host.warning(
                f'if values of "{table.name}" depend on the order of a table\'s rows, this view can lose those rows',
                "Put ORDER BY in its aggregates and before its LIMIT, and add numerics or round the floats.",
            )


def _create_relation(host: Host, table: str, columns: Sequence[tuple[str, str]], spelling: str) -> None:
    for name, _ in columns:
        if name in _SYSTEM_COLUMNS or len(name.encode()) > naming.MAX_NAME_BYTES:
            raise InvalidValue(
                f"{spelling.format(name)} cannot be the name of a view's column", hint="Rename it, as with AS."
            )
    names = naming.beside_probabilities([name for name, _ in columns])
    typed = [f"{identifier(name)} {type_name}" for name, (_, type_name) in zip(names, columns, strict=True)]
    typed += [f"{name} float8" for name in naming.PROBABILITY_COLUMNS]
    # Room on each page lets a changed probability leave the indexes alone.
    host.run_once(
        f"CREATE TABLE {table} ({', '.join(typed)}, CONSTRAINT happi_new_view CHECK (true)) WITH (fillfactor = 85)"
    )
