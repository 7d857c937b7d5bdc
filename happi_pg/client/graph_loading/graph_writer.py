"""Writes facts into a graph."""

from __future__ import annotations

from collections.abc import Iterator

from psycopg import sql

from happi_pg.client.engines.base import Engine
from happi_pg.client.graph_loading.layout import Layout
from happi_pg.errors import NotPermitted
from happi_pg.loading.options import Fact, Report

# Citus can join its tables only to a subquery of a local one.
_ALREADY_IN_GRAPH = "{table} g JOIN (TABLE pg_temp.happi_best OFFSET 0) i USING ({subject}, {predicate}, {object})"
# Rows already in the graph count too. Of several with one triple, the likeliest takes the new score.
_OUTSCORED = f"""
    SELECT id, subject, prob
    FROM (SELECT DISTINCT ON ({{subject}}, {{predicate}}, {{object}})
                 g.{{id}} AS id, g.{{subject}} AS subject, g.{{prob}} AS old_prob, i.happi_prob AS prob
          FROM {_ALREADY_IN_GRAPH} ORDER BY {{subject}}, {{predicate}}, {{object}}, g.{{prob}} DESC, g.{{id}}) likeliest
    WHERE prob > old_prob
"""
TERMS = "{subject}, {predicate}, {object}"


class GraphWriter:
    """Adds facts to a graph's table, with COPY or through the staging table pg_temp.happi_read."""

    def __init__(self, engine: Engine, layout: Layout) -> None:
        session = engine.session
        self.engine, self.session, self.layout = engine, session, layout
        # The column that takes the staged happi_pair, if one does.
        self.pair_column: str | None = None
        self.last_id = session.value(self.sql("SELECT coalesce(max({id}), 0) FROM {table}"))
        table, id_name = layout.table.as_string(), layout.names["id"]
        self.makes_ids, sequence, self.has_row_security = session.execute(
            """SELECT atthasdef OR attidentity <> '', pg_get_serial_sequence(%(table)s, attname),
                      row_security_active(attrelid)
               FROM pg_attribute WHERE attrelid = %(table)s::regclass AND attname = %(id)s""",
            {"table": table, "id": id_name},
        ).fetchall()[0]
        if sequence and self.last_id > 0:
            # Rows that were inserted with explicit ids may have overtaken the sequence.
            session.execute(
                """SELECT CASE WHEN NOT has_sequence_privilege(%(name)s, 'UPDATE') THEN NULL
                               WHEN nextval(%(name)s) < %(last)s THEN setval(%(name)s, %(last)s) END""",
                {"name": sequence, "last": self.last_id},
            )

    def sql(self, template: str, **more: object) -> sql.Composed:
        """Fills in {table}, and the columns {id}, {subject}, {predicate}, {object} and {prob}."""
        return sql.SQL(template).format(table=self.layout.table, **self.layout.columns, **more)

    def copy(self, facts: Iterator[Fact], destination: str, *, numbered: bool) -> int:
        """Copies the facts to the destination, and returns their number.

        With `numbered`, each gets the next free id.
        """
        cursor = self.session.cursor()
        with cursor.copy(self.sql(f"COPY {destination} FROM STDIN")) as copy:
            rows = ((*fact, n) for n, fact in enumerate(facts, self.last_id + 1)) if numbered else facts
            for row in rows:
                copy.write_row(row)
        return cursor.rowcount

    def stage(self, facts: Iterator[Fact]) -> int:
        """Copies the facts into a new staging table, and returns their number."""
        self.session.execute(
            self.sql(f"""CREATE TEMP TABLE happi_read AS
                         SELECT {TERMS}, 0::float8 AS happi_prob, 0::int8 AS happi_id, NULL::uuid AS happi_pair
                         FROM {{table}} WITH NO DATA""")
        )
        return self.copy(facts, f"pg_temp.happi_read ({TERMS}, happi_prob, happi_id)", numbered=True)

    def _insert(self, source: str) -> int:
        id_column, id_value = ("", "") if self.makes_ids else (", {id}", ", happi_id")
        if self.pair_column:
            id_column, id_value = f"{id_column}, {self.pair_column}", f"{id_value}, happi_pair"
        return self.session.execute(
            self.sql(f"""INSERT INTO {{table}} ({TERMS}, {{prob}}{id_column})
                         SELECT {TERMS}, happi_prob{id_value} FROM {source} ORDER BY happi_id""")
        ).rowcount

    def add_all(self, facts: Iterator[Fact]) -> int:
        if not self.has_row_security:
            id_column = "" if self.makes_ids else ", {id}"
            return self.copy(facts, f"{{table}} ({TERMS}, {{prob}}{id_column})", numbered=not self.makes_ids)
        # PostgreSQL applies policies to INSERT, and refuses COPY.
        self.stage(facts)
        return self.add_staged()

    def add_staged(self) -> int:
        added = self._insert("pg_temp.happi_read")
        self.session.execute("DROP TABLE pg_temp.happi_read")
        return added

    def add_likeliest(self, read: int, report: Report) -> int:
        """For --duplicates max: merges the `read` staged rows into the graph, where each triple keeps its highest
        probability.

        Returns the number of triples that are new to the graph.
        """
        run = self.session.execute
        run(
            self.sql(f"""CREATE TEMP TABLE happi_best AS SELECT {TERMS}, max(happi_prob) AS happi_prob,
                         min(happi_id) AS happi_id, happi_pair FROM pg_temp.happi_read GROUP BY 1, 2, 3, happi_pair;
                         ANALYZE pg_temp.happi_best""")
        )
        # Row-level security makes an UPDATE skip rows silently, so count those that it should change.
        expected_updates = 0
        if self.has_row_security:
            expected_updates = self.session.value(self.sql(f"SELECT count(*) FROM ({_OUTSCORED}) best"))
        raised = run(
            self.sql(f"""UPDATE {{table}} g SET {{prob}} = best.prob FROM ({_OUTSCORED}) best
                         WHERE g.{{id}} = best.id AND g.{{subject}} = best.subject""")
        )
        if raised.rowcount < expected_updates:
            raise NotPermitted(
                "row-level security keeps --duplicates max from raising the probabilities of facts in the graph",
                hint="That needs a policy for UPDATE.",
            )
        run(
            self.sql(f"""DELETE FROM pg_temp.happi_best
                         WHERE ({TERMS}) IN (SELECT {TERMS} FROM {_ALREADY_IN_GRAPH} OFFSET 0)""")
        )
        added = self._insert("pg_temp.happi_best")
        run("DROP TABLE pg_temp.happi_read, pg_temp.happi_best")
        report.detected.append(f"{read - added:,} repeats merged")
        return added
