"""Brings a view of an earlier format up to date: in an update, or on its first use after a restore."""

from __future__ import annotations

from happi_pg.engine.views import view as views
from happi_pg.engine.views.view import View


def migrated(view: View) -> View:
    """Format 3 has the tables of format 2. It adds triggers on what a view reads through other live views."""
    if view.registered["format"] == views.FORMAT:
        return view
    if view.registered["format"] == 1:
        _from_format_1(view)
    else:
        view.register("format", "int4", views.FORMAT)
    return views.load(view.host, view.id)


def _from_format_1(view: View) -> None:
    # With the view's tables half changed, the event triggers must not look at it.
    # Its owner has no privilege to make an index, so the old keys stay.
    with view.host.locally_set({"happi._is_reviewing": "on"}):
        view.host.run_once(f"""
            ALTER TABLE {view.table()} RENAME sparql TO query;
            ALTER TABLE {view.table()} DROP tables, DROP predicates, DROP CONSTRAINT _view_{view.id}_only_row_check,
                ALTER only_row DROP DEFAULT;
            ALTER TABLE {view.table()} ALTER only_row TYPE bigint USING 0, ALTER only_row SET DEFAULT 0;
            ALTER TABLE {view.table()} RENAME only_row TO step;
            ALTER TABLE {view.table("changes")} ALTER number DROP IDENTITY, ADD keys text[];
            ALTER TABLE {view.table("changes")}
                ALTER number TYPE uuid USING gen_random_uuid(), ALTER number SET DEFAULT gen_random_uuid()""")
        views.define(view.host, view.id, view.control)
        view.register("mode", "text", view.control["mode"])
        view.register("format", "int4", views.FORMAT)
