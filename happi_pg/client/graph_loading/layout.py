"""A graph's table and the names of its columns."""

from __future__ import annotations

from typing import NamedTuple

from psycopg import sql

from happi_pg.client.engines.base import Engine


class Layout(NamedTuple):
    table: sql.Identifier
    # By role: id, subject, predicate, object and prob.
    names: dict[str, str]
    exclusive_by: list[str] | None
    together_by: list[str] | None

    @property
    def columns(self) -> dict[str, sql.Identifier]:
        return {role: sql.Identifier(name) for role, name in self.names.items()}


def layout_of(engine: Engine, graph: str) -> Layout:
    found = engine.read_json("layout", engine.oid_of(graph))
    table = sql.Identifier(found.pop("namespace"), found.pop("table"))
    dependences = {
        each["is_exclusive"]: [column["name"] for column in each["columns"]] for each in found.pop("dependences")
    }
    names = {role: column["name"] for role, column in found.items()}
    return Layout(table, names, dependences.get(True), dependences.get(False))
