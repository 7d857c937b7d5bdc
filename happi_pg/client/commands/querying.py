"""Running a query for the command line."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from happi_pg.client.commands.output import Answer
from happi_pg.client.connection import Connection, value

_ROWS_PER_FETCH = 5_000


class Shape(NamedTuple):
    variables: list[str]
    is_ordered: bool


def shape(connection: Connection, sparql: str) -> Shape:
    return Shape(*value(connection, "SELECT happi._read('shape', jsonb_build_array(%s::text))::json", sparql))


def answers(connection: Connection, sparql: str, graph: str, threshold: float, method: str) -> Iterator[Answer]:
    """Likeliest first, unless the query has its own order.

    Needs a transaction. Any error comes at once, before anything is printed.
    """
    order = "" if shape(connection, sparql).is_ordered else "ORDER BY prob DESC, answer::text"
    cursor = connection.cursor("answers")
    cursor.execute(
        f"SELECT * FROM happi_query(%s, %s, %s, %s) {order}",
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
