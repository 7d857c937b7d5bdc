"""The happi.* settings. PL/Python cannot declare settings, so they are checked here, when read."""

from __future__ import annotations

import functools
import json
import math
import re
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from happi_pg.engine.host import Host
from happi_pg.errors import InvalidValue, excerpt
from happi_pg.inference.budget import Budget, Settings
from happi_pg.inference.solvers.networks.store import NetworkStore

T = TypeVar("T")

SHORTCUTS = frozenset(
    {
        "expansion",
        "probing",
        "minimising",
        "path_lists",
        "native_filters",
        "safe_plans",
        "lone_derivations",
        "small_answers",
        "ganak",
        "inline_python",
    }
)
_SECONDS_PER = {"us": 1e-6, "ms": 1e-3, "": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_DEFAULTS = {
    "answer_timeout": "1s",
    "total_timeout": "0",
    "epsilon": "0",
    "samples": "10000",
    "seed": "0",
    "confidence": "0.99",
    "shortcuts_off": "",
}
NAMES = tuple(f"happi.{name}" for name in _DEFAULTS)


def seconds(text: str) -> float:
    """Of a setting that is a time. 0 stands for no limit."""
    match = re.fullmatch(r"\s*([0-9.]+(?:e[+-]?[0-9]+)?)\s*(us|ms|s|min|h|d|)\s*", text)
    return (float(match[1]) * _SECONDS_PER[match[2]] or math.inf) if match else math.nan


def _names(text: str) -> frozenset[str]:
    names = frozenset(text.replace(",", " ").split())
    return names - {"all"} | SHORTCUTS if "all" in names else names


def _checked(row: dict[str, str], name: str, read: Callable[[str], T], fits: Callable[[T], bool], rule: str) -> T:
    text = row.get(name, _DEFAULTS[name])
    try:
        if fits(parsed := read(text)):
            return parsed
    except ValueError:
        pass
    raise InvalidValue(f"happi.{name} is {excerpt(text)}, but must be {rule}")


def current_texts(host: Host) -> dict[str, str]:
    texts = host.current_settings(NAMES).values()
    return {name: text or default for (name, default), text in zip(_DEFAULTS.items(), texts, strict=True)}


def current(host: Host) -> Settings:
    return _parsed(tuple(current_texts(host).items()))


@functools.lru_cache(maxsize=16)
def _parsed(texts: tuple[tuple[str, str], ...]) -> Settings:
    return parse(dict(texts))


def parse(row: dict[str, str]) -> Settings:
    return Settings(
        timeout=_checked(row, "answer_timeout", seconds, lambda s: s > 0, "a time such as 500ms, or 0 for none"),
        total_timeout=_checked(row, "total_timeout", seconds, lambda s: s > 0, "a time such as 5s, or 0 for none"),
        epsilon=_checked(row, "epsilon", float, lambda e: 0 <= e <= 1, "between 0 and 1"),
        samples=_checked(row, "samples", int, lambda n: 1 <= n <= 10**9, "between 1 and 1000000000"),
        seed=_checked(row, "seed", int, lambda _: True, "an integer"),
        confidence=_checked(row, "confidence", float, lambda c: 0 < c < 1, "above 0 and below 1"),
        shortcuts_off=_checked(
            row,
            "shortcuts_off",
            _names,
            SHORTCUTS.issuperset,
            f"all, or some of {', '.join(sorted(SHORTCUTS))}",
        ),
    )


def may_expand(host: Host) -> bool:
    """Whether a small query's outer joins and unions are expanded into branches."""
    return "expansion" not in current(host).shortcuts_off


def for_workers(host: Host, method: str) -> str:
    """The method and the settings for Citus's workers, in the form of views/maintenance/solver_options.py."""
    return json.dumps([0, method, json.dumps(current_texts(host)), False, True])


def check_threshold(threshold: float | str | None) -> None:
    # JSON carries NaN and the infinities as strings.
    if not isinstance(threshold, int | float) or not 0 <= threshold <= 1:
        raise InvalidValue(f"the threshold is {'NULL' if threshold is None else threshold}, not between 0 and 1")


def budget(host: Host, read: Callable[[], Settings] | None = None) -> Budget:
    """The time and the accuracy allowed for one answer. `read` gives other settings than the current ones."""
    return Budget(read or functools.partial(current, host), host.poll, host.state(NetworkStore))


def exact_budget(host: Host) -> Budget:
    """For a part of a result, whose error happi.epsilon would not bound."""
    return budget(host, lambda: _without_epsilon(current(host)))


@functools.lru_cache(maxsize=16)
def _without_epsilon(allowed: Settings) -> Settings:
    return replace(allowed, epsilon=0.0)
