"""The time and the accuracy that one answer is allowed."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from time import monotonic
from typing import Any, Protocol, TypeVar

from happi_pg.inference.estimate import between, within

T = TypeVar("T")

# Work is counted in facts touched, of which Python manages a few million a second.
_WORK_BETWEEN_CHECKS = 2_000
_SECONDS_BETWEEN_POLLS = 0.05
_ASSURED_PASSES = 4
_CHUNK = 10_000


@dataclass(frozen=True)
class Settings:
    timeout: float = math.inf
    total_timeout: float = math.inf
    epsilon: float = 0.0
    samples: int = 10_000
    seed: int = 0
    confidence: float = 0.99
    shortcuts_off: frozenset[str] = frozenset()


class Networks(Protocol):
    """Finds the network that a packed derivation names by its id. See solvers/networks/store.py."""

    def unpacked(self, network_id: int, budget: Budget) -> Any: ...


class OutOfTime(Exception):
    pass


class Budget:
    """Counts work, and now and then looks at the clock and lets the host interrupt.

    Most answers are done before the first look, so the settings are read only when needed.
    """

    __slots__ = (
        "_assured_work",
        "_last_poll",
        "_next_check",
        "_poll",
        "_read_settings",
        "_settings",
        "most_seconds",
        "networks",
        "started",
        "sufficient",
        "threshold",
        "work",
    )

    def __init__(
        self,
        read_settings: Callable[[], Settings] = Settings,
        poll: Callable[[], None] | None = None,
        networks: Networks | None = None,
    ) -> None:
        self.networks = networks
        self._read_settings = read_settings
        self._settings: Settings | None = None
        self._poll = poll
        self._next_check = _WORK_BETWEEN_CHECKS
        self.started = self._last_poll = monotonic()
        self.work = self._assured_work = 0
        # What is left of the statement's time, and the probability under which the answer is of no interest.
        self.most_seconds, self.threshold = math.inf, 0.0
        # The probability over which nothing more need be known of it.
        self.sufficient = math.inf

    @property
    def settings(self) -> Settings:
        if self._settings is None:
            self._settings = self._read_settings()
        return self._settings

    @property
    def seconds_left(self) -> float:
        return self.started + min(self.settings.timeout, self.most_seconds) - monotonic()

    def is_met_by(self, low: float, high: float) -> bool:
        """Whether these bounds say all that is asked."""
        estimate = between(low, high)
        is_decided = estimate.high < self.threshold or estimate.low >= self.sufficient
        return is_decided or within(low, high, self.settings.epsilon)

    def until(self, deadline: float, share_of_epsilon: float = 1.0) -> Budget:
        """For a part of the answer."""
        part = Budget(self._read_settings, self._poll, self.networks)
        part._settings, part._last_poll, part.most_seconds = self._settings, self._last_poll, deadline - part.started
        if share_of_epsilon != 1.0 and self.settings.epsilon:
            part._settings = replace(self.settings, epsilon=self.settings.epsilon * share_of_epsilon)
        return part

    def begin(self, size: int) -> None:
        """Starts the clock. A few passes over the input are allowed however long they take."""
        self.started = monotonic()
        self._assured_work = self.work + _ASSURED_PASSES * size

    def spend(self, work: int) -> None:
        self.work += work
        if self.work >= self._next_check:
            self._next_check = self.work + _WORK_BETWEEN_CHECKS
            if self.work < self._assured_work:
                self.allow_interrupt()
            else:
                self.check()

    def check(self) -> None:
        self.allow_interrupt()
        if self.seconds_left <= 0:
            raise OutOfTime

    def allow_interrupt(self) -> None:
        if self._poll and monotonic() - self._last_poll >= _SECONDS_BETWEEN_POLLS:
            self._poll()
            self._last_poll = monotonic()

    def paced(self, items: Collection[T]) -> Iterable[T]:
        """The items, for a loop that must finish but may be long enough to need interrupting."""
        return items if len(items) <= _CHUNK else self._in_chunks(iter(items))

    def _in_chunks(self, items: Iterator[T]) -> Iterator[T]:
        while chunk := list(islice(items, _CHUNK)):
            yield from chunk
            self.allow_interrupt()
