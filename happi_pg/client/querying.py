"""Running a query for the command line."""

from __future__ import annotations

from collections.abc import Iterator

from happi_pg.client.connection import Connection, value
from happi_pg.client.output import Answer

_ROWS_PER_FETCH = 5_000


def variables(connection: Connection, sparql: str) -> list[str]:
    names: list[str] = value(connection, "SELECT happi._read('variables', jsonb_build_array(%s::text))::json", sparql)
    return names


def answers(connection: Connection, sparql: str, graph: str, threshold: float, method: str) -> Iterator[Answer]:
    """Likeliest first. Needs a transaction. Any error comes before the first answer is asked for."""
    cursor = connection.cursor("answers")
    cursor.execute(
        "SELECT * FROM happi_query(%s, %s, %s, %s) ORDER BY prob DESC, answer::text",
        [sparql, graph, threshold, method],
    )
    first = cursor.fetchmany(_ROWS_PER_FETCH)

    def stream() -> Iterator[Answer]:
        with cursor:
            rows = first
            while rows:
                yield from map(Answer._make, rows)
                rows = cursor.fetchmany(_ROWS_PER_FETCH)

    return stream()
