"""Tells a probability that is 0 or 1 from one that only comes too near for its digits to show."""

from __future__ import annotations

import json
import time
from collections.abc import Sequence
from typing import Literal

from happi_pg.client.engines.base import Engine
from happi_pg.client.engines.questions import Answer, Question
from happi_pg.client.explaining import certainty
from happi_pg.client.explorer import error_reports
from happi_pg.inference.provenance import portable
from happi_pg.inference.provenance.value import Provenance

# Under the key "rounded", whether a 0 or a 1 comes of rounding. Empty if it does not.
Mark = dict[str, Literal["yes", "maybe"]]

_SECONDS = 1


def mark(prob: float | None, provenance: Provenance) -> Mark:
    if (prob == 1 and certainty.can_fail(provenance)) or (prob == 0 and certainty.can_hold(provenance)):
        return {"rounded": "yes"}
    return {}


def unchecked(answers: Sequence[Answer]) -> dict[str, Mark]:
    """Marks each answer of probability 1 as perhaps rounded. The keys are the answers' JSON."""
    return {answer.json: {"rounded": "maybe"} for answer in answers if answer.prob_low == 1}


def checked(engine: Engine, question: Question, answers: Sequence[Answer]) -> dict[str, Mark]:
    """Like `unchecked`, but decides as many marks as a second allows.

    It shortens statement_timeout, so it must come last in its transaction.
    """
    marks, traces = unchecked(answers), []
    if marks:
        engine.session.set_local({"statement_timeout": f"{_SECONDS}s"})
        with error_reports.tolerated(engine.session, []):
            traces = engine.traces(question)
    deadline = time.monotonic() + _SECONDS
    for answer, provenance in traces:
        if answer in marks and time.monotonic() < deadline:
            marks[answer] = mark(1, portable.decode(json.loads(provenance)))
    return marks
