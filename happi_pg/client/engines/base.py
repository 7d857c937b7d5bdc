"""What a client can ask of the engine, wherever that runs."""

from __future__ import annotations

import json
from abc import ABC, abstractmethod
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from typing import Any, ClassVar, NamedTuple

from happi_pg.client.driver.session import Session
from happi_pg.client.engines.questions import Answer, Question, Request, Trace
from happi_pg.client.results.columns import Column
from happi_pg.result_shape import ResultShape


class OwnView(NamedTuple):
    # Each name is as SQL would write it.
    name: str
    graph: str | None
    tables: list[str]


class Engine(ABC):
    """Its methods need a transaction of the session: `writing` for `change`, and otherwise `reading` will do."""

    # A predicate on a row `v` of happi._views, and the row of pg_class for its table.
    _MAY_MAINTAIN: ClassVar[str]

    def __init__(self, session: Session) -> None:
        self.session, self.host = session, session.host

    @abstractmethod
    def read(self, entry: str, *arguments: Any) -> str:
        """Makes a call of happi_pg.engine.entries that writes nothing."""

    @abstractmethod
    def change(self, entry: str, *arguments: Any) -> str:
        """Makes one that may write."""

    @abstractmethod
    def columns(self, question: Question, request: Request) -> list[Column]:
        """The answers, typed."""

    @abstractmethod
    def answers(self, question: Question, request: Request, *, is_sorted: bool) -> Iterator[Answer]:
        """The answers as JSON: with `is_sorted` the likeliest first, and otherwise in the query's own order.

        Any error comes before the first is given.
        """

    @abstractmethod
    def traces(self, question: Question, matching: str = "{}") -> list[Trace]:
        """Of the answers that have the values of the JSON object `matching`."""

    @abstractmethod
    def view_action(self, view: str, action: str, *arguments: Any) -> list[str]:
        """Performs an action of happi_pg.engine.views.actions on a live view. Each of its rows is JSON."""

    @abstractmethod
    def drop_view(self, view: str) -> None: ...

    @abstractmethod
    def tidy_views(self) -> None:
        """Makes the list of live views agree with what has been dropped and restored."""

    def own_views(self) -> list[OwnView]:
        """The live views that the role may refresh, each after those that it reads."""
        rows = self.host.run(f"""
            SELECT relation::pg_catalog.text AS name, graph::pg_catalog.text, tables::pg_catalog.text[]
            FROM happi._views v JOIN pg_catalog.pg_class c ON c.oid = relation WHERE {self._MAY_MAINTAIN} ORDER BY 1""")
        views = {row["name"]: OwnView(**row) for row in rows}
        below = {name: [table for table in view.tables if table in views] for name, view in views.items()}
        try:
            return [views[name] for name in TopologicalSorter(below).static_order()]
        except CycleError:
            # DDL has left one that reads itself, as its refresh will say.
            return list(views.values())

    def read_json(self, entry: str, *arguments: Any) -> Any:
        return json.loads(self.read(entry, *arguments))

    def shape(self, question: Question) -> ResultShape:
        """Raises the query's errors, but does not run it."""
        if question.graph is None:
            return ResultShape(**self.read_json("sql_result_shape", question.text, self.search_path))
        return ResultShape(**self.read_json("sparql_result_shape", question.text))

    def column_types(self, question: Question, *, is_expected: bool = False) -> dict[str, str]:
        if question.graph is not None:
            return dict.fromkeys(self.shape(question).columns, "text")
        types: dict[str, str] = self.read_json("sql_column_types", question.text, self.search_path, is_expected)
        return types

    @property
    def search_path(self) -> str:
        return self.host.current_settings(["search_path"])["search_path"]

    @property
    def current_schema(self) -> str | None:
        schema: str | None = self.host.value("SELECT pg_catalog.current_schema()")
        return schema

    def oid_of(self, relation: str) -> int:
        """`relation` is a name as SQL would write it."""
        return int(self.host.value("SELECT $1::pg_catalog.regclass::pg_catalog.oid", ("text", relation)))
