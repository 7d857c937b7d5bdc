"""A user's query in either language, and the calls that describe and run it on the server."""

from __future__ import annotations

import difflib
from collections.abc import Iterator
from dataclasses import dataclass

from happi_pg.client import terminal
from happi_pg.client.commands.output import Answer
from happi_pg.client.connection import Connection, value
from happi_pg.errors import WrongObject, WrongState
from happi_pg.result_shape import ResultShape

_ROWS_PER_FETCH = 5_000
_GRAPHS_LISTED = 20
_VERSIONS_WITHOUT_SHAPES = ("0.1.0", "0.2.0")
_SEARCH_PATH = "current_setting('search_path')"
# An answer with each value as text, which keeps the digits of numbers. A NULL has no key.
TERMS = "(SELECT coalesce(jsonb_object_agg(key, value), '{}') FROM jsonb_each_text(answer) WHERE value IS NOT NULL)"


@dataclass(frozen=True)
class Question:
    text: str
    # None for a query in SQL.
    graph: str | None

    @property
    def arguments(self) -> list[str]:
        return [self.text] if self.graph is None else [self.text, self.graph]

    @property
    def answers_call(self) -> str:
        """The start of the call that returns the answers.

        It has placeholders for `arguments`, and no closing bracket.
        """
        return "happi_sql(%s" if self.graph is None else "happi_query(%s, %s"

    @property
    def trace_call(self) -> str:
        """The start of the call that returns the answers' provenance, in the same form as `answers_call`."""
        return "happi_sql_trace(%s" if self.graph is None else "happi_trace(%s, %s"

    def label(self, name: str) -> str:
        """Spells a column's name as the query's language does: `?city` in SPARQL, and `city` in SQL."""
        return name if self.graph is None else f"?{name}"


def shape(connection: Connection, question: Question) -> ResultShape:
    """Has the server parse the query and describe its result. Raises the query's errors, but does not run it."""
    _check_version(connection)
    arguments = "'sql_result_shape', jsonb_build_array(%s::text, current_setting('search_path'))"
    if question.graph is not None:
        arguments = "'sparql_result_shape', jsonb_build_array(%s::text)"
    return ResultShape(**value(connection, f"SELECT happi._read({arguments})::json", question.text))


def _check_version(connection: Connection) -> None:
    version = value(connection, "SELECT extversion FROM pg_extension WHERE extname = 'happi'")
    if version in _VERSIONS_WITHOUT_SHAPES:
        raise WrongState(
            f"the database has happi {version}, which is too old for this command's queries",
            hint='Run "happi install" on the server, then ALTER EXTENSION happi UPDATE.',
        )


def check_graph(connection: Connection, graph: str) -> None:
    """Raises an error that suggests similar names if the graph does not exist."""
    if value(connection, "SELECT to_regclass(%s)", graph) is not None:
        return
    names = value(
        connection,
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


def set_limits(connection: Connection, epsilon: float | None, timeout: str | None) -> None:
    # The setting takes a bare number as milliseconds.
    timeout = f"{timeout}s" if timeout and timeout[-1].isdigit() else timeout
    for name, given in (("epsilon", epsilon), ("total_timeout", timeout)):
        if given is not None:
            connection.execute("SELECT set_config(%s, %s::text, true)", [f"happi.{name}", given])


def answers(
    connection: Connection,
    question: Question,
    threshold: float,
    method: str,
    top: int | None,
    *,
    expected: bool,
    is_ordered: bool,
) -> Iterator[Answer]:
    """Runs the query and streams its answers, likeliest first unless the query has ORDER BY.

    The caller must be in a transaction. The first rows are fetched at once, so any error comes before anything is
    printed.
    """
    order = "" if is_ordered else "ORDER BY prob DESC, answer::text"
    rows_of, arguments = f"{question.answers_call}, %s, %s) {order}", [*question.arguments, threshold, method]
    if top is not None:
        # happi_top and happi_sql_top take no threshold, so this is the call that they make.
        entry, context, path = "sparql_answers", "%s::regclass::bigint", "NULL"
        if question.graph is None:
            entry, context, path = "sql_answers", _SEARCH_PATH, _SEARCH_PATH
        given = f"jsonb_build_array(%s::text, {context}, happi._in_full(%s), %s::text)"
        rows_of = f"happi._top('{entry}', {given}, %s, %s, {path}) WHERE prob >= %s"
        arguments = [*question.arguments, threshold, method, top, method, threshold]
    if expected:
        call = "happi_sql_expected(%s)" if question.graph is None else "happi_expected(%s, %s)"
        rows_of = f"(SELECT *, prob AS prob_low, prob AS prob_high FROM {call} WHERE prob >= %s) e {order}"
        arguments = [*question.arguments, threshold]
    terms = TERMS if question.graph is None or expected else "answer"
    cursor = connection.cursor("answers")
    cursor.execute(
        f"SELECT {terms} AS terms, prob, prob_low, prob_high, answer::text AS text FROM {rows_of}", arguments
    )
    first = cursor.fetchmany(_ROWS_PER_FETCH)

    def stream() -> Iterator[Answer]:
        with cursor:
            rows = first
            while rows:
                yield from map(Answer._make, rows)
                rows = cursor.fetchmany(_ROWS_PER_FETCH)

    return stream()
