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
from happi_pg.client.commands.load_target import Target
from happi_pg.client.connection import Connection, layout_of, value
from happi_pg.errors import NotPermitted, WrongState
from happi_pg.loading.options import Fact, Options, Report
from happi_pg.loading.reader import read_facts


def _opened(path: Path | None) -> AbstractContextManager[IO[bytes]]:
    if path is None:
        return nullcontext(sys.stdin.buffer)
    if not (terminal.messages.is_terminal and path.is_file()):
        return path.open("rb")
    from rich import progress

    return progress.open(path, "rb", description="Loading", console=terminal.messages, transient=True)


def _add(target: Target, facts: Iterator[Fact], options: Options, report: Report) -> int:
    if options.duplicates == "keep" and not options.symmetric:
        return target.add_all(facts)
    staged = target.stage(facts)
    if options.symmetric:
        staged = load_dependence.add_reverses(target, options, report)
    return target.add_likeliest(staged, report) if options.duplicates == "max" else target.add_staged()


def load(
    connection: Connection,
    path: Path | None,
    graph: str,
    options: Options,
    *,
    append: bool = False,
    replace: bool = False,
) -> None:
    """`path` is None for standard input."""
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
        target = Target(connection, layout)
        load_dependence.prepare(target, options)
        facts = read_facts(stream, path, options, report)
        try:
            count = _add(target, facts, options, report)
        except psycopg.Error as error:
            place = re.search(r"^COPY .*?, line ([0-9]+)", error.diag.context or "", re.MULTILINE)
            if place and error.sqlstate != "57014":
                raise report.fault(
                    None, f"the graph refuses fact number {place[1]}: {error.diag.message_primary}"
                ) from None
            if target.has_row_security and not target.makes_ids and error.sqlstate == "23505":
                raise NotPermitted(
                    f"{error.diag.message_primary}, since row-level security hides which ids are taken",
                    hint="Give the column of ids a default, or make it an identity column.",
                ) from None
            raise
        connection.execute(sql.SQL("ANALYZE {}").format(layout.table))
        load_dependence.declare(target, options)
        load_dependence.warn(target, options, report)
    for warning in report.warnings:
        terminal.report("warning", warning, None, None)
    terminal.say(f"Loaded {count:,} fact{'s' * (count != 1)} from {report.file} ({'; '.join(report.detected)}).")
