"""Which server to talk to, and connecting to it."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psycopg

from happi_pg.client import terminal
from happi_pg.client.driver import wire
from happi_pg.client.driver.psycopg_host import Message
from happi_pg.client.driver.session import Session
from happi_pg.errors import InvalidValue

_POINTING_VARIABLES = ("PGHOST", "PGHOSTADDR", "PGPORT", "PGDATABASE", "PGUSER", "PGSERVICE")


@dataclass(frozen=True)
class Target:
    """The server that --dsn, --data-dir or libpq's environment variables name."""

    dsn: str | None
    data_dir: Path | None

    def __post_init__(self) -> None:
        if self.dsn is not None and self.data_dir:
            raise InvalidValue("--dsn and --data-dir each name a server; give only one")

    @property
    def is_private(self) -> bool:
        return self.dsn is None and bool(self.data_dir or not any(map(os.environ.get, _POINTING_VARIABLES)))

    def conninfo(self) -> str:
        """Returns the connection string. If the target is the private cluster, starts it first."""
        if not self.is_private:
            return self.dsn or ""
        from happi_pg.client.cluster.private import Cluster

        cluster = Cluster(self.data_dir)
        cluster.start()
        return cluster.direct_dsn()

    def open_connection(self) -> psycopg.Connection[Any]:
        try:
            # A prepared statement would stay on a server connection that a pooler then gives to others.
            return psycopg.connect(self.conninfo(), autocommit=True, prepare_threshold=None, client_encoding="UTF8")
        except psycopg.Error as error:
            raise wire.from_psycopg(error) from None

    def connect(self) -> Session:
        """For a command."""
        return command_session(self.open_connection())


def command_session(connection: psycopg.Connection[Any]) -> Session:
    return Session(connection, _shown_once(), is_private=True, shows_progress=True)


def _shown_once() -> Callable[[Message], None]:
    """Prints each distinct notice once. A command may run its query several times, and is warned each time."""
    report = functools.lru_cache(maxsize=100)(terminal.report)
    return lambda message: report(message.severity, message.text, message.detail, message.hint)
