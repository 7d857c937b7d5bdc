"""What SQL asks of a network. Each node that is reached is a happi._reached."""

from __future__ import annotations

from collections.abc import Sequence

from happi_pg.engine import settings
from happi_pg.engine.host import Host
from happi_pg.inference.solvers.networks.store import NetworkStore, Stored


def _store(host: Host) -> NetworkStore:
    """Until its transaction ends, a cursor may still solve an answer that refers to a network."""
    store = host.state(NetworkStore)
    store.forget_all_but(host.value("SELECT pg_catalog.timestamptz_send(pg_catalog.transaction_timestamp())"))
    return store


def keep(host: Host, tails: Sequence[bytes] | None, heads: Sequence[bytes] | None, labels: bytes | None) -> int:
    return _store(host).add(Stored.of_arcs(tails or (), heads or (), labels or b"")).id


def restore(host: Host, packed: bytes) -> None:
    _store(host).restore(packed)


def _may_list(host: Host) -> bool:
    return "path_lists" not in settings.current(host).shortcuts_off


def reached(host: Host, network: int, start: bytes, ends: Sequence[bytes] | None) -> list[tuple[bytes, bytes]] | None:
    store = host.state(NetworkStore)
    return store.get(network).reached(start, ends, settings.budget(host), may_list=_may_list(host), store=store)


def listed(
    host: Host,
    tails: Sequence[bytes] | None,
    heads: Sequence[bytes],
    labels: bytes,
    start: bytes,
    ends: Sequence[bytes] | None,
) -> list[tuple[bytes, bytes]] | list[None]:
    """The same for a network that is not kept. If its paths are many, one None."""
    if not tails:
        return []
    stored = Stored.of_arcs(tails, heads, labels)
    found = stored.reached(start, ends, settings.budget(host), may_list=_may_list(host), store=None)
    return [None] if found is None else found
