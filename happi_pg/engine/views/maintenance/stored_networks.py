"""Stores the networks that a view's answers refer to.

A derivation through a property path or WITH RECURSIVE does not list its paths. It refers to a network of arcs, which
all answers share (see planning/reachability.py). A view stores its networks in one row of its answers, which is never
shown.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from happi_pg.engine import network_calls
from happi_pg.engine.views.view import View
from happi_pg.inference.solvers.networks.store import NetworkStore

KEY = bytes(16)


@contextmanager
def stored_with(view: View) -> Iterator[None]:
    """Stores the networks that the answers listed inside this block refer to."""
    store = view.host.state(NetworkStore)
    store.referred.clear()
    yield
    if store.referred:
        view.host.run(
            f"INSERT INTO {view.table('answers')} VALUES ($1, '{{}}', $2, 0, 0, 0)",
            ("bytea", KEY),
            ("bytea", store.packed_referred()),
        )


def are_used_by(view: View) -> bool:
    may_be = not (view.plan.through_facts or view.plan.answers_through_facts)
    return may_be and bool(view.look_up(f"SELECT FROM {view.table('answers')} WHERE key = $1", ("bytea", KEY)))


def restore(view: View) -> None:
    """Loads them into the connection's memory, so that stored derivations can be solved."""
    for row in view.look_up(f"SELECT derivations FROM {view.table('answers')} WHERE key = $1", ("bytea", KEY)):
        network_calls.restore(view.host, row["derivations"])
