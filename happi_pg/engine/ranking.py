"""Top-k queries: happi_top and happi_sql_top.

SQL lists the candidates (happi._top_candidates): the best k answers that it could solve itself, and all that it could
not, with upper bounds. happi_pg.inference.top_k then solves only those that could still be among the k likeliest.
"""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from typing import Any, Generic, TypeVar

from happi_pg.engine import estimation, settings
from happi_pg.engine.host import DatabaseError, Host, Record
from happi_pg.engine.queries import stages
from happi_pg.errors import InvalidValue, Rejected
from happi_pg.inference.estimate import Estimate
from happi_pg.inference.top_k import TopK

A = TypeVar("A")

# An unsolved answer's derivations can be large, and any other answer is small.
_SOLVED_PER_FETCH, _UNSOLVED_PER_FETCH = 1_000, 1
# The entry points that leave the hard answers unsolved, even where the query runs in stages.
_CANDIDATES_OF = {"sparql_answers": "sparql_candidates", "sql_answers": "sql_candidates"}


class Ranking(Generic[A]):
    """Finds the k likeliest of the answers that it is given, and says so where that is not proven."""

    def __init__(self, host: Host, k: int | None, threshold: float, method: str) -> None:
        if k is None or k < 0:
            raise InvalidValue(f"k is {'NULL' if k is None else k}, not a number of answers")
        settings.check_threshold(threshold)
        self._host, self._threshold, self._method = host, threshold, method
        self._top = TopK[A](k, threshold)

    def add(self, answer: A, estimate: Estimate) -> None:
        self._top.add(answer, estimate)

    def offer(self, answer: A, upper_bound: float, derivations: bytes) -> None:
        self._top.offer(answer, upper_bound, partial(self._solve, derivations))

    def _solve(self, derivations: bytes, least_of_interest: float) -> Estimate:
        budget = settings.budget(self._host)
        budget.threshold = least_of_interest
        return estimation.with_bounds(self._host, derivations, self._method, budget, self._threshold)

    def finish(self) -> list[tuple[A, Estimate]]:
        """Likeliest first."""
        estimation.warn_of_straddling(self._host, self._top.straddling, self._threshold)
        if not self._top.is_proven:
            self._host.warning(
                f"these are not proven to be the {self._top.k} likeliest answers",
                "Raise happi.answer_timeout and happi.total_timeout, or lower happi.epsilon.",
                detail="The bounds of one of them overlap those of an answer that is left out.",
            )
        return self._top.answers


def of_stages(host: Host, run: stages.Run, k: int) -> list[stages.Answer]:
    """For a client, which has no SQL function to sort the candidates for it."""
    ranking = Ranking[list[Any]](host, k, run.threshold, run.query.method)
    hard = []
    if run.query.limit:
        for values, estimate in run.answers():
            ranking.add(values, estimate)
    else:
        for values, prob, unsolved in run.candidates():
            if unsolved is not None:
                hard.append((estimation.bound_packed(host, unsolved), values, unsolved))
            elif prob is not None:
                ranking.add(values, Estimate(prob, prob, prob))
    for (_, high), values, derivations in sorted(hard, key=lambda each: sum(each[0]), reverse=True):
        ranking.offer(values, high, derivations)
    return [stages.Answer(*each) for each in ranking.finish()]


def likeliest(
    host: Host, entry: str, arguments: str, k: int, method: str, search_path: str | None
) -> list[tuple[str, float, float, float, None]]:
    """Rows of the type happi._answer. `arguments` are the entry point's: the query, its context and the threshold."""
    query, _, threshold, _ = json.loads(arguments)
    ranking = Ranking[str](host, k, threshold, method)
    try:
        for row in _candidates(host, entry, arguments, k, threshold, search_path):
            if row["unsolved"] is None:
                ranking.add(row["answer"], Estimate(row["prob"], row["prob_low"], row["prob_high"]))
            else:
                ranking.offer(row["answer"], row["prob_high"], row["unsolved"])
    except DatabaseError as error:
        if search_path is not None and error.rejected_text == query:
            raise Rejected(query, search_path) from None
        raise
    return [(answer, *estimate, None) for answer, estimate in ranking.finish()]


def _candidates(
    host: Host, entry: str, arguments: str, k: int, threshold: float, search_path: str | None
) -> Iterator[Record]:
    given = (
        ("text", _CANDIDATES_OF.get(entry, entry)),
        ("jsonb", arguments),
        ("int8", k),
        ("float8", threshold),
        ("text", search_path),
    )
    with closing(host.cursor("SELECT * FROM happi._top_candidates($1, $2, $3, $4, $5)", *given)) as cursor:
        count = _UNSOLVED_PER_FETCH
        while rows := cursor.fetch(count):
            yield from rows
            count = max(_UNSOLVED_PER_FETCH, min(rows[-1]["solved_to_come"], _SOLVED_PER_FETCH))
