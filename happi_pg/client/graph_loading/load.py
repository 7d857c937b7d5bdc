"""Loading a file's facts into a graph, in one transaction."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import IO

import psycopg
from psycopg import sql

from happi_pg.client import terminal
from happi_pg.client.commands import load_dependence
from happi_pg.client.commands.graph_writer import GraphWriter
from happi_pg.client.connection import Connection, layout_of, value
from happi_pg.errors import NotPermitted, WrongState
from happi_pg.loading.options import Fact, Options, Report
from happi_pg.loading.reader import read_facts
from happi_pg.wording import plural


def _opened(path: Path | None) -> AbstractContextManager[IO[bytes]]:
    """Opens the file, with a progress bar if standard error is a terminal."""
    if path is None:
        return nullcontext(sys.stdin.buffer)
    if not (terminal.messages.is_terminal and path.is_file()):
        return path.open("rb")
    from rich import progress

    return progress.open(path, "rb", description="Loading", console=terminal.messages, transient=True)


def _add(writer: GraphWriter, facts: Iterator[Fact], options: Options, report: Report) -> int:
    if options.duplicates == "keep" and not options.symmetric:
        return writer.add_all(facts)
    staged = writer.stage(facts)
    if options.symmetric:
        staged = load_dependence.add_reverses(writer, options, report)
    return writer.add_likeliest(staged, report) if options.duplicates == "max" else writer.add_staged()


def load(
    connection: Connection,
    path: Path | None,
    graph: str,
    options: Options,
    *,
    append: bool = False,
    replace: bool = False,
) -> None:
    """Loads the file at `path`, or standard input if that is None. Creates the graph if need be."""
    report = Report(str(path or "standard input"))
    with connection.transaction(), _opened(path) as stream:
        if value(connection, "SELECT to_regclass(%s)", graph) is None:
            connection.execute("SELECT happi_create_graph(%s)", [graph])
        layout = layout_of(connection, graph)
        if replace:
            connection.execute(sql.SQL("DELETE FROM {}").format(layout.table))
        if not append and value(connection, sql.SQL("SELECT EXISTS (SELECT 1 FROM {})").format(layout.table)):
            if replace:
                raise NotPermitted(
                    f"--replace could not delete all the facts of the graph {graph}",
                    hint="Under row-level security, that needs a policy for DELETE.",
                )
            raise WrongState(f"the graph {graph} already holds facts", hint="Pass --append or --replace.")
        writer = GraphWriter(connection, layout)
        load_dependence.prepare(writer, options)
        facts = read_facts(stream, path, options, report)
        try:
            count = _add(writer, facts, options, report)
        except psycopg.Error as error:
            place = re.search(r"^COPY .*?, line ([0-9]+)", error.diag.context or "", re.MULTILINE)
            if place and not isinstance(error, psycopg.errors.QueryCanceled):
                raise report.fault(
                    None, f"the graph refuses fact number {place[1]}: {error.diag.message_primary}"
                ) from None
            if writer.has_row_security and not writer.makes_ids and isinstance(error, psycopg.errors.UniqueViolation):
                raise NotPermitted(
                    f"{error.diag.message_primary}, since row-level security hides which ids are taken",
                    hint="Give the column of ids a default, or make it an identity column.",
                ) from None
            raise
        connection.execute(sql.SQL("ANALYZE {}").format(layout.table))
        load_dependence.declare(writer, options)
        load_dependence.warn(writer, options, report)
    for warning in report.warnings:
        terminal.report("warning", warning, None, None)
    terminal.say(f"Loaded {plural(count, 'fact')} from {report.file} ({'; '.join(report.detected)}).")
