"""The engine in the server: each method calls the extension's functions."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import closing
from itertools import chain, islice
from typing import Any

from happi_pg import naming
from happi_pg.client.engines.base import Engine
from happi_pg.client.engines.questions import Answer, Question, Request, Trace
from happi_pg.client.results import columns
from happi_pg.client.results.columns import Column
from happi_pg.engine.host import Record
from happi_pg.engine.quoting import literal

_ROWS_PER_FETCH = 5_000
_PROBABILITIES = ", ".join(f"a.{name}" for name in naming.PROBABILITY_COLUMNS)


def _as_json(arguments: object) -> str:
    # A SQL_ASCII database refuses JSON's escapes beyond ASCII.
    return json.dumps(arguments, ensure_ascii=False)


class InServer(Engine):
    _MAY_MAINTAIN = "pg_catalog.pg_has_role(relowner, 'USAGE')"

    def read(self, entry: str, *arguments: Any) -> str:
        return str(self.host.value("SELECT happi._read($1, $2)", ("text", entry), ("jsonb", _as_json(arguments))))

    def change(self, entry: str, *arguments: Any) -> str:
        return str(self.host.value("SELECT happi._write($1, $2)", ("text", entry), ("jsonb", _as_json(arguments))))

    def columns(self, question: Question, request: Request) -> list[Column]:
        types = self.column_types(question, is_expected=request.is_expected)
        if question.graph is None and request.top is None and not request.is_expected:
            statement = self.read("sql_compiled", question.text, self.search_path, request.threshold, request.method)
            # As happi_sql does: JIT takes longer to compile a self-join than it saves.
            self.host.set_local({"jit": "off", "gin_fuzzy_search_limit": "0", "synchronize_seqscans": "off"})
        elif types:
            statement = f"""SELECT r.*, {_PROBABILITIES} FROM ({self._answers_sql(question, request)}) a,
                            pg_catalog.jsonb_to_record(a.answer) r ({columns.definition_list(types)})"""
        else:
            statement = f"SELECT {_PROBABILITIES} FROM ({self._answers_sql(question, request)}) a"
        # A command that prints JSON need not import the engine, as this does.
        from happi_pg.client.engines import streaming

        if streaming.can_read(self.session, types.values()) and (
            streamed := streaming.of_solved(self.session, statement, list(types), list(types.values()))
        ):
            return streamed
        rows = (list(row.values()) for row in self._rows(statement, users_columns=len(types)))
        return columns.of_answers(list(types), list(types.values()), ((row[:-3], row[-3:]) for row in rows))

    def answers(self, question: Question, request: Request, *, is_sorted: bool) -> Iterator[Answer]:
        statement = self._answers_sql(question, request)
        if is_sorted and request.top is None:
            statement = f"SELECT * FROM ({statement}) a ORDER BY prob DESC, answer::pg_catalog.text"
        rows = self._rows(statement)
        first = list(islice(rows, 1))
        return (Answer.of(*row.values()) for row in chain(first, rows))

    def _answers_sql(self, question: Question, request: Request) -> str:
        """A query with the columns of happi_sql."""
        threshold, method = f"{request.threshold!r}::pg_catalog.float8", literal(request.method)
        if request.is_expected:
            groups = self._call(question, "happi_sql_expected", "happi_expected")
            return f"SELECT *, prob AS prob_low, prob AS prob_high FROM {groups} WHERE prob >= {threshold}"
        if request.top is None:
            return f"SELECT * FROM {self._call(question, 'happi_sql', 'happi_query', threshold, method)}"
        # happi_top and happi_sql_top take no threshold, so this is the call that they make.
        context: int | str
        if question.graph is None:
            entry, context, path = "sql_answers", self.search_path, literal(self.search_path)
        else:
            entry, context, path = "sparql_answers", self.oid_of(question.graph), "NULL"
        arguments = literal(_as_json([question.text, context, request.threshold, request.method]))
        return f"SELECT * FROM happi._top('{entry}', {arguments}, {request.top}, {method}, {path})"

    def _call(self, question: Question, for_sql: str, for_sparql: str, *more: str) -> str:
        function, arguments = for_sql, [literal(question.text)]
        if question.graph is not None:
            function, arguments = for_sparql, [*arguments, f"{literal(question.graph)}::pg_catalog.regclass"]
        return f"{self.session.installation.namespace}.{function}({', '.join([*arguments, *more])})"

    def _rows(self, statement: str, *, users_columns: int = 0) -> Iterator[Record]:
        with closing(self.host.cursor(statement, users_columns=users_columns)) as cursor:
            count = 0
            while rows := cursor.fetch(_ROWS_PER_FETCH):
                count += len(rows)
                self.session.progress.report("reading", count, "answers")
                self.session.progress.tick()
                yield from rows

    def traces(self, question: Question, matching: str = "{}") -> list[Trace]:
        call = self._call(question, "happi_sql_trace", "happi_trace", f"{literal(matching)}::pg_catalog.jsonb")
        return [Trace(**row) for row in self.host.run(f"SELECT * FROM {call}")]

    def view_action(self, view: str, action: str, *arguments: Any) -> list[str]:
        given = ("oid", self.oid_of(view)), ("text", action), ("jsonb", _as_json(arguments))
        return [row["found"] for row in self.host.run("SELECT * FROM happi._as_owner($1, $2, $3) found", *given)]

    def drop_view(self, view: str) -> None:
        self.host.run(f"SELECT {self.session.installation.namespace}.happi_drop_view($1)", ("oid", self.oid_of(view)))

    def tidy_views(self) -> None:
        """The event triggers have seen to it."""
