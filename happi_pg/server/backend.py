"""Calls PostgreSQL's own C functions through ctypes, for what SQL cannot do.

That is to change role and snapshot, as a foreign key's check does, to apply statement_timeout during a commit, and to
clean up at exit.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from happi_pg.errors import WrongState

# SECURITY_LOCAL_USERID_CHANGE and SECURITY_RESTRICTED_OPERATION, under which PostgreSQL refreshes a materialized view.
_RESTRICTED = 0x1 | 0x2
_NO_FORCED_ROW_SECURITY = 0x4
# Its place in the enum TimeoutId, in PostgreSQL 15 to 18.
_STATEMENT_TIMEOUT = 3

_server = ctypes.CDLL(None)
_server.GetLatestSnapshot.restype = ctypes.c_void_p
_server.IsInParallelMode.restype = _server.get_timeout_active.restype = ctypes.c_bool
_server.InSecurityRestrictedOperation.restype = ctypes.c_bool
_server.GetUserId.restype = _server.GetOuterUserId.restype = ctypes.c_uint


@contextmanager
def as_role(role: int, *, sees_own_rows: bool = False) -> Iterator[None]:
    """Runs as another role. `sees_own_rows` lifts FORCE ROW LEVEL SECURITY from that role's tables.

    SQL can change role only through a function that the role owns, and a query cannot create one.
    """
    user, context = ctypes.c_uint(), ctypes.c_int()
    _server.GetUserIdAndSecContext(ctypes.byref(user), ctypes.byref(context))
    flags = context.value | _RESTRICTED | (_NO_FORCED_ROW_SECURITY if sees_own_rows else 0)
    try:
        _server.SetUserIdAndSecContext(ctypes.c_uint(role), ctypes.c_int(flags))
        yield
    finally:
        _server.SetUserIdAndSecContext(user, context)


def at_exit(clean_up: Callable[[], None]) -> None:
    """Runs when the backend exits, even on a FATAL error. Python's own `atexit` never runs in PL/Python."""
    callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(lambda _: clean_up())
    # It must outlive this module, which is dropped when the extension is loaded again.
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(callback))
    # The server's own on_proc_exit has room for only 20 callbacks, and each load adds one.
    _server["__cxa_atexit"](callback, None, None)


def is_restricted() -> bool:
    return bool(_server.InSecurityRestrictedOperation())


def is_parallel() -> bool:
    return bool(_server.IsInParallelMode())


@contextmanager
def latest_snapshot() -> Iterator[None]:
    """The queries of a STABLE function then see all that is committed, whatever the isolation level."""
    # The server would raise an error, which cannot pass through Python.
    if is_parallel():
        raise WrongState("this cannot be done in a parallel query")
    _server.PushActiveSnapshot(ctypes.c_void_p(_server.GetLatestSnapshot()))
    try:
        yield
    finally:
        _server.PopActiveSnapshot()


def outer_role() -> int:
    """The role outside all SECURITY DEFINER functions, as which the transaction will commit."""
    return int(_server.GetOuterUserId())


@contextmanager
def restricted() -> Iterator[None]:
    """As when PostgreSQL refreshes a materialized view: what runs here can leave nothing for a later role to run.

    That rules out deferred triggers, temporary objects, prepared statements and held cursors, and undoes any SET.
    """
    level = _server.NewGUCNestLevel()
    try:
        with as_role(_server.GetUserId()):
            yield
    finally:
        # False is isCommit, so every SET is undone.
        _server.AtEOXact_GUC(ctypes.c_bool(False), level)


@contextmanager
def statement_timeout(milliseconds: int) -> Iterator[None]:
    """Starts the timer, unless it is running. PostgreSQL stops it before a commit fires the deferred triggers."""
    if _server.get_timeout_active(_STATEMENT_TIMEOUT):
        yield
        return
    _server.enable_timeout_after(_STATEMENT_TIMEOUT, milliseconds)
    try:
        yield
    finally:
        # True is keep_indicator, so that PostgreSQL reports a timeout and not a user's cancel.
        _server.disable_timeout(_STATEMENT_TIMEOUT, ctypes.c_bool(True))
