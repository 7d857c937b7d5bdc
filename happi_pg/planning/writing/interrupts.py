"""Lets the host interrupt the compiling of a long query. rdflib and sqlglot have no place to pass a callback."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

_checks: list[Callable[[], None]] = []


@contextmanager
def checked_by(check: Callable[[], None]) -> Iterator[None]:
    _checks.append(check)
    try:
        yield
    finally:
        _checks.pop()


def allow(*_ignored: object) -> None:
    for check in _checks:
        check()
