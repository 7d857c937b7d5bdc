"""What an answer would become if some of its facts had other probabilities."""

from __future__ import annotations

import secrets
import threading
from collections import OrderedDict
from typing import Any, NamedTuple

from happi_pg.client.driver.session import Session
from happi_pg.client.engines.base import Engine
from happi_pg.client.explaining.traced import Fact, Traced
from happi_pg.client.explorer import error_reports
from happi_pg.client.explorer.content import fact_rows, rounding_marks
from happi_pg.client.explorer.error_reports import Message
from happi_pg.errors import InvalidValue, WrongState
from happi_pg.inference.explanation import scenarios

_MOST_TRACES = 16


class Trace(NamedTuple):
    traced: Traced
    facts: dict[int, Fact]
    # The facts whose sliders have been moved, and whose UPDATE may since have been run.
    tried: set[int]


class Traces:
    """A least-recently-used cache of the explained answers' traces, so that moving a slider need not run
    a query again.
    """

    def __init__(self) -> None:
        self._cached: OrderedDict[str, Trace] = OrderedDict()
        self._lock = threading.Lock()

    def add(self, trace: Trace) -> str:
        name = secrets.token_hex(8)
        with self._lock:
            self._cached[name] = trace
            if len(self._cached) > _MOST_TRACES:
                self._cached.popitem(last=False)
        return name

    def get(self, name: str) -> Trace:
        with self._lock:
            if name not in self._cached:
                raise WrongState("this explanation is no longer kept", hint="Choose the answer again.")
            self._cached.move_to_end(name)
            return self._cached[name]


def require_exact_results(session: Session) -> None:
    """Turns approximation off for the transaction.

    The page shows a single number, which has no bounds to mark it as an estimate.
    """
    session.set_local({"happi.epsilon": "0"})


def _check_rows(session: Session, trace: Trace, changes: dict[int, float]) -> None:
    """Raises an error if the row of a fact that was tried is gone, or has changed since the trace."""
    trace.tried.update(changes)
    for fact in list(trace.tried):
        prob: float | None = trace.facts[fact].prob
        # A row that cannot be named has had no UPDATE, and the outcome says why.
        with error_reports.tolerated(session, []):
            prob = fact_rows.current_prob(session, trace.facts[fact])
        if prob is None or (fact not in changes and prob != trace.facts[fact].prob):
            raise WrongState("a fact has changed since this answer was explained", hint="Run the query again.")


def _as_stored(session: Session, trace: Trace, changes: dict[int, float], problems: list[Message]) -> dict[int, float]:
    """Rounds each new probability as its column would, and notes where that changes it."""
    stored = {fact: fact_rows.as_stored(session, trace.facts[fact], prob) for fact, prob in changes.items()}
    for fact, prob in changes.items():
        if stored[fact] != prob:
            table = trace.facts[fact].source
            problems.append({"message": f"{table} would round {prob:g} to {stored[fact]:g}, so that is used"})
    return stored


def what_if(engine: Engine, trace: Trace, changes: dict[int, float]) -> dict[str, Any]:
    """Returns the answer's probability under the changes, and the UPDATE statements that would make them."""
    if unknown := changes.keys() - trace.facts.keys():
        raise InvalidValue(f"the answer does not rest on fact {min(unknown)}")
    session = engine.session
    _check_rows(session, trace, changes)
    require_exact_results(session)
    problems: list[Message] = []
    prob, updates = None, []
    with error_reports.tolerated(session, problems):
        changes = _as_stored(session, trace, changes, problems)
    with error_reports.tolerated(session, problems):
        prob = trace.traced.what_if(engine, changes)
    with error_reports.tolerated(session, problems):
        # Lowering comes first, since it makes room among alternatives.
        in_order = sorted(changes, key=lambda fact: changes[fact] > trace.facts[fact].prob)
        updates = [fact_rows.update(session, trace.facts[fact], changes[fact]) for fact in in_order]
    distinct = list({problem["message"]: problem for problem in problems}.values())
    outcome = {"prob": prob, "update": "\n".join(updates), "problems": distinct}
    if prob not in (0, 1):
        return outcome
    return outcome | rounding_marks.mark(prob, scenarios.what_if(trace.traced.provenance, changes))
