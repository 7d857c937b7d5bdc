"""Lists a query's answers for the page or a download, up to a maximum number."""

from __future__ import annotations

import csv
import io
from itertools import islice
from typing import Any, NamedTuple

from happi_pg import naming
from happi_pg.client.commands import output
from happi_pg.client.engines.base import Engine
from happi_pg.client.engines.questions import Answer, Question, Request
from happi_pg.client.explorer.content import histograms, rounding_marks
from happi_pg.client.explorer.pool import Context
from happi_pg.result_shape import ResultShape

MOST_SHOWN = 1_000
MOST_SENT = 100_000
_LIMIT_NOTICE = {
    "message": "LIMIT and OFFSET take no heed of probabilities, so likelier answers may be left out",
    "hint": "Without them, the page lists the likeliest.",
}


class Listing(NamedTuple):
    columns: list[str]
    answers: list[Answer]
    is_truncated: bool
    # Whether the answers follow the query's own ORDER BY, and not their probabilities.
    is_ordered: bool = False

    def lacks_some_above(self, threshold: float) -> bool:
        """Whether truncating the list may have dropped answers that reach the threshold."""
        return self.is_truncated and (self.is_ordered or self.answers[-1].prob_high >= threshold)

    def for_page(self, marks: dict[str, rounding_marks.Mark]) -> dict[str, Any]:
        # An answer's JSON stays text, since JavaScript would round its numbers.
        rows = [
            {
                "terms": [answer.terms.get(name) for name in self.columns],
                "answer": answer.json,
                **dict(zip(("prob", "low", "high"), answer.probs, strict=True)),
                **marks.get(answer.json, {}),
            }
            for answer in self.answers
        ]
        return {"columns": self.columns, "rows": rows, "isCut": self.is_truncated, "isOrdered": self.is_ordered}


def listing(engine: Engine, question: Question, shape: ResultShape, most: int, threshold: float = 0) -> Listing:
    # A top-k query saves the work on answers that cannot be among the likeliest.
    top = most + 1 if most <= MOST_SHOWN and not shape.is_ordered else None
    answers = engine.answers(question, Request(threshold, top=top), is_sorted=not shape.is_ordered)
    found = list(islice(answers, most + 1))
    return Listing(shape.columns, found[:most], len(found) > most, shape.is_ordered)


def of_query(context: Context, question: Question) -> dict[str, Any]:
    shape = context.engine.shape(question)
    found = listing(context.engine, question, shape, MOST_SHOWN)
    notices = list(context.notices)
    if shape.has_limit and not shape.is_ordered:
        notices.append(_LIMIT_NOTICE)
    # Checking needs a trace of all answers, and not only of those that are listed.
    if found.is_truncated:
        marks = rounding_marks.unchecked(found.answers)
    else:
        marks = rounding_marks.checked(context.engine, question, found.answers)
    return found.for_page(marks) | {"distribution": histograms.describe(shape), "notices": notices}


def as_csv(found: Listing, threshold: float) -> str:
    """Writes the answers that reach the threshold. One whose bounds straddle it is included, as it is on the page."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow([*map(output.guarded, naming.beside_probabilities(found.columns)), *naming.PROBABILITY_COLUMNS])
    for answer in found.answers:
        if answer.prob_high >= threshold:
            writer.writerow([*(output.guarded(answer.terms.get(name, "")) for name in found.columns), *answer.probs])
    return text.getvalue()
