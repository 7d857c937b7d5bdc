"""Keeps what was worked out from the catalog for as long as PostgreSQL keeps a plan on the same tables.

That plan is a *canary*. Running it takes the tables' locks, checks the caller's rights, and tells
whether any DDL has made PostgreSQL plan it again.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Generic, NamedTuple, TypeVar

from happi_pg.server import backend, database

T = TypeVar("T")

_MOST_KEPT = 128
# No plan notices when a name comes to mean something newer, or when a type or a label is renamed.
_CANARY = """
    SELECT happi._planned_at() AS planned, pg_catalog.pg_current_snapshot() AS snapshot, current_user AS role,
           ARRAY[{names}]::pg_catalog.oid[] AS relations, {newest} AS newest, happi._own_type_names({oids}) AS types
    FROM (SELECT) o LEFT JOIN (SELECT FROM ({query}) q LIMIT 0) z ON true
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


class _Kept(NamedTuple):
    value: Any
    canary: Callable[[], database.Record | None]
    seen: database.Record
    age: int


class CatalogCache(Generic[T]):
    def __init__(self) -> None:
        self._kept: OrderedDict[Hashable, _Kept] = OrderedDict()

    def get(
        self,
        key: Hashable,
        build: Callable[[], tuple[T, Basis | None]],
        as_caller: Callable[[], AbstractContextManager[None]] = nullcontext,
    ) -> T:
        """`build` gives no basis for a value that depends on more than the catalog."""
        if kept := self._kept.pop(key, None):
            with as_caller():
                row = kept.canary()
            # An older snapshot may not be able to read what a newer one could.
            if row and _age(row.pop("snapshot")) >= kept.age and row == kept.seen:
                self._kept[key] = kept
                found: T = kept.value
                return found
        value, basis = build()
        if basis and _sees_latest_catalog(basis.oids):
            names = ", ".join(f"pg_catalog.to_regclass({database.literal(name)})" for name in basis.names or ())
            newest = "0" if basis.names is None else _NEWEST
            oids = f"ARRAY[{', '.join(map(str, basis.oids))}]::pg_catalog.oid[]"
            with as_caller():
                canary = database.first_row_unless_rejected(
                    _CANARY.format(names=names, newest=newest, oids=oids, query=basis.query)
                )
                row = canary()
            if row:
                self._kept[key] = _Kept(value, canary, row, _age(row.pop("snapshot")))
            if len(self._kept) > _MOST_KEPT:
                self._kept.popitem(last=False)
        return value


def _age(snapshot: str) -> int:
    """How many transactions it sees as ended."""
    _, first_unseen, running = snapshot.split(":")
    return int(first_unseen) - len(running.split(",")) * bool(running)


def _sees_latest_catalog(oids: Sequence[int]) -> bool:
    """Otherwise the canary would vouch for DDL that the value knows nothing of."""

    def stamp() -> object:
        return database.value("SELECT happi._catalog_stamp($1)::text", ("oid[]", list(oids)))

    def is_same() -> bool:
        own = stamp()
        with backend.latest_snapshot():
            return stamp() == own

    return not backend.is_parallel() and database.in_one_snapshot(is_same)
