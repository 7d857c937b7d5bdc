"""Everything that SQL can call. Any role may call any of it, so none of it assumes rights of its own."""

from __future__ import annotations

import json
from collections.abc import Callable
from typing import Any

from happi_pg.server import attaching, failures, graphs, queries, semiring, solving

_ENTRIES: dict[str, Callable[..., Any]] = {
    "take_failure": failures.take,
    "create_graph": attaching.create_graph,
    "attach": attaching.attach,
    "detach": attaching.detach,
    "layout": graphs.layout,
    "variables": queries.variables,
    "answers_sql": queries.answers_sql,
    "probability_sql": queries.probability_sql,
    "readable_sql": queries.readable_sql,
    "finish_prob": semiring.finish_prob,
    "finish_poly": semiring.finish_poly,
    "plus": semiring.plus,
    "times": semiring.times,
    "evaluate": semiring.evaluate,
}


def call(entry: str, arguments: str, payload: bytes | None) -> str | None:
    """Text comes back as it is, and anything else as JSON."""
    try:
        leading = [] if payload is None else [payload]
        result = _ENTRIES[entry](*leading, *json.loads(arguments))
        return result if isinstance(result, str) else json.dumps(result)
    except Exception as error:
        failures.keep(error)
        return None


def solve(derivations: bytes, method: str, single: bool) -> tuple[float, ...] | None:
    try:
        return solving.solve_packed(derivations, method, single)
    except Exception as error:
        failures.keep(error)
        return None
