"""Loading a file's facts into a graph."""

from __future__ import annotations

from pathlib import Path

from psycopg import sql

from happi_pg.client import terminal
from happi_pg.client.connection import Connection, value
from happi_pg.errors import WrongState
from happi_pg.loading.tables import read_facts


def load(connection: Connection, path: Path, graph: str, *, append: bool = False, replace: bool = False) -> None:
    with connection.transaction():
        if value(connection, "SELECT to_regclass(%s)", graph) is None:
            connection.execute("SELECT happi_create_graph(%s)", [graph])
        layout = value(connection, "SELECT happi._read('layout', jsonb_build_array(%s::regclass::bigint))::json", graph)
        table = sql.Identifier(layout["namespace"], layout["table"])
        if replace:
            connection.execute(sql.SQL("DELETE FROM {}").format(table))
        elif not append and value(connection, sql.SQL("SELECT EXISTS (SELECT FROM {})").format(table)):
            raise WrongState(f"the graph {graph} already holds facts", hint="Pass --append or --replace.")
        columns = [sql.Identifier(layout[role]["name"]) for role in ("subject", "predicate", "object", "prob")]
        cursor = connection.cursor()
        with cursor.copy(sql.SQL("COPY {} ({}) FROM STDIN").format(table, sql.SQL(", ").join(columns))) as copy:
            for fact in read_facts(path):
                copy.write_row(fact)
        connection.execute(sql.SQL("ANALYZE {}").format(table))
    terminal.say(f"Loaded {cursor.rowcount:,} facts.")
