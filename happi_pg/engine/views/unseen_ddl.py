"""Does at each refresh what the extension's event triggers do after each DDL, for a database that has none.

The catalog is compared with the state in the view's entry. If DDL may have changed the view's rows, the view watches
its tables anew and is rebuilt. If DDL has done what the extension would have refused, the refresh fails and says what.
"""

from __future__ import annotations

from happi_pg.engine.catalog import snapshots
from happi_pg.engine.host import Host, Record
from happi_pg.engine.views import staleness
from happi_pg.engine.views import view as views
from happi_pg.engine.views.view import View
from happi_pg.errors import WrongState

_OBSTACLE = """
    SELECT o.* FROM happi._views v, happi._as_it_is(v) present, happi._obstacle_of(present) o WHERE v.id = $1
"""


def check_parts(host: Host, view_id: str) -> None:
    """Before anything reads them."""
    sql = "SELECT relation::text, d.* FROM happi._views v, happi._damage_to_parts(v) d WHERE id = $1"
    for row in host.run(sql, ("text", view_id)):
        _refuse(row["relation"], row)


def reviewed(host: Host, view_id: str) -> tuple[View, bool]:
    """The view, locked and with its entry and triggers up to date, and whether the caller must rebuild it."""
    # These keep DDL from coming between the review and the refresh.
    for table in host.value("SELECT tables::oid[] FROM happi._views WHERE id = $1", ("text", view_id)) or ():
        snapshots.lock(host, table)
    view = views.load(host, view_id, lock=True)
    if not (staleness.faults(view) or staleness.has_lapsed(view)):
        return view, view.is_unchecked or not view.is_built
    _refuse(view.name, staleness.damage(view))
    _refuse(view.name, host.run(_OBSTACLE, ("text", view.id))[0])
    host.run("SELECT happi._prepare_to_catch_up(v) FROM happi._views v WHERE id = $1", ("text", view.id))
    if view.registered["is_from_another_server"]:
        view.register("is_unchecked", "bool", True)
    staleness.watch(view)
    staleness.check_snapshot_is_fresh(host)
    return view, True


def has_other_partitions(view: View) -> bool:
    """Than at the review. No lock keeps one from being attached and read, and it may be gone before the next review."""
    sql = "SELECT watched <> happi._with_descendants(tables) FROM happi._views WHERE id = $1"
    return bool(view.host.value(sql, ("text", view.id)))


def _refuse(name: str, obstacle: Record) -> None:
    if obstacle["reason"]:
        raise WrongState(
            f"the live view {name} cannot be refreshed, because {obstacle['reason']}",
            hint=obstacle["hint"] or "Undo that, or drop the view.",
        )


def adopt_restored_views(host: Host) -> None:
    """A dump of the schema alone has no entries."""
    host.run("SELECT happi._adopt_unlisted_views()")


def sweep(host: Host) -> None:
    """Removes the parts of views whose tables have been dropped. It locks tables, so it comes last in a transaction."""
    host.run("SELECT happi._sweep_orphans()")
