"""Loading a file's facts into a graph, in one transaction."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path

import psycopg
from psycopg import sql

from happi_pg.client.driver.progress import Progress
from happi_pg.client.driver.psycopg_host import Message
from happi_pg.client.engines.base import Engine
from happi_pg.client.graph_loading import dependences
from happi_pg.client.graph_loading.graph_writer import GraphWriter
from happi_pg.client.graph_loading.layout import layout_of
from happi_pg.engine.host import DatabaseError
from happi_pg.errors import DuplicateId, NotPermitted, WrongState
from happi_pg.loading.options import Fact, Options, Report
from happi_pg.loading.reader import read_facts

_FACTS_BETWEEN_REPORTS = 4096


def _with_progress(facts: Iterator[Fact], progress: Progress) -> Iterator[Fact]:
    for count, fact in enumerate(facts):
        if count % _FACTS_BETWEEN_REPORTS == 0:
            progress.report("loading", count, "facts")
            progress.tick()
        yield fact


def _add(writer: GraphWriter, facts: Iterator[Fact], options: Options, report: Report) -> int:
    if options.duplicates == "keep" and not options.symmetric:
        return writer.add_all(facts)
    staged = writer.stage(facts)
    if options.symmetric:
        staged = dependences.add_reverses(writer, options, report)
    return writer.add_likeliest(staged, report) if options.duplicates == "max" else writer.add_staged()


def load(
    engine: Engine,
    path: Path | None,
    graph: str,
    options: Options,
    *,
    append: bool = False,
    replace: bool = False,
) -> tuple[int, Report]:
    """Loads the file at `path`, or standard input if that is None. Creates the graph if need be.

    Returns the number of facts, and what was found out about the file.
    """
    session, report = engine.session, Report(str(path or "standard input"))
    with session.progress.opened(path) if path else nullcontext(sys.stdin.buffer) as stream:
        if session.value("SELECT to_regclass(%s)", graph) is None:
            engine.change("create_graph", graph, engine.current_schema)
        layout = layout_of(engine, graph)
        if replace:
            session.execute(sql.SQL("DELETE FROM {}").format(layout.table))
        if not append and session.value(sql.SQL("SELECT EXISTS (SELECT 1 FROM {})").format(layout.table)):
            if replace:
                raise NotPermitted(
                    f"--replace could not delete all the facts of the graph {graph}",
                    hint="Under row-level security, that needs a policy for DELETE.",
                )
            raise WrongState(f"the graph {graph} already holds facts", hint="Pass --append or --replace.")
        writer = GraphWriter(engine, layout)
        dependences.prepare(writer, options)
        facts = _with_progress(read_facts(stream, path, options, report), session.progress)
        try:
            count = _add(writer, facts, options, report)
        except psycopg.Error as error:
            place = re.search(r"^COPY .*?, line ([0-9]+)", error.diag.context or "", re.MULTILINE)
            if place and not isinstance(error, psycopg.errors.QueryCanceled):
                raise report.fault(
                    None, f"the graph refuses fact number {place[1]}: {error.diag.message_primary}"
                ) from None
            raise
        except DatabaseError as error:
            if writer.has_row_security and not writer.makes_ids and error.sqlstate == DuplicateId.sqlstate:
                raise NotPermitted(
                    f"{error}, since row-level security hides which ids are taken",
                    hint="Give the column of ids a default, or make it an identity column.",
                ) from None
            raise
        session.execute(sql.SQL("ANALYZE {}").format(layout.table))
        dependences.declare(writer, options)
        dependences.warn(writer, options, report)
    for warning in report.warnings:
        session.report(Message("WARNING", warning))
    return count, report
