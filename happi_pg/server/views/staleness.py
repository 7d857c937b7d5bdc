"""Whether a view may have missed writes, and making it watch its tables again."""

from __future__ import annotations

from collections.abc import Collection

from happi_pg.errors import SnapshotTooOld
from happi_pg.server import database
from happi_pg.server.views import relation
from happi_pg.server.views.view import View


def faults(view: View) -> list[str]:
    """What keeps the view from seeing every write just now."""
    rows = database.run("SELECT happi._view_faults(v) AS fault FROM happi._views v WHERE id = $1", ("text", view.id))
    return [row["fault"] for row in rows]


def has_lapsed(view: View, excused: Collection[int] = ()) -> bool:
    """Whether only a rebuild can be trusted. `excused` are facts whose change is known."""
    if view.registered["is_stale"]:
        return True
    if database.value("SELECT happi._has_drifted(v) FROM happi._views v WHERE id = $1", ("text", view.id)):
        return True
    return view.registered["is_restored"] and not _is_whole(view, excused)


def _is_whole(view: View, excused: Collection[int]) -> bool:
    """A dump can leave out any table's rows."""
    graph, log = view.graph, view.table("changes")
    if not view.is_built:
        # The refresh that applies a pending change will build it.
        has_rows = database.run_once(f"(SELECT FROM {graph.name} UNION ALL SELECT FROM {view.name}) LIMIT 1")
        return not has_rows or bool(database.run_once(f"SELECT FROM {log} LIMIT 1"))
    shown, uses = relation.is_shown(view), view.table("uses")
    (found,) = database.run_once(
        f"""SELECT count(*) = $2 AND count(*) FILTER (WHERE {shown}) = (SELECT count(*) FROM {view.name})
               AND (EXISTS (SELECT FROM {uses}) OR bool_or(get_byte(derivations, 8) < 191) IS NOT TRUE)
               AND (EXISTS (SELECT FROM {log} WHERE replaced IS NULL) OR NOT EXISTS (
                   SELECT fact FROM {uses}
                   EXCEPT SELECT int8send({graph.id}) FROM {graph.name}
                   EXCEPT SELECT int8send(unnest(replaced)) FROM {log} EXCEPT SELECT int8send(unnest($1)))) AS is_whole
            FROM {view.table("answers")}""",
        ("int8[]", list(excused)),
        ("int8", view.control["answers"]),
    )
    return bool(found["is_whole"])


def watch(view: View) -> None:
    """Puts the triggers in place and clears the marks. A rebuild must follow."""
    if not view.registered["is_stale"]:
        view.register("is_stale", "bool", True)
    view.register("is_stale", "bool", False)
    trust(view)


def trust(view: View) -> None:
    if view.registered["is_restored"]:
        view.register("is_restored", "bool", False)


def check_snapshot_is_fresh() -> None:
    """A write that committed after the snapshot and before the triggers would never reach the view."""
    if database.value("SELECT happi._snapshot_is_stale()"):
        raise SnapshotTooOld(
            "could not serialize access: another transaction has committed since this one's snapshot",
            hint="Retry, or use READ COMMITTED for this.",
        )
