"""The engine's one way to PostgreSQL.

A host stands for one connection. It runs statements, passes on notices, lets a cancel through, and owns all that the
engine remembers between calls. happi_pg.server.plpython_host is the one inside the server, and
happi_pg.client.driver.psycopg_host the one in a client.
"""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

from happi_pg.engine.quoting import literal
from happi_pg.errors import HappiError

T = TypeVar("T")

# One row of a result, by its columns' names. Arrays are lists, and a value of a type that Python lacks is its text.
Record = dict[str, Any]
# The name of a parameter's type, and its value.
Argument = tuple[str, Any]
# Gives a row that is the same for as long as no DDL has touched some tables; see catalog_cache.py.
Canary = Callable[[], Record]


@dataclass(frozen=True)
class Json:
    """JSON as PostgreSQL wrote it, whose numbers Python would round."""

    text: str


class ResultColumn(NamedTuple):
    name: str
    type_oid: int
    typmod: int


class Cursor(Protocol):
    def fetch(self, count: int) -> Sequence[Record]: ...

    def close(self) -> None: ...


class DatabaseError(HappiError):
    """An error that PostgreSQL has raised. Only after `Host.prepare` or a canary can the transaction surely go on."""

    def __init__(
        self,
        sqlstate: str,
        message: str,
        *,
        detail: str | None = None,
        hint: str | None = None,
        rejected_text: str | None = None,
        offset: int | None = None,
    ) -> None:
        super().__init__(message, detail=detail, hint=hint)
        self.sqlstate = sqlstate
        # The statement that the error points into, if any, and the character that it points at.
        self.rejected_text, self.offset = rejected_text, offset

    @property
    def is_about_the_statement(self) -> bool:
        """False for a cancel, a deadlock, a lock's timeout or a lack of resources."""
        return self.sqlstate[:2] not in ("08", "40", "53", "55", "57")


class Host(ABC):
    """Statements run under the search path `pg_catalog, pg_temp`, unless the engine sets another."""

    # Whether the database has the extension, so that a statement can call Python.
    has_extension = True

    def __init__(self) -> None:
        self._states: dict[type, Any] = {}

    def state(self, kind: type[T]) -> T:
        """This host's one instance of a class, such as a cache, made on first use."""
        if kind not in self._states:
            self._states[kind] = kind()
        found: T = self._states[kind]
        return found

    @abstractmethod
    def run(self, sql: str, *arguments: Argument) -> Sequence[Record]:
        """Runs a statement that will come again, so that its plan is worth caching."""

    @abstractmethod
    def run_once(self, sql: str, *arguments: Argument) -> Sequence[Record]:
        """Runs a statement by a plan that is made for these very arguments."""

    @abstractmethod
    def write_once(self, sql: str, *arguments: Argument) -> int:
        """The same for a write. Returns its number of rows."""

    @abstractmethod
    def cursor(self, sql: str, *arguments: Argument) -> Cursor:
        """For rows that may not all fit in memory."""

    @abstractmethod
    def prepare(self, sql: str) -> Callable[[], Sequence[Record]]:
        """Has PostgreSQL parse a statement, and gives a function that runs it by a plan of its own."""

    @abstractmethod
    def result_columns(self, sql: str) -> list[ResultColumn]:
        """Those of a query, which reads no row."""

    @abstractmethod
    def in_one_snapshot(self, task: Callable[[], T]) -> T:
        """Runs a task that only reads, so that all its statements see the same data."""

    @abstractmethod
    def canary(self, select: str, query: str, oids: Sequence[int]) -> Canary | None:
        """Adds to `select`, which has no FROM, what changes with any DDL on these tables.

        It takes the locks of `query` and checks its privileges, without reading a row.
        None if the snapshot may lack some such DDL already.
        """

    @abstractmethod
    def statement_id(self) -> Hashable:
        """Tells the user's present statement from the last one."""

    @abstractmethod
    def poll(self) -> None:
        """Raises an error if the user has cancelled the call, or its time is up."""

    @abstractmethod
    def notice(self, message: str, hint: str | None = None) -> None: ...

    @abstractmethod
    def warning(self, message: str, hint: str, *, detail: str | None = None) -> None: ...

    @abstractmethod
    def compiling(self) -> AbstractContextManager[None]:
        """Around every import and use of the compilers, which need sqlglot and a deep stack."""

    @abstractmethod
    def keep_triggers_with_owner(self, table: int) -> None:
        """Before a live view's owner writes it: its deferred triggers must not run as whoever commits."""

    def value(self, sql: str, *arguments: Argument) -> Any:
        """The first column of the first row, if there is one."""
        rows = self.run(sql, *arguments)
        return next(iter(rows[0].values())) if rows else None

    def rejection(self, sql: str) -> str | None:
        """The SQLSTATE with which PostgreSQL rejects the text of a statement, if it does. Nothing is run."""
        try:
            self.prepare(sql)
        except DatabaseError as error:
            if not error.is_about_the_statement:
                raise
            return error.sqlstate
        return None

    def current_settings(self, names: Iterable[str]) -> dict[str, str]:
        names = tuple(names)
        return dict(zip(names, self.run(self.settings_sql(names))[0].values(), strict=True)) if names else {}

    @staticmethod
    @functools.lru_cache(maxsize=64)
    def settings_sql(names: tuple[str, ...]) -> str:
        asked = (f"pg_catalog.current_setting({literal(name)}, true) AS s{n}" for n, name in enumerate(names))
        return f"SELECT {', '.join(asked)}"

    def set_local(self, settings: Mapping[str, str]) -> None:
        for name, text in settings.items():
            self.run("SELECT pg_catalog.set_config($1, $2, true)", ("pg_catalog.text", name), ("pg_catalog.text", text))

    @contextmanager
    def locally_set(self, settings: Mapping[str, str]) -> Iterator[None]:
        """An error ends the enclosing statement, and PostgreSQL then undoes the settings itself."""
        before = self.current_settings(settings)
        self.set_local(settings)
        yield
        self.set_local(before)
