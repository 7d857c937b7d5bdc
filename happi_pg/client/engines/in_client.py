"""The engine in the client: PostgreSQL does the joins, and inference runs here. It needs only the core schema."""

from __future__ import annotations

import decimal
import functools
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from happi_pg.client.engines import streaming
from happi_pg.client.engines.base import Engine
from happi_pg.client.engines.questions import Answer, Question, Request, Trace
from happi_pg.client.results import columns
from happi_pg.client.results.columns import Column
from happi_pg.engine import entries, estimation, ranking
from happi_pg.engine.catalog import view_definitions
from happi_pg.engine.queries import sparql_statements, sql_statements, stages
from happi_pg.engine.views import actions, unseen_ddl
from happi_pg.errors import NeedsExtension, Rejected
from happi_pg.inference.budget import OutOfTime
from happi_pg.planning.compiled import Compiled, Form, StagedQuery

# Those of happi._python_read. plan_cache_mode is left out, since no plan is kept here.
_FOR_READING = {"search_path": "pg_catalog, pg_temp", "jit": "off", "array_nulls": "on", "gin_fuzzy_search_limit": "0"}
# And those that happi._python_write adds.
_FOR_WRITING = _FOR_READING | {"row_security": "off", "happi._is_maintaining": "on"}
# And those of happi._perform.
_FOR_VIEWS = _FOR_WRITING | view_definitions.MAINTENANCE_SETTINGS | {"enable_nestloop": "on"}
_DECIMALS = decimal.Context(
    prec=28,
    rounding=decimal.ROUND_HALF_EVEN,
    traps=[decimal.DivisionByZero, decimal.InvalidOperation, decimal.Overflow],
)
# These must be the caller's again while a user's own SQL runs.
_CALLERS = ("search_path", "array_nulls")


class InClient(Engine):
    # SET ROLE would not do for the owner's members, since the owner's triggers on a view could undo it.
    _MAY_MAINTAIN = "pg_catalog.pg_get_userbyid(relowner) = current_user AND NOT happi._is_orphan(v)"

    def read(self, entry: str, *arguments: Any) -> str:
        with self._as_engine(_FOR_READING), self.host.one_snapshot():
            return entries.call(self.host, entries.ENTRIES[entry], json.dumps(arguments))

    def change(self, entry: str, *arguments: Any) -> str:
        with self._as_engine(_FOR_WRITING):
            return entries.call(self.host, entries.ENTRIES[entry], json.dumps(arguments))

    def columns(self, question: Question, request: Request) -> list[Column]:
        with self._running(question, request, Form.STAGES) as run:
            return self._columns(run, request)

    def columns_if_quicker(self, question: Question, request: Request) -> list[Column] | None:
        """None unless the server would only have to join."""
        if request.top is not None or request.is_expected or request.method != "auto":
            return None
        with suppress(NeedsExtension), self.session.attempt(), self._running(question, request, Form.STAGES) as run:
            if streaming.can_group(self.session, run.query):
                return self._columns(run, request)
        return None

    def _columns(self, run: stages.Run, request: Request) -> list[Column]:
        streamed = None
        if request.top is None and not run.query.limit and streaming.can_read(self.session, run.query.types):
            streamed = streaming.of_stages(self.session, run)
        return streamed or columns.of_answers(run.query.columns, run.query.types, self._solved(run, request))

    def answers(self, question: Question, request: Request, *, is_sorted: bool) -> Iterator[Answer]:
        with self._running(question, request, Form.STAGES_WITH_JSON) as run:
            found = [(text, estimate) for (text,), estimate in self._solved(run, request)]
        if is_sorted or request.top is not None:
            found.sort(key=lambda answer: (-answer[1].prob, answer[0]))
        return (Answer.of(text, *estimate) for text, estimate in found)

    def _solved(self, run: stages.Run, request: Request) -> Iterator[stages.Answer]:
        found = run.answers() if request.top is None else ranking.of_stages(self.host, run, request.top)
        for count, answer in enumerate(found):
            if count % 1024 == 0:
                self.session.progress.report("solving", count, "answers")
                self.host.poll()
            yield answer

    @contextmanager
    def _running(self, question: Question, request: Request, form: Form) -> Iterator[stages.Run]:
        with self._asking(question) as (context, callers_settings):
            statements = sql_statements if question.graph is None else sparql_statements
            if request.is_expected:
                compiled = statements.expected_sql(self.host, question.text, context, form)
            else:
                compiled = statements.answers_sql(
                    self.host, question.text, context, request.threshold, request.method, form
                )
            query = _staged(compiled)
            width = len(query.columns) if form is Form.STAGES else 0
            open_answers = functools.partial(self.host.cursor, users_columns=width)
            yield stages.Run(self.host, query, callers_settings, request.threshold, open_answers=open_answers)

    def traces(self, question: Question, matching: str = "{}") -> list[Trace]:
        form = Form.STAGES_WITH_JSON
        with self._asking(question) as (context, callers_settings):
            if question.graph is None:
                compiled = sql_statements.traces_sql(self.host, question.text, context, matching, form)
            else:
                compiled = sparql_statements.trace_sql(self.host, question.text, context, json.loads(matching), form)
            found = stages.Run(self.host, _staged(compiled), callers_settings).traces()
            return [Trace(answer, json.dumps(provenance, ensure_ascii=False)) for (answer,), provenance in found]

    @contextmanager
    def _asking(self, question: Question) -> Iterator[tuple[Any, Mapping[str, str]]]:
        """Gives what the query's names mean, a search path or a graph's oid, and the settings for its statements."""
        context = self.search_path if question.graph is None else self.oid_of(question.graph)
        callers_settings = self.host.current_settings(_CALLERS) if question.graph is None else {}
        with self._as_engine(_FOR_READING), self.host.one_snapshot():
            yield context, callers_settings

    @contextmanager
    def _as_engine(self, settings: Mapping[str, str]) -> Iterator[None]:
        """Runs the engine under its own settings, and turns its errors into those that the extension would raise."""
        self.host.begin_statement()
        try:
            # The user may have lowered the precision of decimals, or made rounding an error.
            with self.host.settings_restored(), decimal.localcontext(_DECIMALS):
                # The transaction only looks idle while Python works.
                self.host.set_local({**settings, "idle_in_transaction_session_timeout": "0"})
                yield
        except Rejected as error:
            self.host.set_local({"search_path": error.search_path})
            self.host.prepare(error.query)
            raise
        except (OutOfTime, MemoryError) as error:
            raise estimation.as_limit_error(error) from None

    def view_action(self, view: str, action: str, *arguments: Any) -> list[str]:
        oid = self.oid_of(view)
        with self._as_engine(_FOR_VIEWS):
            if action == "refresh":
                unseen_ddl.adopt_restored_views(self.host)
            view_id = self.host.value("SELECT happi._own_view_id($1)", ("oid", oid))
            self.host.set_local(view_definitions.settings_of(self.host, view_id))
            rows = actions.perform(self.host, view_id, action, list(arguments))
            if action == "refresh":
                unseen_ddl.sweep(self.host)
        return list(map(actions.as_json, rows or []))

    def drop_view(self, view: str) -> None:
        oid = self.oid_of(view)
        with self._as_engine(_FOR_VIEWS):
            unseen_ddl.adopt_restored_views(self.host)
            self.host.run("SELECT happi._drop_view($1)", ("oid", oid))
            unseen_ddl.sweep(self.host)

    def tidy_views(self) -> None:
        unseen_ddl.adopt_restored_views(self.host)
        unseen_ddl.sweep(self.host)


def _staged(compiled: Compiled) -> StagedQuery:
    assert isinstance(compiled, StagedQuery)
    return compiled
