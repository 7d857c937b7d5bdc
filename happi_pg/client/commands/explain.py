"""`happi explain`: chooses an answer by its terms, and explains it."""

from __future__ import annotations

import json
from collections.abc import Mapping

from happi_pg.client import terminal
from happi_pg.client.engines.base import Engine
from happi_pg.client.engines.questions import Question, Request
from happi_pg.client.explaining import explanation, traced
from happi_pg.client.explaining.explanation import Explanation


def gather(engine: Engine, question: Question, wanted: Mapping[str, str]) -> Explanation:
    answer = _chosen_answer(engine, question, wanted)
    if answer is None or not (found := traced.trace(engine, question, answer)):
        raise explanation.no_such_answer(question, wanted, 'Give terms as "happi query" prints them.')
    return explanation.gather(engine, found, answer)


def _chosen_answer(engine: Engine, question: Question, wanted: Mapping[str, str]) -> str | None:
    """The JSON of the likeliest answer that has the wanted terms."""
    names = engine.shape(question).columns
    explanation.check_names(question, wanted, names)
    if len(wanted) == len(names) and question.graph:
        return json.dumps(wanted, ensure_ascii=False)
    answers = engine.answers(question, Request(), is_sorted=True)
    fitting = (answer.json for answer in answers if wanted.items() <= answer.terms.items())
    likeliest = next(fitting, None)
    if others := sum(1 for _ in fitting):
        terminal.say(f"Explaining the likeliest of {others + 1:,} answers. Choose another with --answer VAR=VALUE.")
    return likeliest
