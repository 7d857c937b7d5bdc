"""Gives each request a connection in a limited transaction, and cancels work that nobody waits for."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import NamedTuple, TypeVar

import psycopg
from psycopg.conninfo import conninfo_to_dict, make_conninfo
from starlette.concurrency import run_in_threadpool

from happi_pg.client.connection import Connection, Target
from happi_pg.client.explorer import error_reports
from happi_pg.client.explorer.error_reports import Message

T = TypeVar("T")

_MOST_CONNECTIONS = 8
_POLL_SECONDS = 0.1
_CONNECTION_DEFAULTS = {"connect_timeout": "5", "tcp_user_timeout": "15000", "fallback_application_name": "happi ui"}
# Inference stops well before the statement would, so that hard answers come with bounds instead of not at all.
_LIMITS = """
    SELECT set_config(name, fallback, true)
    FROM (VALUES ('statement_timeout', '1min'), ('happi.total_timeout', '20s')) limits (name, fallback)
    WHERE coalesce(current_setting(name, true), '') IN ('', '0')
"""


class Session(NamedTuple):
    connection: Connection
    # What the server has warned of so far.
    notices: list[Message]


class Pool:
    """A connection pool. A new connection needs a third of a second to load the extension, so idle ones are reused."""

    def __init__(self, target: Target) -> None:
        # Resolved once, or reconnecting would start a private cluster that its owner has stopped.
        self._target = Target(make_conninfo("", **_CONNECTION_DEFAULTS | conninfo_to_dict(target.conninfo())), None)
        self._idle = [self._connect()]
        self._free_slots = asyncio.Semaphore(_MOST_CONNECTIONS)
        self._is_closed = False

    def close(self) -> None:
        self._is_closed = True
        while connection := self._take_idle():
            connection.close()

    async def run(
        self, work: Callable[[Session], T], is_abandoned: Callable[[], Awaitable[bool]], *, writes: bool
    ) -> T:
        async with self._free_slots:
            connection = await run_in_threadpool(self._take)
            try:
                running = asyncio.ensure_future(run_in_threadpool(_in_transaction, connection, work, writes))
                while not await _finishes_soon(running):
                    # The cancel is repeated, since one that arrives between two statements is lost.
                    if self._is_closed or await is_abandoned():
                        with suppress(psycopg.Error):
                            await run_in_threadpool(connection.cancel_safe, timeout=2)
                return running.result()
            finally:
                self._give_back(connection)

    def _connect(self) -> Connection:
        return self._target.connect(prints_notices=False)

    def _take_idle(self) -> Connection | None:
        try:
            return self._idle.pop()
        except IndexError:
            return None

    def _take(self) -> Connection:
        """Returns an idle connection that still works, or else a new one."""
        while connection := self._take_idle():
            try:
                connection.cursor().execute("")
                return connection
            except psycopg.Error:
                connection.close()
        return self._connect()

    def _give_back(self, connection: Connection) -> None:
        if self._is_closed or connection.info.transaction_status != psycopg.pq.TransactionStatus.IDLE:
            connection.close()
        else:
            self._idle.append(connection)


async def _finishes_soon(task: asyncio.Future[T]) -> bool:
    done, _ = await asyncio.wait([task], timeout=_POLL_SECONDS)
    return bool(done)


def _in_transaction(connection: Connection, work: Callable[[Session], T], writes: bool) -> T:
    session = Session(connection, [])

    def note(diagnostic: psycopg.errors.Diagnostic) -> None:
        if (notice := error_reports.of_diagnostic(diagnostic)) not in session.notices:
            session.notices.append(notice)

    connection.read_only = not writes
    connection.isolation_level = psycopg.IsolationLevel["READ_COMMITTED" if writes else "REPEATABLE_READ"]
    connection.add_notice_handler(note)
    try:
        with connection.transaction(force_rollback=not writes):
            connection.execute(_LIMITS)
            return work(session)
    finally:
        connection.remove_notice_handler(note)
