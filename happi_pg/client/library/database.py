"""happi.connect, and the object that it returns."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeVar, get_args

import psycopg

from happi_pg.client.driver.session import Session
from happi_pg.client.engines import choice
from happi_pg.client.engines.base import Engine, OwnView
from happi_pg.client.engines.choice import Inference
from happi_pg.client.engines.questions import Request
from happi_pg.client.library import arguments, installer, messages
from happi_pg.client.results.result import Result
from happi_pg.client.target import Target
from happi_pg.errors import HappiError, InvalidValue, SnapshotTooOld

if TYPE_CHECKING:
    from happi_pg.client.library.explained import Explanation

T = TypeVar("T")
Names = str | Iterable[str]

# A query's snapshot is older than its locks, so DDL can come in between.
_ATTEMPTS = 3


class Problem(NamedTuple):
    """A row of happi_verify."""

    problem: str
    answer: dict[str, Any] | None
    stored: float | None
    expected: float | None


class LiveView(NamedTuple):
    """A row of happi.views."""

    name: str
    graph: str | None
    query: str
    mode: str
    threshold: float
    pending_changes: int
    size: int
    method: str
    settings: dict[str, str]
    counters: dict[str, int]
    stale: bool
    tables: list[str]


def connect(
    dsn: str | psycopg.Connection[Any] | None = None, *, inference: Inference = "auto", progress: bool = True
) -> Database:
    """Connects to the database that `dsn` names, or else libpq's variables. With neither, it is the private cluster.

    Each call then commits. Given a psycopg connection instead, calls join its transaction and leave its settings alone.
    `inference` says where probabilities are computed. `progress` shows long calls in a terminal or a notebook.
    """
    if inference not in get_args(Inference):
        raise InvalidValue(f'inference is {inference!r}, not "auto", "server" or "client"')
    if not (dsn is None or isinstance(dsn, str | psycopg.Connection)):
        hint = "SQLAlchemy's is connection.connection.driver_connection, and Django's is connection.connection."
        raise InvalidValue(f"dsn must be a str or a psycopg.Connection, not {type(dsn).__name__}", hint=hint)
    is_borrowed = isinstance(dsn, psycopg.Connection)
    connection = dsn if isinstance(dsn, psycopg.Connection) else Target(dsn, None).open_connection()
    waiting = messages.Messages()
    session = Session(connection, waiting.add, shows_progress=progress)
    return Database(session, inference, waiting, owns_connection=not is_borrowed)


class Database:
    """One connection to a database with uncertain tables. Make it with `connect`, and one for each thread.

    A table, a graph or a view is named as SQL would name it, such as `'crm."Link"'`. A column is named as it is.
    """

    def __init__(
        self,
        session: Session,
        inference: Inference = "auto",
        waiting: messages.Messages | None = None,
        *,
        owns_connection: bool = False,
    ) -> None:
        self._session, self._inference, self._owns_connection = session, inference, owns_connection
        self._messages = waiting or messages.Messages()

    @property
    def connection(self) -> psycopg.Connection[Any]:
        """For your own statements."""
        return self._session.connection

    @property
    def settings(self) -> dict[str, object]:
        """Settings for each later call, such as `db.settings["happi.epsilon"] = 0.01`. They work behind a pooler."""
        return self._session.settings

    def close(self) -> None:
        """Closes the connection, unless it was given to `connect`."""
        if self._owns_connection:
            self.connection.close()

    def __enter__(self) -> Database:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def install(self) -> Literal["extension", "core"]:
        """Creates or upgrades the extension if the role can, and otherwise the core schema. Returns which it is."""
        with self._call():
            return installer.install(self._session)

    def sql(
        self,
        sql: str,
        params: Sequence[Any] = (),
        *,
        threshold: float = 0.0,
        method: str = "auto",
        top: int | None = None,
    ) -> Result:
        """The answers of a SELECT, each with its probability. `params` are the values of $1, $2 and so on.

        `threshold` keeps those at least so likely, and `top` so many of the likeliest, likeliest first.
        """
        return self._result(sql, params, None, arguments.request(threshold, method, top))

    def sparql(
        self,
        sparql: str,
        *,
        graph: str = "triples",
        threshold: float = 0.0,
        method: str = "auto",
        top: int | None = None,
    ) -> Result:
        """The same for SPARQL, with a column of text for each variable."""
        return self._result(sparql, (), arguments.text("graph", graph), arguments.request(threshold, method, top))

    def expected(self, sql: str, params: Sequence[Any] = (), *, graph: str | None = None) -> Result:
        """Each group with its aggregates' expected values. With `graph`, the query is in SPARQL."""
        return self._result(sql, params, graph, arguments.request(0, is_expected=True))

    def explain(
        self, sql: str, answer: Any = None, params: Sequence[Any] = (), *, graph: str | None = None
    ) -> Explanation:
        """Why an answer holds. `answer` is a row of the result, or a dict of some of its columns."""
        from happi_pg.client.library import explained

        def on_engine(task: Callable[[Engine], T]) -> T:
            return self._read(lambda: task(choice.for_inference(self._session, self._inference)))

        return on_engine(
            lambda engine: explained.explain(
                engine, arguments.question(self._session, sql, params, graph), answer, on_engine
            )
        )

    def track(self, tbl: str, prob: str = "prob", key: Names | None = None) -> None:
        """Makes each row of a table a fact, true with the probability in the column `prob`."""
        self._change("track", tbl, arguments.text("prob", prob), arguments.names("key", key))

    def untrack(self, tbl: str) -> None:
        """Makes a table certain again, and leaves its data."""
        self._change("untrack", tbl)

    def correlate(self, tbl: str, exclusive_by: Names | None = None, together_by: Names | None = None) -> None:
        """Rows that agree in `exclusive_by` are alternatives, and those that agree in `together_by` are one fact."""
        exclusive, together = arguments.names("exclusive_by", exclusive_by), arguments.names("together_by", together_by)
        self._change("correlate", tbl, exclusive, together)

    def create_graph(self, name: str = "triples") -> None:
        """Makes an indexed table of facts, for queries in SPARQL."""
        with self._writing() as engine:
            engine.change("create_graph", arguments.text("name", name), engine.current_schema)

    def attach(
        self,
        graph: str = "triples",
        subject: str = "subject",
        predicate: str = "predicate",
        object: str = "object",
        prob: str = "prob",
        id: str = "id",
        add_id: bool = False,
    ) -> None:
        """Makes an existing table a graph, naming its columns."""
        columns = [arguments.text("a column", name) for name in (subject, predicate, object, prob, id)]
        self._change("attach", graph, *columns, bool(add_id))

    def detach(self, graph: str = "triples") -> None:
        """Makes a graph a plain table again, and leaves its data."""
        self._change("detach", graph)

    def load_graph(
        self,
        path: str | os.PathLike[str],
        graph: str = "triples",
        *,
        append: bool = False,
        replace: bool = False,
        **options: Any,
    ) -> int:
        """Loads a file's facts as `happi load` does, with its options as keywords. Returns their number."""
        from happi_pg.client.graph_loading import load

        reading = arguments.file_options(options)
        if append and replace:
            raise InvalidValue("give append or replace, not both")
        with self._writing() as engine:
            count, _ = load.load(engine, Path(path), graph, reading, append=append, replace=replace)
        return count

    def create_view(
        self,
        name: str,
        sql: str,
        threshold: float = 0.0,
        mode: str | None = None,
        method: str = "auto",
        *,
        params: Sequence[Any] = (),
        graph: str | None = None,
    ) -> int:
        """Makes a table of a query's answers that follows the query's tables. Returns its number of rows.

        With `graph`, the query is in SPARQL. The default mode is `immediate` with the extension, and else `deferred`.
        """
        with self._writing() as engine:
            question = arguments.question(self._session, sql, params, graph)
            if mode is None:
                mode = "immediate" if self._session.installation.has_extension else "deferred"
            definition = (
                arguments.text("name", name),
                question.text,
                arguments.request(threshold).threshold,
                arguments.text("mode", mode),
                arguments.text("method", method),
                engine.current_schema,
                engine.search_path,
            )
            if question.graph is None:
                return int(engine.change("create_sql_view", *definition))
            return int(engine.change("create_view", engine.oid_of(question.graph), *definition))

    def views(self) -> list[LiveView]:
        """The live views that the role owns, each after those that it reads."""

        def described(engine: Engine, view: OwnView) -> LiveView:
            (description,), (is_stale,) = (engine.view_action(view.name, each) for each in ("describe", "is_stale"))
            return LiveView(**view._asdict(), **json.loads(description), stale=json.loads(is_stale))

        with self._writing() as engine:
            return [described(engine, view) for view in engine.own_views()]

    def refresh(self, name: str, rebuild: bool = False) -> None:
        """Applies a live view's pending changes, or rebuilds it."""
        with self._writing() as engine:
            engine.view_action(arguments.text("name", name), "refresh", bool(rebuild))

    def verify(self, name: str) -> list[Problem]:
        """Each difference between a live view and a fresh evaluation, and each faulty trigger."""
        with self._writing() as engine:
            found = map(json.loads, engine.view_action(arguments.text("name", name), "verify"))
            return [Problem(*map(row.get, Problem._fields)) for row in found]

    def drop_view(self, name: str) -> None:
        """Removes a live view and all that served it."""
        with self._writing() as engine:
            engine.drop_view(arguments.text("name", name))

    def _result(self, query: str, params: Sequence[Any], graph: str | None, request: Request) -> Result:
        def answer() -> Result:
            question = arguments.question(self._session, query, params, graph)
            return Result(choice.columns(self._session, self._inference, question, request))

        return self._read(answer)

    def _read(self, task: Callable[[], T]) -> T:
        with self._call():
            for _ in range(_ATTEMPTS - 1):
                try:
                    with self._session.reading():
                        return task()
                except HappiError as error:
                    if error.sqlstate != SnapshotTooOld.sqlstate:
                        raise
            with self._session.reading():
                return task()

    def _change(self, entry: str, table: str, *given: object) -> None:
        with self._writing() as engine:
            engine.change(entry, engine.oid_of(arguments.text("the table's name", table)), *given)

    @contextmanager
    def _writing(self) -> Iterator[Engine]:
        with self._call(), self._session.writing():
            yield choice.default(self._session)

    @contextmanager
    def _call(self) -> Iterator[None]:
        with self._session.lock:
            self._messages.discard()
            try:
                yield
            except HappiError as error:
                raise messages.with_notes(error) from None
            self._messages.emit()
