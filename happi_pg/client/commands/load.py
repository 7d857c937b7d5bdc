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
from happi_pg.client.connection import Connection, Layout, layout_of, value
from happi_pg.errors import NotPermitted, WrongState
from happi_pg.loading.options import Fact, Options, Report
from happi_pg.loading.reader import read_facts

_REPEATS_AND_REVERSALS = """
    SELECT count(*) FILTER (WHERE forward > 1) + count(*) FILTER (WHERE backward > 1),
           count(*) FILTER (WHERE forward > 0 AND backward > 0), count(*) FILTER (WHERE a <> b)
    FROM (SELECT least(s, o) AS a, greatest(s, o) AS b,
                 count(*) FILTER (WHERE s <= o) AS forward, count(*) FILTER (WHERE s > o) AS backward
          FROM (SELECT {subject}::text COLLATE "C", {predicate}::text COLLATE "C", {object}::text COLLATE "C"
                FROM {table} WHERE {id} > {last_id}) facts (s, p, o)
          GROUP BY 1, 2, p) pairs
"""
# Rows already in the graph count too. Of several with one triple, the likeliest takes the new score.
_OUTSCORED = """
    SELECT id, prob
    FROM (SELECT DISTINCT ON ({subject}, {predicate}, {object}) g.{id} AS id, g.{prob} AS old_prob, i.happi_prob AS prob
          FROM {table} g JOIN pg_temp.happi_best i USING ({subject}, {predicate}, {object})
          ORDER BY {subject}, {predicate}, {object}, g.{prob} DESC) likeliest
    WHERE prob > old_prob
"""
_TERMS = "{subject}, {predicate}, {object}"


class _Target:
    def __init__(self, connection: Connection, layout: Layout) -> None:
        self.connection, self.layout = connection, layout
        self.last_id = value(connection, self.sql("SELECT coalesce(max({id}), 0) FROM {table}"))
        table, id_name = layout.table.as_string(), layout.id_name
        self.makes_ids, sequence, self.has_row_security = connection.execute(
            """SELECT atthasdef OR attidentity <> '', pg_get_serial_sequence(%(table)s, attname),
                      row_security_active(attrelid)
               FROM pg_attribute WHERE attrelid = %(table)s::regclass AND attname = %(id)s""",
            {"table": table, "id": id_name},
        ).fetchall()[0]
        if sequence and self.last_id > 0:
            # Rows that were given their ids leave the sequence behind.
            connection.execute(
                """SELECT CASE WHEN NOT has_sequence_privilege(%(name)s, 'UPDATE') THEN NULL
                               WHEN nextval(%(name)s) < %(last)s THEN setval(%(name)s, %(last)s) END""",
                {"name": sequence, "last": self.last_id},
            )

    def sql(self, template: str, **more: object) -> sql.Composed:
        return sql.SQL(template).format(table=self.layout.table, **self.layout.columns, **more)

    def copy(self, facts: Iterator[Fact], destination: str, *, numbered: bool) -> int:
        cursor = self.connection.cursor()
        with cursor.copy(self.sql(f"COPY {destination} FROM STDIN")) as copy:
            for row in ((*fact, n) for n, fact in enumerate(facts, self.last_id + 1)) if numbered else facts:
                copy.write_row(row)
        return cursor.rowcount

    def _stage(self, facts: Iterator[Fact]) -> int:
        self.connection.execute(
            self.sql(f"""CREATE TEMP TABLE happi_read AS
                         SELECT {_TERMS}, 0::float8 AS happi_prob, 0::int8 AS happi_id FROM {{table}} WITH NO DATA""")
        )
        return self.copy(facts, "pg_temp.happi_read", numbered=True)

    def _insert(self, source: str) -> int:
        id_column, id_value = ("", "") if self.makes_ids else (", {id}", ", happi_id")
        return self.connection.execute(
            self.sql(f"""INSERT INTO {{table}} ({_TERMS}, {{prob}}{id_column})
                         SELECT {_TERMS}, happi_prob{id_value} FROM {source} ORDER BY happi_id""")
        ).rowcount

    def add_all(self, facts: Iterator[Fact]) -> int:
        if not self.has_row_security:
            id_column = "" if self.makes_ids else ", {id}"
            return self.copy(facts, f"{{table}} ({_TERMS}, {{prob}}{id_column})", numbered=not self.makes_ids)
        # PostgreSQL applies policies to INSERT, and refuses COPY.
        self._stage(facts)
        added = self._insert("pg_temp.happi_read")
        self.connection.execute("DROP TABLE pg_temp.happi_read")
        return added

    def add_likeliest(self, facts: Iterator[Fact], report: Report) -> int:
        run = self.connection.execute
        read = self._stage(facts)
        run(
            self.sql(f"""CREATE TEMP TABLE happi_best AS SELECT {_TERMS}, max(happi_prob) AS happi_prob,
                         min(happi_id) AS happi_id FROM pg_temp.happi_read GROUP BY 1, 2, 3;
                         ANALYZE pg_temp.happi_best""")
        )
        # A policy keeps rows from an UPDATE without a word.
        due = 0
        if self.has_row_security:
            due = value(self.connection, self.sql(f"SELECT count(*) FROM ({_OUTSCORED}) best"))
        raised = run(
            self.sql(f"UPDATE {{table}} g SET {{prob}} = best.prob FROM ({_OUTSCORED}) best WHERE g.{{id}} = best.id")
        )
        if raised.rowcount < due:
            raise NotPermitted(
                "row-level security keeps --duplicates max from raising the probabilities of facts in the graph",
                hint="That needs a policy for UPDATE.",
            )
        added = self._insert(
            f"""pg_temp.happi_best i WHERE NOT EXISTS (
                SELECT FROM {{table}} WHERE ({_TERMS}) = (i.{{subject}}, i.{{predicate}}, i.{{object}}))"""
        )
        run("DROP TABLE pg_temp.happi_read, pg_temp.happi_best")
        report.detected.append(f"{read - added:,} repeats merged")
        return added

    def warn_of_dependence(self, report: Report) -> None:
        repeats, reversed_pairs, pairs = self.connection.execute(
            self.sql(_REPEATS_AND_REVERSALS, last_id=self.last_id)
        ).fetchall()[0]
        if repeats:
            report.warnings.append(
                f"{repeats:,} triple{'s repeat and count' if repeats > 1 else ' repeats and counts'} as independent "
                "evidence; to keep only the likeliest of each, pass --duplicates max"
            )
        if reversed_pairs and 2 * reversed_pairs >= pairs:
            report.warnings.append(
                f"{reversed_pairs:,} of {pairs:,} pairs are listed in both directions; "
                "the two will count as independent facts"
            )


def _opened(path: Path | None) -> AbstractContextManager[IO[bytes]]:
    if path is None:
        return nullcontext(sys.stdin.buffer)
    if not (terminal.messages.is_terminal and path.is_file()):
        return path.open("rb")
    from rich import progress

    return progress.open(path, "rb", description="Loading", console=terminal.messages, transient=True)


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
        if not append and value(connection, sql.SQL("SELECT EXISTS (SELECT FROM {})").format(layout.table)):
            if replace:
                raise NotPermitted(
                    f"--replace could not delete all the facts of the graph {graph}",
                    hint="Under row-level security, that needs a policy for DELETE.",
                )
            raise WrongState(f"the graph {graph} already holds facts", hint="Pass --append or --replace.")
        target = _Target(connection, layout)
        facts = read_facts(stream, path, options, report)
        try:
            count = target.add_likeliest(facts, report) if options.duplicates == "max" else target.add_all(facts)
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
        target.warn_of_dependence(report)
    for warning in report.warnings:
        terminal.report("warning", warning, None, None)
    terminal.say(f"Loaded {count:,} fact{'s' * (count != 1)} from {report.file} ({'; '.join(report.detected)}).")
