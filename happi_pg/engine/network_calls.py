"""What SQL asks of a network. Each node that is reached is a happi._reached."""

from __future__ import annotations

from collections.abc import Sequence

from happi_pg.engine import settings
from happi_pg.inference.solvers.networks import store
from happi_pg.inference.solvers.networks.store import Stored
from happi_pg.server import database

_transaction = [b""]


def _forget_earlier_transactions() -> None:
    """Until its transaction ends, a cursor may still solve an answer that refers to a network."""
    started = database.value("SELECT pg_catalog.timestamptz_send(pg_catalog.transaction_timestamp())")
    if started != _transaction[0]:
        _transaction[0] = started
        store.clear()


def keep(tails: Sequence[bytes] | None, heads: Sequence[bytes] | None, labels: bytes | None) -> int:
    _forget_earlier_transactions()
    return store.keep(Stored.of_arcs(tails or (), heads or (), labels or b"")).id


def restore(packed: bytes) -> None:
    _forget_earlier_transactions()
    store.restore(packed)


def _may_list() -> bool:
    return "path_lists" not in settings.current().shortcuts_off


def reached(network: int, start: bytes, ends: Sequence[bytes] | None) -> list[tuple[bytes, bytes]] | None:
    return store.get(network).reached(start, ends, settings.budget(), may_list=_may_list(), may_refer=True)


def listed(
    tails: Sequence[bytes] | None, heads: Sequence[bytes], labels: bytes, start: bytes, ends: Sequence[bytes] | None
) -> list[tuple[bytes, bytes]] | list[None]:
    """The same for a network that is not kept. If its paths are many, one None."""
    if not tails:
        return []
    stored = Stored.of_arcs(tails, heads, labels)
    found = stored.reached(start, ends, settings.budget(), may_list=_may_list(), may_refer=False)
    return [None] if found is None else found
