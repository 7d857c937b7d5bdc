"""Brings a live view up to date, incrementally or by a rebuild. Each mode has its way in:

- immediate: the writer's trigger calls `apply_changes`.
- commit: triggers log the changes, and a deferred trigger calls `apply_log`.
- deferred: triggers log the changes, and happi_refresh calls `refresh`.
- manual: there are no triggers, so `refresh` rebuilds.

After DDL, the event trigger calls `catch_up`. Without the extension there are only the last two modes, and a client
calls `refresh`, which looks for DDL itself.
"""

from __future__ import annotations

from happi_pg.engine.host import Host
from happi_pg.engine.views import migration, staleness, unseen_ddl
from happi_pg.engine.views import view as views
from happi_pg.engine.views.maintenance import changes, incremental, recomputation
from happi_pg.engine.views.view import View
from happi_pg.errors import SnapshotTooOld, WrongState

_ATTEMPTS = 3


def apply_changes(
    host: Host, view_id: str, replaced: list[int] | None, reweighted: list[int] | None, keys: list[str] | None
) -> None:
    """Applies one statement's writes.

    `replaced` are the ids of facts that came, went or got other values, and `reweighted` those that only got another
    probability. `keys` find the rows of tables whose ids are hashes. None stands for a change that calls for a rebuild.
    """
    view = _locked(host, view_id)
    if _is_out_of_reach(view):
        return
    if _needs_rebuild(view, staleness.is_known_to_have_lapsed(view)) or replaced is None or reweighted is None:
        recomputation.rebuild(view, may_postpone=True)
    else:
        incremental.apply(view, changes.read(view, replaced, reweighted, keys or ()))


def apply_log(host: Host, view_id: str) -> None:
    """Applies the transaction's logged changes, as it commits."""
    host.run("SELECT happi._lock_for_commit($1)", ("text", view_id))
    view = _locked(host, view_id)
    if _is_out_of_reach(view):
        host.run(f"DELETE FROM {view.table('changes')}")
    elif _needs_rebuild(view, staleness.is_known_to_have_lapsed(view)):
        recomputation.rebuild(view, may_postpone=True)
    else:
        _apply_log(view)


def refresh(host: Host, view_id: str, rebuild: bool = False) -> None:
    """happi_refresh: mends the triggers, applies the log or rebuilds, and solves the answers that were postponed."""
    if host.has_extension:
        view, has_lapsed = _mended(host, view_id)
        _bring_up_to_date(view, rebuild=rebuild or has_lapsed)
        return
    for _ in range(_ATTEMPTS):
        view, has_lapsed = unseen_ddl.reviewed(host, view_id)
        _bring_up_to_date(view, rebuild=rebuild or has_lapsed)
        if not unseen_ddl.has_other_partitions(view):
            return
    raise SnapshotTooOld(
        "could not serialize access: partitions kept coming and going during the refresh", hint="Retry."
    )


def is_due(view: View) -> bool:
    """Whether a refresh could change the view's rows. It writes nothing."""
    if view.control["mode"] == "manual" or view.is_unchecked or not view.is_built:
        return True
    return bool(staleness.faults(view)) or bool(pending(view)) or staleness.has_lapsed(view)


def _mended(host: Host, view_id: str) -> tuple[View, bool]:
    """The view, locked and with its triggers in place, and whether it must be rebuilt."""
    view = views.load(host, view_id)
    # Table locks come before the view's lock, as they do for a writer.
    view.query.fingerprint()
    if view.registered["format"] < views.FORMAT:
        view = _locked(host, view_id)
    had_faults = bool(staleness.faults(view))
    if had_faults:
        staleness.watch(view)
        staleness.check_snapshot_is_fresh(host)
    view = _locked(host, view_id)
    return view, _needs_rebuild(view, staleness.has_lapsed(view)) or had_faults


def _bring_up_to_date(view: View, *, rebuild: bool) -> None:
    if rebuild or view.control["mode"] == "manual":
        recomputation.rebuild(view, may_postpone=False)
        return
    if pending(view):
        _apply_log(view)
    if view.threshold:
        # Read again, since a trigger on the view may have led to more maintenance.
        incremental.finish_postponed(views.load(view.host, view.id))


def catch_up(host: Host, view_id: str) -> None:
    """After DDL that changed the facts, or that ended a time without triggers."""
    staleness.check_snapshot_is_fresh(host)
    view = views.load(host, view_id)
    if not view.is_immediate:
        staleness.watch(view)
    elif not host.value("SELECT happi._try_to_lock($1)", view.lock_key):
        raise WrongState("a writer is under way, so the next write will catch up instead")
    host.run("SELECT happi._follow($1, $2, NULL)", ("text", view_id), ("text", view.control["mode"]))


def migrate(host: Host, view_id: str) -> None:
    """Only brings the view to the present format."""
    _locked(host, view_id)


def pending(view: View) -> int:
    """How many logged changes are yet to be applied."""
    return int(view.host.value(f"SELECT coalesce(sum(size), 0) FROM {view.table('changes')}"))


def _locked(host: Host, view_id: str) -> View:
    return migration.migrated(views.load(host, view_id, lock=True))


def _is_out_of_reach(view: View) -> bool:
    """Whether the owner lacks privileges on a table. Then the view stays stale, and its writers go on with a
    warning.
    """
    table = staleness.denied_table(view) if view.registered["is_stale"] or view.is_unchecked else None
    if table:
        view.host.warning(
            f"the live view {view.name} is stale, since its owner lacks SELECT or TRIGGER on {table}",
            "Grant those, and have the owner call happi_refresh.",
        )
    return bool(table)


def _needs_rebuild(view: View, has_lapsed: bool) -> bool:
    """Whether the stored answers cannot be trusted. If so, the caller must rebuild them.

    The stale mark is cleared for that rebuild, unless a trigger is still faulty, so that the view would miss writes
    again.
    """
    if (has_lapsed or view.registered["is_from_another_server"]) and not staleness.faults(view):
        staleness.watch(view)
        return True
    return view.is_unchecked or not view.is_built


def _apply_log(view: View) -> None:
    log = view.table("changes")

    def read() -> tuple[list[str], changes.Change | None]:
        if pending(view) > changes.most_listed(view.host):
            return [], None
        entries = view.host.run(f"SELECT * FROM {log}")
        if any(entry["replaced"] is None for entry in entries):
            return [], None
        listed = (
            [item for entry in entries for item in entry[kind] or ()] for kind in ("replaced", "reweighted", "keys")
        )
        return [entry["number"] for entry in entries], changes.read(view, *listed)

    view.plan  # noqa: B018 - may write, so it cannot wait until the snapshot below
    # Writers go on meanwhile, and the view must show one state of the graph, not a mix.
    numbers, change = view.host.in_one_snapshot(read)
    view.host.run(f"DELETE FROM {log} WHERE number = ANY ($1)", ("uuid[]", numbers))
    incremental.apply(view, change)
