"""Top-k queries: happi_top and happi_sql_top.

SQL lists the candidates (happi._top_candidates): the best k answers that it could solve itself, and all that it could
not, with upper bounds. happi_pg.inference.top_k then solves only those that could still be among the k likeliest.
"""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import closing
from functools import partial

from happi_pg.engine import estimation, settings
from happi_pg.engine.host import DatabaseError, Host, Record
from happi_pg.errors import InvalidValue, Rejected
from happi_pg.inference.estimate import Estimate
from happi_pg.inference.top_k import TopK

# An unsolved answer's derivations can be large, and any other answer is small.
_SOLVED_PER_FETCH, _UNSOLVED_PER_FETCH = 1_000, 1
# The entry points that leave the hard answers unsolved, even where the query runs in stages.
_CANDIDATES_OF = {"sparql_answers": "sparql_candidates", "sql_answers": "sql_candidates"}


def likeliest(
    host: Host, entry: str, arguments: str, k: int | None, method: str, search_path: str | None
) -> list[tuple[str, float, float, float, None]]:
    """Rows of the type happi._answer. `arguments` are the entry point's: the query, its context and the threshold."""
    if k is None or k < 0:
        raise InvalidValue(f"k is {'NULL' if k is None else k}, not a number of answers")
    query, _, threshold, _ = json.loads(arguments)
    settings.check_threshold(threshold)
    top = TopK[str](k, threshold)

    def solve(derivations: bytes, least_of_interest: float) -> Estimate:
        budget = settings.budget(host)
        budget.threshold = least_of_interest
        return estimation.with_bounds(host, derivations, method, budget, threshold)

    try:
        for row in _candidates(host, entry, arguments, k, threshold, search_path):
            if row["unsolved"] is None:
                top.add(row["answer"], Estimate(row["prob"], row["prob_low"], row["prob_high"]))
            else:
                top.offer(row["answer"], row["prob_high"], partial(solve, row["unsolved"]))
    except DatabaseError as error:
        if search_path is not None and error.rejected_text == query:
            raise Rejected(query, search_path) from None
        raise
    estimation.warn_of_straddling(host, top.straddling, threshold)
    if not top.is_proven:
        host.warning(
            f"these are not proven to be the {k} likeliest answers",
            "Raise happi.answer_timeout and happi.total_timeout, or lower happi.epsilon.",
            detail="The bounds of one of them overlap those of an answer that is left out.",
        )
    return [(answer, *estimate, None) for answer, estimate in top.answers]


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
