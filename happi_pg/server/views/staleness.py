"""Whether a view may have missed writes, and making it watch its tables again."""

from __future__ import annotations

from happi_pg.errors import SnapshotTooOld
from happi_pg.server import database
from happi_pg.server.views.view import View


def faults(view: View) -> list[str]:
    """What keeps the view from seeing every write just now."""
    rows = database.run("SELECT happi._view_faults(v) AS fault FROM happi._views v WHERE id = $1", ("text", view.id))
    return [row["fault"] for row in rows]


def has_lapsed(view: View) -> bool:
    """Whether writes may have gone unseen."""
    return view.registered["is_stale"] or bool(
        database.value("SELECT happi._has_drifted(v) FROM happi._views v WHERE id = $1", ("text", view.id))
    )


def watch(view: View) -> None:
    """Puts the triggers in place and clears the marks. A rebuild must follow."""
    if not view.registered["is_stale"]:
        view.register("is_stale", "bool", True)
    view.register("is_stale", "bool", False)


def check_snapshot_is_fresh() -> None:
    """A write that committed after the snapshot and before the triggers would never reach the view."""
    if database.value("SELECT happi._snapshot_is_stale()"):
        raise SnapshotTooOld(
            "could not serialize access: another transaction has committed since this one's snapshot",
            hint="Retry, or use READ COMMITTED for this.",
        )
