"""Whether a live view may have missed writes, and making it watch its tables again.

A view has a *fault* while one of its triggers is missing or disabled. It has *lapsed* if it had one, or if DDL changed
its rows, at some time since its last rebuild. Either makes it stale.
"""

from __future__ import annotations

from happi_pg.engine.host import Host, Record
from happi_pg.engine.views.view import View
from happi_pg.errors import SnapshotTooOld


def faults(view: View) -> list[str]:
    """What keeps the view from seeing every write just now."""
    if not view.host.has_extension and (reason := damage(view)["reason"]):
        return [f"the view cannot be refreshed, because {reason}"]
    rows = view.host.run("SELECT happi._view_faults(v) AS fault FROM happi._views v WHERE id = $1", ("text", view.id))
    return [row["fault"] for row in rows]


def damage(view: View) -> Record:
    """What DDL has done to the view that no rebuild can mend, as a happi._obstacle. Event triggers would refuse it."""
    return view.host.run("SELECT d.* FROM happi._views v, happi._damage_of(v) d WHERE id = $1", ("text", view.id))[0]


def is_known_to_have_lapsed(view: View) -> bool:
    """As much of `has_lapsed` as every writer can afford to ask."""
    return bool(view.registered["is_stale"] or view.registered["is_losing_a_partition"])


def denied_table(view: View) -> str | None:
    """A table that the view has come to read, as through another view, on which its owner lacks privileges."""
    sql = """SELECT happi._denied_table(relowner, tables)::text FROM happi._views JOIN pg_class c ON c.oid = relation
             WHERE id = $1 AND EXISTS (SELECT FROM happi._wanted_triggers(_views) WHERE enabled IS NULL)"""
    name: str | None = view.host.value(sql, ("text", view.id))
    return name


def has_lapsed(view: View) -> bool:
    """Whether writes may have gone unseen."""
    # Without the extension, nothing has brought a restored entry up to date.
    is_foreign = view.registered["is_from_another_server"] and not view.host.has_extension
    if is_foreign or is_known_to_have_lapsed(view):
        return True
    return bool(view.host.value("SELECT happi._has_drifted(v) FROM happi._views v WHERE id = $1", ("text", view.id)))


def watch(view: View) -> None:
    """Puts the triggers in place and clears the marks. A rebuild must follow."""
    view.register("is_stale", "bool", False)
    view.reread_entry()


def check_snapshot_is_fresh(host: Host) -> None:
    """A write that committed after the snapshot and before the triggers would never reach the view."""
    if host.value("SELECT happi._snapshot_is_stale()"):
        raise SnapshotTooOld(
            "could not serialize access: another transaction has committed since this one's snapshot",
            hint="Retry, or use READ COMMITTED for this.",
        )
