"""The operations on an existing live view: happi_refresh, happi_verify, happi_impact and the others.

SQL calls the view's own SECURITY DEFINER function happi._view_ID_call with the name of an action, so all of this runs
as the view's owner. Without the extension, a client that is connected as the owner calls `perform` itself.
"""

from __future__ import annotations

import json
from collections.abc import Callable
from typing import Any

from happi_pg.engine.host import Host, Json, Record
from happi_pg.engine.quoting import literal
from happi_pg.engine.views import traces, unseen_ddl, updates, verification
from happi_pg.engine.views import view as views

# Some rows, or a query that gives them.
Result = list[Any] | str | None


def _describe(host: Host, view_id: str) -> list[Record]:
    """A row of happi.views."""
    view = views.load(host, view_id)
    size = host.value(
        """SELECT sum(pg_total_relation_size(tbl))::int8 FROM happi._views v, unnest(happi._own_tables(v)) tbl
           WHERE id = $1""",
        ("text", view_id),
    )
    shown = {name: view.control[name] for name in ("query", "mode", "threshold", "method")}
    nested = {name: json.loads(view.control[name]) for name in ("settings", "counters")}
    return [{"pending_changes": updates.pending(view), "size": size, **shown, **nested}]


def _impact(host: Host, view_id: str, fact: int) -> list[Record]:
    view = views.load(host, view_id)
    return traces.impact(view, view.query.facts_of_id(fact))


def _impact_of_row(host: Host, view_id: str, oid: int, key: str) -> list[Record]:
    view = views.load(host, view_id)
    return traces.impact(view, view.query.facts_of_row(oid, key))


def _creating_call(host: Host, view_id: str, graph: str) -> list[str]:
    """The SQL that would create the view again."""
    view = views.load(host, view_id)
    is_sparql = bool(view.registered["graph"])
    arguments = [literal(view.name), literal(view.control["query"])]
    if is_sparql:
        arguments.append(literal(graph))
    if view.threshold:
        arguments.append(f"threshold => {view.threshold!r}")
    defaults = {"mode": "immediate", "method": "auto"}
    arguments += [
        f"{name} => {literal(view.control[name])}" for name in defaults if view.control[name] != defaults[name]
    ]
    return [f"SELECT happi_create_{'' if is_sparql else 'sql_'}view({', '.join(arguments)});"]


_ACTIONS: dict[str, Callable[..., Result]] = {
    "refresh": updates.refresh,
    "catch_up": updates.catch_up,
    "migrate": updates.migrate,
    "verify": lambda host, view_id: verification.problems(views.load(host, view_id)),
    "trace": lambda host, view_id: traces.trace_sql(views.load(host, view_id)),
    "impact": _impact,
    "impact_of_row": _impact_of_row,
    "is_stale": lambda host, view_id: [verification.is_stale(views.load(host, view_id))],
    "is_due": lambda host, view_id: [updates.is_due(views.load(host, view_id))],
    "describe": _describe,
    "creating_call": _creating_call,
}


def perform(host: Host, view_id: str, action: str, arguments: list[Any]) -> Result:
    if not host.has_extension:
        unseen_ddl.check_parts(host, view_id)
    return _ACTIONS[action](host, view_id, *arguments)


def as_query(result: Result) -> str:
    """A query that yields the action's rows, each as one jsonb value."""
    if isinstance(result, str):
        return result
    text = f"[{', '.join(map(as_json, result or []))}]"
    return f"SELECT jsonb_array_elements({literal(text)})"


def as_json(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{{', '.join(f'{as_json(key)}: {as_json(item)}' for key, item in value.items())}}}"
    return value.text if isinstance(value, Json) else json.dumps(value, ensure_ascii=False)
