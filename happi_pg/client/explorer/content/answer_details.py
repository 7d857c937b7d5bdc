"""Explains one answer for the page.

If the server refuses one part, that part shows the reason and the others are still shown.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from happi_pg.client.commands import explanation_text
from happi_pg.client.engines.base import Engine
from happi_pg.client.engines.questions import Question, terms_of
from happi_pg.client.explaining import traced
from happi_pg.client.explaining.explanation import Explanation, facts_that_matter
from happi_pg.client.explaining.traced import Traced
from happi_pg.client.explorer import error_reports
from happi_pg.client.explorer.content import fact_diagram, fact_rows, rounding_marks, what_if_analysis
from happi_pg.client.explorer.error_reports import Message
from happi_pg.errors import InvalidValue, LimitExceeded
from happi_pg.inference.budget import OutOfTime
from happi_pg.inference.explanation import semirings
from happi_pg.inference.provenance.value import Derivation

_FACTS_LISTED = 30
_CHANGED = "The data has changed since it was listed, or the answer holds a value such as now()."
_PARTS = ("probability", "picture", "derivations", "facts")


class _Probability(float):
    """A float whose format never rounds it up to 1, so that an uncertain fact does not look certain."""

    def __format__(self, _: str) -> str:
        text = f"{float(self):.4g}"
        return ">0.9999" if text == "1" and self < 1 else text


def _trace(engine: Engine, question: Question, answer: str) -> what_if_analysis.Trace:
    if (found := traced.trace(engine, question, answer)) is None:
        raise InvalidValue("the query no longer has this answer", hint=_CHANGED)
    return what_if_analysis.Trace(found, found.facts(engine), set())


def _probability(engine: Engine, found: Traced, problems: list[Message]) -> dict[str, Any] | None:
    with error_reports.tolerated(engine.session, problems):
        prob = found.prob(engine)
        return {"low": prob, "high": prob}
    with error_reports.tolerated(engine.session, problems):
        low, high = found.bounds(engine)
        return {"low": low, "high": high}
    return None


def _rank(explanation: Explanation) -> None:
    try:
        explanation.rank_derivations()
    except OutOfTime:
        raise LimitExceeded("the derivations are too many or too hard to rank in a few seconds") from None

    def as_shown(derivation: Derivation, prob: float) -> _Probability:
        is_nearly_1 = prob == 1 and rounding_marks.mark(prob, replace(explanation.provenance, derivations=[derivation]))
        return _Probability(math.nextafter(1, 0) if is_nearly_1 else prob)

    explanation.likeliest = [(each, as_shown(each, prob)) for each, prob in explanation.likeliest]


def _gather(engine: Engine, found: Traced, answer: str, problems: dict[str, list[Message]]) -> Explanation:
    session, provenance = engine.session, found.provenance
    as_shown = replace(provenance, probs={fact: _Probability(prob) for fact, prob in provenance.probs.items()})
    explanation = Explanation(found.question, terms_of(answer), as_shown, found.names_of_facts(engine), {})
    with error_reports.tolerated(session, problems["facts"]):
        explanation.influence = found.influence(engine)
    with error_reports.tolerated(session, problems["derivations"]):
        _rank(explanation)
    if explanation.caveat:
        part = "facts" if problems["facts"] else "derivations"
        problems[part] = [{"message": explanation.caveat}]
    return explanation


def _fact(explanation: Explanation, fact: int) -> dict[str, Any]:
    # An id can have more digits than JavaScript's numbers hold.
    return {"id": str(fact), "name": explanation.facts[fact], "prob": explanation.provenance.probs[fact]}


def _derivation(explanation: Explanation, derivation: Derivation, prob: float) -> dict[str, Any]:
    own = semirings.own_facts(derivation)
    # Without facts of its own, a derivation's first line only says so.
    conditions = explanation_text.describe(tuple(item for item in derivation if item not in own), explanation)[1:]
    if conditions and not own:
        conditions[0] = conditions[0].removeprefix("and ")
    return {"prob": prob, "facts": [_fact(explanation, fact) for fact in own], "conditions": conditions}


def explained(engine: Engine, question: Question, answer: str, traces: what_if_analysis.Traces) -> dict[str, Any]:
    session = engine.session
    what_if_analysis.require_exact_results(session)
    trace = _trace(engine, question, answer)
    problems: dict[str, list[Message]] = {part: [] for part in _PARTS}
    probability = _probability(engine, trace.traced, problems["probability"])
    explanation = _gather(engine, trace.traced, answer, problems)
    if probability and probability["low"] == probability["high"]:
        probability |= rounding_marks.mark(probability["low"], explanation.provenance)
    listed = list(explanation.influence)[:_FACTS_LISTED] or facts_that_matter(explanation, _FACTS_LISTED)
    facts = [_fact(explanation, fact) | {"influence": explanation.influence.get(fact)} for fact in listed]
    if question.graph is None:
        with error_reports.tolerated(session, problems["facts"]):
            for shown, fact in zip(facts, listed, strict=True):
                shown["cells"] = fact_rows.other_cells(session, trace.facts[fact])
    drawn = None
    with error_reports.tolerated(session, problems["picture"]):
        drawn = fact_diagram.drawn(explanation)
    return {
        "trace": traces.add(trace),
        "probability": probability,
        "picture": drawn,
        "derivations": [_derivation(explanation, *ranked) for ranked in explanation.likeliest],
        "derivationCount": explanation.derivation_count,
        "facts": facts,
        "factCount": len(trace.facts),
        "problems": problems,
    }
