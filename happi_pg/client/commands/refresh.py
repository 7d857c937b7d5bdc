"""`happi refresh`: brings live views up to date, once or for as long as it runs.

Each refresh is one transaction, which applies the logged changes and deletes them. So any number of these commands can
run at once, and one that is killed leaves its work to the next.
"""

from __future__ import annotations

import os
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from psycopg.conninfo import conninfo_to_dict, make_conninfo

from happi_pg.client import terminal
from happi_pg.client.driver import wire
from happi_pg.client.driver.session import Session
from happi_pg.client.engines import choice
from happi_pg.client.engines.base import Engine
from happi_pg.client.target import Target
from happi_pg.errors import HappiError

# After a deadlock or a serialization failure.
_ATTEMPTS = 3
# The pause after a failure doubles up to these, in seconds.
_LONGEST_PAUSE_FOR_VIEW, _LONGEST_PAUSE_FOR_CONNECTION = 60.0, 10.0
_FIRST_PAUSE_FOR_CONNECTION = 0.1
# A view whose table a long job has locked, or that another watcher is rebuilding, must not hold up the others.
_LOCK_TIMEOUT, _LOCK_NOT_AVAILABLE = "2s", "55P03"
_SECONDS_LOCKED_WITHOUT_A_WORD = 60.0
# A server that vanishes without a word, as in a failover, would otherwise be waited for for hours.
_TIMEOUTS = {"connect_timeout": "10", "keepalives_idle": "30", "keepalives_interval": "10", "keepalives_count": "3"}


def once(target: Target, names: Sequence[str], *, rebuild: bool) -> bool:
    """Returns whether every view could be refreshed."""
    are_all_refreshed = True
    with target.connect() as session:
        views = _in_order(session, names)
        if not views:
            terminal.say("You own no live view.")
        for view in views:
            try:
                _refresh(session, view, rebuild=rebuild)
                terminal.say(f"Refreshed {view}.")
            except HappiError as error:
                if _is_lost(session, error):
                    raise
                _report(f"could not refresh {view}", error)
                are_all_refreshed = False
    return are_all_refreshed


def watch(target: Target, names: Sequence[str], seconds: float, *, rebuild: bool) -> None:
    """Returns on Ctrl+C. Only what is wrong from the start, such as a mistyped name, raises an error."""
    # The target is resolved once, or a private cluster that has been stopped would be started again.
    server = Target(target.conninfo(), None)
    with suppress(KeyboardInterrupt):
        with server.connect() as session:
            views = _in_order(session, names)
            with session.writing():
                for name in names:
                    choice.default(session).view_action(name, "describe")
        _Watcher(_with_timeouts(server), names, seconds, to_rebuild=set(views) if rebuild else set()).run()


def _with_timeouts(server: Target) -> Target:
    timeouts = _TIMEOUTS | {"connect_timeout": os.environ.get("PGCONNECT_TIMEOUT", _TIMEOUTS["connect_timeout"])}
    given = conninfo_to_dict(server.conninfo())
    return Target(make_conninfo(server.conninfo(), **{k: v for k, v in timeouts.items() if k not in given}), None)


def _in_order(session: Session, names: Sequence[str]) -> list[str]:
    """The views to refresh, each after those that it reads. A name that is none of the role's stays, and will fail."""
    with session.writing():
        engine = choice.default(session)
        engine.tidy_views()
        own = [view.name for view in engine.own_views()]
        wanted = dict.fromkeys(_as_listed(engine, name) for name in names) if names else own
    return [name for name in own if name in wanted] + [name for name in wanted if name not in own]


def _as_listed(engine: Engine, name: str) -> str:
    with suppress(HappiError), engine.session.attempt():
        return str(engine.session.value("SELECT %s::pg_catalog.regclass::pg_catalog.text", name))
    return name


def _refresh(session: Session, view: str, *, rebuild: bool, only_if_due: bool = False) -> None:
    for attempt in range(1, _ATTEMPTS + 1):
        try:
            with session.writing(isolation="READ COMMITTED"):
                engine = choice.default(session)
                if rebuild or not only_if_due or engine.view_action(view, "is_due") == ["true"]:
                    engine.view_action(view, "refresh", rebuild)
            return
        except HappiError as error:
            if attempt == _ATTEMPTS or not error.sqlstate.startswith("40"):
                raise


def _is_lost(session: Session, error: HappiError) -> bool:
    return session.connection.closed or wire.is_connection_lost(error)


def _report(what: str, error: HappiError) -> None:
    terminal.report("error", f"{what}: {error}", error.detail, error.hint)


@dataclass
class _Failure:
    """Of a view, since its last successful refresh."""

    since: float
    reported: str | None = None
    # Its refresh may be long, and fail again.
    pause: float = 0.0
    retry_at: float = 0.0


class _Watcher:
    def __init__(self, server: Target, names: Sequence[str], seconds: float, to_rebuild: set[str]) -> None:
        self._server, self._names, self._seconds, self._to_rebuild = server, names, seconds, to_rebuild
        self._failures: dict[str, _Failure] = {}
        # What has kept whole rounds from running since the last one that ran. Each is reported once.
        self._troubles: set[str] = set()
        # The server's snapshot before the last round, if only a commit can make work since.
        self._settled_at: str | None = None

    def run(self) -> None:
        pause = _FIRST_PAUSE_FOR_CONNECTION
        while True:
            try:
                with self._server.connect() as session:
                    if session.value("SHOW lock_timeout") == "0":
                        session.settings["lock_timeout"] = _LOCK_TIMEOUT
                    while True:
                        self._round(session)
                        if self._troubles:
                            terminal.say("Watching again.")
                        self._troubles, pause = set(), _FIRST_PAUSE_FOR_CONNECTION
                        time.sleep(self._seconds)
            except HappiError as error:
                if str(error) not in self._troubles:
                    _report("cannot watch for now, and will keep trying", error)
                self._troubles.add(str(error))
            self._settled_at = None
            time.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE_FOR_CONNECTION)

    def _round(self, session: Session) -> None:
        # It stays the same until some transaction that has written ends.
        snapshot = session.host.value("SELECT pg_catalog.pg_current_snapshot()")
        if snapshot == self._settled_at:
            return
        views = _in_order(session, self._names)
        self._failures = {view: failure for view, failure in self._failures.items() if view in views}
        for view in views:
            if view not in self._failures or time.monotonic() >= self._failures[view].retry_at:
                self._attempt(session, view)
        self._settled_at = None if self._failures or self._has_manual_view(session, views) else snapshot

    def _has_manual_view(self, session: Session, views: list[str]) -> bool:
        """Its tables may be on other servers, whose commits the snapshot does not show."""
        sql = "SELECT true FROM happi._views WHERE mode = 'manual' AND relation::pg_catalog.text = ANY (%s)"
        return bool(session.value(sql, views))

    def _attempt(self, session: Session, view: str) -> None:
        try:
            _refresh(session, view, rebuild=view in self._to_rebuild, only_if_due=True)
        except HappiError as error:
            now = time.monotonic()
            failure = self._failures.setdefault(view, _Failure(now))
            is_locked = error.sqlstate == _LOCK_NOT_AVAILABLE
            if not is_locked:
                failure.pause = min(2 * failure.pause or self._seconds, _LONGEST_PAUSE_FOR_VIEW)
                failure.retry_at = now + failure.pause
            if _is_lost(session, error):
                raise
            is_passing = is_locked and now - failure.since < _SECONDS_LOCKED_WITHOUT_A_WORD
            if str(error) != failure.reported and not is_passing:
                _report(f"could not refresh {view}", error)
                failure.reported = str(error)
            return
        self._to_rebuild.discard(view)
        if view in self._failures and self._failures.pop(view).reported:
            terminal.say(f"Refreshed {view} again.")
