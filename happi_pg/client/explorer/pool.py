"""Gives each request a connection in a limited transaction, and cancels work that nobody waits for."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import NamedTuple, TypeVar

import psycopg
from psycopg.conninfo import conninfo_to_dict, make_conninfo
from starlette.concurrency import run_in_threadpool

from happi_pg.client.driver import psycopg_host
from happi_pg.client.driver.session import Session
from happi_pg.client.engines import choice
from happi_pg.client.engines.base import Engine
from happi_pg.client.explorer import error_reports
from happi_pg.client.explorer.error_reports import Message
from happi_pg.client.target import Target

T = TypeVar("T")

_MOST_CONNECTIONS = 8
_POLL_SECONDS = 0.1
_CONNECTION_DEFAULTS = {"connect_timeout": "5", "tcp_user_timeout": "15000", "fallback_application_name": "happi ui"}
# Inference stops well before the statement would, so that hard answers come with bounds instead of not at all.
_LIMITS = {"statement_timeout": "1min", "happi.total_timeout": "20s"}


class Context(NamedTuple):
    """What a request works with."""

    engine: Engine
    # What it has been warned of so far.
    notices: list[Message]


class Pool:
    """A connection pool. A new connection needs a third of a second to load the extension, so idle ones are reused."""

    def __init__(self, target: Target) -> None:
        # Resolved once, or reconnecting would start a private cluster that its owner has stopped.
        self._target = Target(make_conninfo("", **_CONNECTION_DEFAULTS | conninfo_to_dict(target.conninfo())), None)
        self._idle = [self._connect()]
        self._idle[0].check_installation()
        self._free_slots = asyncio.Semaphore(_MOST_CONNECTIONS)
        self._is_closed = False

    def close(self) -> None:
        self._is_closed = True
        while session := self._take_idle():
            session.connection.close()

    async def run(
        self, work: Callable[[Context], T], is_abandoned: Callable[[], Awaitable[bool]], *, writes: bool
    ) -> T:
        async with self._free_slots:
            session = await run_in_threadpool(self._take)
            try:
                running = asyncio.ensure_future(run_in_threadpool(_in_transaction, session, work, writes))
                while not await _finishes_soon(running):
                    # The cancel is repeated, since one that arrives between two statements is lost.
                    if self._is_closed or await is_abandoned():
                        session.host.is_cancelled = True
                        with suppress(psycopg.Error):
                            await run_in_threadpool(session.connection.cancel_safe, timeout=2)
                return running.result()
            finally:
                self._give_back(session)

    def _connect(self) -> Session:
        return Session(self._target.open_connection(), lambda _: None, is_private=True)

    def _take_idle(self) -> Session | None:
        try:
            return self._idle.pop()
        except IndexError:
            return None

    def _take(self) -> Session:
        """Returns an idle connection that still works, or else a new one."""
        while session := self._take_idle():
            try:
                session.connection.execute("")
                return session
            except psycopg.Error:
                session.connection.close()
        return self._connect()

    def _give_back(self, session: Session) -> None:
        if self._is_closed or session.connection.info.transaction_status != psycopg.pq.TransactionStatus.IDLE:
            session.connection.close()
        else:
            self._idle.append(session)


async def _finishes_soon(task: asyncio.Future[T]) -> bool:
    done, _ = await asyncio.wait([task], timeout=_POLL_SECONDS)
    return bool(done)


def _in_transaction(session: Session, work: Callable[[Context], T], writes: bool) -> T:
    notices: list[Message] = []

    def note(notice: psycopg_host.Message) -> None:
        if (described := error_reports.of_notice(notice)) not in notices:
            notices.append(described)

    session.report = note
    with session.writing() if writes else session.reading():
        present = session.host.current_settings(_LIMITS)
        session.set_local({name: limit for name, limit in _LIMITS.items() if present[name] in (None, "", "0")})
        return work(Context(choice.default(session), notices))
