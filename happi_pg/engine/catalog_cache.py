"""Caches compiled statements and table descriptions until DDL makes them out of date.

Each cached value has a *canary*: a statement on the same tables, which reads no row. Running it takes the tables'
locks, checks the caller's privileges, and tells whether any DDL has touched them. If so, the value is built again.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Generic, NamedTuple, TypeVar

from happi_pg.engine.host import Canary, DatabaseError, Host, Record
from happi_pg.engine.lru import LruCache
from happi_pg.engine.quoting import literal

T = TypeVar("T")

# No plan notices when a name comes to mean something newer, or when a type or a label is renamed.
_CANARY = """
    SELECT pg_catalog.pg_current_snapshot() AS snapshot, current_user AS role,
           ARRAY[{names}]::pg_catalog.oid[] AS relations, {newest} AS newest, happi._own_type_names({oids}) AS types
"""
_NEWEST = "ARRAY[{}]".format(
    ", ".join(
        f"(SELECT pg_catalog.max(oid) FROM pg_catalog.{name})"
        for name in ("pg_proc", "pg_operator", "pg_cast", "pg_type")
    )
)


class Basis(NamedTuple):
    """What a value depends on."""

    # A query that reads it all.
    query: str
    oids: Sequence[int]
    # For a user's own SQL: the relations as it names them.
    names: Sequence[str] | None = None


class _Entry(NamedTuple):
    value: Any
    canary: Canary
    # What the canary gave when the value was built, and the age of that snapshot.
    seen: Record
    age: int


class CatalogCache(Generic[T]):
    """Subclass it for each kind of value, and get the instance from `Host.state`."""

    def __init__(self) -> None:
        self._entries = LruCache[_Entry]()

    def get(
        self,
        host: Host,
        key: Hashable,
        build: Callable[[], tuple[T, Basis | None]],
        as_caller: Callable[[], AbstractContextManager[None]] = nullcontext,
    ) -> T:
        """`build` gives no basis for a value that depends on more than the catalog."""
        if entry := self._entries.take(key):
            with as_caller():
                row = _unless_rejected(entry.canary)
            # An older snapshot may not be able to read what a newer one could.
            if row and _age(row.pop("snapshot")) >= entry.age and row == entry.seen:
                self._entries.put(key, entry)
                found: T = entry.value
                return found
        value, basis = build()
        if basis:
            with as_caller():
                canary = host.canary(_canary_sql(basis), basis.query, basis.oids)
                row = _unless_rejected(canary) if canary else None
            if canary and row:
                age = _age(row.pop("snapshot"))
                self._entries.put(key, _Entry(value, canary, row, age))
        return value


def _canary_sql(basis: Basis) -> str:
    names = ", ".join(f"pg_catalog.to_regclass({literal(name)})" for name in basis.names or ())
    newest = "0" if basis.names is None else _NEWEST
    oids = f"ARRAY[{', '.join(map(str, basis.oids))}]::pg_catalog.oid[]"
    return _CANARY.format(names=names, newest=newest, oids=oids)


def _unless_rejected(canary: Canary) -> Record | None:
    try:
        return canary()
    except DatabaseError as error:
        if not error.is_about_the_statement:
            raise
    return None


def _age(snapshot: str) -> int:
    """How many transactions a snapshot, given as text, sees as ended."""
    _, first_unseen, running = snapshot.split(":")
    return int(first_unseen) - (len(running.split(",")) if running else 0)
