"""What the commands that take a query check, and warn of, before they print anything."""

from __future__ import annotations

import difflib

from happi_pg.client import terminal
from happi_pg.client.driver.session import Session
from happi_pg.errors import WrongObject
from happi_pg.result_shape import ResultShape

_GRAPHS_LISTED = 20


def check_graph(session: Session, graph: str) -> None:
    """Raises an error that suggests similar names if the graph does not exist."""
    if session.value("SELECT to_regclass(%s)", graph) is not None:
        return
    names = session.value(
        """SELECT ARRAY(SELECT graph::regclass::text FROM happi._graphs JOIN pg_class c ON c.oid = graph
                        WHERE relpersistence <> 't' AND NOT relispartition
                          AND has_schema_privilege(relnamespace, 'USAGE')
                          AND has_any_column_privilege(graph, 'SELECT'))""",
    )
    hint = 'There is no graph yet. Make one with "happi load FILE", or query a file with --data FILE.'
    if names:
        listed = difflib.get_close_matches(graph, names, _GRAPHS_LISTED, cutoff=0)
        more = f" and {len(names) - len(listed):,} more" if len(names) > len(listed) else ""
        hint = (
            f'Pass --graph with one of: {", ".join(listed)}{more}. To make another, run "happi load FILE --graph NAME".'
        )
    raise WrongObject(f'the graph "{graph}" does not exist', hint=hint)


def warn_of_limit(shape: ResultShape, top: int | None) -> None:
    if shape.has_limit and (top is not None or not shape.is_ordered):
        terminal.report(
            "warning",
            "LIMIT and OFFSET take no heed of probabilities, so likelier answers may be left out",
            None,
            "For the K likeliest answers, leave them out of the query and pass --top K.",
        )


def set_limits(session: Session, epsilon: float | None, timeout: str | None) -> None:
    # The setting takes a bare number as milliseconds.
    timeout = f"{timeout}s" if timeout and timeout[-1].isdigit() else timeout
    for name, given in (("epsilon", epsilon), ("total_timeout", timeout)):
        if given is not None:
            session.set_local({f"happi.{name}": str(given)})
