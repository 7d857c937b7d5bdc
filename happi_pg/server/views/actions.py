"""What a view's own functions ask for. All of it runs as the view's owner."""

from __future__ import annotations

import json
from collections.abc import Callable
from typing import Any

from happi_pg.server import database
from happi_pg.server.database import Row
from happi_pg.server.views import changes, maintenance, rebuilding, tracing, triggers, verifying
from happi_pg.server.views import view as views
from happi_pg.server.views.view import View


def apply_changes(view_id: str, replaced: list[int] | None, reweighted: list[int] | None) -> None:
    """None stands for a change that calls for a rebuild."""
    view = views.load(view_id, lock=True)
    is_listed = replaced is not None and reweighted is not None
    maintenance.apply(view, changes.read(view, replaced or (), reweighted or ()) if is_listed else None)


def _refresh(view_id: str, rebuild: bool) -> list[Row]:
    view = views.load(view_id)
    # Table locks come before the view's lock, as they do for a writer.
    database.run_once(f"LOCK TABLE {view.graph.name} IN ACCESS SHARE MODE")
    if triggers.faults(view) or verifying.partitions_changed(view):
        _watch_present_tables(view)
        triggers.check_snapshot_is_fresh()
        rebuild = True
    view = views.load(view_id, lock=True)
    if rebuild:
        rebuilding.rebuild(view, may_postpone=False)
        return []
    if view.is_deferred:
        _apply_log(view)
    if view.threshold:
        # Read again, since a trigger on the view may have led to more maintenance.
        maintenance.finish_postponed(views.load(view_id))
    return []


def _apply_log(view: View) -> None:
    log = view.table("changes")

    def read() -> tuple[list[int], changes.Change | None]:
        if _pending(view) > changes.MOST_LISTED:
            return [], None
        entries = database.run(f"SELECT * FROM {log}")
        if any(entry["replaced"] is None for entry in entries):
            return [], None
        replaced, reweighted = (
            [id_ for entry in entries for id_ in entry[kind]] for kind in ("replaced", "reweighted")
        )
        return [entry["number"] for entry in entries], changes.read(view, replaced, reweighted)

    view.plan  # noqa: B018 - may write, so it cannot wait until the snapshot below
    # Writers go on meanwhile, and the view must show one state of the graph, not a mix.
    numbers, change = database.in_one_snapshot(read)
    database.run(f"DELETE FROM {log} WHERE number = ANY ($1)", ("int8[]", numbers))
    maintenance.apply(view, change)


def _pending(view: View) -> int:
    return int(database.value(f"SELECT coalesce(sum(size), 0) FROM {view.table('changes')}"))


def _watch_present_tables(view: View) -> None:
    # Recorded first, since installing triggers is itself DDL that leads back to _follow_partitions.
    view.change(tables=("regclass[]", triggers.tables(view.registered["graph"])))
    triggers.install(view)


def _follow_partitions(view_id: str) -> list[Row]:
    view = views.find(view_id)
    if not view or not verifying.partitions_changed(view):
        return []
    before, now = set(view.control["tables"]), set(triggers.tables(view.registered["graph"]))
    _watch_present_tables(view)
    triggers.check_snapshot_is_fresh()
    if before - now or any(database.run_once(f"SELECT FROM {table} LIMIT 1") for table in now - before):
        database.run("SELECT happi._changed($1, $2, NULL, NULL)", ("text", view_id), ("bool", view.is_deferred))
    return []


def _describe(view_id: str) -> list[Row]:
    view = views.load(view_id)
    size = database.value(
        "SELECT sum(pg_total_relation_size(name::regclass))::int8 FROM unnest($1) name",
        ("text[]", [view.name, *map(view.table, ("", "answers", "uses", "changes"))]),
    )
    shown = {name: view.control[name] for name in ("mode", "threshold", "method")}
    nested = {name: json.loads(view.control[name]) for name in ("settings", "counters")}
    return [{"query": view.control["sparql"], "pending_changes": _pending(view), "size": size, **shown, **nested}]


def _drop_triggers(view_id: str) -> list[Row]:
    view = views.load(view_id)
    # The triggers go first: a writer holds the graph before the view, so the other order could deadlock.
    with database.locally_set({"client_min_messages": "warning"}):
        database.run_once(f"DROP FUNCTION IF EXISTS {view.table('trigger')} CASCADE")
    return []


_ACTIONS: dict[str, Callable[..., list[Row] | str]] = {
    "refresh": _refresh,
    "follow_partitions": _follow_partitions,
    "verify": lambda view_id: verifying.problems(views.load(view_id)),
    "trace": lambda view_id: tracing.trace_sql(views.load(view_id)),
    "impact": lambda view_id, fact: tracing.impact(views.load(view_id), fact),
    "describe": _describe,
    "drop_triggers": _drop_triggers,
}


def perform(view_id: str, action: str, arguments: list[Any]) -> str:
    """Returns the query that yields the action's rows, each as one jsonb value."""
    result = _ACTIONS[action](view_id, *arguments)
    if isinstance(result, str):
        return result
    return f"SELECT jsonb_array_elements({database.literal(json.dumps(result, ensure_ascii=False))})"
